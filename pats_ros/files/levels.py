"""Deep pixels as 8-bit ones, for files and messages alike. A few extreme pixels never set the range."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SHARES = np.linspace(0.005, 0.995, 129)  # The sorted pixels are cut here, into bins of equally many.
_WIDEST_BIN = 8.0  # Times the median bin. In a photograph hardly any is wider.
_FEWEST_LEVELS = 32  # An image that its bit depth would leave with fewer grey levels is stretched instead.
_SAMPLES = 20_000


def stretch(pixels: NDArray[Any], usable: NDArray[np.bool_] | None = None) -> NDArray[np.uint8]:
    """Spread the scene's values over 0 to 255, whatever their type and range. NaN becomes 0.

    The map is linear, except that it closes up ranges which hardly any pixel has: the gap between a thermal scene and
    a hot pipe or the cold sky costs a few grey levels, however wide it is. Only `usable` (H, W) pixels have a say.
    """
    scene = pixels if usable is None or not usable.any() else pixels[usable]
    return _mapped(pixels, *_curve(_sample(scene), scene))


def to_8_bits(pixels: NDArray[Any]) -> NDArray[np.uint8]:
    """Keep the top 8 of the 8, 10, 12, 14 or 16 bits in use; floats may also span 0 to 1.

    What would lose its contrast that way, such as a thermal camera's narrow range, is stretched instead.
    """
    if pixels.dtype == np.uint8:
        return pixels
    sample = _sample(pixels)
    values, heights = _curve(sample, pixels)
    peak = max(0.0, sample[int(0.999 * len(sample))])
    bits = max(8, int(peak).bit_length())
    bits += bits % 2
    is_float = pixels.dtype.kind == "f"
    white = 1.0 if is_float and peak < 1.5 else 2.0**bits - 1  # Filters overshoot 1 a little.
    can_gain = is_float or bits > 8
    if values[0] < -0.05 * min(white, peak) or (can_gain and 0 < heights[-1] < _FEWEST_LEVELS / 255 * white):
        return _mapped(pixels, values, heights)
    if is_float:
        return _mapped(pixels, np.array([0, white]), np.array([0, white]))
    return np.asarray((pixels >> (bits - 8)).clip(0, min(255, np.iinfo(pixels.dtype).max)), np.uint8)


def _sample(pixels: NDArray[Any]) -> NDArray[np.float64]:
    """Sorted finite values from all over the image. A random choice cannot lock on to a mosaic or a channel."""
    flat = pixels.reshape(-1)
    if flat.size > _SAMPLES:
        flat = flat[np.random.default_rng(0).integers(flat.size, size=_SAMPLES)]
    finite = flat[np.isfinite(flat)]
    return np.sort(finite).astype(np.float64) if finite.size else np.zeros(1)


def _curve(sample: NDArray[np.float64], pixels: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Rising pixel values, and how far each lies above the first once the wide bins are narrowed."""
    values = np.unique(sample[(_SHARES * len(sample)).astype(np.intp)])
    if len(values) == 1:  # A plain background: the few other pixels are all that there is to see.
        finite = pixels[np.isfinite(pixels)]
        values = np.unique([finite.min(), finite.max()]).astype(np.float64) if finite.size else values
    widths = np.diff(values)
    if len(widths):
        widths = np.minimum(widths, _WIDEST_BIN * np.median(widths))
    return values, np.r_[0.0, np.cumsum(widths)]


def _mapped(pixels: NDArray[Any], values: NDArray[np.float64], heights: NDArray[np.float64]) -> NDArray[np.uint8]:
    levels = heights * (255 / (heights[-1] or 1))
    if pixels.dtype == np.uint16:
        return np.asarray(np.rint(np.interp(np.arange(2**16), values, levels)).astype(np.uint8)[pixels])
    return np.asarray(np.rint(np.nan_to_num(np.interp(pixels, values, levels), copy=False)), np.uint8)
