"""The pose in metres, from depth in either view or both."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pats_ros.geometry import covariance, residuals, solvers
from pats_ros.geometry.arrays import Floats, Mask, lengths
from pats_ros.geometry.depth import DepthSource, InverseDepths
from pats_ros.geometry.monocular import Solution
from pats_ros.geometry.pose import PoseKind
from pats_ros.geometry.rays import Rays
from pats_ros.geometry.refinement import refine

_FEWEST_PLACES = 15
_AGREEING_SHARE = 0.5  # Of the inliers that have a depth.


class _Anchored(NamedTuple):
    """Matches with their depths in image `source`."""

    matches: Rays
    depths: InverseDepths
    source: int

    def only(self, which: Mask) -> _Anchored:
        return _Anchored(self.matches[which], InverseDepths(*(each[which] for each in self.depths)), self.source)

    def misses(self, pose: Floats) -> Floats:
        return residuals.reprojection(pose, *self)

    def within(self, pose: Floats, threshold: float) -> _Anchored:
        return self.only(lengths(self.misses(pose)) < residuals.POINT_TO_LINE * threshold)


def solve(matches: Rays, sources: dict[int, DepthSource], threshold: float) -> Solution | str:
    """The pose, given the depth of each view that has one, or why the depth gives none."""
    matches = replace(matches, index=np.arange(len(matches)))
    everything = [_Anchored(matches, depth.at(matches.pixels[view]), view) for view, depth in sources.items()]
    measured = [each.only(np.isfinite(each.depths.value)) for each in everything]
    # Points too far to tell from the horizon help the refinement, but cannot be placed for the three-point solver.
    placed = max((each.only(each.depths.value > 3 * each.depths.sigma) for each in measured), key=lambda e: len(e[0]))
    if placed.matches.support() < _FEWEST_PLACES:
        return f"only {len(placed.matches)} of {len(matches)} matches have a depth"
    sample = placed.only(np.isin(placed.matches.index, placed.matches.sample(solvers.SAMPLE).index))
    start = solvers.absolute(sample.matches, sample.depths.value, sample.source, threshold)
    if start is None or placed.within(start, 2 * threshold).matches.support() < _FEWEST_PLACES:
        return "the depth does not agree with the matches"

    near = [each.within(start, 2 * threshold) for each in (*measured, _without_depth(everything, placed))]
    # A match that has a depth in both views is still one measurement.
    weights = matches[np.concatenate([each.matches.index for each in near])].weights()
    fit = refine(
        start, lambda pose: np.concatenate([each.misses(pose) for each in near]), weights, np.eye(6), threshold
    )

    confirmed = np.concatenate([each.within(fit.pose, threshold).matches.index for each in measured])
    inliers = matches.index[residuals.errors(fit.pose, matches) < threshold]
    tested = np.intersect1d(inliers, np.concatenate([each.matches.index for each in measured]))
    count = len(np.intersect1d(tested, confirmed))
    if count < max(_AGREEING_SHARE * len(tested), _FEWEST_PLACES):
        return f"the depth agrees with only {count} of the {len(tested)} inliers that have one"
    scene_depth = float(1 / np.median(placed.depths.value))
    return Solution(PoseKind.METRIC, fit.pose, covariance.of_metric(fit, scene_depth), metric_inliers=count)


def _without_depth(everything: list[_Anchored], placed: _Anchored) -> _Anchored:
    """The matches that have no depth, as points anywhere from the horizon to well before the nearest measured ones."""
    unknown = everything[0].matches[np.logical_and.reduce([np.isnan(each.depths.value) for each in everything])]
    sigma = np.full(len(unknown), 10 * np.percentile(placed.depths.value, 90))
    return _Anchored(unknown, InverseDepths(np.zeros(len(unknown)), sigma), placed.source)
