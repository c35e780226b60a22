"""What tells a revisit from a look-alike, beyond the geometry of one pair."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from enum import Enum

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.motion import Motion
from pats_ros.matching.matches import Matches, WorkingImage
from pats_ros.places.ranking import CHANCE

WHOLE = 0.5
"""The `explained` share from which two views are alike as a whole, and not in one object."""

_CHI_SQUARE = 22.5  # 99.9% with six degrees of freedom.
_CONTRADICTION = 3.0  # Times the standard deviation, since a chain's errors are not independent.
_SHARP = 0.2  # Of the scene's depth. Copies of something that fills a view are further apart than five times this.
_VALLEY = 0.5
_GRID = 24
_CONTRAST = 4.0  # Grey levels.


class Verdict(Enum):
    """What a chain of measured motions says of a loop."""

    AGREES = "agrees"
    UNDECIDED = "undecided"
    CONTRADICTS = "contradicts"


def judge(loop: Motion, expected: Motion | None, scene_depth: float) -> Verdict:
    """Agreement counts only if the chain is so certain that a copy elsewhere could not agree too."""
    if expected is None:
        return Verdict.UNDECIDED
    surprise = loop.surprise(expected)
    if surprise > _CONTRADICTION**2 * _CHI_SQUARE:
        return Verdict.CONTRADICTS
    sharp = np.linalg.eigvalsh(expected.covariance[:3, :3])[-1] < (_SHARP * scene_depth) ** 2
    return Verdict.AGREES if loop.metric and expected.metric and sharp and surprise < _CHI_SQUARE else Verdict.UNDECIDED


def explained(inliers: Matches) -> float:
    """Of the detail that both views should show, the share within the inliers' outline, in the view with less.

    It is small for one poster on two different walls.
    """
    if inliers.images is None or len(inliers) < 3:
        return 0.0
    pairs = zip((inliers.points0, inliers.points1), inliers.images, strict=True)
    points = [(each + 0.5) / image.size * _GRID for each, image in pairs]
    cells = np.indices((_GRID, _GRID))[::-1].reshape(2, -1).T + 0.5
    shares = []
    for own, other in ((0, 1), (1, 0)):
        design = np.column_stack([points[own], np.ones(len(inliers))])
        affine = np.linalg.lstsq(design, points[other], rcond=None)[0]
        there = np.floor(cells @ affine[:2] + affine[2]).astype(np.intp)
        shared = ((there >= 0) & (there < _GRID)).all(1) & _detailed(inliers.images[own]).ravel()
        shared[shared] = _unmasked(inliers.images[other])[there[shared, 1], there[shared, 0]]
        outline = np.zeros((_GRID, _GRID), np.uint8)
        cv2.fillConvexPoly(outline, cv2.convexHull(_in_company(points[own])), (1,))
        shares.append(outline.ravel()[shared].mean() if shared.any() else 0.0)
    return float(min(shares))


def still_in_view(before: Sequence[Hashable], likeness: Callable[[Hashable], float]) -> int:
    """How many of the keyframes `before` a view, oldest first, it has never left behind.

    Going back, their likeness falls. They end where it is gone, or at its lowest if it rises again: that is a return.
    Each is paired with the next, so that one blurred keyframe ends nothing.
    """
    back, reach, last, lowest, valley = 1, 0, np.inf, np.inf, 0
    while back <= len(before):
        score = likeness(before[-back])
        if max(score, last) < CHANCE:
            return reach
        if _VALLEY * score > lowest:
            return valley
        if max(score, last) < lowest:
            lowest, valley = max(score, last), back
        reach, last = back, score
        back = min(back + 1 + back // 4, max(len(before), back + 1))
    return len(before)


def parted(between: Sequence[Hashable], likeness: Callable[[Hashable], float], score: float) -> bool:
    """Whether the route `between` two keyframes that are like a view by `score` leads out of that view."""
    some = np.unique(np.linspace(0, len(between) - 1, 7).round().astype(np.intp)) if between else ()
    return sum(likeness(between[index]) < _VALLEY * score for index in some) >= 2


def _in_company(points: NDArray[np.float64]) -> NDArray[np.int32]:
    """The cells of the grid with an inlier, less the isolated ones: chance puts a few on any epipolar line."""
    cells = points.astype(np.int32).clip(0, _GRID - 1)
    held = np.zeros((_GRID, _GRID), np.float32)
    held[cells[:, 1], cells[:, 0]] = 1
    company = cv2.boxFilter(held, -1, (5, 5), normalize=False, borderType=cv2.BORDER_CONSTANT)
    kept = cells[company[cells[:, 1], cells[:, 0]] >= 6]
    return kept if len(kept) else cells[:1]


def _detailed(image: WorkingImage) -> NDArray[np.bool_]:
    small = cv2.resize(image.grey, (8 * _GRID, 8 * _GRID), interpolation=cv2.INTER_AREA)
    return np.asarray((small.reshape(_GRID, 8, _GRID, 8).std((1, 3)) > _CONTRAST) & _unmasked(image))


def _unmasked(image: WorkingImage) -> NDArray[np.bool_]:
    if image.usable is None:
        return np.ones((_GRID, _GRID), np.bool_)
    return np.asarray(cv2.resize(image.usable * np.uint8(255), (_GRID, _GRID), interpolation=cv2.INTER_AREA) > 127)
