"""Which image is the source.

The wider view is: its windows are found enlarged in the other image, which can be shrunk to match without loss. The
choice is a tensor, and both images are padded to one size, so making it needs no trip to the host.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.consensus import Votes
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.features import Features
from pats_ros.matching.grids import centres, within
from pats_ros.matching.paper.level import Patches
from pats_ros.matching.paper.windows import Picture

_TIE = 0.08
"""Within this log scale, image 0 stays the source."""


class Oriented(NamedTuple):
    """A pair of views as source and target."""

    reversed: Tensor
    """Scalar: whether image 1 is the source."""
    source: Picture
    target: Picture
    source_patches: Patches
    target_patches: Patches
    cells: Tensor
    """(H/8, W/8, C) of the source."""
    votes: Votes


def orient(view0: Features, view1: Features, votes: Votes, by_votes: bool) -> Oriented:
    """Make the view that the `votes` find wider the source; image 0 if not `by_votes`."""
    weight = votes.logit.sigmoid() ** 2 * float(by_votes)
    reverse = (weight * (affine.scale_of(votes.maps.linear).log() + _TIE)).sum() < 0

    def pick(first: Tensor, second: Tensor) -> Tensor:
        rows, columns = (max(a, b) for a, b in zip(first.shape[:2], second.shape[:2], strict=True))
        first, second = (
            functional.pad(each, (0, 0) * (each.ndim - 2) + (0, columns - each.shape[1], 0, rows - each.shape[0]))
            for each in (first, second)
        )
        return torch.where(reverse, second, first)

    def side(view: Features, other: Features) -> tuple[Picture, Patches]:
        picture = Picture(pick(view.atlas, other.atlas), pick(view.pages, other.pages))
        grid = pick(view.patches, other.patches)
        valid = within(centres(grid.shape[0], grid.shape[1], PATCH_SIZES[0], grid.device), picture.size)
        return picture, Patches(grid[None], valid[None])

    (source, source_patches), (target, target_patches) = side(view0, view1), side(view1, view0)
    cells = pick(view0.cells, view1.cells)
    return Oriented(reverse, source, target, source_patches, target_patches, cells, votes.reversed_if(reverse))
