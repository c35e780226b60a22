"""Between the levels (section 3.3): trim the overlapping sub-patches, and align the next windows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.affine import LocalMaps, squared_length
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.grids import block, centres

_CELL = PATCH_SIZES[1]


class CellMatches(NamedTuple):
    """The best match so far of each 8 px cell of the source, row by row."""

    maps: LocalMaps
    confidence: Tensor
    """(H/8, W/8), and 0 where no window has been."""

    @classmethod
    def empty(cls, rows: int, columns: int, device: torch.device) -> CellMatches:
        """Nothing is matched."""
        here = centres(rows, columns, _CELL, device)
        nothing = torch.zeros(rows, columns, device=device)
        return cls(LocalMaps(here, here, affine.isotropic(nothing.flatten() + 1)), nothing)


def trim(cells: Tensor, confidence: Tensor, count: int) -> Tensor:
    """Equation 6: for each of `count` cells, the index of its most confident sub-patch.

    `cells` (K,) says which cell each sub-patch covers. Ties go to the later one, and a cell with none gets -1.
    """
    best = confidence.new_zeros(count).scatter_reduce(0, cells, confidence, "amax")
    index = torch.where(confidence >= best[cells], torch.arange(len(cells), device=cells.device), -1)
    return cells.new_full((count,), -1).scatter_reduce(0, cells, index, "amax")


def merge(so_far: CellMatches, cells: Tensor, target: Tensor, linear: Tensor, confidence: Tensor) -> CellMatches:
    """Trim new sub-patches (K, ...) together with those that `so_far` holds."""
    count = so_far.confidence.numel()
    confidence = torch.cat([confidence, so_far.confidence.flatten()])
    kept = trim(torch.cat([cells, torch.arange(count, device=cells.device)]), confidence, count)
    maps = so_far.maps._replace(
        target=torch.cat([target, so_far.maps.target])[kept], linear=torch.cat([linear, so_far.maps.linear])[kept]
    )
    return CellMatches(maps, confidence[kept].view_as(so_far.confidence))


def refit(
    so_far: CellMatches, centre: Tensor, side: int, stride: int, anchor: Tensor | None = None
) -> tuple[LocalMaps, Tensor]:
    """A local map at each `centre` (K, 2), fitted to a block of `side` x `side` cells around it.

    The fit starts from one cell, `anchor` (K,) or else the most confident one nearby, and discounts cells that disagree
    with it, so that it stays on one surface. Also returns the support (K,): the weighted share of cells that agree.
    """
    rows, columns = so_far.confidence.shape
    corner = ((centre + 0.5) / _CELL - side / 2).round().long()
    cells, inside = block(corner[:, 0], corner[:, 1], side, rows, columns)
    table = torch.cat([so_far.maps.source, so_far.maps.target, so_far.confidence.view(-1, 1)], 1)
    near = functional.embedding(cells, table)
    u = near[..., :2] - centre[:, None]
    closeness = (-squared_length(u) / (2 * (stride * _CELL) ** 2)).exp()
    trust = near[..., 4] ** 2 * inside * closeness
    if anchor is None:
        anchor = cells.gather(1, trust.argmax(1, keepdim=True))[:, 0]

    start = so_far.maps.take(anchor)
    origin = start.to_target((centre - start.source)[:, None])
    v = near[..., 2:4] - origin
    linear, shift = start.linear, torch.zeros_like(centre)
    unit = affine.scale_of(linear)[:, None] ** 2
    for tolerance in (8.0, 4.0):  # source pixels
        miss = squared_length(v - affine.transform(linear, u) - shift[:, None]) / (unit * tolerance**2)
        weights = trust / (1 + miss) ** 2
        linear, shift = affine.fit(u, v, weights, start.linear, 150.0)
    return LocalMaps(centre, origin[:, 0] + shift, linear), weights.sum(1) / closeness.sum(1)
