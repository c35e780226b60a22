"""One unbroken run of frames: its local map, its last frame, and when a frame becomes a keyframe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from pats_ros.geometry import inverse
from pats_ros.geometry.arrays import Floats, lengths
from pats_ros.geometry.cameras.depth import InverseDepths
from pats_ros.geometry.motion import Motion
from pats_ros.tracking.estimate import Estimate, TrackingState, Tracks
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images.image import TrackedImage
from pats_ros.tracking.landmarks import Observations
from pats_ros.tracking.local_map import Keyframe, LocalMap, new_corners, with_systematic_errors
from pats_ros.tracking.locating import FEWEST, Locator
from pats_ros.tracking.options import TrackerSettings
from pats_ros.tracking.search import LEAST_PARALLAX, Placed
from pats_ros.tracking.self_calibration import SelfCalibration
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.pose import median

_MOST_EXTRAPOLATION = 3.0  # Steps.
_SOON, _DENSE = 75_000_000, 3  # Nanoseconds that work may wait, and frames since the last keyframe.
_FIRM = 1e-4  # Of the typical depth: the standard deviation of a position that is held.


class Segment:
    """It starts with its first keyframe, and is `confirmed` once a second frame has been placed in it.

    A keyframe takes the time of three frames. So with a fast camera, an earlier frame looks for lost landmarks,
    and a later one adjusts the window. At 30 Hz a frame lies between these, in which the tracker catches up.
    """

    def __init__(
        self, image: TrackedImage, number: int, ids: Iterator[int], metric: bool, calibration: SelfCalibration
    ) -> None:
        self.number, self.confirmed = number, False
        self.map = LocalMap(ids, metric, calibration)
        keyframe = self.map.add(image, Fix(np.eye(4), np.zeros((6, 6)), Observations.none(image)))
        self.last = Placed(image, Fix(keyframe.pose, np.zeros((6, 6)), keyframe.seen))
        self.reference: TrackedImage | None = image
        """The last image that the two-view checks passed, or else the first, unless they refused that."""
        self.has_moved = False
        """Whether a translation has fixed the unit of length."""
        self._velocity, self._period = np.zeros(6), 0  # The last step, and its nanoseconds.
        self._held_by = 0  # The most tracks that any frame has shared with the keyframe.
        self._fresh_stamp = image.frame.stamp  # Of the last image that did not repeat the one before it.
        self._age = 0  # Frames since the keyframe.
        self._due = 0  # The age at which a frame becomes a keyframe, once that is decided.
        self._moved = False  # Whether keyframes have been adjusted since the last estimate.

    @property
    def keyframe(self) -> Keyframe:
        """The newest."""
        return self.map.keyframes[-1]

    @property
    def is_busy(self) -> bool:
        """Whether a fast camera's next frame is known to get a part of a keyframe's work."""
        return self._due == self._age + 1 or (self.map.unadjusted and self._age + 1 == self._spacing)

    def prepare(self, image: TrackedImage) -> None:
        """Call it before an image is placed. It finishes the newest keyframe, and the last frame moves with that."""
        if self._due == self._age + 1 and self.map.metric:
            image.expect_depth()
        before = self.keyframe.pose
        if self._age + 1 >= self._spacing and self.map.settle():
            pose = self.keyframe.pose @ inverse(before) @ self.last.fix.pose
            self.last, self._moved = replace(self.last, fix=replace(self.last.fix, pose=pose)), True

    def guess(self, stamp: int, sensed: Motion | None) -> Floats:
        """The pose at this stamp, by other sensors' motion since the last frame or at a constant velocity."""
        share = (stamp - self._fresh_stamp) / self._period if self._period else 1.0
        pose = projection.stepped(
            self.last.fix.pose, self._velocity * (share if abs(share) <= _MOST_EXTRAPOLATION else 0)
        )
        if sensed is not None:
            measured = self.last.fix.pose @ sensed.pose
            pose[:3, :3] = measured[:3, :3]
            pose[:3, 3] = measured[:3, 3] if sensed.metric else pose[:3, 3]
        return pose

    def first(self, step: Motion | None = None) -> Estimate:
        """The estimate of the first frame, before any other is accepted."""
        self.confirmed = True
        return self._estimate(self.last, step, True)

    def accept(self, placed: Placed, sensed: Motion | None, settings: TrackerSettings, force: bool = False) -> Estimate:
        """Go on from this frame. `sensed` is its pose in the keyframe by other sensors, if any."""
        step = self._step(placed)
        self.has_moved |= not placed.turned
        if (keyframe := self.keyframe).frame is self.last.image.frame:
            after = placed.fix.velocity
            keyframe.velocity = keyframe.velocity.centred(after) if len(self.map.keyframes) > 1 else after
        self._age += 1
        if force or (self._due and placed.views) or (not self._due and self._needs_keyframe(placed, settings)):
            placed = self._with_lost_landmarks(placed) if placed.fix.translated else placed
            self._due = self._age + (self._spacing if not force and self._can_wait(placed) else 0)
        if is_keyframe := self._due > 0 and (self._age >= self._due or not self._can_wait(placed)):
            placed = self._add_keyframe(placed, sensed)
        self.last, self.reference = placed, placed.image if placed.views else self.reference
        return self._estimate(placed, step, is_keyframe)

    def repeat(self, image: TrackedImage) -> Estimate:
        """For the last image again, bit for bit. If the camera was moving, its driver may have frozen."""
        share = (image.frame.stamp - self.last.image.frame.stamp) / self._period if self._period else 1.0
        possible = [np.linalg.norm(share * part) ** 2 for part in (self._velocity[:3], self._velocity[3:])]
        self.last = replace(self.last, image=image, views=None)
        covariance = np.diag(np.repeat(possible, 3)) + 2 * self.last.fix.covariance
        return self._estimate(self.last, Motion(covariance=covariance, metric=not self.last.turned), False)

    def predicted(self, image: TrackedImage, since_last: Motion, step: Motion | None, reason: str) -> Estimate:
        """For a frame that other sensors carry."""
        in_keyframe = self._in_keyframe(self.last).then(since_last)
        pose, where = self.last.fix.pose @ since_last.pose, (self.keyframe.frame.id, in_keyframe)
        return Estimate(image.frame, TrackingState.PREDICTED, reason, self.number, True, pose, step, *where)

    def _step(self, placed: Placed) -> Motion:
        last, stamp = self.last, placed.image.frame.stamp
        velocity, period = projection.step_between(last.fix.pose, placed.fix.pose), stamp - self._fresh_stamp
        covariance = sum((each.covariance + each.velocity.jitter for each in (placed.fix, last.fix)), np.zeros((6, 6)))
        end, own = placed.fix.pose, stamp - last.image.frame.stamp
        if 0 < own < period:  # After repeated images, nobody knows how much of the way this frame made.
            end = projection.stepped(last.fix.pose, velocity * own / period)
            covariance = covariance + np.outer(velocity, velocity)
        self._velocity, self._period, self._fresh_stamp = velocity, period, stamp
        return with_systematic_errors(projection.motion_between(last.fix.pose, end, covariance, not placed.turned))

    def _needs_keyframe(self, placed: Placed, settings: TrackerSettings) -> bool:
        fix, image, keyframe = placed.fix, placed.image, self.keyframe
        _, then, now = np.intersect1d(keyframe.seen.slots, fix.seen.slots, assume_unique=True, return_indices=True)
        self._held_by = max(self._held_by, len(now))
        relative = inverse(keyframe.pose) @ fix.pose
        parallax = np.degrees(np.linalg.norm(relative[:3, 3]) * self.map.typical)
        if not fix.translated:
            if parallax >= 0.99 * min(LEAST_PARALLAX, settings.keyframe_parallax):
                return True
            if self.map.metric and np.isfinite(image.inverse_depths(fix.seen.pixels).value).sum() >= FEWEST:
                return True
        turn = float(np.linalg.norm(cv2.Rodrigues(relative[:3, :3].copy())[0][:2]))
        gone = turn * image.camera.focal / min(image.camera.size)  # Of the keyframe's view.
        wanted = settings.keyframe_parallax * (2 if self.map.measures_depth else 1)  # Nothing waits to be triangulated.
        if parallax >= wanted or gone > 1 - settings.keyframe_overlap:
            return True
        if len(now) >= max(settings.keyframe_overlap * self._held_by, 2 * FEWEST) and not placed.views:
            return False
        # Tracks are few. A new keyframe helps if the view has moved on, or if this image has more to offer.
        left = gone > (1 - settings.keyframe_overlap) / 2
        shifted = median(lengths(fix.seen.pixels[now] - keyframe.seen.pixels[then])) > 3
        fading = (
            len(now) < settings.keyframe_overlap * max(self._held_by, len(keyframe.seen) / 2) or len(now) < 2 * FEWEST
        )
        return left or (fading and (shifted or len(new_corners(image, fix.seen)) >= 3 * FEWEST))

    def _with_lost_landmarks(self, placed: Placed) -> Placed:
        locator = Locator(self.map, placed.image, placed.fix.pose, lambda _: placed.fix.velocity)
        return replace(placed, fix=locator.with_lost_landmarks(placed.fix))

    @property
    def _spacing(self) -> int:
        """Frames from one part of a keyframe's work to the next."""
        return min(_SOON // self._period, 2) if self._period > 0 else 0

    def _can_wait(self, placed: Placed) -> bool:
        """Whether a later frame will do as well for a keyframe: steps are small, and the tracks are plenty."""
        return self._age >= _DENSE and not placed.views and placed.fix.translated and len(placed.fix.seen) >= 4 * FEWEST

    def _add_keyframe(self, placed: Placed, sensed: Motion | None) -> Placed:
        fix, motions = placed.fix, [] if sensed is None else [sensed]
        if (tie := placed.tie) is not None:
            covariance = tie.covariance.copy()
            if placed.turned:
                covariance[:3, :3] = (_FIRM / self.map.typical) ** 2 * np.eye(3)
            motions.append(Motion(tie.pose, covariance))
        keyframe = self.map.add(placed.image, fix, tuple(motions))
        if placed.turned:
            keyframe.links[0][1][:3, :3] += fix.covariance[:3, :3]
        self._held_by = self._age = self._due = 0
        return replace(placed, fix=replace(fix, pose=keyframe.pose, seen=keyframe.seen, sweep=keyframe.sweep))

    def _in_keyframe(self, placed: Placed) -> Motion:
        return self.map.widened(projection.motion_between(self.keyframe.pose, placed.fix.pose, placed.fix.covariance))

    def _estimate(self, placed: Placed, step: Motion | None, is_keyframe: bool) -> Estimate:
        image, keyframe = placed.image, self.keyframe
        moved, self._moved = self._moved or is_keyframe, False
        return Estimate(
            image.frame,
            TrackingState.TRACKING,
            segment=self.number,
            metric=self.map.metric,
            pose=placed.fix.pose,
            step=step,
            keyframe=keyframe.frame.id,
            in_keyframe=Motion() if is_keyframe else self._in_keyframe(placed),
            tracks=self._tracks(placed, keyframe.depths if is_keyframe else None),
            mask=image.mask,
            adjusted=self.map.adjusted() if moved else {},
            links=self.map.links() if moved else (),
            readout=self.map.calibration.readout,
        )

    def _tracks(self, placed: Placed, depths: InverseDepths | None) -> Tracks:
        image, seen = placed.image, placed.fix.seen
        if depths is None:  # Stereo is too slow for every frame.
            wanted = image.frame.depth is not None and self.map.metric
            depths = image.inverse_depths(seen.pixels) if wanted else InverseDepths(*np.full((2, len(seen)), np.nan))
        value = depths.value - self.map.calibration.yaw * self.keyframe.measurements.per_yaw
        metres = 1 / np.where(value > depths.sigma, value, np.nan)
        points = self.map.landmarks.in_camera(placed.fix.pose, seen.slots)
        placeable = self.map.has_depth(seen.slots) & (points[:, 3] > 2 * self.map.landmarks.depth_sigmas(seen.slots))
        landmarks = points[:, :3] / np.where(placeable, points[:, 3], np.nan)[:, None]
        sigmas = seen.sigmas * placed.fix.noise * image.frame.image.shape[1] / image.camera.width
        rays = seen.steadied(placed.fix.sweep, projection.measured(points)[:, 2])
        ids = self.map.landmarks.ids[seen.slots]
        return Tracks(ids, image.given(seen.pixels), sigmas, metres, depths.sigma * metres**2, landmarks, rays)
