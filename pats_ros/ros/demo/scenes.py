"""The demo's views, from images that scikit-image's wheel carries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage import data

from pats_ros.geometry import Camera

# The calibration of Middlebury's Motorcycle pair at this size, from the documentation of `stereo_motorcycle`.
_FOCAL, _CX, _CY, _CX_OFFSET, _BASELINE = 994.978, 311.193, 254.877, 31.086, 0.193001

RIGHT_IN_LEFT = np.array([_BASELINE, 0.0, 0.0])
"""The true position of the right camera, in metres. The pair is rectified, so the true rotation is none."""


@dataclass(frozen=True, eq=False)
class Shot:
    """An image with its camera and, if known, its depth in metres."""

    image: NDArray[np.uint8]
    camera: Camera
    depth: NDArray[np.float32] | None = None


def motorcycle() -> tuple[Shot, Shot]:
    """The left view with its true depth, and the right view."""
    left, right, disparity = data.stereo_motorcycle()
    height, width = disparity.shape
    depth = (_FOCAL * _BASELINE / (disparity + _CX_OFFSET)).astype(np.float32)  # 0 where the disparity is unknown.
    cameras = [Camera.pinhole(_FOCAL, _FOCAL, cx, _CY, width, height) for cx in (_CX, _CX + _CX_OFFSET)]
    return Shot(left, cameras[0], depth), Shot(right, cameras[1])


def zoomed(shot: Shot, factor: float) -> Shot:
    """The middle of a view, as a longer lens in the same place would see it."""
    size = shot.camera.size
    zoom = np.diag([factor, factor, 1.0])
    zoom[:2, 2] = (1 - factor) * (np.array(size) - 1) / 2
    image = cv2.warpAffine(shot.image, zoom[:2], size, flags=cv2.INTER_CUBIC)
    return Shot(np.asarray(image, np.uint8), Camera(zoom @ shot.camera.K, *size))


def resized(shot: Shot, width: int, height: int) -> Shot:
    """The same view from a grey camera of another size."""
    grey = cv2.resize(cv2.cvtColor(shot.image, cv2.COLOR_RGB2GRAY), (width, height), interpolation=cv2.INTER_AREA)
    depth: Any = (
        None if shot.depth is None else cv2.resize(shot.depth, (width, height), interpolation=cv2.INTER_NEAREST)
    )
    return Shot(np.asarray(grey, np.uint8), shot.camera.resized(width, height), depth)


def elsewhere() -> Shot:
    """A photograph that has nothing in common with the motorcycle, with a plausible camera."""
    image = data.coffee()
    height, width = image.shape[:2]
    return Shot(image, Camera.pinhole(width, width, (width - 1) / 2, (height - 1) / 2, width, height))
