"""Stacked self and cross attention between source and target patches (section 3.1)."""

from __future__ import annotations

from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching.grids import perceptron

_HEAD_WIDTH = 32


class _Block(nn.Module):
    """One pre-norm transformer block, which starts as the identity."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.heads = max(1, width // _HEAD_WIDTH)
        self.norm, self.feed_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query, self.key, self.value, self.merge = (nn.Linear(width, width) for _ in range(4))
        self.feed = perceptron(width, 2 * width, width, silent=True)
        nn.init.zeros_(self.merge.weight)
        nn.init.zeros_(self.merge.bias)

    def forward(self, patches: Tensor, others: Tensor, valid: Tensor) -> Tensor:
        """`patches` (B, N, C) listen to those of `others` (B, M, C) that are `valid` (B, M)."""
        mine, theirs = self.norm(patches), self.norm(others)
        query, key, value = (
            tensor.unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for tensor in (self.query(mine), self.key(theirs), self.value(theirs))
        )
        bias = (~valid)[:, None, None].to(query.dtype) * -1e4  # finite, so a window with nothing valid gives no NaN
        heard = functional.scaled_dot_product_attention(query, key, value, bias)
        patches = patches + self.merge(heard.transpose(1, 2).flatten(2))
        return patches + self.feed(self.feed_norm(patches))


class Attention(nn.Module):
    """`layers` times: each image attends to itself, then to the other."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.within = nn.ModuleList(_Block(width) for _ in range(layers))
        self.across = nn.ModuleList(_Block(width) for _ in range(layers))

    def forward(self, source: Tensor, target: Tensor, in_source: Tensor, in_target: Tensor) -> tuple[Tensor, Tensor]:
        """Update `source` (B, N, C) and `target` (B, M, C); the masks (B, N) and (B, M) mark real patches."""
        for within, across in zip(self.within, self.across, strict=True):
            source, target = within(source, source, in_source), within(target, target, in_target)
            source, target = across(source, target, in_target), across(target, source, in_source)
        return source, target
