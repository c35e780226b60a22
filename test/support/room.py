"""A room papered with real photographs, with a cupboard before each wall, rendered with exact depth from any pose."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation
from skimage import data

from pats_ros.geometry import Camera

CAMERA = Camera.pinhole(300, 300, 239.5, 179.5, 480, 360)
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


def pose(x=0.0, y=0.0, z=0.0, yaw=0.0, pitch=0.0, roll=0.0):
    """A camera in the room. y is down, and angles are degrees."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("YXZ", [yaw, pitch, roll], degrees=True).as_matrix()
    matrix[:3, 3] = x, y, z
    return matrix


def render(camera_in_room, camera=CAMERA):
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
            where = (np.clip(each, 0, 1) * (len(paper) - 1) for each in (u, v))
            image[seen], depth[seen] = cv2.remap(paper, *where, cv2.INTER_LINEAR)[seen], distance[seen]
    return image, depth


def errors(estimate, truth):
    """Degrees of rotation, degrees of direction with its sign, and metres."""
    a, b = estimate[:3, 3], truth[:3, 3]
    turn = Rotation.from_matrix(estimate[:3, :3].T @ truth[:3, :3]).magnitude()
    return np.degrees(turn), np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)), np.linalg.norm(a - b)


@cache
def _paper(name, small):
    side = 192 if small else 512
    photograph = cv2.resize(getattr(data, name)(), (side, side), interpolation=cv2.INTER_AREA)
    return photograph if photograph.ndim == 3 else np.dstack([photograph] * 3)
