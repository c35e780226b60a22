"""Tentative pairs of 8 px cells, found across the two images' pyramids."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching.features import Features, Layer
from pats_ros.matching.grids import best_spread, block, centres, peak
from pats_ros.matching.presets import Budget

CUES = 6
GROUP = 16
"""The number of candidates is a multiple of this."""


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


def find_candidates(view0: Features, view1: Features, budget: Budget) -> Candidates:
    """Each size of each image is searched for in the other image at full size; the most distinct pairs are kept."""
    found = []
    for index, step in enumerate(budget.octave_steps):
        found.append(_nearest(view0.layers[index], view1.layers[0], view0.pages, step, budget.queries))
        found.append(_nearest(view1.layers[index], view0.layers[0], view1.pages, step, budget.queries).reversed())
    joined = Candidates(*(torch.cat(parts) for parts in zip(*found, strict=True)))
    distinct = joined.cues[:, 1] + joined.cues[:, 2] + 0.25 * joined.cues[:, 0]
    best = distinct.topk(min(budget.votes, len(distinct)) // GROUP * GROUP).indices
    return Candidates(*(part[best] for part in joined))


def _nearest(small: Layer, full: Layer, pages: Tensor, step: int, count: int) -> Candidates:
    """The nearest cell of `full` to each of the `count` most salient cells of `small`."""
    device = pages.device
    rows, columns = full.saliency.shape
    queries = best_spread(small.saliency, count)
    alike = full.descriptors.flatten(0, 1) @ small.descriptors.flatten(0, 1)[queries].T  # (cells, queries)
    query = torch.arange(len(queries), device=device)

    # The best 4 x 4 block first, then the best cell in it: pooling is the quickest way through so many numbers.
    blocks = functional.max_pool2d(alike.view(1, rows, columns, -1).permute(0, 3, 1, 2), 4)[0].float().contiguous()
    best, block_x, block_y = peak(blocks)
    cells = block(4 * block_x, 4 * block_y, 4, rows, columns)[0]
    cell = cells.gather(1, alike[cells, query[:, None]].argmax(1, keepdim=True))[:, 0]
    x, y = cell % columns, cell // columns
    beside_x, beside_y = (
        (torch.arange(count // 4, device=device) * 4 + 1.5 - own[:, None]).abs() < 4
        for count, own in ((columns, x), (rows, y))
    )
    rival = (blocks - 2 * beside_y[:, :, None].float() * beside_x[:, None].float()).flatten(1).amax(1)
    best_for_cell = alike.index_select(0, cell).amax(1).float()

    def beside(dx: int, dy: int) -> Tensor:
        return alike[(y + dy).clamp(0, rows - 1) * columns + (x + dx).clamp(0, columns - 1), query].float()

    before, after = (torch.stack([beside(sign, 0), beside(0, sign)], -1) for sign in (-1, 1))
    sharpness = 2 * best[:, None] - before - after
    within_cell = (after - before) / (2 * sharpness + 1e-3)  # the top of a parabola

    cues = [
        5 * (best - 0.7),
        10 * (best - rival).clamp_max(0.4),
        10 * (best - best_for_cell),
        3 * sharpness.amin(1),
        2 * small.saliency.flatten()[queries],
        2 * full.saliency[y, x],
    ]
    shrink = pages[0, :2] / pages[step, :2]
    return Candidates(
        (centres(len(small.saliency), small.saliency.shape[1], 8, device)[queries] + 0.5) * shrink - 0.5,
        (torch.stack([x, y], -1) + within_cell) * 8 + 3.5,
        torch.full_like(best, -step * math.log(2) / 2),
        torch.stack(cues, -1),
    )
