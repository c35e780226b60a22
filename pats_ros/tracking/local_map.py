"""Recent keyframes and their landmarks, kept consistent by bundle adjustment over the newest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry import StereoDepth
from pats_ros.geometry.arrays import Floats, Indices, Mask, lengths
from pats_ros.geometry.cameras.depth import InverseDepths
from pats_ros.geometry.conventions import rigid
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.frame import Frame
from pats_ros.tracking.estimate import Link
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images import flow, patches
from pats_ros.tracking.images.image import TrackedImage
from pats_ros.tracking.landmarks import Landmarks, Observations
from pats_ros.tracking.self_calibration import SelfCalibration, Velocity
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.adjustment import Measurements, adjust, linearize, relative_slopes
from pats_ros.tracking.solvers.pose import median

WINDOW = 7
"""Keyframes that bundle adjustment moves."""
KEPT = 80
"""Keyframes to which a lost track can be recovered."""
PIXEL_NOISE = 0.25
"""The least standard deviation of a measured pixel. Calibration and the patches' warps are no better."""
CORRELATED = 4.0
"""How much larger a pose's covariance is than independent errors would make it."""

_SYSTEMATIC = 0.015  # Of a translation and of a rotation.
_BIAS = 5e-4  # Radians, and as much of the typical depth.
_KNOWN = 0.2  # Of the typical inverse depth. A landmark with a smaller standard deviation has a known depth.
_LEAST_SLOPE = 0.5  # Of the image's noise, which smoothing leaves with a gradient of about a fifth.
_PROVING_SHIFT = 8.0  # Pixels.
_MOST_ZOOM = 1.3
_METRIC_GUESS = 0.3  # 1 / metres.
_TOO_NEAR = 5.0  # 1 / metres. A point may lack a depth because it is nearer than the camera can measure.
_FEWEST_DEPTHS = 8
_ITERATIONS = 2  # Of an adjustment that has to find depths. With measured ones, the window's many turns do the rest.
_SCALE_DRIFT = 0.005  # Of one camera's scale, for each keyframe.
_SCALE_PARALLAX = 0.01  # Radians. A shorter step says too little about the scale.
_LEAST_SHARED, _OLD_LINKS = 25, 3


@dataclass(eq=False)
class Keyframe:
    """A frame whose measurements shape the landmarks."""

    frame: Frame
    thumbnail: Floats
    pose: Floats
    seen: Observations
    ids: NDArray[np.int64]
    depths: InverseDepths
    measurements: Measurements
    """By slot."""
    sweep: Floats
    velocity: Velocity
    motions: tuple[Motion, ...] = ()
    """What else is known of its pose in the keyframe before it."""
    links: list[tuple[Keyframe, Floats]] = field(default_factory=list)
    """Earlier keyframes, and the covariance of a step of this one's pose in each."""
    inverse_depths: Floats = field(default_factory=lambda: np.zeros(0))
    """Of the landmarks that it sees, when it was made."""


