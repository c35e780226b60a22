"""One image, encoded once: all that the three levels need of it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching.paper.encoder import Encoder

PYRAMID_STEPS = 5
"""Sizes of the pyramid, each half an octave below the last."""


class Layer(NamedTuple):
    """The 8 px cells of one size of the pyramid."""

    descriptors: Tensor
    """(h, w, C) of unit length."""
    saliency: Tensor
    """(h, w) from 0 to 1."""


class Features(NamedTuple):
    """An image of H x W working pixels, both multiples of 32."""

    atlas: Tensor
    """(rows, W) the pyramid's images one above the other, standardised."""
    pages: Tensor
    """(PYRAMID_STEPS, 3) each of those images' width, height and first row."""
    layers: tuple[Layer, ...]
    """One for each of the budget's `octave_steps`."""
    patches: Tensor
    """(H/32, W/32, C) level 1's input."""
    cells: Tensor
    """(H/8, W/8, C) level 2's input."""


def build_pyramid(image: Tensor) -> list[Tensor]:
    """(1, 1, h, w) standardised copies of an (H, W) image of grey levels from 0 to 255."""
    image = image.float()[None, None]
    image = image - image.mean()
    pyramid = [image / (image.square().mean().sqrt() + 1)]
    for step in range(1, PYRAMID_STEPS):
        if step == 1:
            size = [max(32, round(side / 2**0.5 / 16) * 16) for side in image.shape[2:]]
            pyramid.append(functional.interpolate(pyramid[0], size, mode="bilinear"))
        else:
            pyramid.append(functional.avg_pool2d(pyramid[step - 2], 2))
    return pyramid


def build_atlas(pyramid: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The atlas and its pages: one texture, from which windows of any scale are cropped in a single call."""
    width, row, pages = pyramid[0].shape[3], 0, []
    for image in pyramid:
        pages += [image.new_full((1,), value) for value in (image.shape[3], image.shape[2], row)]  # no upload
        row += image.shape[2]
    atlas = torch.cat([functional.pad(image[0, 0], (0, width - image.shape[3])) for image in pyramid])
    return atlas, torch.cat(pages).view(-1, 3)


def encode_image(encoder: Encoder, image: Tensor, octave_steps: tuple[int, ...]) -> Features:
    """Encode an (H, W) image at the sizes that vote. `octave_steps` starts with 0, the image itself."""
    pyramid = build_pyramid(image)
    maps = [encoder(pyramid[step]) for step in octave_steps]
    layers = tuple(
        Layer(
            functional.normalize(each.fused[0].permute(1, 2, 0).float(), dim=-1).to(each.fused.dtype),
            encoder.saliency(each.fused)[0, 0].float().sigmoid(),
        )
        for each in maps
    )
    return Features(*build_atlas(pyramid), layers, maps[0].patches()[0], maps[0].cells()[0])
