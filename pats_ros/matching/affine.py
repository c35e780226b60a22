"""Local affine maps from the source image to the target."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from pats_ros.matching.engines.precision import full_precision


class LocalMaps(NamedTuple):
    """K local maps: near `source`, a point x goes to `target + linear @ (x - source)`."""

    source: Tensor
    """(K, 2)"""
    target: Tensor
    """(K, 2)"""
    linear: Tensor
    """(K, 2, 2)"""

    def take(self, which: Tensor | slice) -> LocalMaps:
        """The maps that `which` selects."""
        return LocalMaps(self.source[which], self.target[which], self.linear[which])

    def to_target(self, offsets: Tensor) -> Tensor:
        """Where the points at `offsets` (N, 2) or (K, N, 2) from each source position go: (K, N, 2)."""
        return self.target[:, None] + transform(self.linear, offsets)


@full_precision
def transform(linear: Tensor, vectors: Tensor) -> Tensor:
    """Apply `linear` (..., 2, 2) to `vectors` (..., N, 2)."""
    return vectors @ linear.transpose(-1, -2)


@full_precision
def compose(outer: Tensor, inner: Tensor) -> Tensor:
    """The maps (..., 2, 2) that apply `inner` and then `outer`."""
    return outer @ inner


def determinant(linear: Tensor) -> Tensor:
    """Of (..., 2, 2)."""
    return linear[..., 0, 0] * linear[..., 1, 1] - linear[..., 0, 1] * linear[..., 1, 0]


def scale_of(linear: Tensor) -> Tensor:
    """The factor by which (..., 2, 2) changes lengths, on average."""
    return determinant(linear).clamp_min(1e-4).sqrt()


def inverse(linear: Tensor) -> Tensor:
    """Of (..., 2, 2) with positive determinants; others give something finite."""
    adjugate = torch.stack([linear[..., 1, 1], -linear[..., 0, 1], -linear[..., 1, 0], linear[..., 0, 0]], -1)
    return adjugate.view(linear.shape) / determinant(linear).clamp_min(1e-4)[..., None, None]


def isotropic(scale: Tensor) -> Tensor:
    """(..., 2, 2) maps that only resize, by `scale` (...)."""
    return scale[..., None, None] * torch.eye(2, device=scale.device)


@full_precision
def fit(source: Tensor, target: Tensor, weights: Tensor, prior: Tensor, stiffness: float) -> tuple[Tensor, Tensor]:
    """Weighted least squares for `target = linear @ source + shift`, drawn towards `prior`.

    Args:
        source, target: (K, N, 2) points.
        weights: (K, N).
        prior: (K, 2, 2) what `linear` is where the points do not say.
        stiffness: the prior's weight, as a sum of weighted squared lengths.

    Returns:
        `linear` (K, 2, 2) and `shift` (K, 2).
    """
    points = torch.cat([source, target], -1)
    weighted = points * weights[..., None]
    total = (weights[:, None] @ points)[:, 0]
    mean = total / (weights.sum(1, keepdim=True) + 1e-3)
    moments = weighted.transpose(1, 2) @ points - total[..., None] * mean[:, None]
    ridge = stiffness * torch.eye(2, device=source.device)
    linear = (moments[:, 2:, :2] + stiffness * prior) @ inverse(moments[:, :2, :2] + ridge)
    return linear, mean[:, 2:] - (linear * mean[:, None, :2]).sum(-1)


def squared_length(vectors: Tensor) -> Tensor:
    """Of (..., 2). Quicker than a sum over so short an axis."""
    return vectors[..., 0] ** 2 + vectors[..., 1] ** 2
