"""Re-ranking: how many of a keyframe's coded cells find a distinct partner in a view, in one common arrangement."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pats_ros.places.appearance import Grid, decode

_Points = NDArray[np.complex128]

_DRAWS = np.random.default_rng(0).random((2, 96)) ** 2  # Pairs of ranks, which favour the most distinct.
_NEIGHBOURHOOD = 2  # Cells. So near a partner, a cell is like it because they share pixels.
_DISTINCT = 0.2  # A lead over the next best partner that counts as one.
_MOST_ZOOM = 2.5
_LOOSE, _TIGHT = 3.0, 2.5  # Cells from where a similarity, and then an affine map, put a partner.


def agreement(codes: NDArray[np.uint8], grid: Grid) -> float:
    """About the number of cells that agree, each weighed by how distinct its partner is."""
    if len(codes) < 4:
        return 0.0
    source, target, weights = _partners(codes, grid)
    near = _best_similarity(source, target, weights)
    if near.sum() < 4:
        return 0.0
    design = np.column_stack([source.real, source.imag, np.ones(len(source))])
    for _ in range(2):
        affine = np.linalg.solve(design[near].T @ design[near] + 1e-3 * np.eye(3), design[near].T @ target[near])
        misses = np.abs(design @ affine - target)
        near = misses < _TIGHT
    return float(weights @ np.exp(-(misses**2) / grid.pitch))


def _partners(codes: NDArray[np.uint8], grid: Grid) -> tuple[_Points, _Points, NDArray[np.float32]]:
    """Mutual nearest neighbours and their weights, most distinct first."""
    source, descriptors = decode(codes)
    rows, columns, width = grid.descriptors.shape
    alike = descriptors @ grid.descriptors.reshape(-1, width).T
    partner = alike.argmax(1)
    best = alike[np.arange(len(alike)), partner]
    mutual = np.flatnonzero(best >= alike.max(0)[partner])
    y, x = np.divmod(partner[mutual], columns)
    rivals = alike[mutual].reshape(-1, rows, columns)
    steps = np.arange(-(_NEIGHBOURHOOD // grid.pitch), _NEIGHBOURHOOD // grid.pitch + 1)
    around_y, around_x = (y[:, None] + steps).clip(0, rows - 1), (x[:, None] + steps).clip(0, columns - 1)
    rivals[np.arange(len(mutual))[:, None, None], around_y[:, :, None], around_x[:, None]] = -1
    weights = ((best[mutual] - rivals.reshape(len(mutual), -1).max(1)) / _DISTINCT).clip(0, 1.25)
    order = np.argsort(-weights)
    return source[mutual[order]], grid.pitch * (x + 1j * y)[order], weights[order]


def _best_similarity(source: _Points, target: _Points, weights: NDArray[np.float32]) -> NDArray[np.bool_]:
    """(N,) the pairs that fit the best of the shifts, turns and zooms that two pairs each propose."""
    first, second = (_DRAWS * len(source)).astype(np.intp)
    gains = (target[first] - target[second]) / (source[first] - source[second] + 1e-9)
    likely = np.abs(np.log(gains + 1e-9)) < np.log(_MOST_ZOOM)  # Its imaginary part is the turn.
    if not likely.any():
        return np.zeros(len(source), np.bool_)
    first, gains = first[likely, None], gains[likely, None].astype(np.complex64)
    source, target = source.astype(np.complex64), target.astype(np.complex64)
    misses = gains * (source - source[first]) + target[first] - target
    near = misses.real**2 + misses.imag**2 < _LOOSE**2
    return np.asarray(near[(near @ weights).argmax()])
