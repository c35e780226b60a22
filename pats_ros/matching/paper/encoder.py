"""The siamese encoders (section 3.1): one for images and 96 px windows, one for level 3's small windows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching.grids import halved


def _convolutions(channels: list[int], kernels: list[int], stride: int = 1, linear_end: bool = False) -> nn.Sequential:
    """Convolutions with ReLU, the first with `stride`. There is no normalisation layer to fold at run time."""
    layers: list[nn.Module] = []
    for index, kernel in enumerate(kernels):
        layer = nn.Conv2d(channels[index], channels[index + 1], kernel, stride if index == 0 else 1, kernel // 2)
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        layers += [layer, nn.ReLU(inplace=True)]
    return nn.Sequential(*(layers[:-1] if linear_end else layers))


def _channels_last(images: Tensor) -> Tensor:
    """With one channel the two layouts are the same memory, but the strides still pick the far quicker kernels."""
    return images.reshape(len(images), *images.shape[2:], 1).permute(0, 3, 1, 2)


class Maps(NamedTuple):
    """What the encoder sees in images of H x W pixels."""

    edges: Tensor
    """(B, C, H/4, W/4)"""
    texture: Tensor
    """(B, C, H/8, W/8)"""
    context: Tensor
    """(B, C, H/32, W/32)"""
    fused: Tensor
    """(B, C, H/8, W/8) descriptors that draw on all strides."""

    def cells(self) -> Tensor:
        """(B, H/8, W/8, C) level 2's input: the descriptor first, then the finer maps that place it."""
        edges = self.edges.permute(0, 2, 3, 1).unflatten(2, (-1, 2)).flatten(3)
        coarse = [self.fused.permute(0, 2, 3, 1), self.texture.permute(0, 2, 3, 1)]
        return torch.cat([*coarse, edges[:, 0::2], edges[:, 1::2]], -1)

    def patches(self) -> Tensor:
        """(B, H/32, W/32, C) level 1's input."""
        return torch.cat([functional.avg_pool2d(self.fused.float(), 4), self.context.float()], 1).permute(0, 2, 3, 1)


class Encoder(nn.Module):
    """A feature pyramid, shaped so that XFeat's published trunk can initialise it."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        one, two, four, eight, deep = widths
        self.cell_width, self.patch_width = 2 * eight + 4 * four, 2 * eight
        self.stem = nn.Sequential(
            *_convolutions([1, one], [3]),
            *_convolutions([one, two, two], [3, 3], 2),
            *_convolutions([two, four], [3], 2),
        )
        self.shortcut = nn.Conv2d(1, four, 1)
        self.stride4 = _convolutions([four] * 3, [3, 3])
        self.stride8 = _convolutions([four, eight, eight, eight], [3, 3, 1], 2)
        self.stride16 = _convolutions([eight] * 4, [3, 3, 3], 2)
        self.stride32 = _convolutions([eight, deep, deep, deep, eight], [3, 3, 3, 1], 2)
        self.fuse = _convolutions([eight] * 4, [3, 3, 1], linear_end=True)
        self.saliency = _convolutions([eight, eight, eight, 1], [1, 1, 1], linear_end=True)

    def forward(self, images: Tensor) -> Maps:
        """Encode (B, 1, H, W) images of zero mean and unit variance, H and W multiples of 8."""
        stem = self.stem(_channels_last(images))
        edges = self.stride4(stem + self.shortcut(_channels_last(halved(halved(images)))))
        texture = self.stride8(edges)
        shapes = self.stride16(texture)
        context = self.stride32(shapes)
        rows, columns = texture.shape[2:]
        total = texture
        for coarse, factor in ((shapes, 2.0), (context, 4.0)):
            total = total + functional.interpolate(coarse, scale_factor=factor, mode="bilinear")[..., :rows, :columns]
        return Maps(edges, texture, context, self.fuse(total))


class FineEncoder(nn.Module):
    """Descriptors of 2 px sub-patches. It pads nothing, so a descriptor cannot tell where in its window it is."""

    MARGIN = 6
    """Pixels of context that a window needs on each side."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, width // 2, 6, stride=2),
            nn.ReLU(inplace=True),
            nn.Conv2d(width // 2, width, 3),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, 3),
        )

    def forward(self, windows: Tensor) -> Tensor:
        """(B, S + 12, S + 12) pixels to (B, S/2, S/2, C)."""
        return self.layers(_channels_last(windows[:, None])).permute(0, 2, 3, 1)