class LocalMap:
    """All poses are in the frame of the first keyframe."""

    def __init__(self, ids: Iterator[int], metric: bool, calibration: SelfCalibration) -> None:
        self.metric, self.calibration = metric, calibration
        self.measures_depth = False
        """Whether a depth image or a stereo pair gave the metres, and not only other sensors."""
        self.landmarks = Landmarks(ids)
        self.keyframes: list[Keyframe] = []
        self.typical = _METRIC_GUESS if metric else 1.0
        """The median inverse depth in the newest keyframe, or a guess at it."""
        self.unadjusted = False
        """Whether `settle` has work to do."""
        self._count = 0

    def has_depth(self, slots: Indices) -> Mask:
        """(N,) whether each landmark's depth is known well enough to measure a translation."""
        return self.landmarks.depth_sigmas(slots) < _KNOWN * self.typical

    def tells_translation(self, slots: Indices) -> bool:
        """Whether enough of these landmarks have a depth."""
        return bool(self.has_depth(slots).sum() >= _FEWEST_DEPTHS)

    def use_metres(self) -> None:
        """While there is one keyframe and no depth, the unit is still free."""
        self.metric = True

    def expect(self, typical: float) -> None:
        """Take a better guess at the inverse depths, while there is one keyframe and none of them is measured."""
        if len(self.keyframes) == 1 and not self.measures_depth:
            self.landmarks.rescale(np.zeros(3), self.typical / typical)
            self.typical = typical

    def most_alike(self, image: TrackedImage, attempt: int) -> Keyframe | None:
        """One of the three older keyframes whose thumbnails correlate best with this image's, in turn."""
        older = sorted(self.keyframes[:-1], key=lambda each: -float(each.thumbnail @ image.thumbnail))[:3]
        return older[attempt % len(older)] if older else None

    def alive(self, keyframe: Keyframe) -> Mask:
        """Which of a keyframe's observations are of landmarks that are still there."""
        return np.asarray(self.landmarks.ids[keyframe.seen.slots] == keyframe.ids)

    def add(self, image: TrackedImage, fix: Fix, motions: tuple[Motion, ...] = ()) -> Keyframe:
        """Make a keyframe that continues the tracks of a fix and starts new ones.

        If the fix and the measured depths place it and its landmarks, the window's adjustment is left to `settle`.
        """
        pose, seen = fix.pose, fix.seen
        landmarks, old = self.landmarks, len(seen)
        self._count += 1
        landmarks.last_seen[seen.slots] = self._count
        landmarks.proven[seen.slots] |= lengths(seen.pixels - landmarks.first_pixels[seen.slots]) > _PROVING_SHIFT
        self._renew_patches(image, pose, seen)
        seen += new_corners(image, seen)
        depths = image.inverse_depths(seen.pixels) if self.metric else InverseDepths(*np.full((2, len(seen)), np.nan))
        if (measured := depths.value[depths.value > 3 * depths.sigma]).size:
            self.typical, self.measures_depth = median(measured), True
        spread = max(2 * self.typical, _TOO_NEAR * self.measures_depth)
        seen.slots[old:] = landmarks.add(image, pose, seen[np.arange(old, len(seen))], self.typical, spread)
        landmarks.last_seen[seen.slots] = self._count
        landmarks.views[seen.slots] += 1

        per_yaw = 1 / image.depth.baseline if self.metric and isinstance(image.depth, StereoDepth) else 0.0
        measured_here = landmarks.ids[seen.slots], depths, _measurements(seen, depths, fix.noise, per_yaw)
        keyframe = Keyframe(image.frame, image.thumbnail, pose, seen, *measured_here, fix.sweep, fix.velocity, motions)
        self._triangulate(keyframe)
        self._carry(keyframe)
        self.keyframes.append(keyframe)
        if len(self.keyframes) > WINDOW:
            self._retire(self.keyframes[-WINDOW - 1])
        if len(self.keyframes) > 1:
            keyframe.links = [(self.keyframes[-2], fix.covariance), *self._old_links(keyframe)]
            self.unadjusted = fix.translated and len(measured) >= _LEAST_SHARED
            if not self.unadjusted:
                self._adjust(_ITERATIONS)
            if motions and motions[0].metric and self.metric and not self.measures_depth:
                self._hold_scale(motions[0])
        if len(self.keyframes) > KEPT:
            del self.keyframes[0]
        keyframe.inverse_depths = projection.measured(landmarks.in_camera(keyframe.pose, seen.slots))[:, 2]
        if (known := self.has_depth(seen.slots)).sum() > _LEAST_SHARED:
            self.typical = max(median(keyframe.inverse_depths[known]), 1e-6)
        return keyframe

    def settle(self) -> bool:
        """Do the adjustment that `add` has left, so that no one frame waits for both. Returns whether there was one."""
        due, self.unadjusted = self.unadjusted, False
        if due:
            self._adjust(1)
        return due

    def adjusted(self) -> dict[int, Floats]:
        """The poses of the window's keyframes."""
        return {each.frame.id: each.pose for each in self.keyframes[-WINDOW:]}

    def links(self) -> tuple[Link, ...]:
        """The links of the keyframes that have moved, as they are now. The first is the one that reaches the newest."""
        return tuple(
            Link(
                start.frame.id, end.frame.id, self.widened(projection.motion_between(start.pose, end.pose, covariance))
            )
            for end in (self.keyframes[-1:] if self.unadjusted else self.keyframes[:-WINDOW:-1])
            for start, covariance in end.links
        )

    def widened(self, motion: Motion) -> Motion:
        """With the errors that no residual shows, such as those of the calibration."""
        return self._tilted(with_systematic_errors(motion), _BIAS**2)

    def sheared(self, motion: Motion, *sweeps: Floats) -> Motion:
        """With the errors of a rolling shutter at both ends, whose shear looks like a step with a counter-rotation.

        Links go without, since the errors are each image's own and do not add up along the way.
        """
        return self._tilted(motion, float(np.mean([each[3:] @ each[3:] for each in sweeps])) / 12)

    def _tilted(self, motion: Motion, variance: float) -> Motion:
        """With this variance on each angle, and as much parallax."""
        variances = np.repeat([variance / self.typical**2, variance], 3)
        return replace(motion, covariance=motion.covariance + np.diag(variances))

    def _renew_patches(self, image: TrackedImage, pose: Floats, seen: Observations) -> None:
        """A patch that must be stretched far no longer measures its point well."""
        stretch = np.linalg.svd(self.landmarks.warps(image, pose, seen.slots), compute_uv=False)
        stale = seen[(stretch[:, 0] > _MOST_ZOOM) | (stretch[:, 1] < 1 / _MOST_ZOOM)]
        self.landmarks.store_patches(image, pose, stale.slots, stale)

    def _triangulate(self, keyframe: Keyframe) -> None:
        """A Kalman update of the depths that are still unknown. The robust loss would take them for outliers."""
        landmarks, seen = self.landmarks, keyframe.measurements[~self.has_depth(keyframe.seen.slots)]
        slots = seen.landmarks
        linear = linearize(
            keyframe.pose,
            keyframe.sweep,
            self.calibration.yaw,
            seen,
            landmarks.anchors[slots],
            landmarks.points[slots],
            robust=False,
        )
        information, pull = linear.on_points()
        variance = 1 / (information[:, 2, 2] + 1 / landmarks.covariances[slots, 2, 2])
        landmarks.points[slots, 2] += variance * pull[:, 2]
        landmarks.covariances[slots] = variance[:, None, None] * np.diag([0, 0, 1])

    def _carry(self, keyframe: Keyframe) -> None:
        alone = self.alive(keyframe) & (self.landmarks.views[keyframe.seen.slots] == 1)
        self.landmarks.carry(keyframe.seen[alone], keyframe.pose, keyframe.sweep)

    def _retire(self, keyframe: Keyframe) -> None:
        """Fix a keyframe's pose, and keep what it measured as a prior on its landmarks."""
        landmarks, seen = self.landmarks, keyframe.measurements[self.alive(keyframe)]
        slots, points = seen.landmarks, landmarks.points[seen.landmarks]
        information, pull = linearize(
            keyframe.pose, keyframe.sweep, self.calibration.yaw, seen, landmarks.anchors[slots], points
        ).on_points()
        landmarks.prior_information[slots] += information
        landmarks.prior_vector[slots] += pull + np.einsum("nij,nj->ni", information, points)
        landmarks.remove(slots[landmarks.views[slots] < 2])
        keyframe.frame, keyframe.links = replace(keyframe.frame, depth=None, right=None), []

    def _adjust(self, iterations: int) -> None:
        landmarks, window = self.landmarks, self.keyframes[-WINDOW:]
        seen = [each.measurements[self.alive(each) & (landmarks.views[each.seen.slots] > 1)] for each in window]
        slots = np.unique(np.concatenate([each.landmarks for each in seen]))
        seen = [replace(each, landmarks=np.searchsorted(slots, each.landmarks)) for each in seen]
        motions = [(k - 1, k, motion) for k, each in enumerate(window) if k for motion in each.motions]
        poses, sweeps = np.array([each.pose for each in window]), np.array([each.sweep for each in window])
        velocities, structure = [each.velocity for each in window], landmarks.structure(slots)
        found = adjust(poses, sweeps, velocities, self.calibration, seen, structure, motions, iterations)
        self.calibration.learn(*found.calibration)
        landmarks.points[slots], landmarks.covariances[slots] = found.points, found.point_covariances
        for keyframe, pose, sweep in zip(window, found.poses, found.sweeps, strict=True):
            keyframe.pose, keyframe.sweep = projection.orthonormal(pose), sweep
            self._carry(keyframe)
        slopes = relative_slopes(window[-2].pose, window[-1].pose)
        window[-1].links[0] = window[-2], CORRELATED * slopes @ found.covariance[-12:, -12:] @ slopes.T

    def _hold_scale(self, sensed: Motion) -> None:
        """Move one camera's scale towards that of other sensors. Landmarks from outside the window would keep it."""
        centre, newest = (each.pose[:3, 3].copy() for each in self.keyframes[-2:])
        seen, length = float(np.linalg.norm(newest - centre)), float(np.linalg.norm(sensed.pose[:3, 3]))
        if min(seen, length) * self.typical < _SCALE_PARALLAX:
            return
        variance = sensed.pose[:3, 3] @ sensed.covariance[:3, :3] @ sensed.pose[:3, 3] / length**4
        gain = max(_SCALE_DRIFT / (_SCALE_DRIFT + float(variance) ** 0.5), 2 / self._count)
        factor = length / seen if gain >= 1 else float(np.clip(length / seen, 0.7, 1.4)) ** gain
        self.landmarks.rescale(centre, factor)
        self.typical /= factor
        for keyframe in self.keyframes:
            keyframe.pose = rigid(keyframe.pose[:3, :3], centre + factor * (keyframe.pose[:3, 3] - centre))
            keyframe.inverse_depths = keyframe.inverse_depths / factor

    def _old_links(self, keyframe: Keyframe) -> list[tuple[Keyframe, Floats]]:
        """To the keyframes before the last that share most landmarks with this one, weighed by those landmarks."""
        older, landmarks = self.keyframes[:-2], self.landmarks
        row = np.full(len(landmarks.ids), -1)
        known = np.flatnonzero(self.has_depth(keyframe.seen.slots))
        row[keyframe.seen.slots[known]] = known
        shared = [rows[rows >= 0] for rows in (row[each.seen.slots[self.alive(each)]] for each in older)]
        slots = keyframe.seen.slots
        slopes = linearize(
            keyframe.pose,
            keyframe.sweep,
            self.calibration.yaw,
            keyframe.measurements,
            landmarks.anchors[slots],
            landmarks.points[slots],
        ).by_pose
        links = []
        for k in sorted(range(len(older)), key=lambda k: -len(shared[k]))[:_OLD_LINKS]:
            if len(shared[k]) >= _LEAST_SHARED:
                rows = slopes[shared[k]].reshape(-1, 6)
                links.append((older[k], 4 * CORRELATED * np.linalg.inv(rows.T @ rows + 1e-6 * np.eye(6))))
        return links


