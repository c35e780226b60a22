"""What stays in place while a camera moves is no scene."""

from __future__ import annotations

from collections import deque
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Mask
from pats_ros.geometry.cameras.camera import VGA_AREA
from pats_ros.geometry.checks.pictures import SAME, Sketch, compare
from pats_ros.masking.fixed_parts import find_fixed_parts, usable_pixels
from pats_ros.matching.images import to_grey

FEWEST_VIEWS = 5
"""Distinct views that a mask needs. Fewer share too much by chance."""
MOST_VIEWS = 8
"""The latest views that a mask rests on. With these, or while the camera stands, one frame in as many is looked at."""

_NEW = 0.35  # Of the view. A screen or a passer-by changes less before a standing camera.
_CHANGED = 0.2  # Of a mask. A smaller change is not worth encoding keyframes again.


class MaskLearner:
    """For the frames of one camera, in any order. A frame counts as a view only if much of it is new."""

    def __init__(self) -> None:
        self.usable: Mask | None = None
        """False where there is no scene, or None. It is replaced only when it has changed noticeably."""
        self.views = 0
        self._sights: deque[tuple[NDArray[np.uint8], Sketch]] = deque(maxlen=MOST_VIEWS)
        self._parts: Mask | None = None
        self._rest = self._idle = 0

    def observe(self, image: NDArray[np.uint8], given: Mask | None = None) -> None:
        """Learn from a grey or RGB image. What the `given` mask hides is no sign that the camera stands."""
        if self._rest:
            self._rest -= 1
            return
        self._rest = MOST_VIEWS - 2 if max(self.views, self._idle) >= MOST_VIEWS else 0
        grey = _grey(image)
        self._idle += 1
        if not self._is_new(sketch := Sketch.of(grey, given)):
            return
        self._idle, self.views = 0, self.views + 1
        self._sights.append((grey, sketch))
        if self.views < FEWEST_VIEWS:
            return
        greys, sketches = zip(*self._sights, strict=True)
        parts = find_fixed_parts(sketches)
        # A fine pattern is drawn again now and then, since dirt gathers.
        if self.views % MOST_VIEWS == 0 or _differ(parts.patterned, self._parts):
            self._parts, usable = parts.patterned, usable_pixels(parts, greys)
            if usable is None or _differ(~usable, None if self.usable is None else ~self.usable):
                self.usable = usable

    def _is_new(self, sketch: Sketch) -> bool:
        """What people uncover before a standing camera was seen before, so every earlier view is compared."""
        new = sketch.usable.copy()
        for _, before in reversed(self._sights):
            likeness = compare(before, sketch)
            new &= likeness.textured & (likeness.coarse < SAME)
            if new.sum() <= _NEW * sketch.usable.sum():
                return False
        return True


def _differ(hidden: Mask, before: Mask | None) -> bool:
    return before is None or bool(np.sum(hidden ^ before) > _CHANGED * np.sum(hidden | before))


def _grey(image: NDArray[np.uint8]) -> NDArray[np.uint8]:
    grey: NDArray[Any] = to_grey(image)
    while grey.size > 2 * VGA_AREA and min(grey.shape) > 1:
        grey = cv2.resize(grey, (grey.shape[1] // 2, grey.shape[0] // 2), interpolation=cv2.INTER_AREA)
    return grey
