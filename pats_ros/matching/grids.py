"""Regular grids of patches, stored as (B, H, W, C) or flattened row by row."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor, nn

_P = ParamSpec("_P")


_MOST_REMEMBERED = 256
_remembered_by_call: dict[tuple[Any, ...], Tensor] = {}


def _remembered(make: Callable[_P, Tensor]) -> Callable[_P, Tensor]:
    """Keep a tensor that depends only on shapes. Callers must not change it."""

    @wraps(make)
    def remembered(*args: _P.args, **kwargs: _P.kwargs) -> Tensor:
        if torch.jit.is_tracing():
            return make(*args, **kwargs)
        tensor = _remembered_by_call.get((make, *args))
        if tensor is None:
            if len(_remembered_by_call) >= _MOST_REMEMBERED:
                _remembered_by_call.clear()
            with torch.inference_mode(False), torch.no_grad():  # so that training can use it too
                tensor = _remembered_by_call[(make, *args)] = make(*args, **kwargs)
        return tensor

    return remembered


def remembered_tensors() -> list[Tensor]:
    """Those that are kept just now."""
    return list(_remembered_by_call.values())


@_remembered
def constant(values: tuple[Any, ...], device: torch.device) -> Tensor:
    """A small tensor that is uploaded only once."""
    return torch.tensor(values, device=device)


@_remembered
def centres(rows: int, columns: int, size: float, device: torch.device) -> Tensor:
    """(rows * columns, 2) x, y of the centres of patches `size` pixels wide."""
    y, x = torch.meshgrid(torch.arange(rows, device=device), torch.arange(columns, device=device), indexing="ij")
    return torch.stack([x, y], -1).flatten(0, 1).float() * size + (size - 1) / 2


@_remembered
def offsets(side: int, size: float, device: torch.device) -> Tensor:
    """(side * side, 2) x, y of a square window's patches, from the window's centre."""
    return centres(side, side, size, device) - (side * size - 1) / 2


def homogeneous_offsets(rows: int, columns: int, device: torch.device) -> Tensor:
    """(3, rows * columns) x, y and 1 of a window's pixels, from its centre. Only the levels' small ones are kept."""
    return (_pixel_offsets if rows * columns <= 96**2 else _pixel_offsets.__wrapped__)(rows, columns, device)  # type: ignore[attr-defined]


@_remembered
def _pixel_offsets(rows: int, columns: int, device: torch.device) -> Tensor:
    x, y = (torch.arange(count, device=device) - (count - 1) / 2 for count in (columns, rows))
    return torch.stack([x.expand(rows, -1), y[:, None].expand(-1, columns), x.new_ones(rows, columns)]).flatten(1)


def block(x: Tensor, y: Tensor, side: int, rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """The square blocks of cells whose first corners are `x`, `y` (...).

    Returns their flat indices, clamped to the grid, and whether they lie in it; both (..., side * side).
    """
    step = torch.arange(side, device=x.device)
    xs, ys = (x[..., None] + step)[..., None, :], (y[..., None] + step)[..., None]
    inside = ((xs >= 0) & (xs < columns)) & ((ys >= 0) & (ys < rows))
    return (ys.clamp(0, rows - 1) * columns + xs.clamp(0, columns - 1)).flatten(-2), inside.flatten(-2)


def occupied(points: Tensor, side: float) -> int:
    """How many squares of this `side` hold one of the (N, 2) `points`."""
    x, y = torch.floor(points / side).long().unbind(1)
    return len((x * 2**20 + y).unique())


def peak(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Maximum of (..., H, W) with its x and y. Two short searches are several times quicker than one long one."""
    y = values.amax(-1).argmax(-1)
    row = values.gather(-2, y[..., None, None].expand(*y.shape, 1, values.shape[-1])).squeeze(-2)
    best, x = row.max(-1)
    return best, x, y


def halved(images: Tensor) -> Tensor:
    """The means of the 2 x 2 blocks of (..., H, W), both even. With one channel, pooling takes far longer."""
    rows = images[..., 0::2, :] + images[..., 1::2, :]
    return (rows[..., 0::2] + rows[..., 1::2]) * 0.25


def best_spread(score: Tensor, count: int, discounts: tuple[float, ...] = (0.3,)) -> Tensor:
    """Flat indices of the `count` best cells of a non-negative (H, W) grid, spread over it.

    A cell that is not the best of its 2 x 2 block is scaled by the first of `discounts`, one that is not the best of
    its 4 x 4 block by the second, and so on.
    """
    rows, columns = score.shape
    worth = score
    for octave, discount in enumerate(discounts, 1):
        side = 2**octave
        padded = nn.functional.pad(score[None, None], (0, -columns % side, 0, -rows % side))
        leaders = nn.functional.interpolate(nn.functional.max_pool2d(padded, side), scale_factor=float(side))
        worth = torch.where(score >= leaders[0, 0, :rows, :columns], worth, worth * discount)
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
