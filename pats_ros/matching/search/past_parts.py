"""A part of the robot matches itself best, and so takes the whole budget. The scene is then searched without it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from pats_ros.geometry.arrays import Mask, homogeneous
from pats_ros.geometry.checks.pictures import CELL, NOISE, Plane
from pats_ros.geometry.checks.pieces import Flow
from pats_ros.geometry.checks.rims import grown
from pats_ros.geometry.two_view.gates import Gates
from pats_ros.matching.encoded import Encoded
from pats_ros.matching.masks import fill_masked
from pats_ros.matching.matches import Matches, WorkingImage

_SHARE = 0.25
"""Of the matches. A part with fewer has left the scene enough. It keeps no more, for the pose's checks to see it."""
_SOLID = 0.4
"""The fraction of a part's cells that look the same in both images. Dirt and dots, which no mask hides, have less."""
_PATCH, _MOVED_ALONG = (5, 5), 0.8
"""Pixels of a sketch that are compared at once, and the correlation of those that moved with the part or are blank."""


def past_parts(
    matches: Matches, first: Encoded, second: Encoded, search: Callable[[Encoded, Encoded], Matches]
) -> Matches:
    """The `matches`, unless many lie on a solid piece that the rest of the view did not move with."""
    if first.size != second.size or not len(matches):
        return matches
    points, size = np.stack([matches.points0, matches.points1]).astype(np.float64), np.array(first.size)
    flow = Flow.of((first.image, second.image), points, size)
    if (members := flow.crowd(_SHARE)) is None or flow.agreement(members) >= Gates.min_agreement:
        return matches
    same, held = flow.likeness(members).same, flow.cells(members)
    if same[held].mean() < _SOLID:
        return matches
    back = replace(flow, pictures=flow.pictures[::-1], shares=flow.shares[::-1])
    again = search(_without(first, _outline(flow, members)), _without(second, _outline(back, members)))
    if not len(again):
        return replace(matches, search=again.search and replace(again.search, outcome="complete"))
    kept = matches[members][:: -(-int(members.sum()) // max(1, round(_SHARE * len(matches))))]
    parts = kept, again[: (first.budget.matches or len(matches) + len(again)) - len(kept)]
    table = np.concatenate([np.column_stack([e.points0, e.points1, e.confidence, e.scale]) for e in parts])
    return replace(Matches.ranked(table, 0, matches.images), ambiguous=again.ambiguous, search=again.search)


def _outline(flow: Flow, members: Mask) -> Mask:
    """The pixels of the first sketch that lie on the piece. Whole cells would leave slivers of it to be matched."""
    first, second = (each.fine for each in flow.sketches)
    size, (starts, ends) = first.shape[::-1], flow.shares[:, members] * first.shape[::-1] - 0.5
    forth = np.linalg.lstsq(homogeneous(starts), ends, rcond=None)[0].T
    second = cv2.warpAffine(second, forth, size, None, cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE)

    def covariance(a: Plane, b: Plane) -> Plane:
        return np.asarray(cv2.blur(a * b, _PATCH) - cv2.blur(a, _PATCH) * cv2.blur(b, _PATCH))

    spread = covariance(first, first) + covariance(second, second)
    alike = (2 * covariance(first, second) + NOISE**2) / (spread + NOISE**2)
    near = _resized(grown(flow.likeness(members).same | flow.cells(members), 1), size)
    solid = cv2.morphologyEx((near & (alike > _MOVED_ALONG)).view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    return grown(cv2.morphologyEx(solid, cv2.MORPH_CLOSE, np.ones((CELL + 1,) * 2, np.uint8)) > 0, 1)


def _resized(mask: Mask, size: Sequence[int]) -> Mask:
    return np.asarray(cv2.resize(mask.view(np.uint8), size, interpolation=cv2.INTER_NEAREST) > 0)


def _without(image: Encoded, part: Mask) -> Encoded:
    picture = image.detail or image.image
    usable = ~_resized(part, picture.grey.shape[::-1])
    usable &= True if picture.usable is None else picture.usable
    hidden = WorkingImage(fill_masked(picture.grey, usable), usable, picture.size)
    return replace(image, image=hidden, budget=image.budget.for_rest_of_view(1 - _SHARE), detail=None)
