"""Masks: which pixels of an image show the scene."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError

_SHAPE_TOLERANCE = 0.02
"""The share by which a mask's aspect ratio may differ from its image's, beyond the rounding of its sides."""


def checked_mask(mask: object, size: tuple[int, int] | None = None, name: str = "the mask") -> NDArray[np.bool_]:
    """(h, w) true where `mask` is nonzero in any colour. It must have the shape of an image of `size`, at any scale."""
    if not isinstance(mask, np.ndarray) or mask.dtype.kind not in "buif":
        found = f"an array of {mask.dtype}" if isinstance(mask, np.ndarray) else type(mask).__name__
        raise InputError(f"{name} must be a NumPy array of numbers, not {found}")
    if mask.size == 0 or not (mask.ndim == 2 or (mask.ndim == 3 and mask.shape[2] in (1, 3, 4))):
        raise InputError(f"{name} must be (H, W), (H, W, 3) or (H, W, 4) and not empty, not {mask.shape}")
    if mask.dtype.kind == "f" and not np.isfinite(mask).all():
        raise InputError(f"{name} must not hold NaN or infinity")
    usable = np.asarray(mask[..., :3].any(2) if mask.ndim == 3 else mask, np.bool_)
    if not usable.any():
        raise InputError(f"{name} is all black, so it hides the whole image: the scene must be white")
    height, width = usable.shape
    if size and abs(np.log(width * size[1] / (height * size[0]))) > _SHAPE_TOLERANCE + 0.5 / width + 0.5 / height:
        raise InputError(f"{name} is {width}x{height}, which is not the shape of the {size[0]}x{size[1]} image")
    return usable


def resize_mask(usable: NDArray[np.bool_], size: tuple[int, int]) -> NDArray[np.bool_]:
    """At `size` (width, height). A pixel that draws noticeably on a masked one is masked."""
    if usable.shape[::-1] == size:
        return usable
    shrinks = usable.shape[1] > size[0]
    levels = cv2.resize(usable * np.uint8(255), size, interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR)
    return np.asarray(levels > 191)


def fill_masked(grey: NDArray[np.uint8], usable: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Replace masked pixels by a smooth blend of the usable ones nearby, so that a mask adds no edge of its own."""
    weight = usable.astype(np.float32)
    pyramid: list[NDArray[Any]] = [cv2.merge([grey * weight, weight])]
    while min(pyramid[-1].shape[:2]) > 1:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    values, weights = pyramid[-1].sum((0, 1))
    filled: NDArray[Any] = np.full((1, 1), values / max(weights, 1e-12), np.float32)
    for level in pyramid[:0:-1]:
        coarse = cv2.resize(filled, level.shape[1::-1], interpolation=cv2.INTER_LINEAR)
        filled = (level[..., 0] + 0.02 * coarse) / (level[..., 1] + 0.02)
    smooth = cv2.convertScaleAbs(cv2.resize(filled, grey.shape[::-1], interpolation=cv2.INTER_LINEAR))
    return np.where(usable, grey, smooth)


def on_usable(points: NDArray[np.floating], usable: NDArray[np.bool_], size: tuple[int, int]) -> NDArray[np.bool_]:
    """(N,) whether `points` (N, 2) of an image of `size` lie on pixels that its mask, of any scale, allows."""
    limit = np.array(usable.shape[::-1])
    x, y = np.floor((points + 0.5) * limit / size).astype(np.intp).clip(0, limit - 1).T
    return np.asarray(usable[y, x])
