"""A landmark is measured against its own stored patch, so that its track does not drift as optical flow does."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Floats

Singles = NDArray[np.float32]

SIDE = 25
"""Of a stored patch. It is larger than the part that is compared, to leave room for a turn and a zoom."""

_RADIUS = 5
_WIDTH = 2 * _RADIUS + 1
_STEPS, _SETTLED, _STRAGGLERS = 4, 0.1, 0.04  # At most; pixels; the fraction that may still move by more.
_PIXELS_PER_MEASUREMENT = 8.0  # Neighbouring pixels share their errors.


def _grid(radius: int) -> Singles:
    """(2, M) the x and y of a square's pixels, row by row."""
    return np.mgrid[-radius : radius + 1, -radius : radius + 1][::-1].reshape(2, -1).astype(np.float32)


_STORED, _BORDERED, _COMPARED = _grid(SIDE // 2), _grid(_RADIUS + 1), _grid(_RADIUS)


class Aligned(NamedTuple):
    """Where N patches fit best."""

    pixels: Floats
    covariances: Floats
    """(N, 2, 2) in pixels. Along an edge it is long."""
    correlations: Floats
    """(N,) zero-mean normalized cross-correlation there. Zero where the search did not settle."""


def cut(image: Singles, pixels: Floats) -> NDArray[np.uint8]:
    """(N, SIDE, SIDE) the patches around these pixels."""
    return np.rint(_sample(image, pixels, _STORED)).astype(np.uint8).reshape(-1, SIDE, SIDE)


def weakest_slope(patches: NDArray[np.uint8]) -> Floats:
    """(N,) each patch's root mean square gradient in the direction in which that is least, in grey levels a pixel."""
    part = slice(SIDE // 2 - _RADIUS - 1, SIDE // 2 + _RADIUS + 2)
    basis = _basis(patches[:, part, part].astype(np.float32))
    return (
        np.sqrt(np.linalg.eigvalsh(basis[:, 1:] @ basis[:, 1:].transpose(0, 2, 1))[:, 0].clip(0), dtype=float) / _WIDTH
    )


def align(image: Singles, patches: NDArray[np.uint8], warps: Floats, starts: Floats) -> Aligned:
    """Move each patch from its start to where it fits, by inverse compositional Lucas-Kanade with gain and offset.

    `warps` are (N, 2, 2), from offsets in the image to offsets in the patch. N must be below 1,300 for OpenCV.
    """
    if not len(starts):
        return Aligned(starts, np.zeros((0, 2, 2)), np.zeros(0))
    basis = _basis(_warped(patches, warps))
    contrast = np.sqrt(np.einsum("ij,ij->i", basis[:, 0], basis[:, 0]) + 1e-3)
    spread = inverted((basis[:, 1:] @ basis[:, 1:].transpose(0, 2, 1)).astype(np.float64) + 1e-3 * np.eye(2))
    pixels = starts.copy()
    for _ in range(_STEPS):
        seen = _sample(image, pixels, _COMPARED)
        seen -= seen.mean(1, keepdims=True)
        products = (basis @ seen[:, :, None])[:, :, 0]
        correlations = products[:, 0] / (contrast * np.sqrt(np.einsum("ij,ij->i", seen, seen) + 1e-3))
        gain = contrast**2 / products[:, 0].clip(1e-3)
        step = (np.einsum("nij,nj->ni", spread, products[:, 1:]) * gain[:, None]).clip(-1.5, 1.5)
        pixels -= step
        if np.count_nonzero(np.abs(step) > _SETTLED) < _STRAGGLERS * step.size:
            break
    correlations = np.where(np.abs(step).max(1) < 0.3, correlations.clip(0, 1), 0).astype(np.float64)
    variance = 2 * (1 - correlations) * contrast**2 * _PIXELS_PER_MEASUREMENT / _WIDTH**2
    return Aligned(pixels, spread * variance[:, None, None], correlations)


def inverted(matrices: Floats) -> Floats:
    """The inverses of (N, 2, 2) matrices, several times faster than LAPACK's. Huge for those that have none."""
    a, b, c, d = matrices.reshape(-1, 4).T
    determinant = a * d - b * c
    determinant[np.abs(determinant) < 1e-30] = 1e-30
    return np.asarray((np.array([d, -b, -c, a]) / determinant).T.reshape(-1, 2, 2))


def _sample(image: Singles, centres: Floats, offsets: Singles) -> Singles:
    if not len(centres):
        return np.zeros((0, offsets.shape[1]), np.float32)
    x, y = centres.T.astype(np.float32)[:, :, None] + offsets[:, None]
    return np.asarray(cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE), np.float32)


def _warped(patches: NDArray[np.uint8], warps: Floats) -> Singles:
    """The patches as the image should show them, with a border of one pixel."""
    count = len(patches)
    places = (warps.transpose(1, 0, 2).reshape(-1, 2).astype(np.float32) @ _BORDERED + SIDE // 2).clip(0, SIDE - 1)
    x, y = places[:count], places[count:] + SIDE * np.arange(count, dtype=np.float32)[:, None]
    column = patches.reshape(-1, SIDE).astype(np.float32)
    return np.asarray(cv2.remap(column, x, y, cv2.INTER_LINEAR), np.float32).reshape(count, _WIDTH + 2, _WIDTH + 2)


def _basis(bordered: Singles) -> Singles:
    """(N, 3, M) each patch and its two gradients, without what a change of gain or offset would explain."""
    basis = np.empty((len(bordered), 3, _WIDTH, _WIDTH), np.float32)
    basis[:, 0] = bordered[:, 1:-1, 1:-1]
    basis[:, 1] = (bordered[:, 1:-1, 2:] - bordered[:, 1:-1, :-2]) / 2
    basis[:, 2] = (bordered[:, 2:, 1:-1] - bordered[:, :-2, 1:-1]) / 2
    flat = basis.reshape(len(bordered), 3, _WIDTH**2)
    flat -= flat.mean(2, keepdims=True)
    products = flat @ flat[:, 0, :, None]
    flat[:, 1:] -= flat[:, :1] * (products[:, 1:] / (products[:, :1] + 1e-3))
    return flat
