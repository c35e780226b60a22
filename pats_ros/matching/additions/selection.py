"""Which sub-patches are worth subdividing or reporting, judged across windows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.engines.precision import full_precision
from pats_ros.matching.paper.subdivision import CellMatches, trim

_NEIGHBOURHOOD = 15
"""Cells across the square whose confidence supports the cell in its middle."""
_HALF_SUPPORT = 0.15
_HALF_CORNER = 0.2
_REST = 0.25
"""More would make the matches more exact, but crowd them into few windows, which costs the pose more."""
_CLAIM = 16
"""Pixels across the pieces of the target that source cells compete for."""
_CROWD = 16.0
"""Pixels, in each image: the standard deviation of the neighbourhood in which windows crowd each other."""


def reliability(so_far: CellMatches) -> Tensor:
    """(H/8, W/8) each cell's confidence, lowered where it is isolated or loses its place in the target.

    Transport stops two sub-patches of one window from filling the same target patch, but not those of two distant
    windows, which is how repeated structure goes wrong. Here the better supported of them keeps the place.
    """
    confidence, (source, target, linear) = so_far.confidence, so_far.maps
    support = confidence.square()[None, None]
    for kernel in ((1, _NEIGHBOURHOOD), (_NEIGHBOURHOOD, 1)):
        support = functional.avg_pool2d(support, kernel, 1, (kernel[0] // 2, kernel[1] // 2), count_include_pad=False)
    strength = (confidence * support[0, 0]).flatten()

    rows, columns = (side * 8 // _CLAIM for side in confidence.shape)
    x, y = ((target + 0.5) / _CLAIM).floor().long().unbind(1)
    place = y.clamp(0, rows - 1) * columns + x.clamp(0, columns - 1)
    winner = trim(place, strength, rows * columns)[place]
    apart = affine.squared_length(source[winner] - source) > (_CLAIM + 1.5 * _CLAIM / affine.scale_of(linear)) ** 2
    kept = torch.where(apart, 0.7 * (strength / (strength[winner] + 1e-6)) ** 2, 1.0).view_as(confidence)
    return confidence * kept * (1 + _HALF_SUPPORT) * support[0, 0] / (support[0, 0] + _HALF_SUPPORT)


def cornerness(image: Tensor) -> Tensor:
    """(H/8, W/8) from 0 to 1: how well each cell of a standardised (H, W) image fixes a point in both directions.

    A cell on a plain wall or a straight edge can be confidently in the right place, and still be a pixel off.
    """
    x = functional.pad(image[:, 2:] - image[:, :-2], (1, 1))
    y = functional.pad(image[2:] - image[:-2], (0, 0, 1, 1))
    xx, xy, yy = functional.avg_pool2d(torch.stack([x * x, x * y, y * y])[None], PATCH_SIZES[1])[0]
    weakest = ((xx * yy - xy * xy).clamp_min(0) / (xx + yy + 1e-6)).sqrt()  # about the weaker direction's gradient
    return ((weakest + 1e-4) / (weakest + _HALF_CORNER)).sqrt()


@full_precision
def crowding(maps: LocalMaps, confidence: Tensor) -> Tensor:
    """(K,) from 1: the `confidence` (K,) of the windows that lie near each one in both images.

    A pose needs the small surfaces too, and one large surface that is wrong must not outvote them.
    """
    places = torch.cat([maps.source, maps.target], 1) / (2 * _CROWD)
    lengths = places.square().sum(1)
    return 1 + (2 * places @ places.T - lengths - lengths[:, None]).clamp_min(-20).exp() @ confidence


def distinctness(confidence: Tensor, scale: Tensor) -> Tensor:
    """(K, 16) from 0 to 1: how much each sub-patch of a level 3 window adds to the more confident ones beside it.

    The best of the window counts in full. The best of each other quarter counts for more the further
    apart `scale` (K, 1) puts them in the target, and the rest count for a little less than that.
    """
    grid = confidence.view(-1, 1, 4, 4)
    best_of_window, best_of_quarter = (
        (grid >= functional.interpolate(functional.max_pool2d(grid, side), scale_factor=float(side))).flatten(1)
        for side in (4, 2)
    )
    return torch.where(best_of_window, 1.0, torch.where(best_of_quarter, (0.4 * scale).clamp(_REST + 0.02, 0.9), _REST))
