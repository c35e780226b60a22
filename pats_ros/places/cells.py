"""The encoder's 8 px cells of a picture. Nothing else in this folder looks inside the matcher."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.matching.matches import WorkingImage

if TYPE_CHECKING:
    from pats_ros.matching.matcher import Encoded, Matcher

Singles = NDArray[np.float32]

SIZE = 448
"""The working size at which places are described, whatever the matcher's own is."""
TURNS = 8
"""The encoder bears a roll of half a turn's angle well."""

_CELLS = 0.75 * (SIZE / 8) ** 2
_OTHER_SIZE = 1.2  # Features with up to this many times more or fewer cells will do.


class Cells(NamedTuple):
    """A grid of h x w cells."""

    descriptors: Singles
    """(h, w, C)"""
    weights: Singles
    """(h, w) the saliency, which is 0 only where a mask hides part of the cell."""


class CellReader:
    """Runs a matcher's encoder at the one size that places need."""

    def __init__(self, matcher: Matcher) -> None:
        self._matcher = copy.copy(matcher)
        poll = matcher.budget.first_poll._replace(steps=(0,))
        self._matcher.budget = replace(matcher.budget, size=SIZE, first_poll=poll)

    def read(self, picture: WorkingImage, features: Encoded | None = None) -> Cells:
        """The picture's cells, taken from its `features` if those hold the right size."""
        layers = features.view.layers if features else ()
        fitting = [each for each in layers if 1 / _OTHER_SIZE < each.saliency.numel() / _CELLS < _OTHER_SIZE]
        layer = fitting[0] if fitting else self._matcher.encode(picture.grey, picture.usable).view.layers[0]
        descriptors, saliency = (each.float().cpu().numpy() for each in (layer.descriptors, layer.saliency))
        weights = saliency.clip(1e-4)
        if picture.usable is not None:
            weights *= (
                cv2.resize(picture.usable * np.uint8(255), weights.shape[::-1], interpolation=cv2.INTER_AREA) > 240
            )
        return Cells(descriptors, weights)

    def fingerprint(self) -> Singles:
        """(N, C) what the encoder makes of a fixed pattern. Unlike a hash, it is alike in every precision."""
        y, x = np.mgrid[:64, :64]
        pattern = (128 + 60 * np.sin(x * y / 90) + 60 * np.sign(np.sin(x / 3 + 2 * np.cos(y / 5)))).astype(np.uint8)
        descriptors = self.read(WorkingImage(pattern, None, (64, 64))).descriptors[1::3, 1::3]
        return descriptors.reshape(-1, descriptors.shape[-1]).copy()


def turned(picture: WorkingImage, turn: int) -> WorkingImage:
    """Turned anticlockwise by `turn` of the `TURNS`. Askew, it is the middle square of the picture's area."""
    grey, usable = picture.grey, picture.usable
    quarters, askew = divmod(4 * turn, TURNS)
    if askew:
        height, width = grey.shape
        side = round((width * height) ** 0.5)
        warp = cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), 360 * turn / TURNS, 1)
        warp[:, 2] += (side - width) / 2, (side - height) / 2
        seen = np.ones_like(grey) if usable is None else usable.astype(np.uint8)
        usable = np.asarray(cv2.warpAffine(seen, warp, (side, side), flags=cv2.INTER_NEAREST), np.bool_)
        grey = np.asarray(cv2.warpAffine(grey, warp, (side, side), borderMode=cv2.BORDER_REFLECT), np.uint8)
    else:
        grey, usable = np.rot90(grey, quarters), None if usable is None else np.rot90(usable, quarters)
    return WorkingImage(grey, usable, (grey.shape[1], grey.shape[0]))
