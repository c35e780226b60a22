"""The black rim that undistortion or a lens's image circle leaves around a picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Mask

OFF_CENTRE = 0.08
"""Of a side. Lenses are centred within a few percent, and K of 800x600 on an image of 640x480 is off by 0.1."""

_BLACK = 4  # Grey levels, with room for a JPEG's ripples.


def black_rim(grey: NDArray[Any], size: Sequence[int]) -> Mask | None:
    """The pixels, at a smaller `size`, that a rim touches. None if there are none.

    A rim is black that reaches the picture's edge and is on the opposite side too, unlike a night sky or a shadow.
    """
    if min(grey[[0, -1]].min(), grey[:, [0, -1]].min()) > _BLACK:
        return None
    labels = cv2.connectedComponents(np.pad(grey <= _BLACK, 1, constant_values=True).view(np.uint8))[1]
    black = grown(labels[1:-1, 1:-1] == labels[0, 0], 1)
    black = cv2.resize(black * np.uint8(255), size, interpolation=cv2.INTER_AREA) > 0
    rim = black & grown(black[::-1, ::-1].copy(), round(OFF_CENTRE * size[0]))
    return rim if rim.any() and not rim.all() else None


def grown(mask: Mask, reach: int) -> Mask:
    """With every pixel within `reach` of it."""
    return np.asarray(cv2.dilate(mask.view(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8)) > 0)
