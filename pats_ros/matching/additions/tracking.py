"""Where level 3's windows go when the last pair's matches are known, in place of the votes and levels 1 and 2.

Optical flow bridges only the short step from the last pair's images to the new ones. Level 3 then matches the new
images themselves, so the flow's errors do not add up from frame to frame.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pats_ros.matching.masks import on_usable
from pats_ros.matching.matches import Matches, WorkingImage

Points = NDArray[np.float32]

_FLOW: dict[str, Any] = {"winSize": (13, 13), "criteria": (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.1)}
_ROUND_TRIP = 1.5
"""Pixels by which the flow, followed there and back, may miss its start."""
_REACH = 24.0
"""Pixels from a known match within which a point is taken to move with it."""
_NEIGHBOURS = 10
_LEAST = 16


class Prediction(NamedTuple):
    """Local maps at K points, in working pixels."""

    which: NDArray[np.intp]
    """(K,) their indices among the points that were asked about."""
    source: Points
    target: Points
    linear: Points
    """(K, 2, 2)"""


def predict(points: Points, source: WorkingImage, target: WorkingImage, prior: Matches) -> Prediction | None:
    """Where those of the source's `points` (N, 2) that can be followed are in the target, in the same order."""
    if prior.images is None:
        return None
    before0, before1 = prior.images
    found = points
    if not _same(source, before1):  # else the last frame has become the keyframe
        found = _through(_followed(found, source, before0), prior, before0, before1)
    found = _followed(found, before1, target)
    kept = np.asarray(np.isfinite(found).all(1))
    if target.usable is not None:
        kept[kept] = on_usable(found[kept], target.usable, target.grey.shape[::-1])
    if kept.sum() < _LEAST:
        return None
    return Prediction(np.flatnonzero(kept), points[kept], found[kept], _local_linear(points[kept], found[kept]))


def is_repeated(source: WorkingImage, target: WorkingImage, prior: Matches) -> bool:
    """Whether these are the very images that `prior` is of, as from a frozen camera."""
    return prior.images is not None and all(
        now.size == before.size and _same(now, before) and np.array_equal(now.usable, before.usable)  # type: ignore[arg-type]
        for now, before in zip((source, target), prior.images, strict=True)
    )


def _same(image: WorkingImage, other: WorkingImage) -> bool:
    return image is other or np.array_equal(image.grey, other.grey)


def _followed(points: Points, start: WorkingImage, end: WorkingImage) -> Points:
    """`points` of `start` in `end` by Lucas and Kanade's flow, and NaN where it is lost."""
    if _same(start, end):
        return points
    result, known = np.full_like(points, np.nan), np.flatnonzero(np.isfinite(points).all(1))
    if start.grey.shape != end.grey.shape or not len(known):
        return result
    # The flow assumes constant brightness, and cameras change their exposure.
    (mean0, spread0), (mean1, spread1) = (np.ravel(cv2.meanStdDev(each.grey[::4])).tolist() for each in (start, end))
    gain = (spread0 + 1) / (spread1 + 1)
    lit = cv2.addWeighted(end.grey, gain, end.grey, 0, mean0 - gain * mean1)
    here: Any = points[known]
    there, forth, _ = cv2.calcOpticalFlowPyrLK(start.grey, lit, here, here.copy(), maxLevel=4, **_FLOW)
    # The way back starts at its goal, so it is short: a wrong end does not stay there.
    flags = cv2.OPTFLOW_USE_INITIAL_FLOW
    again, back, _ = cv2.calcOpticalFlowPyrLK(lit, start.grey, there, here.copy(), maxLevel=0, flags=flags, **_FLOW)
    good = np.logical_and(forth, back)[:, 0] & (np.linalg.norm(again - here, axis=1) < _ROUND_TRIP)
    good &= ((there > 0) & (there < np.subtract(end.grey.shape[::-1], 1))).all(1)
    result[known[good]] = there[good]
    return result


def _through(points: Points, prior: Matches, image0: WorkingImage, image1: WorkingImage) -> Points:
    """`points` of image 0 in image 1, each moved as the nearest of their `prior` matches did; NaN far from any."""
    result, known = np.full_like(points, np.nan), np.flatnonzero(np.isfinite(points).all(1))
    if len(prior) < _LEAST or not len(known):
        return result
    here, there = (
        (each + 0.5) * np.divide(image.grey.shape[::-1], image.size) - 0.5
        for each, image in ((prior.points0, image0), (prior.points1, image1))
    )
    distance, nearest = KDTree(here).query(points[known])
    moved = there[nearest] + (points[known] - here[nearest]) @ _overall_linear(here, there).T
    result[known[distance < _REACH]] = moved[distance < _REACH]
    return result


def _overall_linear(source: NDArray[Any], target: NDArray[Any]) -> NDArray[Any]:
    u, v = source - source.mean(0), target - target.mean(0)
    return np.asarray((v.T @ u + np.eye(2)) @ np.linalg.inv(u.T @ u + np.eye(2)))


def _local_linear(source: Points, target: Points) -> Points:
    """(K, 2, 2) fitted to each point's neighbours. Those on another surface count little."""
    near = KDTree(source).query(source, _NEIGHBOURS + 1)[1][:, 1:]
    u, v = source[near] - source[:, None], target[near] - target[:, None]
    linear = overall = _overall_linear(source, target)
    for tolerance in (0.3, 0.1):  # shares of the distance
        miss = np.square(v - u @ linear.swapaxes(-1, -2)).sum(-1) / (tolerance**2 * np.square(u).sum(-1) + 1)
        weighted = (u / ((1 + miss) ** 2 * (np.square(u).sum(-1) + 1))[..., None]).swapaxes(1, 2)
        linear = np.linalg.solve(weighted @ u + 0.3 * np.eye(2), weighted @ v + 0.3 * overall.T).swapaxes(1, 2)
    return np.ascontiguousarray(linear, np.float32)
