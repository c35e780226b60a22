"""A training pair, and the true match of any of its points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MOST_ZOOM = 4.2
UNRELATED = 0.08
"""The fraction of pairs that have no match, and so teach the dustbin."""
_STEP = 2
"""Pixels between the samples that give the local affine map."""


@dataclass(frozen=True, eq=False)
class TrainingPair:
    """Two grey images of the same size, of which image 0 is the source."""

    image0: NDArray[np.uint8]
    image1: NDArray[np.uint8]
    target: NDArray[np.float32]
    """(H, W, 2) where each pixel of image 0 is in image 1, even if hidden there. Always finite."""
    visible: NDArray[np.bool_]
    """(H, W) whether image 1 shows it."""
    known: NDArray[np.bool_]
    """(H, W) False where there is no depth, and so no truth."""


class PairSource(Protocol):
    """Makes pairs; the same generator state gives the same pair."""

    def sample(self, rng: np.random.Generator, size: tuple[int, int], zoom: float = MOST_ZOOM) -> TrainingPair:
        """A pair of `size` (width, height). A source that chooses the change of scale keeps it within `zoom`."""


class TrueMatches(NamedTuple):
    """For points (...) of image 0."""

    target: Tensor
    """(..., 2)"""
    linear: Tensor
    """(..., 2, 2) the Jacobian."""
    visible: Tensor
    known: Tensor


def truth_at(pair: TrainingPair, points: Tensor) -> TrueMatches:
    """Look up `points` (..., 2). Nothing is averaged across a depth edge."""
    rows, columns = pair.visible.shape
    exact = points.cpu().numpy()
    x, y = (np.rint(exact[..., axis]).astype(int).clip(0, size - 1) for axis, size in enumerate((columns, rows)))
    here = pair.target[y, x]

    def slope(dx: int, dy: int) -> NDArray[np.float32]:
        sides = []
        for sign in (1, -1):
            xs, ys = x + sign * dx, y + sign * dy
            change = sign * (pair.target[ys.clip(0, rows - 1), xs.clip(0, columns - 1)] - here) / _STEP
            usable = (xs >= 0) & (xs < columns) & (ys >= 0) & (ys < rows)
            usable &= pair.known[ys.clip(0, rows - 1), xs.clip(0, columns - 1)]
            sides.append((change, np.where(usable, np.abs(change).sum(-1), np.inf)))
        (ahead, ahead_size), (behind, behind_size) = sides
        return np.where((ahead_size <= behind_size)[..., None], ahead, behind)

    linear = np.stack([slope(_STEP, 0), slope(0, _STEP)], -1).clip(-12, 12)
    rest = exact - np.stack([x, y], -1)
    known = pair.known[y, x] & (np.abs(rest) <= 0.5).all(-1)
    target = here + (linear * rest[..., None, :]).sum(-1)
    parts = (target.astype(np.float32), linear.astype(np.float32), pair.visible[y, x] & known, known)
    return TrueMatches(*(torch.from_numpy(part).to(points.device) for part in parts))
