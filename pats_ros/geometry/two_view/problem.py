"""One pair's matches with all that is known about them, and the gated pose of any part of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pats_ros.geometry.arrays import Floats, Indices, Mask
from pats_ros.geometry.cameras.camera import VGA_AREA, Camera
from pats_ros.geometry.cameras.depth import DepthSource
from pats_ros.geometry.checks.pictures import Picture
from pats_ros.geometry.two_view import covariance, metric, monocular, residuals
from pats_ros.geometry.two_view.gates import Gates, Refusal
from pats_ros.geometry.two_view.monocular import FEWEST, Solution
from pats_ros.geometry.two_view.pose import Evidence, RelativePose
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.status import Status

FITTED = 3000
"""The most matches that a pose is fitted to. All of them are then sorted into inliers and outliers."""
AREAS = 12
"""Areas are counted in a grid with this many cells along each side of an image."""

_CONVINCING = 0.6  # A metric pose that explains this share of the matches needs no second opinion.
_MOST = 0.8  # Otherwise it must explain this share of what a pose without depth does.
_MOST_SMALLNESS = 1.5  # At 160x120, unrelated pairs reach over half of `min_support`.


@dataclass(frozen=True, eq=False)
class Problem:
    """Masks that its methods take or give run over `rays`."""

    rays: Rays
    count: int
    """Of the caller's matches, some of which may have no rays."""
    cameras: tuple[Camera, Camera]
    sources: dict[int, DepthSource]
    gates: Gates
    pictures: tuple[Picture, Picture] | None

    @cached_property
    def shares(self) -> Floats:
        """(2, N, 2) where the matches lie, from 0 to 1 along each side of each image."""
        return self.rays.vga / np.array([[np.divide(each.size, each.vga_pixel)] for each in self.cameras])

    @cached_property
    def cells(self) -> Indices:
        """(2, N) each match's cell among `AREAS` squared."""
        cell = (self.shares * AREAS).astype(np.intp)
        return cell[..., 1] * AREAS + cell[..., 0]

    @cached_property
    def _smallness(self) -> float:
        """From 1. An image below 320x240 has fewer places, and those that match by chance go with its side."""
        area = min(each.width * each.height / each.vga_pixel**2 for each in self.cameras)
        return float(np.clip((VGA_AREA / area) ** 0.5, 1, _MOST_SMALLNESS))

    def tally(self, which: Mask, view: int = 0) -> Indices:
        """How many of these matches each cell of one image holds."""
        return np.bincount(self.cells[view, which], minlength=AREAS**2)

    def inliers(self, result: RelativePose) -> Mask:
        """A result's inliers."""
        return result.inliers[self.rays.index]

    def pose(self, which: Mask | None = None, guess: Floats | None = None) -> RelativePose:
        """The pose that these matches give, or all of them, after the gates on its evidence."""
        rays = self.rays if which is None else self.rays[which]
        solution, remark = self._solve(rays.thinned(FITTED), guess) if len(rays) >= FEWEST else (None, "")
        if solution is None:
            return RelativePose.failure(Status.TOO_FEW_INLIERS, "too few inliers: no pose fits the matches", self.count)
        errors = residuals.errors(solution.pose, self.rays)
        inliers = (errors < self.gates.inlier_threshold) & (True if which is None else which)
        mask, evidence = np.zeros(self.count, bool), self._weigh(solution, inliers, errors)
        mask[self.rays.index[inliers]] = True
        pose = solution.pose
        result = RelativePose(solution.kind, Status.OK, remark, pose, solution.covariance, mask, evidence, pose)
        refusal = self.gates.unrelated(evidence) or _imprecise(solution, evidence, self.gates)
        return result.refused(*refusal) if refusal else result

    def _solve(self, matches: Rays, guess: Floats | None) -> tuple[Solution | None, str]:
        """The best solution, and why it is not metric if it should have been."""
        threshold = self.gates.inlier_threshold
        if not self.sources:
            return monocular.solve(matches, threshold, guess), ""
        scaled = metric.solve(matches, self.sources, self.gates, guess)
        if isinstance(scaled, str):
            return monocular.solve(matches, threshold, guess), f"not metric: {scaled}"
        explained = monocular.agreeing(scaled.pose, matches, threshold)
        free = monocular.solve(matches, threshold) if explained < _CONVINCING * len(matches) else None
        if free is not None and explained < _MOST * monocular.agreeing(free.pose, matches, threshold):
            return free, "not metric: the depth does not agree with the matches; is it registered to the image?"
        return scaled, ""

    def _weigh(self, solution: Solution, which: Mask, errors: Floats) -> Evidence:
        if not len(inliers := self.rays[which]):
            return Evidence(self.count)
        return Evidence(
            matches=self.count,
            inliers=len(inliers),
            metric_inliers=solution.metric_inliers,
            support=round(inliers.support() * self._smallness),
            spread=max(int(np.count_nonzero(self.tally(which, view))) for view in (0, 1)) / AREAS**2,
            parallax=float(np.degrees(np.median(residuals.parallax(solution.pose, inliers)))),
            residual=float(np.sqrt(np.mean(errors[which] ** 2))),
            confidence=float(inliers.confidence.mean()),
            uncertainty=covariance.uncertainty(solution.kind, solution.pose, solution.covariance),
        )


def _imprecise(solution: Solution, evidence: Evidence, gates: Gates) -> Refusal | None:
    if solution.rival > gates.max_uncertainty:
        apart = f"{solution.rival:.0f} degrees or more apart"
        return Status.AMBIGUOUS, f"ambiguous: two poses {apart} fit, as on a flat scene"
    if evidence.uncertainty > gates.max_uncertainty:
        found = f"{evidence.uncertainty:.3g} degrees"
        return Status.UNCERTAIN, f"the pose is uncertain by {found}, above max_uncertainty {gates.max_uncertainty:g}"
    return None
