"""Matches as pairs of rays, and how they lie in the two images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pats_ros.errors import InputError
from pats_ros.geometry.arrays import Floats, Indices, Mask, as_floats
from pats_ros.geometry.cameras.camera import Camera

PLACE = 8.0
"""VGA pixels. Matches closer than this were found from the same pixels."""
REGION = 64.0
"""VGA pixels. Matches closer than this share much of their error."""

_CORRELATION = 0.3  # Between the errors of two matches of one region.


class HasPoints(Protocol):
    """Such as `Matches`. A `confidence` from 0 to 1 is used too, if there is one."""

    @property
    def points0(self) -> NDArray[Any]: ...

    @property
    def points1(self) -> NDArray[Any]: ...


Correspondences = HasPoints | tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False)
class Rays:
    """N matches. Each field but the last two has image 0's values first and image 1's second."""

    pixels: Floats
    """(2, N, 2) as given."""
    vga: Floats
    """(2, N, 2) in VGA pixels from the image's corner."""
    rays: Floats
    """(2, N, 3) with z = 1."""
    sizes: Floats
    """(2, N) the length of a VGA pixel on the plane z = 1."""
    confidence: Floats
    """(N,)"""
    index: Indices
    """(N,) each one's position among the caller's matches."""

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Mask | Indices) -> Rays:
        chosen = np.flatnonzero(which) if which.dtype == bool else which
        pixels, vga, rays, sizes = (each.take(chosen, 1) for each in (self.pixels, self.vga, self.rays, self.sizes))
        return Rays(pixels, vga, rays, sizes, self.confidence[chosen], self.index[chosen])

    @cached_property
    def columns(self) -> Floats:
        """(2, 3, N) the rays with each coordinate in one run of memory, which is much quicker to compute with."""
        return np.ascontiguousarray(self.rays.transpose(0, 2, 1))

    def cells(self, side: float) -> NDArray[np.int64]:
        """(2, N) the number of each match's cell, in a grid of `side` VGA pixels on each image."""
        cell = (self.vga / side).astype(np.int64)
        return cell[..., 1] * (cell[..., 0].max(initial=0) + 1) + cell[..., 0]

    def support(self) -> int:
        """How many separate places have a match, in the image that has fewer."""
        return min(len(set(cells)) for cells in self.cells(PLACE).tolist())

    def regions(self) -> int:
        """How many regions have a match, in the image that has more."""
        return max(len(set(cells)) for cells in self.cells(REGION).tolist())

    def weights(self) -> Floats:
        """(N,) how much of an independent measurement each match is. A crowded region counts as a few."""
        crowds = [np.bincount(cells)[cells] for cells in self.cells(REGION)]
        return 1 / (1 + _CORRELATION * (np.maximum(*crowds) - 1))

    def sample(self, most: int) -> Rays:
        """At most this many, the same each time."""
        return self if len(self) <= most else self[np.random.default_rng(0).permutation(len(self))[:most]]

    def thinned(self, most: int) -> Rays:
        """At most this many. If there are more, each pair of places first keeps only its most confident match."""
        if len(self) <= most:
            return self
        order = np.argsort(-self.confidence, kind="stable")
        first, second = self.cells(PLACE)[:, order]
        return self[order[np.unique(first * (second.max() + 1) + second, return_index=True)[1]]].sample(most)


def unpack(matches: Correspondences) -> tuple[Floats, Floats]:
    """The (2, N, 2) pixels and the (N,) confidence, which is 1 where none is given."""
    if isinstance(matches, tuple | list) and len(matches) == 2:
        given = list(matches)
    elif hasattr(matches, "points0") and hasattr(matches, "points1"):
        given = [matches.points0, matches.points1]
    else:
        raise InputError(f"matches must be Matches or a tuple (points0, points1), not {type(matches).__name__}")
    first, second = (as_floats(points, "the matches' points") for points in given)
    if first.shape != second.shape or (first.size and first.shape[1:] != (2,)):
        raise InputError(f"points0 and points1 must both be (N, 2), not {first.shape} and {second.shape}")
    pixels = np.stack([first, second]).reshape(2, -1, 2)
    confidence = as_floats(getattr(matches, "confidence", np.ones(pixels.shape[1])), "the confidence")
    if confidence.shape != (pixels.shape[1],):
        raise InputError(f"there are {pixels.shape[1]} matches, but their confidence is {confidence.shape}")
    return pixels, np.nan_to_num(confidence).clip(0, 1)


def lift(pixels: Floats, confidence: Floats, cameras: tuple[Camera, Camera]) -> Rays:
    """The rays of those matches that have them: finite, and within both lenses' reach."""
    pixels = np.where(np.abs(pixels) < 1e9, pixels, np.nan)
    rays = np.stack([camera.unproject(points) for camera, points in zip(cameras, pixels, strict=True)])
    index = np.flatnonzero(np.isfinite(rays).all((0, 2)))
    pixels, rays = pixels[:, index], rays[:, index]
    vga = [(pixels[i] + 0.5).clip(0, np.array(c.size) - 1e-3) / c.vga_pixel for i, c in enumerate(cameras)]
    sizes = [camera.pixel_sizes(each) for camera, each in zip(cameras, rays, strict=True)]
    return Rays(pixels, np.stack(vga), rays, np.stack(sizes), confidence[index], index)
