"""Regular grids of patches, stored as (B, H, W, C) or flattened row by row."""

from __future__ import annotations

import torch
from torch import Tensor, nn


def centres(rows: int, columns: int, size: float, device: torch.device) -> Tensor:
    """(rows * columns, 2) x, y of the centres of patches `size` pixels wide."""
    y, x = torch.meshgrid(torch.arange(rows, device=device), torch.arange(columns, device=device), indexing="ij")
    return torch.stack([x, y], -1).flatten(0, 1).float() * size + (size - 1) / 2


def offsets(side: int, size: float, device: torch.device) -> Tensor:
    """(side * side, 2) x, y of a square window's patches, from the window's centre."""
    return centres(side, side, size, device) - (side * size - 1) / 2


def block(x: Tensor, y: Tensor, side: int, rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """The square blocks of cells whose first corners are `x`, `y` (...).

    Returns their flat indices, clamped to the grid, and whether they lie in it; both (..., side * side).
    """
    step = torch.arange(side, device=x.device)
    xs, ys = (x[..., None] + step)[..., None, :], (y[..., None] + step)[..., None]
    inside = ((xs >= 0) & (xs < columns)) & ((ys >= 0) & (ys < rows))
    return (ys.clamp(0, rows - 1) * columns + xs.clamp(0, columns - 1)).flatten(-2), inside.flatten(-2)


def within(points: Tensor, size: Tensor) -> Tensor:
    """Whether `points` (..., 2) lie in an image of `size` (2,) width, height."""
    return ((points > -0.5) & (points < size - 0.5)).all(-1)


def peak(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Maximum of (..., H, W) with its x and y. Two short searches are several times quicker than one long one."""
    y = values.amax(-1).argmax(-1)
    row = values.gather(-2, y[..., None, None].expand(*y.shape, 1, values.shape[-1])).squeeze(-2)
    best, x = row.max(-1)
    return best, x, y


def best_spread(score: Tensor, count: int, discounts: tuple[float, ...] = (0.3,), shift: int = 0) -> Tensor:
    """Flat indices of the `count` best cells of a non-negative (H, W) grid, spread over it.

    A cell that is not the best of its 2 x 2 block is scaled by the first of `discounts`, one that is not the best of
    its 4 x 4 block by the second, and so on. `shift` moves the blocks by that many cells.
    """
    rows, columns = score.shape
    worth = score
    for octave, discount in enumerate(discounts, 1):
        side = 2**octave
        padded = nn.functional.pad(score[None, None], (shift, -(columns + shift) % side, shift, -(rows + shift) % side))
        leaders = nn.functional.interpolate(nn.functional.max_pool2d(padded, side), scale_factor=float(side))
        worth = torch.where(
            score >= leaders[0, 0, shift : shift + rows, shift : shift + columns], worth, worth * discount
        )
    return worth.flatten().topk(min(count, rows * columns)).indices


class GridConv(nn.Conv2d):
    """A 3 x 3 convolution of a (B, H, W, C) grid."""

    def __init__(self, inputs: int, outputs: int, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, 3, padding=dilation, dilation=dilation)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def perceptron(inputs: int, hidden: int, outputs: int, silent: bool = False) -> nn.Sequential:
    """Two layers applied to each patch. A `silent` one starts by giving zero."""
    last = nn.Linear(hidden, outputs)
    if silent:
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(inplace=True), last)
