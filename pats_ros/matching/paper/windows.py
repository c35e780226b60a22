"""Scale-aligned cropping (section 3.3): a window of the target, resized to look like its window of the source."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.engines.precision import full_precision
from pats_ros.matching.grids import offsets


class Picture(NamedTuple):
    """An image to crop from: `Features.atlas` and `Features.pages`."""

    atlas: Tensor
    pages: Tensor

    @property
    def size(self) -> Tensor:
        """(2,) width and height in working pixels."""
        return self.pages[0, :2]


@full_precision
def crop(picture: Picture, centre: Tensor, linear: Tensor, side: int) -> Tensor:
    """(K, side, side) windows around `centre` (K, 2), in which one pixel's step is `linear` (K, 2, 2) in the image.

    A window that shrinks the image is read from a smaller size of the pyramid, so that it does not alias. Beyond the
    image's edge, the edge repeats.
    """
    atlas, pages = picture
    step = (2 * affine.scale_of(linear).log2() + 0.25).floor().clamp(0, len(pages) - 1).long()
    page = pages[step]
    rows, columns = atlas.shape
    # Everything is folded into one affine map for each window, straight to grid_sample's coordinates.
    unit = torch.stack([torch.full_like(page[:, 0], 2 / columns), torch.full_like(page[:, 0], 2 / rows)], -1)
    origin = functional.pad(page[:, 2:], (1, 0)) * unit - 1
    gain = page[:, :2] / picture.size * unit
    matrix = torch.cat([linear * gain[..., None], ((centre + 0.5) * gain + origin)[..., None]], -1)
    grid = matrix @ functional.pad(offsets(side, 1, atlas.device), (0, 1), value=1.0).T  # (K, 2, side * side)
    low, high = origin + unit / 2, origin + (page[:, :2] - 0.5) * unit
    grid = torch.minimum(torch.maximum(grid, low[..., None]), high[..., None])
    grid = torch.stack([grid[:, 0], grid[:, 1]], -1)
    return functional.grid_sample(atlas[None, None], grid[None], align_corners=False).view(-1, side, side)


def brightness(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation (K, 1, 1) of (K, H, W)."""
    mean = windows.mean((1, 2), keepdim=True)
    return mean, (windows - mean).square().mean((1, 2), keepdim=True).sqrt()