def with_systematic_errors(motion: Motion) -> Motion:
    """Those of the calibration, which grow with the translation and the rotation."""
    sizes = np.linalg.norm(projection.step_between(np.eye(4), motion.pose).reshape(2, 3), axis=1)
    return replace(motion, covariance=motion.covariance + np.diag(np.repeat((_SYSTEMATIC * sizes) ** 2, 3)))


def new_corners(image: TrackedImage, seen: Observations) -> Observations:
    """New points, without slots, whose texture stands out from the noise in both directions."""
    pixels = flow.corners(image, seen.pixels, flow.TRACKS - len(seen))
    pixels = pixels[patches.weakest_slope(patches.cut(image.fine, pixels)) > _LEAST_SLOPE * image.noise]
    return Observations.alike(image, np.zeros(len(pixels), np.intp), pixels, PIXEL_NOISE)


def _measurements(seen: Observations, depths: InverseDepths, noise: float, per_yaw: float) -> Measurements:
    whitening = np.zeros((len(seen), 3, 3))
    whitening[:, :2, :2] = np.linalg.inv(np.linalg.cholesky(seen.covariances)) / noise
    whitening[:, 2, 2] = np.where(np.isfinite(depths.value), 1 / depths.sigma.clip(1e-9), 0)
    return Measurements(
        seen.slots, np.column_stack([seen.rays, np.nan_to_num(depths.value)]), whitening, seen.rows, per_yaw
    )
