"""What light, lens and sensor do to a view. Nothing here moves a point."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray


def smooth_noise(rng: np.random.Generator, size: tuple[int, int], cell: float) -> NDArray[Any]:
    """A (height, width) field of about unit variance that changes over `cell` pixels."""
    coarse = rng.standard_normal((int(size[1] / cell) + 2, int(size[0] / cell) + 2), np.float32)
    return cv2.resize(coarse, size, interpolation=cv2.INTER_CUBIC)


def photograph(rng: np.random.Generator, radiance: NDArray[Any], harshness: float) -> NDArray[np.uint8]:
    """Take a picture of `radiance` (H, W), from 0 to 1. With `harshness` 0 it is nearly clean, with 1 often poor."""
    size = radiance.shape[1], radiance.shape[0]

    def sometimes(chance: float) -> bool:
        return bool(rng.random() < chance * harshness)

    image = radiance * np.exp(
        smooth_noise(rng, size, rng.uniform(60, 300)) * np.float32(rng.uniform(0, 0.3) * harshness)
    )
    if sometimes(0.4):  # relief under a low sun: the texture stands in for its height
        height, (x, y) = cv2.GaussianBlur(radiance, (0, 0), rng.uniform(0.8, 2.5)), rng.normal(0, 2.2, 2)
        image *= (1 + cv2.filter2D(height, -1, np.array([[0, -y, 0], [-x, 0, x], [0, y, 0]], "f4"))).clip(0.3, 1.8)
    if sometimes(0.1):
        image = _other_season(rng, image)
    if sometimes(0.15):
        image = _night(rng, image)
    if sometimes(0.25):  # shadows
        edge = smooth_noise(rng, size, rng.uniform(25, 160)) * np.float32(rng.uniform(1.5, 12)) - 2
        image *= 1 - np.float32(rng.uniform(0.15, 0.55)) * edge.clip(0, 1)
    if sometimes(0.3):  # surfaces that change their relative brightness, as under another sun
        curve = np.cumsum(rng.gamma(1.5, size=7)).astype(np.float32)
        table = np.interp(np.linspace(0, 7, 256), np.arange(8), np.r_[0, curve / curve[-1]]).astype(np.float32)
        image = cv2.GaussianBlur(cv2.LUT(cv2.convertScaleAbs(image, alpha=255), table), (0, 0), 0.4)
    if sometimes(0.25):  # shading that comes and goes with the sun: dark and bright detail gain unequally
        detail = image - cv2.GaussianBlur(image, (0, 0), rng.uniform(2, 5))
        gain = smooth_noise(rng, size, rng.uniform(12, 40))
        image += (0.45 * gain).clip(-0.9, 1.5) * detail + np.float32(rng.normal(0, 0.4)) * np.abs(detail)
        image *= 1 + np.float32(rng.uniform(0, 0.12)) * smooth_noise(rng, size, rng.uniform(5, 16))
    if sometimes(0.25):
        image = cv2.filter2D(image, -1, _streak(rng.uniform(2, 11), rng.uniform(0, np.pi)))
    if sometimes(0.35):
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.4, 1.5))
    elif sometimes(0.3):
        image += np.float32(rng.uniform(0.3, 1.2)) * (image - cv2.GaussianBlur(image, (0, 0), rng.uniform(0.8, 3)))
    image = image.clip(1e-4, None) * np.float32(np.exp(rng.normal(0, 0.3 * harshness)))
    image = cv2.pow(image, float(np.exp(rng.normal(0, 0.3 * harshness))))
    noise = rng.uniform(0.002, 0.008) + (rng.uniform(0, 0.025) if sometimes(0.3) else 0)
    image += rng.standard_normal(image.shape, np.float32) * np.float32(noise)
    pixels: Any = cv2.convertScaleAbs(image.clip(0, 1), alpha=255)
    if rng.random() < 0.6:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(55, 95))]
        pixels = cv2.imdecode(cv2.imencode(".jpg", pixels, quality)[1], cv2.IMREAD_GRAYSCALE)
    return np.asarray(pixels, np.uint8)


def _other_season(rng: np.random.Generator, image: NDArray[Any]) -> NDArray[Any]:
    """Snow or foliage, which covers parts of the scene with a texture of its own."""
    size = image.shape[1], image.shape[0]
    ragged = smooth_noise(rng, size, rng.uniform(3, 10))
    cover = (2 * smooth_noise(rng, size, rng.uniform(30, 140)) + ragged - np.float32(rng.uniform(1, 2.5))).clip(0, 1)
    level, grain = (0.9, 0.02) if rng.random() < 0.5 else (rng.uniform(0.15, 0.5), 0.1)
    return image + cover * (np.float32(level) + np.float32(grain) * smooth_noise(rng, size, 3) - image)


def _night(rng: np.random.Generator, image: NDArray[Any]) -> NDArray[Any]:
    """Pools of lamplight in the dark, the glare of what is brightest, and the noise of a high gain."""
    size = image.shape[1], image.shape[0]
    lit = image * np.exp(np.float32(rng.uniform(0.5, 1.1)) * smooth_noise(rng, size, rng.uniform(50, 160)) - 0.7)
    if rng.random() < 0.5:  # the sky and the windows, brightest by day, are now dark
        lit *= 1 - 0.9 * ((image - np.float32(rng.uniform(0.6, 0.85))) * 8).clip(0, 1)
    lamps = (smooth_noise(rng, size, rng.uniform(12, 40)) - 2.1).clip(0, None)
    lit += np.float32(rng.uniform(0, 5)) * (lamps + cv2.blur(lamps, (21, 21)))
    return lit + np.float32(rng.uniform(0.005, 0.03)) * smooth_noise(rng, size, rng.uniform(1.2, 2.5))


def _streak(length: float, angle: float) -> NDArray[Any]:
    """A motion blur kernel, symmetric about its centre."""
    y, x = np.mgrid[-6:7, -6:7]
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    kernel = (length / 2 + 0.5 - np.abs(along)).clip(0, 1) * (1 - np.abs(across)).clip(0, 1)
    return np.asarray(kernel / kernel.sum(), np.float32)
