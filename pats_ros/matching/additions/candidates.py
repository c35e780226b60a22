"""Tentative pairs of 8 px cells, found across the two images' pyramids."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pats_ros.matching.engines.lanes import side_by_side
from pats_ros.matching.features import Layer
from pats_ros.matching.grids import best_spread, block, centres, constant, peak

CUES = 6
GROUP = 16
"""The number of candidates is a multiple of this."""
MASKED = -100.0
"""The second cue of a candidate that lies on a masked cell. Such fill the budget only if there are too few others."""


class Candidates(NamedTuple):
    """K pairs of points, most of them wrong."""

    points0: Tensor
    """(K, 2) in working pixels."""
    points1: Tensor
    """(K, 2)"""
    log_scale: Tensor
    """(K,) the ratio of the two sizes at which the pair was found."""
    cues: Tensor
    """(K, CUES) how alike, how distinct and how salient the two cells are."""

    def reversed(self) -> Candidates:
        """The same pairs, from image 1 to image 0."""
        return Candidates(self.points1, self.points0, -self.log_scale, self.cues)


def find_candidates(layers0: Sequence[Layer], layers1: Sequence[Layer], queries: int, count: int) -> Candidates:
    """Each size of each image is searched for in the other image's first layer, which is its full size."""
    ways = []
    for small0, small1 in zip(layers0, layers1, strict=True):
        ways += [(small0, layers1[0]), (small1, layers0[0])]
    found = side_by_side(lambda way: nearest(*way, queries), ways)
    found[1::2] = [each.reversed() for each in found[1::2]]
    return most_distinct(found, count)


def most_distinct(found: list[Candidates], count: int) -> Candidates:
    """The best `count` of all these."""
    joined = Candidates(*(torch.cat(parts) for parts in zip(*found, strict=True)))
    distinct = joined.cues[:, 1] + joined.cues[:, 2] + 0.25 * joined.cues[:, 0]
    best = distinct.topk(min(count, len(distinct)) // GROUP * GROUP).indices
    return Candidates(*(part[best] for part in joined))


def nearest(small: Layer, full: Layer, count: int) -> Candidates:
    """The nearest cell of `full` to each of the `count` most salient cells of `small`."""
    device = full.saliency.device
    rows, columns = full.saliency.shape
    queries = best_spread(small.saliency, count)
    alike = full.descriptors.flatten(0, 1) @ small.descriptors.flatten(0, 1)[queries].T  # (cells, queries)
    query = torch.arange(len(queries), device=device)

    # The best 4 x 4 block first, then the best cell in it: pooling is the quickest way through so many numbers.
    whole = alike.view(rows, columns, -1)[: rows // 4 * 4, : columns // 4 * 4]
    blocks = _largest(_largest(whole.unflatten(0, (-1, 4)), 1).unflatten(1, (-1, 4)), 2)
    blocks = blocks.permute(2, 0, 1).float().contiguous()
    best, block_x, block_y = peak(blocks)
    cells = block(4 * block_x, 4 * block_y, 4, rows, columns)[0]
    cell = cells.gather(1, alike[cells, query[:, None]].argmax(1, keepdim=True))[:, 0]
    x, y = cell % columns, cell // columns
    beside_x, beside_y = (
        ((centres(1, count // 4, 4, device)[:, 0] - own[:, None]).abs() < 4).float()
        for count, own in ((columns, x), (rows, y))
    )
    rival = torch.addcmul(blocks, beside_y[:, :, None], beside_x[:, None], value=-2).flatten(1).amax(1)
    best_for_cell = _largest(alike.index_select(0, cell), 1).float()

    position = torch.stack([x, y], -1)
    around = position[:, None] + constant(((-1, 0), (0, -1), (1, 0), (0, 1)), device)
    around = around[..., 1].clamp(0, rows - 1) * columns + around[..., 0].clamp(0, columns - 1)
    before, after = alike[around, query[:, None]].float().chunk(2, 1)
    sharpness = 2 * best[:, None] - before - after
    within_cell = (after - before) / (2 * sharpness + 1e-3)  # the top of a parabola

    mine, theirs = small.saliency.flatten()[queries], full.saliency.flatten()[cell]
    cues = [
        5 * (best - 0.7),
        torch.where(mine * theirs > 0, 10 * (best - rival).clamp_max(0.4), MASKED),
        10 * (best - best_for_cell),
        3 * sharpness.amin(1),
        2 * mine,
        2 * theirs,
    ]
    return Candidates(
        (centres(len(small.saliency), small.saliency.shape[1], 8, device)[queries] + 0.5) * small.gain - 0.5,
        ((position + within_cell) * 8 + 4) * full.gain - 0.5,
        (full.gain / small.gain).log().mean().expand(len(best)),
        torch.stack(cues, -1),
    )


def _largest(values: Tensor, axis: int) -> Tensor:
    """The maximum, wherever that is positive. A CPU finds it four times sooner among bf16's bits, read as integers."""
    if values.dtype != torch.bfloat16 or values.requires_grad:
        return values.amax(axis)
    return values.view(torch.int16).amax(axis).view(torch.bfloat16)
