"""A part of the robot matches itself best, and so takes the whole budget. The scene is then searched without it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.checks.pictures import in_middle
from pats_ros.geometry.checks.pieces import Flow
from pats_ros.geometry.two_view.gates import Gates
from pats_ros.matching.encoded import Encoded
from pats_ros.matching.masks import fill_masked
from pats_ros.matching.matches import Matches, WorkingImage

_SHARE = 0.25
"""Of the matches. A part with fewer has left the scene enough. It keeps no more, for the pose's checks to see it."""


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
    views = flow, Flow.of((second.image, first.image), points[::-1], size)
    same, held = zip(*((each.likeness(members).same, each.cells(members)) for each in views), strict=True)
    if same[0][held[0]].mean() < 0.5:  # Dirt or dots, which cells cannot hide.
        return matches
    # A part at the edge only narrows the view. One in the middle hides true partners, whose copies then match instead.
    if in_middle(same[0] | held[0]) > 0.5:
        return matches
    again = search(*(_without(each, a | b) for each, a, b in zip((first, second), same, held, strict=True)))
    if not len(again):
        return replace(matches, search=again.search and replace(again.search, outcome="complete"))
    kept = matches[members][:: -(-int(members.sum()) // max(1, round(_SHARE * len(matches))))]
    parts = kept, again[: (first.budget.matches or len(matches) + len(again)) - len(kept)]
    table = np.concatenate([np.column_stack([e.points0, e.points1, e.confidence, e.scale]) for e in parts])
    return replace(Matches.ranked(table, 0, matches.images), ambiguous=again.ambiguous, search=again.search)


def _without(image: Encoded, cells: NDArray[np.bool_]) -> Encoded:
    def hidden(picture: WorkingImage) -> WorkingImage:
        usable = cv2.resize(cells.view(np.uint8), picture.grey.shape[::-1], interpolation=cv2.INTER_NEAREST) == 0
        usable &= True if picture.usable is None else picture.usable
        return WorkingImage(fill_masked(picture.grey, usable), usable, picture.size)

    return replace(image, image=hidden(image.image), detail=image.detail and hidden(image.detail))
