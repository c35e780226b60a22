"""Votes as matches of their own cells. They are good to a few pixels, which is within level 3's reach."""

from __future__ import annotations

import torch
from torch import Tensor

from pats_ros.matching.additions.orientation import Oriented
from pats_ros.matching.additions.passes import either
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.paper.subdivision import CellMatches, merge

UNCHECKED_TRUST = 0.85
"""What stands in for level 2's confidence where the votes or optical flow place a cell."""
_BESIDE_LEVEL_2 = 0.6
"""What a certain vote is worth beside level 2's matches, which place a cell better."""


def voted_cells(pair: Oriented) -> CellMatches:
    """The source's cells that hold a vote, each moved as its best vote says."""
    assert pair.votes is not None
    (maps, logit), (rows, columns) = pair.votes, pair.cells.shape[:2]
    nothing = CellMatches.empty(rows, columns, logit.device)
    x, y = torch.floor((maps.source + 0.5) / PATCH_SIZES[1]).long().unbind(1)
    cells = y.clamp(0, rows - 1) * columns + x.clamp(0, columns - 1)
    centre = nothing.maps.source[cells]
    target = maps.to_target((centre - maps.source)[:, None])[:, 0]
    confidence = logit.sigmoid() ** 2 * pair.source.shows(centre) * pair.target.shows(target)
    return merge(nothing, cells, target, maps.linear, confidence)


def filled(pair: Oriented, so_far: CellMatches, trust: Tensor) -> tuple[CellMatches, Tensor]:
    """Level 2's matches and their `trust` (H/8, W/8), with the voted cells where those deserve more."""
    maps, confidence = voted_cells(pair)
    confidence = _BESIDE_LEVEL_2 * confidence
    maps = either((better := confidence > trust).flatten(), maps, so_far.maps)
    return CellMatches(maps, torch.where(better, confidence, so_far.confidence)), torch.maximum(trust, confidence)
