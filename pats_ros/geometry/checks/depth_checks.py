"""Depth that would give a wrong scale or bend the pose: another unit, a reversed rig, or no registration."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.cameras.depth import DepthImage, DepthSource, InverseDepths
from pats_ros.geometry.cameras.stereo import StereoDepth
from pats_ros.geometry.checks.rims import OFF_CENTRE
from pats_ros.geometry.conventions import pose_error
from pats_ros.geometry.two_view import residuals, solvers
from pats_ros.geometry.two_view.gates import FEWEST_PLACES, Gates
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.geometry.two_view.refinement import REWEIGHTINGS

MOST_APART = 0.08
"""The share by which two views' depths may differ. The covariance covers less."""

_NEAREST, _SHORTEST = 0.02, 0.001  # Metres of depth and of baseline: less was divided by a thousand once too often.
_WHOLE = 0.2  # Of max_depth. Whole numbers from there on are millimetres.
_GAINS = np.geomspace(0.63, 1.26, 7)  # Depth cameras see from 60% more than their colour cameras to a little less.
_MISFIT = 0.25  # The mean cost of misses of a third of the threshold. Depth that fits so well is in its place.
_BETTER = 0.7  # The ratio of two fits' costs. Sound depth stays above it.


def set_up_fault(source: DepthSource, gates: Gates) -> str | None:
    """What is wrong with one view's depth, whatever the matches say."""
    if isinstance(source, StereoDepth):
        if gates.max_baseline and not _SHORTEST <= source.baseline <= gates.max_baseline:
            limits = f"{_SHORTEST:g} to max_baseline {gates.max_baseline:g}"
            return (
                f"stereo baseline is {source.baseline:.4g} m, outside {limits}; it must be in metres, not millimetres"
            )
        if gates.check_stereo and source.is_reversed():
            return "stereo baseline has the wrong sign, or left and right are swapped or mirrored (check_stereo)"
    elif isinstance(source, DepthImage) and gates.max_depth:
        median, whole = source.typical()
        if median < _NEAREST or median > gates.max_depth * (_WHOLE if whole else 1):
            return (
                f"median depth is {median:.4g}; it must be in metres, not millimetres (max_depth {gates.max_depth:g})"
            )
    return None


def between_views(pose: Floats, matches: Rays, depths: list[InverseDepths], threshold: float) -> float:
    """How many times as far view 0's depth puts the scene as view 1's does. 1 unless both have measured it well."""
    if len(depths) < 2:
        return 1.0
    first, second = depths
    both = (first.value > 10 * first.sigma) & (second.value > 10 * second.sigma)
    both &= residuals.errors(pose, matches) < 2 * threshold
    if both.sum() < FEWEST_PLACES:
        return 1.0
    seen = (matches.rays[0, both] / first.value[both, None] - pose[:3, 3]) @ pose[:3, 2]
    return float(max(np.median(seen * second.value[both]), 1e-9))


def registration(pose: Floats, matches: Rays, images: dict[int, DepthImage], threshold: float) -> Floats | str:
    """Why the depth is not registered, or else the step (dt, dr) by which it may have pulled the `pose` aside."""
    if (free := solvers.polished(pose, matches, threshold)) is None:
        return np.zeros(6)
    own, other = ((residuals.errors(each, matches) / threshold).clip(max=1) for each in (pose, free))
    for view, image in images.items():
        if fault := _misplaced(free, matches[other < 1], image, view, threshold):
            return f"view {view}'s depth {fault} (check_depth)"
    free[:3, 3] *= np.linalg.norm(pose[:3, 3])
    return pose_error(pose, free) * np.sqrt(max(1 - other @ other / max(own @ own, 1e-9), 0))


def _misplaced(pose: Floats, matches: Rays, image: DepthImage, view: int, threshold: float) -> str | None:
    """Whether the depth image fits the relief that the matches show far better when it is zoomed or mirrored.

    A mere shift is no fault. Depth that is a little late has one too, and it hardly changes the pose.
    """
    depths = residuals.depths_along_rays(pose, matches := matches.sample(solvers.SAMPLE // 2))[view]
    matches, relief, size = matches[depths > 0], 1 / depths[depths > 0], np.array(image.size)
    # How far a match moves, in thresholds, for each unit of inverse depth.
    lever = residuals.parallax(pose, matches) / (np.hypot(*matches.sizes) * threshold * relief)

    def cost(gains: ArrayLike, across: int, down: int) -> float:
        steps = np.mgrid[-across : across + 1, -down : down + 1].reshape(2, -1).T
        shifts = steps[:, None, None] * OFF_CENTRE / 2
        pixels = (matches.pixels[view] - size / 2) * np.reshape(gains, (-1, 1, 2)) + size * (0.5 + shifts)
        return float(_misfits(image.at(pixels.reshape(-1, 2)).value.reshape(-1, len(relief)), relief, lever).min())

    if len(relief) < FEWEST_PLACES or (own := cost((1, 1), 0, 0)) < _MISFIT:
        return None
    mirrored, zoomed, shifted = cost((-1, 1), 0, 0), cost(_GAINS.repeat(2), 1, 0), cost((1, 1), 2, 2)
    if mirrored < min(_BETTER * own, zoomed, shifted):
        return "is mirrored against its image"
    return "is not registered: it fits the image far better when zoomed" if zoomed < _BETTER * shifted else None


def _misfits(measured: Floats, relief: Floats, lever: Floats) -> Floats:
    """(M,) mean costs of (M, N) inverse depths. A gain and an offset are free, as in a pose without depth."""
    known, values = np.isfinite(measured), np.nan_to_num(measured)
    misses = np.zeros_like(values)
    for _ in range(REWEIGHTINGS + 1):
        weights = known * lever**2 / (1 + misses**2) + 1e-30
        weights /= weights.sum(1, keepdims=True)
        x, y = (each - (weights * each).sum(1, keepdims=True) for each in (values, relief))
        gain = (weights * x * y).sum(1, keepdims=True) / ((weights * x * x).sum(1, keepdims=True) + 1e-30)
        misses = lever * (y - gain.clip(0) * x)
    counts = known.sum(1)
    means = (known * np.log1p(np.abs(misses))).sum(1) / counts.clip(1)
    return np.where(counts >= max(FEWEST_PLACES, counts.max() / 2), means, np.inf)
