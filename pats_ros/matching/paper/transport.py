"""Patch area transportation (section 3.2, equations 1 and 2)."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching.engines.precision import full_precision

MAX_LOG_AREA = math.log(16)
"""Areas lie between 1/16 and 16, so one level changes the scale by at most 4."""

_FLOOR = -30.0
"""Scores this far below a row's best count as equally bad. It keeps denormal numbers, which are slow, away."""


def similarity(source: Tensor, target: Tensor) -> Tensor:
    """Equation 1, negated: the inner products (B, N, M) of descriptors (B, N, C) and (B, M, C) of unit length."""
    source, target = (functional.normalize(side.float(), dim=-1, eps=1e-6) for side in (source, target))
    return (source @ target.transpose(1, 2)).float()


@full_precision
def demand_of(scores: Tensor, dustbin: Tensor) -> Tensor:
    """An addition: (B, M) the area that each target patch would get if every source patch chose freely."""
    best = scores.amax(-1)
    wishes = (scores - best[..., None]).clamp_min_(_FLOOR).exp_()
    return (((best - dustbin).clamp_min(_FLOOR).sigmoid() / wishes.sum(-1))[:, None] @ wishes)[:, 0]


@full_precision
def sinkhorn(scores: Tensor, dustbin: Tensor, areas: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Equation 2: transport N source patches of area 1 to M target patches, or to a dustbin.

    The problem is balanced by an extra row that holds the sum of the target areas and an extra column that holds N.
    The extra row scores 0, and log M where it meets the column, which keeps its pull the same on any size of grid.
    The rows are scaled last, so each sums to exactly 1 after any number of steps; with none, this is a softmax.

    Args:
        scores: (B, N, M) the negated cost.
        dustbin: (B, N) each source patch's score for going nowhere.
        areas: (B, M) the most that each target patch can take.

    Returns:
        The plan (B, N, M), and the area (B, N) that each source patch sends to the dustbin.
    """
    sources, targets = scores.shape[1:]
    top = torch.maximum(scores.amax(-1), dustbin).detach()
    kernel = (scores - top[..., None]).clamp_min(_FLOOR).exp_()
    to_bin = (dustbin - top).clamp_min(_FLOOR).exp()
    capacity = areas.sum(-1, keepdim=True)

    def scale_rows(columns: Tensor, bin_column: Tensor) -> Tensor:
        return 1 / ((columns[:, None] @ kernel.transpose(1, 2))[:, 0] + to_bin * bin_column)

    columns, bin_column = areas, torch.ones_like(capacity)
    rows = scale_rows(columns, bin_column)
    for _ in range(steps):
        bin_row = capacity / (columns.sum(-1, keepdim=True) + targets * bin_column)
        columns = areas / ((rows[:, None] @ kernel)[:, 0] + bin_row)
        bin_column = sources / ((rows * to_bin).sum(-1, keepdim=True) + targets * bin_row)
        rows = scale_rows(columns, bin_column)
    return kernel * rows[..., None] * columns[:, None], rows * to_bin * bin_column
