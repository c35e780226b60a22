"""Matching two keyframes whose relative pose is roughly known. Optical flow does it in a fraction of PATS's time."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry import Camera, Gates, PoseKind, estimate_pose
from pats_ros.geometry.arrays import Floats, Mask
from pats_ros.geometry.motion import Motion
from pats_ros.places.keyframe import Place

_FEWEST, _CORNERS = 40, 400
_FOUND = 0.25  # Of the points that should be in view.
_FLOW: dict[str, Any] = {"winSize": (17, 17), "maxLevel": 3, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
_CONTRAST, _UNLIKE = 24, 13  # Grey levels: a levelled image's mean deviation, and that between two different patches.
_RETURN = 0.7  # Pixels by which flow there and back may miss its start.
_GRID = np.mgrid[0.05:0.95:10j, 0.05:0.95:10j].reshape(2, -1).T


class FlowImage:
    """A keyframe, decoded for optical flow. Pixels are those of the image as it was given."""

    def __init__(self, place: Place) -> None:
        working = place.picture()
        self.camera, self.depth, self._usable = place.camera, place.sampled_depth(), working.usable
        self._grey, self._scale = working.grey, np.divide(working.grey.shape[::-1], place.camera.size)

    @cached_property
    def levelled(self) -> NDArray[np.uint8]:
        """With the same brightness and contrast everywhere, since the light and the exposure differ between visits."""
        detail = self._grey.astype(np.float32)
        detail -= cv2.blur(detail, (31, 31))
        contrast = cv2.blur(np.abs(detail), (31, 31))
        return np.asarray((128 + _CONTRAST * detail / (contrast + 2)).clip(0, 255), np.uint8)

    def corners(self) -> tuple[Floats, Floats]:
        """(N, 2) well spread corners that have a depth, and their (N, 3) points."""
        if self.depth is None:
            return np.zeros((0, 2)), np.zeros((0, 3))
        mask = None if self._usable is None else cv2.erode(self._usable.astype(np.uint8), np.ones((17, 17), np.uint8))
        found = cv2.goodFeaturesToTrack(self._grey, _CORNERS, 0.003, 14, mask=mask, blockSize=5)
        pixels = np.zeros((0, 2)) if found is None else self.given(found.reshape(-1, 2))
        value = self.depth.at(pixels).value
        return pixels[value > 0], self.camera.unproject(pixels[value > 0]) / value[value > 0, None]

    def working(self, pixels: Floats) -> NDArray[np.float32]:
        """From the given image to the one that is kept."""
        return np.asarray((pixels + 0.5) * self._scale - 0.5, np.float32)

    def given(self, pixels: NDArray[Any]) -> Floats:
        """The way back."""
        return np.asarray((pixels + 0.5) / self._scale - 0.5, np.float64)

    def shows(self, pixels: Floats) -> Mask:
        """(N,) which pixels are well inside the image, and not masked."""
        position, extent = np.nan_to_num(self.working(pixels.clip(-1e6, 1e6)), nan=-1), self._grey.shape[::-1]
        inside = np.asarray(((position >= 6) & (position < np.subtract(extent, 7))).all(1))
        if self._usable is not None:
            inside[inside] = self._usable[position[inside, 1].astype(int), position[inside, 0].astype(int)]
        return np.asarray(inside)


def projected(points: Floats, pose: Floats, camera: Camera) -> Floats:
    """The pixels of (N, 3) points in a camera that has this pose in their frame."""
    return camera.project((points - pose[:3, 3]) @ pose[:3, :3])


def follow(source: FlowImage, target: FlowImage, pixels: Floats, expected: Floats) -> Floats:
    """(N, 2) where the source's pixels are in the target, near where they are `expected`. NaN if not found."""
    found, visible = np.full(pixels.shape, np.nan), np.flatnonzero(source.shows(pixels) & target.shows(expected))
    if len(visible) < _FEWEST // 2:
        return found
    start, end = source.working(pixels[visible]), target.working(expected[visible])
    # Optical flow bears no roll or zoom, so the target is first warped to look like the source.
    warp = cv2.findHomography(start, end, 0)[0]
    if warp is None or not np.linalg.cond(warp) < 1e12:
        return found
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, source.levelled.shape[::-1]
    warped = cv2.warpPerspective(target.levelled, warp, size, flags=flags, borderValue=(128,))
    guess = cv2.perspectiveTransform(end[None], np.linalg.inv(warp))[0]
    there, went, difference = cv2.calcOpticalFlowPyrLK(source.levelled, warped, start, guess.copy(), **_FLOW)
    back, came, _ = cv2.calcOpticalFlowPyrLK(warped, source.levelled, there, there + start - guess, **_FLOW)
    good = ((went > 0) & (came > 0) & (difference < _UNLIKE)).ravel() & (np.linalg.norm(back - start, axis=1) < _RETURN)
    found[visible[good > 0]] = target.given(cv2.perspectiveTransform(there[None], warp)[0][good > 0])
    found[~target.shows(found)] = np.nan
    return found


def align(old: FlowImage, new: FlowImage, expected: Floats, gates: Gates) -> Motion | None:
    """The metric pose of `new` in `old`, if the images show it near the `expected` one."""
    pixels, points = old.corners()
    predicted = projected(points, expected, new.camera)
    found = follow(old, new, pixels, predicted)
    seen = np.isfinite(found[:, 0])
    least = max(_FEWEST, _FOUND * new.shows(predicted).sum())
    if seen.sum() < least:
        return None
    # The gates on support and spread are set for dense matches between strangers.
    sparse = replace(gates, min_support=_FEWEST, min_spread=gates.min_spread / 3, min_inlier_ratio=0.6, min_dominance=0)
    depths: dict[str, Any] = {"depth0": old.depth, "depth1": new.depth}
    pose = estimate_pose((pixels[seen], found[seen]), old.camera, new.camera, gates=sparse, guess=expected, **depths)
    return Motion.of(pose) if pose.kind == PoseKind.METRIC and pose.evidence.inliers >= least else None


def overlap(camera: Camera, other: Camera, pose: Floats, scene_depth: float) -> float:
    """The fraction of a camera's view that another one sees from this pose, if the scene were a wall."""
    pixels = projected(camera.unproject(_GRID * camera.size) * scene_depth, pose, other)
    return float(((pixels >= 0) & (pixels < other.size)).all(1).mean())
