"""A room papered with real photographs, with a cupboard before each wall, rendered with exact depth from any pose."""

from __future__ import annotations

from functools import cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from skimage import data

from pats_ros.geometry import Camera
from pats_ros.geometry.arrays import Floats

CAMERA = Camera.pinhole(300, 300, 239.5, 179.5, 480, 360)
LAP = 14
"""Stops in a full turn."""
# The photograph, the axis that the surface is normal to, where it crosses it, and its extent along the other two.
_SURFACES = (
    ("astronaut", 2, 3.0, (-3, 3), (-2, 2)),
    ("coffee", 0, 3.0, (-2, 2), (-3, 3)),
    ("immunohistochemistry", 2, -3.0, (-3, 3), (-2, 2)),
    ("chelsea", 0, -3.0, (-2, 2), (-3, 3)),
    ("gravel", 1, 1.3, (-3, 3), (-3, 3)),
    ("grass", 1, -2.0, (-3, 3), (-3, 3)),
    ("camera", 2, 2.1, (0.2, 1.5), (0, 1.3)),
    ("coins", 0, 2.1, (0, 1.3), (-1.5, -0.2)),
    ("page", 2, -2.1, (-1.5, -0.2), (0, 1.3)),
    ("text", 0, -2.1, (0, 1.3), (0.2, 1.5)),
)


def pose(x: float = 0, y: float = 0, z: float = 0, yaw: float = 0, pitch: float = 0, roll: float = 0) -> Floats:
    """A camera in the room. y is down, and angles are degrees."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("YXZ", [yaw, pitch, roll], degrees=True).as_matrix()
    matrix[:3, 3] = x, y, z
    return matrix


def on_lap(stop: float) -> Floats:
    """A camera that goes round the room and looks at the walls. The second lap is a little beside the first."""
    yaw, radius = 360 * stop / LAP + 4 * (stop >= LAP), 0.3 + 0.15 * (stop >= LAP)
    return pose(radius * np.cos(np.radians(yaw)), 0.1 * (stop >= LAP), -radius * np.sin(np.radians(yaw)), yaw, -8)


def render(camera_in_room: Floats, camera: Camera = CAMERA) -> tuple[NDArray[np.uint8], NDArray[np.float32]]:
    """An RGB image, and its depth in metres."""
    x, y = np.meshgrid(np.arange(camera.width), np.arange(camera.height))
    rays = (np.dstack([x, y, np.ones_like(x)]) @ np.linalg.inv(camera.K).T @ camera_in_room[:3, :3].T).astype("f4")
    origin = camera_in_room[:3, 3].astype("f4")
    image, depth = np.zeros((*x.shape, 3), np.uint8), np.full(x.shape, np.inf, np.float32)
    for name, axis, place, *extents in _SURFACES:
        distance = (place - origin[axis]) / np.where(np.abs(rays[..., axis]) < 1e-6, 1e-6, rays[..., axis])
        u, v = (
            ((origin[other] + distance * rays[..., other] - low) / (high - low)).astype("f4")
            for other, (low, high) in zip(sorted({0, 1, 2} - {axis}), extents, strict=True)
        )
        seen = (distance > 0) & (distance < depth) & (np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) <= 0.501)
        if seen.any():
            paper = _paper(name, extents[0][1] - extents[0][0] < 2)
            u, v = (np.clip(each, 0, 1) * (len(paper) - 1) for each in (u, v))
            image[seen], depth[seen] = cv2.remap(paper, u, v, cv2.INTER_LINEAR)[seen], distance[seen]
    return image, depth


@cache
def _paper(name: str, small: bool) -> NDArray[Any]:
    side = 192 if small else 512
    photograph = cv2.resize(getattr(data, name)(), (side, side), interpolation=cv2.INTER_AREA)
    return photograph if photograph.ndim == 3 else np.dstack([photograph] * 3)
