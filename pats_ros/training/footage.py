"""Video as photographs of one scene: only the frames between which the camera has moved."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from pats_ros.training.photos import list_photos, read_grey
from pats_ros.training.rendering import Array

_TRACKED = 320
"""The long side at which corners are followed."""
_STEP = 0.05
"""The median flow between two chosen frames, as a fraction of the long side."""
_LEAST_CORNERS = 8


def read_frames(folder: Path) -> Iterator[Array]:
    """A folder's images in grey, in the order of the numbers in their names."""
    return map(read_grey, sorted(list_photos(folder), key=_numbered))


def _numbered(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))]


def spaced(frames: Iterable[Array]) -> Iterator[Array]:
    """Each grey frame in which the last chosen one's corners have moved far enough, or are mostly lost.

    Frames with hardly any corners are left out.
    """
    start = points = np.zeros((0, 2), np.float32)
    last: Array = np.zeros((0, 0), np.uint8)
    count = 0
    for frame in frames:
        small: Array = cv2.resize(frame, _tracked_size(frame), interpolation=cv2.INTER_AREA)
        if len(points) and small.shape == last.shape:
            points, kept = _followed(last, small, points)
            start, points, last = start[kept], points[kept], small
            if 2 * len(points) > count and np.median(np.linalg.norm(points - start, axis=1)) < _STEP * _TRACKED:
                continue
        corners: Any = cv2.goodFeaturesToTrack(small, 150, 0.01, 8)
        count = 0 if corners is None else len(corners)
        start = points = corners[:, 0] if count >= _LEAST_CORNERS else points[:0]
        last = small
        if len(points):
            yield frame


def _tracked_size(frame: Array) -> tuple[int, int]:
    width, height = (max(1, round(side * _TRACKED / max(frame.shape))) for side in frame.shape[::-1])
    return width, height


def _followed(before: Array, after: Array, points: Array) -> tuple[Array, Array]:
    """(N, 2) where the points went, and (N,) whether the flow from there leads back to them."""
    flow: Any = cv2.calcOpticalFlowPyrLK
    there, found, _ = flow(before, after, points, None)
    back, returned, _ = flow(after, before, there, None)
    return there, (found & returned).ravel().astype(bool) & (np.linalg.norm(back - points, axis=1) < 1)
