"""The pose in metres, from depth in either view or both."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pats_ros.geometry.arrays import Floats, Mask, lengths
from pats_ros.geometry.cameras.depth import DepthImage, DepthSource, InverseDepths
from pats_ros.geometry.checks import depth_checks
from pats_ros.geometry.two_view import covariance, residuals, solvers
from pats_ros.geometry.two_view.gates import FEWEST_PLACES, Gates
from pats_ros.geometry.two_view.monocular import GUESSED, Solution
from pats_ros.geometry.two_view.pose import PoseKind
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.geometry.two_view.refinement import Fit, refine

_AGREEING_SHARE = 0.5  # Of the inliers that have a depth.
_HINT = "; is it registered to the image?"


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


def solve(matches: Rays, sources: dict[int, DepthSource], gates: Gates, guess: Floats | None = None) -> Solution | str:
    """The pose, given the depth of each view that has one, or why the depth gives none."""
    matches, threshold = replace(matches, index=np.arange(len(matches))), gates.inlier_threshold
    for view, source in sources.items():
        if fault := depth_checks.set_up_fault(source, gates):
            return f"view {view}'s {fault}"
    everything = [_Anchored(matches, depth.at(matches.pixels[view]), view) for view, depth in sources.items()]
    measured = [each.only(np.isfinite(each.depths.value)) for each in everything]
    # Points too far to tell from the horizon help the refinement, but cannot be placed for the three-point solver.
    placed = max((each.only(each.depths.value > 3 * each.depths.sigma) for each in measured), key=lambda e: len(e[0]))
    if placed.matches.support() < FEWEST_PLACES:
        return f"only {len(placed.matches)} of {len(matches)} matches have a depth"
    start = _start(placed, threshold, guess)
    if start is None or placed.within(start, 2 * threshold).matches.support() < FEWEST_PLACES:
        return f"the depth does not agree with the matches{_HINT}"
    apart = depth_checks.between_views(start, matches, [each.depths for each in everything], threshold)
    if gates.check_depth and abs(np.log(apart)) > depth_checks.MOST_APART:
        return f"view 0's depth is {apart:.3g} times what view 1's makes it (check_depth)"

    near = [each.within(start, 2 * threshold) for each in (*measured, _without_depth(everything, placed))]
    fit = _refined(start, near, matches, threshold)
    inliers = residuals.errors(fit.pose, matches) < threshold
    confirmed, tested = np.zeros((2, len(matches)), bool)
    for each in measured:
        own = each.only(inliers[each.matches.index])
        agreeing = own.within(fit.pose, threshold).matches.index
        confirmed[agreeing], tested[own.matches.index] = True, True
        if gates.check_depth and len(measured) > 1 and len(agreeing) < _AGREEING_SHARE * len(own[0]) - FEWEST_PLACES:
            return f"view {each.source}'s depth agrees with only {len(agreeing)} of its {len(own[0])} inliers{_HINT}"
    count = int(confirmed.sum())
    if count < max(_AGREEING_SHARE * tested.sum(), FEWEST_PLACES):
        return f"the depth agrees with only {count} of the {tested.sum()} inliers that have one{_HINT}"

    doubts = [np.r_[np.log(apart) * fit.pose[:3, 3], 0, 0, 0]]
    images = {view: source for view, source in sources.items() if isinstance(source, DepthImage)}
    if gates.check_depth and images:
        pull = depth_checks.registration(fit.pose, matches.sample(solvers.SAMPLE), images, threshold)
        if isinstance(pull, str):
            return pull
        doubts.append(pull)
    scene_depth = float(1 / np.median(placed.depths.value))
    fit = replace(fit, share=float(inliers.mean()))
    return Solution(PoseKind.METRIC, fit.pose, covariance.of_metric(fit, scene_depth, doubts), metric_inliers=count)


def _start(placed: _Anchored, threshold: float, guess: Floats | None) -> Floats | None:
    sample = placed.only(np.isin(placed.matches.index, placed.matches.sample(solvers.SAMPLE).index))
    problem = sample.matches, sample.depths.value, sample.source, threshold
    near = None if guess is None else solvers.polished_absolute(guess, *problem)
    if near is not None and len(sample.within(near, threshold).matches) >= GUESSED * len(sample.matches):
        return near
    return solvers.absolute(*problem)


def _refined(start: Floats, near: list[_Anchored], matches: Rays, threshold: float) -> Fit:
    # A match that has a depth in both views is still one measurement.
    weights = matches[np.concatenate([each.matches.index for each in near])].weights()
    return refine(start, lambda pose: np.concatenate([e.misses(pose) for e in near]), weights, np.eye(6), threshold)


def _without_depth(everything: list[_Anchored], placed: _Anchored) -> _Anchored:
    """The matches that have no depth, as points anywhere from the horizon to well before the nearest measured ones."""
    unknown = everything[0].matches[np.logical_and.reduce([np.isnan(each.depths.value) for each in everything])]
    sigma = np.full(len(unknown), 10 * np.percentile(placed.depths.value, 90))
    return _Anchored(unknown, InverseDepths(np.zeros(len(unknown)), sigma), placed.source)
