"""How two images are brought to look alike before they are compared."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pats_ros.matching.additions import slants
from pats_ros.matching.additions.slants import Shape
from pats_ros.matching.matches import WorkingImage
from pats_ros.matching.prior import ViewPrior

_SAME_TURN, _SAME_TILT, _OTHER_TURN = 20.0, 1.7, 60.0
"""Degrees and foreshortening that the descriptors bear well; degrees between rolls that cannot both be right."""


class Alignment(NamedTuple):
    """What a step in image 0 is taken to be in image 1, in working pixels."""

    shape: Shape
    zoom: float = 1.0
    scaled: bool = False
    """Whether a prior vouches for the `zoom`."""

    @classmethod
    def of(cls, linear: Shape) -> Alignment:
        """From a (2, 2) map with a positive determinant."""
        zoom = math.sqrt(np.linalg.det(linear))
        return cls(linear / zoom, zoom)

    @classmethod
    def expected(cls, prior: ViewPrior | None, image0: WorkingImage, image1: WorkingImage) -> Alignment | None:
        """What the `prior` says, if anything."""
        if prior is None or prior.linear is None:
            return None
        gain0, gain1 = (np.divide(each.grey.shape[::-1], each.size) for each in (image0, image1))
        shape, zoom, _ = cls.of(gain1[:, None] * prior.linear / gain0)
        return cls(slants.bounded(shape), zoom if prior.scaled else 1.0, prior.scaled)

    @property
    def is_upright(self) -> bool:
        """Whether image 1 can be used as it is."""
        return slants.degrees_between(self.shape, UPRIGHT.shape) < _SAME_TURN and self.described()[1] < _SAME_TILT

    def excludes(self, other: Alignment) -> bool:
        """Whether the two are rolled so far apart that only one can be right."""
        return slants.degrees_between(self.shape, other.shape) > _OTHER_TURN

    def described(self) -> tuple[float, float, float]:
        """Its roll in degrees, its foreshortening and its zoom."""
        return slants.roll_of(self.shape), float(np.linalg.cond(self.shape)), self.zoom


UPRIGHT = Alignment(np.eye(2))
