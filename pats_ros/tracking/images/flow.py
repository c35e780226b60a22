"""Where to start tracks, and roughly where they went."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from pats_ros.geometry.arrays import Floats, homogeneous
from pats_ros.tracking.images.image import TrackedImage

TRACKS = 320
"""How many points a keyframe should have."""

_WINDOW, _LEVELS = (15, 15), 3
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.1)  # Patch alignment does the rest.
_NEIGHBOURS = 8


def spacing(image: TrackedImage) -> float:
    """The least distance between two tracks, at which about three times `TRACKS` would fill the image."""
    return max(5.0, (image.grey.size / (3 * TRACKS)) ** 0.5)


def corners(image: TrackedImage, taken: Floats, most: int) -> Floats:
    """(N, 2) the strongest Shi-Tomasi corners that keep their distance from each other and from those taken."""
    if most <= 0 or min(image.grey.shape) < 16:
        return np.zeros((0, 2))
    grey, step = image.reduced
    apart = spacing(image) / step
    free = np.ones_like(grey) if image.usable is None else image.usable[::step, ::step].copy()
    free[:4], free[-4:], free[:, :4], free[:, -4:] = 0, 0, 0, 0
    for x, y in np.rint(taken / step).astype(int).tolist():
        cv2.circle(free, (x, y), round(apart), 0, -1)
    found = cv2.goodFeaturesToTrack(grey, most, 1e-3, apart, mask=free, blockSize=3 if step == 2 else 5)
    return np.zeros((0, 2)) if found is None else step * found.reshape(-1, 2).astype(np.float64)


def follow(before: TrackedImage, now: TrackedImage, pixels: Floats, expected: Floats) -> Floats:
    """(N, 2) pyramidal Lucas-Kanade flow that starts from the expected pixels. NaN where it fails."""
    if not len(pixels):
        return pixels
    # Lucas-Kanade assumes a constant brightness, which automatic exposure does not keep.
    (mean0, contrast0), (mean1, contrast1) = before.brightness, now.brightness
    gain = (contrast1 + 1) / (contrast0 + 1)
    target, step = now.reduced
    source = cv2.convertScaleAbs(before.reduced[0], alpha=gain, beta=mean1 - gain * mean0)
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        (pixels / step).astype(np.float32),
        (expected / step).astype(np.float32),
        winSize=_WINDOW,
        maxLevel=_LEVELS + 1 - step,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        minEigThreshold=1e-5,
    )
    return np.where(status.reshape(-1, 1) > 0, step * found.astype(np.float64), np.nan)


def transfer(pixels: Floats, points0: NDArray[np.floating], points1: NDArray[np.floating], reach: float) -> Floats:
    """(N, 2) where the matches around each pixel of image 0 carry it. NaN where no match is within `reach`."""
    if len(points0) < _NEIGHBOURS or not len(pixels):
        return np.full_like(pixels, np.nan)
    distances, nearest = cKDTree(points0).query(pixels, _NEIGHBOURS)
    affine = np.linalg.lstsq(homogeneous(points0), points1.astype(np.float64), rcond=None)[0][:2]
    votes = points1[nearest] + (pixels[:, None] - points0[nearest]) @ affine
    return np.where(distances[:, :1] < reach, np.median(votes, 1), np.nan)
