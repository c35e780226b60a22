"""From a caller's image to working pixels, and points back again."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.files.levels import stretch
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.masks import checked_mask, fill_masked, on_usable, resize_mask
from pats_ros.matching.matches import Matches, WorkingImage

MAX_ENLARGEMENT = 2.0


def working_size(width: int, height: int, size: int) -> tuple[int, int]:
    """Width and height in whole patches, with about the area of a 4:3 image whose long side is `size`."""
    factor = min((0.75 * size**2 / (width * height)) ** 0.5, MAX_ENLARGEMENT, 2 * size / max(width, height))
    patch = PATCH_SIZES[0]
    return max(2, round(width * factor / patch)) * patch, max(2, round(height * factor / patch)) * patch


def to_grey(image: NDArray[np.generic], usable: NDArray[np.bool_] | None = None) -> NDArray[np.uint8]:
    """An (H, W) copy of a grey, RGB or RGBA image.

    Other types than uint8 are stretched over the range of their `usable` pixels, so that range does not matter.
    """
    pixels: NDArray[Any] = np.ascontiguousarray(_checked(image), np.uint8 if image.dtype == np.uint8 else np.float32)
    if pixels.ndim == 3:
        pixels = pixels[..., 0] if pixels.shape[2] == 1 else cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    if pixels.dtype == np.uint8:
        return pixels
    if not np.isfinite(pixels).all():
        raise InputError("an image must not hold NaN or infinity")
    return stretch(pixels, usable)


def _checked(image: NDArray[np.generic]) -> NDArray[np.generic]:
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "buif":
        found = f"an array of {image.dtype}" if isinstance(image, np.ndarray) else type(image).__name__
        raise InputError(f"an image must be a NumPy array of numbers, not {found}")
    if image.size == 0 or not (image.ndim == 2 or (image.ndim == 3 and image.shape[2] in (1, 3, 4))):
        raise InputError(f"an image must be (H, W), (H, W, 3) or (H, W, 4) and not empty, not {image.shape}")
    return image


def resize(grey: NDArray[np.uint8], size: tuple[int, int]) -> NDArray[np.uint8]:
    """Resize to `size` (width, height) without aliasing, keeping the image's outer edges in place."""
    factors = np.divide(grey.shape[::-1], size)
    method = cv2.INTER_AREA if factors.max() > 1.25 else cv2.INTER_CUBIC
    if 1.25 < factors.max() < 2:  # This blurs as much as averaging over areas does, in a fifth of the time.
        x, y = (np.array([v / 2, 1 - v, v / 2], np.float32) for v in (factors.clip(1) ** 2 - 1) / 12)
        grey, method = np.asarray(cv2.sepFilter2D(grey, -1, x, y), np.uint8), cv2.INTER_LINEAR
    return np.asarray(cv2.resize(grey, size, interpolation=method), np.uint8)


def to_working(image: NDArray[np.generic], size: int, mask: object = None, name: str = "the mask") -> WorkingImage:
    """The grey image at the working `size`. Nothing under the `mask`, which errors call `name`, affects it."""
    return at_sizes(image, (size,), mask, name)[0]


def at_sizes(image: NDArray[np.generic], sizes: tuple[int, ...], mask: object, name: str) -> list[WorkingImage]:
    """As `to_working`, for each of the `sizes`."""
    height, width = _checked(image).shape[:2]
    usable = None if mask is None else checked_mask(mask, (width, height), name)
    own = None if usable is None or usable.all() else resize_mask(usable, (width, height))
    grey = to_grey(image) if own is None else fill_masked(to_grey(image, own if own.any() else None), own)
    shapes = [working_size(width, height, size) for size in sizes]
    return [
        WorkingImage(resize(grey, shape), None if own is None else resize_mask(own, shape), (width, height))
        for shape in shapes
    ]


def unmasked(matches: Matches) -> Matches:
    """Those that lie on usable pixels of both of their images."""
    for view, image in enumerate(matches.images or ()):
        if image.usable is not None:
            matches = matches[on_usable(matches.points1 if view else matches.points0, image.usable, image.size)]
    return matches
