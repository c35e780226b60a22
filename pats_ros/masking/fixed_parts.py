"""The solid parts and the fine patterns that stay in place while the scene sweeps past or behind them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Mask
from pats_ros.geometry.checks.pictures import CELL, NOISE, ROUND, SHRINK, Plane, Sketch, slopes, structure
from pats_ros.geometry.checks.rims import grown

_SOLID = 5.0  # Squared slopes that the views share, over those that change. A pattern reaches a fifth of it.
_STEADY = 0.13  # The fraction by which exposure changes a solid part's brightness. A bare scene's changes by more.
_CHANCE = 0.2  # The fraction of an area in which a test on a handful of views passes by chance.
_SIGNIFICANT = 2.5  # Standard errors by which a pattern's pixel stands out. One in twenty of a scene's does.
_FAINT = NOISE**2 / CELL  # The squared slope that noise leaves.


class FixedParts(NamedTuple):
    """Two maps of a sketch's size."""

    solid: Mask
    patterned: Mask
    """Those, and where the scene shows through dots, dirt, wires or writing."""


def find_fixed_parts(sketches: Sequence[Sketch]) -> FixedParts:
    """From views in their order. Only corners count, since an edge that lies along the motion also stays in place."""
    views = np.stack([each.fine for each in sketches])
    mean, count = views.mean(0), len(views)
    (corners, edges), change = structure(mean, _local), _local(_energy(views - mean).sum(0)) / (count - 1)
    clear, shared = (corners > np.maximum(change / ratio, ROUND * edges) + _FAINT for ratio in (_SOLID / 2, count))
    if clear.sum() < CELL**2:
        return FixedParts(np.zeros_like(clear), np.zeros_like(clear))
    steady = _local(views.std(0)) < _STEADY * (mean + 128) + 2 * NOISE
    solid = steady & (edges + _FAINT > _SOLID * change)
    # A pattern that covers the view is looked for in all of it. It mimics a solid part wherever the scene is bare.
    if everywhere := np.mean(shared & ~solid) > _CHANCE:
        solid &= edges > _SOLID**2 * change
        clear &= solid
    parts = _swept(clear, views, change)
    # A part reaches along its edges, and across its blank patches.
    solid &= (grown(parts & solid, CELL) & (edges > _FAINT)) | ~grown(~grown(parts & solid, CELL), CELL)
    solid = grown(~grown(~solid, 1), CELL // 2 - 1)
    return FixedParts(solid, grown(parts, 1) | solid | everywhere)


def _swept(seeds: Mask, views: Plane, change: Plane) -> Mask:
    """The groups of `seeds` that the scene sweeps past from each view to the next.

    The far scene stays in place too, but it drifts: neighbouring views differ less than distant ones. The background
    of a standing camera stays as well, but a vehicle changes its edge only once.
    """
    steps = np.stack([_local(each) for each in _energy(np.diff(views, axis=0))])
    drifting, usual = steps.mean(0) + _FAINT < change, np.sort(steps, 0)[len(steps) // 2]
    labels, parts = cv2.connectedComponents(grown(seeds, 1).view(np.uint8))[1], np.zeros_like(seeds)
    for label in np.flatnonzero(np.bincount(labels[seeds]) > CELL**2):
        around = grown(part := labels == label, CELL // 2)
        # A horizon is too far to drift. It lies across the view, above the middle.
        horizon = part[len(part) // 3 : len(part) // 2].any(0).mean() > 0.5
        if not horizon and drifting[part].mean() < _CHANCE and usual[around].sum() >= change[around].sum() / 2:
            parts |= part
    return parts


def usable_pixels(parts: FixedParts, greys: Sequence[NDArray[np.uint8]]) -> Mask | None:
    """The mask at the size of the views' pictures, or None if it would hide nothing or nearly all."""
    if not parts.patterned.any():
        return None
    solid, patterned = (cv2.resize(each.view(np.uint8), greys[0].shape[::-1]) > 0 for each in parts)
    usable = ~(solid | (patterned & _pattern(greys, max(1, round((solid.size / parts.solid.size) ** 0.5)))))
    return usable if _CHANCE < usable.mean() < 1 else None


def _pattern(greys: Sequence[NDArray[np.uint8]], step: int) -> Mask:
    """The pixels that stand out from their surroundings alike in every view, or that change half as much as those."""
    wide, near = (step * CELL - 1,) * 2, (SHRINK - 1,) * 2
    mean, variance = _moments([cv2.subtract(each, cv2.blur(each, wide), dtype=cv2.CV_32F) for each in greys])
    # Bright dots raise the mean around them, so the ground between them is the median.
    ground = cv2.medianBlur(cv2.convertScaleAbs(mean[::step, ::step], beta=128), CELL + 1)
    error = np.sqrt(cv2.blur(variance, near) / (len(greys) - 1))
    varies = np.sqrt(cv2.blur(_moments(greys)[1], near))
    standing_out = np.abs(mean + 128 - cv2.resize(ground, mean.shape[::-1]))
    opaque = varies + NOISE < cv2.blur(varies, wide) / 2
    return np.asarray(opaque | (standing_out > np.maximum(_SIGNIFICANT * error, SHRINK * NOISE)))


def _moments(planes: Sequence[NDArray[Any]]) -> tuple[Plane, Plane]:
    """Each pixel's mean and variance."""
    total, squares = np.zeros((2, *planes[0].shape), np.float32)
    for plane in planes:
        cv2.accumulate(plane, total)
        cv2.accumulateSquare(plane, squares)
    mean = total / len(planes)
    return mean, np.abs(squares / len(planes) - mean**2) + 1e-6


def _energy(planes: Plane) -> Plane:
    """(N, h, w) squared slopes."""
    return np.stack([dx * dx + dy * dy for dx, dy in map(slopes, planes)])


def _local(plane: Plane) -> Plane:
    return cv2.blur(plane, (CELL - 1,) * 2)
