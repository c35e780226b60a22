"""From a transport plan to each source patch's box, position and scale (equations 3 to 5)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching.grids import peak

FEASIBLE = 1e-5
"""The paper's epsilon: the least area that makes a target patch part of a region."""


class Regions(NamedTuple):
    """What each of (B, N) source patches found. Lengths are in target patches."""

    position: Tensor
    """(B, N, 2) x, y, with the first target patch's centre at 0."""
    area: Tensor
    """(B, N) the expected area of the target patches."""
    mass: Tensor
    """(B, N) the area transported into the box."""
    peak: Tensor
    """(B, N) the most that went to one patch."""
    spread: Tensor
    """(B, N) the variance of the position's weights."""


def flood_fill(feasible: Tensor, steps: int) -> Tensor:
    """The cells of `feasible` (S, S, K) that a 4-connected path of at most `steps` joins to the centre.

    The centre always belongs. The batch comes last, so that each shift is a copy of long rows.
    """
    side = feasible.shape[0]
    middle = torch.arange(side, device=feasible.device) == side // 2
    seed = (middle[:, None] & middle)[..., None]
    allowed = feasible | seed
    region = allowed & seed
    for _ in range(steps):
        wide = functional.pad(region, (0, 0, 1, 1, 1, 1))
        region = (region | wide[:-2, 1:-1] | wide[2:, 1:-1] | wide[1:-1, :-2] | wide[1:-1, 2:]) & allowed
    return region


def bounding_box(region: Tensor) -> Tensor:
    """The axis-aligned box (S, S, K) of a connected `region`: its rows crossed with its columns."""
    cells = region.float()
    return cells.amax(1, keepdim=True) * cells.amax(0, keepdim=True) > 0


def position_weights(plan: Tensor, areas: Tensor, box: Tensor) -> Tensor:
    """Equation 4's weights, which sum to 1 over the box. All are (S, S, K); the floor guards the root's gradient."""
    weights = (plan / areas + 1e-12).sqrt() * box
    return weights / weights.sum((0, 1))


def area_expectation(plan: Tensor, areas: Tensor, box: Tensor) -> Tensor:
    """Equation 5: the mean (K,) of the target areas in the box, weighted by what they received."""
    weights = (plan + 1e-12) * box
    return (weights * areas).sum((0, 1)) / weights.sum((0, 1))


def scale_factor(area: Tensor) -> Tensor:
    """The paper's gamma: a length in the target over the same length in the source."""
    return area.rsqrt()


def find_regions(plan: Tensor, areas: Tensor, radius: int, weighed: bool = True) -> Regions:
    """Read a `plan` (B, N, H, W) onto target patches with `areas` (B, H, W), which have `weighed` it or not.

    Each fill works in the square within `radius` of its seed, so the cost does not grow with the target.
    """
    batch, sources, rows, columns = plan.shape
    _, x, y = peak(plan.detach())  # equation 3
    x, y = x.flatten(), y.flatten()
    step = torch.arange(-radius, radius + 1, device=plan.device)
    xs, ys = x + step[:, None], y + step[:, None]
    inside = ((ys >= 0) & (ys < rows))[:, None] & ((xs >= 0) & (xs < columns))
    xs, ys = xs.clamp(0, columns - 1), ys.clamp(0, rows - 1) * columns
    patch = torch.arange(batch * sources, device=plan.device)

    def around_seeds(values: Tensor, owner: Tensor) -> Tensor:
        index = (ys + owner * (rows * columns))[:, None] + xs
        return values.flatten().index_select(0, index.flatten()).view(index.shape)

    near, near_areas = around_seeds(plan, patch), around_seeds(areas, patch // sources)
    box = bounding_box(flood_fill(inside & (near >= FEASIBLE), 2 * radius)).float()
    weights = position_weights(near, near_areas if weighed else torch.ones_like(near), box)
    along = torch.stack([weights.sum(0), weights.sum(1)])  # (2, S, K): the weights of each x and each y
    shift = (along * step[:, None]).sum(1)
    spread = ((along * step[:, None] ** 2).sum(1) - shift**2).sum(0)
    return Regions(
        position=(shift + torch.stack([x, y])).T.reshape(batch, sources, 2),
        area=area_expectation(near, near_areas, box).view(batch, sources),
        mass=(near * box).sum((0, 1)).view(batch, sources),
        peak=near[radius, radius].view(batch, sources),
        spread=spread.clamp_min(0).view(batch, sources),
    )
