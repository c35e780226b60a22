"""An image turned or tilted, so that its descriptors are those that the other camera would see."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pats_ros.matching import affine
from pats_ros.matching.additions.consensus import Votes
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.features import CELL, build_pyramid
from pats_ros.matching.grids import centres
from pats_ros.matching.paper.windows import Pyramid, crop

Shape = NDArray[np.float64]
"""(2, 2) of determinant 1: what a step in image 0 is in image 1, apart from the change of scale."""

_PATCH = PATCH_SIZES[0]
_TILT = 2.8
"""The foreshortening that is tried. The descriptors bear about 1.6 either way, so 1 and this reach 4.5, or 77°."""
_MOST_TILT = 5.0


def turn(degrees: float) -> Shape:
    """A roll."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def tilt(degrees: float) -> Shape:
    """A foreshortening along the direction at `degrees`."""
    return turn(degrees) @ np.diag([_TILT**-0.5, _TILT**0.5]) @ turn(-degrees)


def roll_of(shape: Shape) -> float:
    """From -180 to 180: the degrees of the nearest `turn`."""
    return math.degrees(math.atan2(shape[1, 0] - shape[0, 1], shape[0, 0] + shape[1, 1]))


def degrees_between(shape: Shape, other: Shape) -> float:
    """From 0 to 180: how far the two are turned from each other."""
    return abs((roll_of(shape) - roll_of(other) + 180) % 360 - 180)


def bounded(shape: Shape) -> Shape:
    """With no more foreshortening than a canvas can undo."""
    left, stretch, right = np.linalg.svd(shape)
    return np.asarray(left * stretch.clip(_MOST_TILT**-0.5, _MOST_TILT**0.5) @ right)


def mean_shape(votes: Votes, otherwise: Shape) -> Shape:
    """What the trusted votes' local maps have in common, if they agree on anything."""
    linear, weight = votes.maps.linear, votes.logit.sigmoid() ** 2
    mean = (linear * (weight / affine.scale_of(linear).clamp_min(0.1))[:, None, None]).sum(0) / (weight.sum() + 1e-6)
    shape = mean.double().cpu().numpy()
    determinant = np.linalg.det(shape)
    return shape / determinant**0.5 if determinant > 0.3 and np.linalg.cond(shape) < _MOST_TILT else otherwise


class Slant(NamedTuple):
    """A canvas over an image."""

    linear: Tensor
    """(2, 2) what a step of one of its pixels is in the image."""
    rows: int
    columns: int
    centre: Tensor
    """(2,) where its middle is in the image."""

    @classmethod
    def around(cls, pyramid: Pyramid, shape: Shape, shrink: float = 1.0) -> Slant:
        """The canvas around the whole pyramid that undoes `shape`, and is smaller by `shrink`."""
        sides = np.abs(np.linalg.inv(shape * shrink) * pyramid.usable.shape[::-1]) * CELL
        # A slanted image reaches its bounding box only with the tips of its corners, which are not worth encoding.
        wanted = [each.max() + 0.55 * each.min() for each in sides]
        # A quarter turn keeps its sides. Any other canvas has one of few shapes, since each new one costs kernels.
        step = _PATCH if sides.min(1).max() < 1 else round(2 / shrink) * _PATCH
        columns, rows = (max(2 * _PATCH, round(side / step) * step) for side in wanted)
        return cls(pyramid.atlas.new_tensor(shape * shrink), rows, columns, (pyramid.size - 1) / 2)

    @property
    def cells(self) -> int:
        """Its number of 8 px cells."""
        return self.rows * self.columns // CELL**2

    def resized(self, gain: Tensor) -> Slant:
        """The same canvas, over the image enlarged by `gain` (2,)."""
        return self._replace(linear=gain[:, None] * self.linear, centre=(self.centre + 0.5) * gain - 0.5)

    def from_image(self, points: Tensor) -> Tensor:
        """Where `points` (N, 2) of the pyramid are on the canvas."""
        middle = points.new_tensor([self.columns - 1, self.rows - 1]) / 2
        return affine.transform(affine.inverse(self.linear), points - self.centre) + middle

    def to_image(self, points: Tensor) -> Tensor:
        """Where `points` (N, 2) of the canvas are in the pyramid."""
        middle = points.new_tensor([self.columns - 1, self.rows - 1]) / 2
        return affine.transform(self.linear, points - middle) + self.centre

    def paint(self, pyramid: Pyramid, mode: str = "bilinear") -> Pyramid:
        """The pyramid on this canvas."""
        image = crop(pyramid, self.centre[None], self.linear[None], self.columns, self.rows, mode)[0]
        cells = centres(self.rows // CELL, self.columns // CELL, CELL, image.device)
        usable = pyramid.shows(self.to_image(cells)).view(self.rows // CELL, -1)
        return build_pyramid(50 * image)._replace(usable=usable.float())  # about the contrast of grey levels

    def unslanted(self, votes: Votes) -> Votes:
        """Votes whose target is this canvas, with the pyramid as their target."""
        source, target, linear = votes.maps
        maps = LocalMaps(source, self.to_image(target), affine.compose(self.linear, linear))
        return votes._replace(maps=maps)

    def carried(self, patches: Tensor, pyramid: Pyramid) -> Tensor:
        """The canvas's `patches` (h, w, C) on the pyramid's own grid, where each place takes the nearest."""
        rows, columns = (side * CELL // _PATCH for side in pyramid.usable.shape)
        here = centres(rows, columns, _PATCH, patches.device) - self.centre
        there = affine.transform(affine.inverse(self.linear), here) + here.new_tensor([self.columns, self.rows]) / 2
        x, y = torch.floor(there / _PATCH).long().unbind(1)
        return patches[y.clamp(0, len(patches) - 1), x.clamp(0, patches.shape[1] - 1)].view(rows, columns, -1)
