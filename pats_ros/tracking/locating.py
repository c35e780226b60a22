"""Placing an image in the local map, from a rough idea of where the landmarks are in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from pats_ros.geometry.arrays import Floats, Indices, lengths
from pats_ros.tracking import standstill
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images import flow, patches
from pats_ros.tracking.images.image import COARSE, TrackedImage
from pats_ros.tracking.landmarks import Observations
from pats_ros.tracking.local_map import CORRELATED, PIXEL_NOISE, LocalMap
from pats_ros.tracking.self_calibration import Velocity
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.pose import Fit, fit_pose, median, search_pose

FEWEST = 15
"""Landmarks that a pose needs."""
WITNESSES = 8
"""Proven landmarks among them that show them to be of the scene."""

_LEAST_CORRELATION, _SURE_CORRELATION = 0.65, 0.8
_ROUGH = 1.5  # Pixels: the standard deviation of optical flow and of matches that were carried over.
_MOST_SHIFT = 3.0  # Pixels by which alignment may correct them.
_STILL, _MOVING = 1.0, 4.0  # Pixels.
_MOST_ZOOM = 1.7
_MOST_CANDIDATES = 300
_UNANIMOUS, _DOMINANT = 0.85, 0.75
_POOR_FIT = 2.0  # Times the expected error.


class Locator:
    """The steps of placing one image. The position stays that of `guess` if the landmarks cannot tell it.

    Args:
        velocity_at: the camera's velocity, if the image has a given pose.
    """

    def __init__(
        self, local_map: LocalMap, image: TrackedImage, guess: Floats, velocity_at: Callable[[Floats], Velocity]
    ) -> None:
        self._map, self._landmarks, self._image = local_map, local_map.landmarks, image
        self._guess, self._velocity_at = guess, velocity_at

    def from_pixels(self, slots: Indices, pixels: Floats, last: Observations, expected: bool = False) -> Fix | None:
        """Align each landmark's patch near its rough pixel, and fit the pose to those that are found.

        `last` are the last frame's observations. If the pixels are about where the guess `expected` them, that is
        tried as it is, without a pose from the rough pixels.
        """
        if expected:
            shown = self._image.shows(pixels)
            fix = self._refined(self._guess, slots[shown], pixels[shown], last)
            if fix is not None and fix.translated and fix.agreeing > _UNANIMOUS:
                return fix
        rough = Observations.alike(self._image, slots, pixels, _ROUGH)
        if len(rough) < FEWEST:
            return None
        fit, _ = self._fit(rough, self._guess)
        if fit.inliers.mean() < 0.6 or fit.noise > _POOR_FIT:
            fit = self._searched(rough, fit)
        return self._refined(fit.pose, rough.slots, rough.pixels, last)

    def with_lost_landmarks(self, fix: Fix) -> Fix:
        """Look for the map's other landmarks where the pose says that they are, so that they keep their ids."""
        slots, pixels = self._candidates(fix)
        warps = self._landmarks.warps(self._image, fix.pose, slots)
        coarse = patches.align(self._image.coarse, self._landmarks.coarse[slots], warps, pixels / COARSE)
        pixels = np.where(coarse.correlations[:, None] > _SURE_CORRELATION, coarse.pixels * COARSE, pixels)
        found = self._aligned(fix.pose, slots, pixels, _SURE_CORRELATION)
        return self.fix(self._thinned(fix.seen + found), fix.pose) or fix

    def fix(self, seen: Observations, start: Floats) -> Fix | None:
        """The pose that these observations give, or None if too few agree on one."""
        if len(seen := self._of_the_scene(seen)) < FEWEST:
            return None
        fit, translated = self._fit(seen, start)
        if fit.inliers.sum() < FEWEST:
            return None
        residual = self._image.camera.focal * float(np.sqrt(np.mean(fit.errors[fit.inliers] ** 2) * 2))
        covariance = np.asarray(np.linalg.inv(fit.information / CORRELATED + self._prior(translated)), np.float64)
        kept = seen[fit.inliers] if translated else seen
        pose, quality = projection.orthonormal(fit.pose), (fit.noise, residual, fit.inliers.mean(), translated)
        return Fix(pose, covariance, kept, *quality, fit.sweep, self._velocity_at(pose))

    def _refined(self, pose: Floats, slots: Indices, pixels: Floats, last: Observations) -> Fix | None:
        seen, divided = self._aligned(pose, slots, pixels, _LEAST_CORRELATION), False
        proven = self._landmarks.proven[seen.slots]
        for before in (last, self._map.keyframes[-1].seen):
            if (parts := standstill.split(seen, before, FEWEST)) is not None:
                stands, moves = parts
                if (stands & proven).sum() >= max(WITNESSES, (moves & proven).sum()):  # The scene is what stands.
                    return self.fix(seen[~moves], self._guess)
                divided |= moves.sum() >= FEWEST / 2
        fix = self.fix(seen, pose)
        if fix is not None and fix.noise > _POOR_FIT:
            # Points of unknown depth give the cost several minima, and outliers among the others may choose one.
            other = self.fix(fix.seen, self._guess)
            if other and other.noise < fix.noise and other.agreeing > _DOMINANT:
                fix = replace(other, agreeing=other.agreeing * fix.agreeing)
        return replace(fix, divided=True) if fix and divided else fix

    def _fit(self, seen: Observations, start: Floats) -> tuple[Fit, bool]:
        proven = self._landmarks.proven[seen.slots]
        sightings = self._landmarks.sightings(seen, proven | (proven.sum() < 2 * FEWEST))
        translated = self._map.tells_translation(seen.slots)
        calibration, velocity = self._map.calibration, self._velocity_at(start)
        sweep = calibration.readout * velocity.twist, calibration.slack(velocity)
        return fit_pose(sightings, start if translated else self._guess, self._prior(translated), *sweep), translated

    def _prior(self, translated: bool) -> Floats:
        return np.diag([self._map.typical**2 * (1 if translated else 1e12)] * 3 + [1.0] * 3)

    def _searched(self, rough: Observations, fit: Fit) -> Fit:
        """The better of this fit and one that RANSAC starts."""
        known = rough[self._map.has_depth(rough.slots)]
        points = self._landmarks.in_camera(self._guess, known.slots)
        points = points[:, :3] / points[:, 3:].clip(1e-3 * self._map.typical)
        pose = search_pose(points, known.rays, 2 * _ROUGH / self._image.camera.focal)
        if pose is None:
            return fit
        near = self._landmarks.in_camera(self._guess @ pose, rough.slots)
        close = lengths(projection.measured(near)[:, :2] - rough.rays) * self._image.camera.focal < 3 * _ROUGH
        before = lengths(fit.errors) * self._image.camera.focal < 3 * _ROUGH
        return self._fit(rough[close], self._guess @ pose)[0] if close.sum() > max(before.sum(), FEWEST) else fit

    def _aligned(self, pose: Floats, slots: Indices, pixels: Floats, least: float) -> Observations:
        warps = self._landmarks.warps(self._image, pose, slots)
        found = patches.align(self._image.fine, self._landmarks.fine[slots], warps, pixels)
        good = (found.correlations > least) & (lengths(found.pixels - pixels) < _MOST_SHIFT)
        covariances = found.covariances[good] + PIXEL_NOISE**2 * np.eye(2)
        return Observations.of(self._image, slots[good], found.pixels[good], covariances, found.correlations[good])

    def _of_the_scene(self, seen: Observations) -> Observations:
        """Without the points that have never moved in the image, once the proven ones have."""
        proven, keyframe = self._landmarks.proven[seen.slots], self._map.keyframes[-1].seen
        _, then, now = np.intersect1d(keyframe.slots, seen.slots[proven], assume_unique=True, return_indices=True)
        if len(now) < FEWEST or median(lengths(seen.pixels[proven][now] - keyframe.pixels[then])) < _MOVING:
            return seen
        return seen[proven | (lengths(seen.pixels - self._landmarks.first_pixels[seen.slots]) > _STILL)]

    def _candidates(self, fix: Fix) -> tuple[Indices, Floats]:
        """Untracked landmarks that should be in view and recognizable, the best known first, with their pixels."""
        landmarks, image = self._landmarks, self._image
        absent = landmarks.ids >= 0
        absent[fix.seen.slots] = False
        slots = np.flatnonzero(absent)
        slots = slots[self._map.has_depth(slots)]
        pixels = image.project(landmarks.in_camera(fix.pose, slots)[:, :3])
        shown = image.shows(pixels)
        slots, rows = slots[shown], pixels[shown, 1] / image.camera.height - 0.5
        values = projection.measured(landmarks.in_camera(fix.pose, slots))
        pixels = pixels[shown] + image.camera.focal * projection.swept(values, rows, fix.sweep)
        warps = landmarks.warps(image, fix.pose, slots)
        # Twice the mean square stretch, of the warp and of its inverse, bounds both singular values.
        stretch = np.maximum((warps**2).sum((1, 2)), (patches.inverted(warps) ** 2).sum((1, 2)))
        usable = np.flatnonzero((stretch < 2 * _MOST_ZOOM**2) & (np.linalg.det(warps) > 0))
        chosen = usable[np.argsort(-landmarks.views[slots[usable]], kind="stable")[:_MOST_CANDIDATES]]
        return slots[chosen], pixels[chosen]

    def _thinned(self, seen: Observations) -> Observations:
        """Of two landmarks at one place, keep the older: it ties the frame further back."""
        seen = seen[np.argsort(self._landmarks.ids[seen.slots])]
        pairs = cKDTree(seen.pixels).query_pairs(flow.spacing(self._image) / 2, output_type="ndarray")
        kept = np.ones(len(seen), bool)
        kept[pairs[:, 1]] = False
        return seen[np.flatnonzero(kept)[: flow.TRACKS * 5 // 4]]
