"""A camera's frames in, their poses and tracks out."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pats_ros.geometry import PoseKind, RelativePose, Status
from pats_ros.geometry.arrays import Mask
from pats_ros.geometry.motion import Motion
from pats_ros.matching.matches import Matches
from pats_ros.sensors.frame import Frame
from pats_ros.tracking import search
from pats_ros.tracking.audit import Audit
from pats_ros.tracking.estimate import Estimate, TrackingState
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images.image import TrackedImage
from pats_ros.tracking.landmarks import Observations
from pats_ros.tracking.local_map import new_corners
from pats_ros.tracking.locating import FEWEST
from pats_ros.tracking.options import Relate, TrackerSettings, TwoViews
from pats_ros.tracking.pairs import two_views, view_prior
from pats_ros.tracking.priors import MotionPrior
from pats_ros.tracking.search import Placed
from pats_ros.tracking.segment import Segment
from pats_ros.tracking.self_calibration import SelfCalibration
from pats_ros.tracking.solvers.projection import motion_between


@dataclass(frozen=True, eq=False)
class Tracked:
    """All that the tracker says about a frame."""

    views: TwoViews
    estimates: tuple[Estimate, ...]
    """The frame's, after that of its segment's first frame if it is the second."""
    new_keyframe: bool


class FrameTracker:
    """Frames must be calibrated, and their ids must differ. The same frames give the same results.

    Args:
        relate: the matcher, for when optical flow does not do.
        segments: the numbers to give to segments.
    """

    def __init__(self, relate: Relate, segments: Iterator[int] | None = None) -> None:
        self.prior: MotionPrior | None = None
        self._relate = relate
        self._ids, self._numbers = itertools.count(), segments or itertools.count()
        self._audit, self._calibration = Audit(), SelfCalibration()
        self._segment: Segment | None = None
        self._lost: Segment | None = None  # The last confirmed segment, while a newer one is not.
        self._failures = 0
        self._placed_stamp: int | None = None

    @property
    def keyframe(self) -> Frame | None:
        """The frame that the next one will be placed against."""
        return self._segment.keyframe.frame if self._segment else None

    @property
    def is_busy(self) -> bool:
        """As `Segment.is_busy`. Work that any frame would do for should wait."""
        return self._segment is not None and self._segment.is_busy and not self._failures

    @property
    def trusts_depth(self) -> bool:
        """As `Audit.trusts_depth`."""
        return self._audit.trusts_depth

    def reset(self) -> None:
        """Start a new segment with the next frame."""
        self._segment = self._lost = self._placed_stamp = None

    def track(self, frame: Frame, mask: Mask | None, settings: TrackerSettings) -> Tracked | None:
        """None for the first frame, whose estimate comes with the second's."""
        self._calibration.expect_rolling_shutter(settings.rolling_shutter)
        image = TrackedImage(frame, mask, lambda source: self._audit.accepts(source, settings.gates))
        if self._segment is None:
            self._start(image)
            return None
        segment = self._segment
        segment.prepare(image)
        if self._lost is not None and (placed := self._recover(self._lost, image)[0]):
            return self._accept(self._lost, placed, settings)
        if image.repeats(segment.last.image) and segment.confirmed and not self._failures:
            return self._repeat(segment, image, settings)
        placed, views = self._place(segment, image)
        if placed is not None:
            return self._accept(segment, placed, settings)
        assert views is not None
        return self._fail(segment, image, views, settings)

    def _place(self, segment: Segment, image: TrackedImage) -> tuple[Placed | None, TwoViews | None]:
        if image.camera != segment.last.image.camera or image.is_blank:
            return None, self._match(segment.keyframe.frame, image)
        guess = segment.guess(image.frame.stamp, self._sensed(segment, segment.last.image.frame, image.frame))
        in_keyframe = self._sensed(segment, segment.keyframe.frame, image.frame)
        in_keyframe = in_keyframe if in_keyframe and in_keyframe.metric else None
        followed = search.by_flow(segment.map, segment.last, image, guess, in_keyframe)
        if followed is None and segment.last.views:  # A jump says little about the velocity.
            followed = search.by_flow(segment.map, segment.last, image, segment.last.fix.pose, in_keyframe)
        if followed and not search.is_doubtful(segment.map, followed, segment.reference):
            return followed, None
        return self._recover(segment, image, self._failures > 0, in_keyframe)

    def _recover(
        self, segment: Segment, image: TrackedImage, widely: bool = True, sensed: Motion | None = None
    ) -> tuple[Placed | None, TwoViews]:
        """Ask the matcher about the newest keyframe, and then about an older one that looks alike."""
        views = self._match(segment.keyframe.frame, image)
        if image.is_blank or image.camera != segment.last.image.camera:
            return None, views
        placed = search.by_matches(segment.map, segment.last, segment.keyframe, image, views, sensed)
        if placed is None and widely and (other := segment.map.most_alike(image, self._failures)):
            placed = search.by_matches(segment.map, segment.last, other, image, self._match(other.frame, image))
        return placed, views

    def _match(self, keyframe: Frame, image: TrackedImage) -> TwoViews:
        if not image.is_blank:
            prior = view_prior(keyframe, image.frame, self._between(keyframe.stamp, image.frame))
            return self._relate(keyframe, image.frame, prior)
        failure = RelativePose.failure(Status.TOO_FEW_MATCHES, "too few matches: the image is blank")
        return TwoViews(keyframe, Matches.empty(), failure)

    def _accept(self, segment: Segment, placed: Placed, settings: TrackerSettings) -> Tracked:
        frame, keyframe, estimates = placed.image.frame, segment.keyframe, []
        if not segment.confirmed:
            turn = self._between(self._placed_stamp, keyframe.frame)
            estimates.append(segment.first(turn and replace(turn, metric=False)))
        if self._changes_unit(segment, placed):
            views, estimate = self._restart(segment, placed, settings)
        else:
            carried = None if estimates else self._carried_step(segment, frame)
            estimate = segment.accept(
                placed, self._sensed(segment, keyframe.frame, frame), settings, segment is self._lost
            )
            motion = estimate.links[0].motion if estimate.is_keyframe else estimate.in_keyframe
            assert motion is not None and estimate.pose is not None
            motion = segment.map.sheared(motion, keyframe.sweep, placed.fix.sweep)
            views = two_views(keyframe, placed, motion, segment.map.metric, settings.gates)
            if self.prior is not None and not placed.turned:
                self.prior.observe(frame.stamp, estimate.pose, segment.number, segment.map.measures_depth)
            self._audit.review(views, frame, settings.gates, estimate.is_keyframe)
            self._segment, estimate = segment, replace(estimate, step=carried) if carried else estimate
        self._lost, self._failures, self._placed_stamp = None, 0, frame.stamp
        return self._audited(views, [*estimates, estimate], estimate.is_keyframe)

    def _repeat(self, segment: Segment, image: TrackedImage, settings: TrackerSettings) -> Tracked:
        sensed = self._sensed(segment, segment.last.image.frame, image.frame)
        if sensed is not None and sensed.metric and sensed.surprise(Motion(covariance=1e-8 * np.eye(6))) > 30:
            failure = RelativePose.failure(Status.FIXED_TO_CAMERA, "the camera repeats one image while the robot moves")
            if tracked := self._carry(segment, image, TwoViews(segment.keyframe.frame, Matches.empty(), failure), None):
                return tracked
        estimate, self._placed_stamp = segment.repeat(image), image.frame.stamp
        assert estimate.in_keyframe is not None and estimate.step is not None
        sweeps = segment.keyframe.sweep, segment.last.fix.sweep
        motion = segment.map.sheared(estimate.in_keyframe.then(estimate.step), *sweeps)
        views = two_views(segment.keyframe, segment.last, motion, segment.map.metric, settings.gates)
        return self._audited(views, [estimate], False)

    def _fail(self, segment: Segment, image: TrackedImage, views: TwoViews, settings: TrackerSettings) -> Tracked:
        self._failures += 1
        if segment.confirmed and (tracked := self._carry(segment, image, views, settings)):
            return tracked
        # One blurred frame or a covered lens should not end a segment.
        hopeless = segment.last.image.is_blank or image.camera != segment.last.image.camera
        if restart := (self._failures > settings.keyframe_patience or hopeless) and not image.is_blank:
            self._lost, self._failures = segment if segment.confirmed else self._lost, 0
            self._start(image).reference = None
        if views.pose.accepted:
            views = views._replace(pose=views.pose.refused(Status.UNCERTAIN, "no landmark was found to give the scale"))
        return Tracked(views, (Estimate(image.frame, TrackingState.LOST, views.pose.reason, segment.number),), restart)

    def _carry(
        self, segment: Segment, image: TrackedImage, views: TwoViews, settings: TrackerSettings | None
    ) -> Tracked | None:
        """Go on by the other sensors. With `settings`, a good image that the map does not know becomes a keyframe."""
        frame, last = image.frame, segment.last
        motion = self._sensed(segment, last.image.frame, frame)
        if motion is None or not motion.metric:
            return None
        step = self._between(self._placed_stamp, frame)
        estimate, self._placed_stamp = segment.predicted(image, motion, step, views.pose.reason), frame.stamp
        nothing = Observations.none(image)
        patient = settings is None or self._failures <= settings.keyframe_patience or image.is_blank
        if settings is None or patient or len(new_corners(image, nothing)) < 3 * FEWEST:
            return Tracked(views, (estimate,), False)
        assert estimate.pose is not None
        placed = Placed(
            image, Fix(estimate.pose, last.fix.covariance, nothing, translated=False), tie=estimate.in_keyframe
        )
        estimate, self._failures = segment.accept(placed, None, settings, force=True), 0
        return Tracked(
            views, (replace(estimate, state=TrackingState.PREDICTED, reason=views.pose.reason, step=step),), True
        )

    def _carried_step(self, segment: Segment, frame: Frame) -> Motion | None:
        """The last step by the other sensors, if they carried the frame before. The rest is a correction."""
        return (
            None if self._placed_stamp == segment.last.image.frame.stamp else self._between(self._placed_stamp, frame)
        )

    def _changes_unit(self, segment: Segment, placed: Placed) -> bool:
        """Whether metres have come or gone, or the landmarks have lost the scale that a translation needs."""
        image, local_map = placed.image, segment.map
        if not local_map.metric:
            sensed = self._between(segment.last.image.frame.stamp, image.frame)
            return image.has_depth or (sensed is not None and sensed.metric) or (placed.guessed and segment.has_moved)
        return placed.guessed or (local_map.measures_depth and bool(self._audit.depth_fault))

    def _restart(self, segment: Segment, placed: Placed, settings: TrackerSettings) -> tuple[TwoViews, Estimate]:
        """The frame starts a new segment, and keeps its rotation from the last one."""
        fix, keyframe = placed.fix, segment.keyframe
        views = two_views(
            keyframe, placed, motion_between(keyframe.pose, fix.pose, fix.covariance), False, settings.gates
        )
        turn = motion_between(segment.last.fix.pose, fix.pose, 2 * fix.covariance, False)
        sensed = self._between(segment.last.image.frame.stamp, placed.image.frame)
        return views, self._start(placed.image, sensed is not None and sensed.metric).first(turn)

    def _start(self, image: TrackedImage, metric: bool = False) -> Segment:
        number = self._segment.number if self._segment and not self._segment.confirmed else next(self._numbers)
        self._segment = Segment(image, number, self._ids, metric or image.has_depth, self._calibration)
        return self._segment

    def _sensed(self, segment: Segment, start: Frame, end: Frame) -> Motion | None:
        """What the other sensors say, in the segment's unit."""
        motion = self._between(start.stamp, end)
        if motion is not None and motion.metric and not segment.confirmed and not segment.map.metric:
            segment.map.use_metres()
        return motion if motion is None or segment.map.metric else replace(motion, metric=False)

    def _between(self, start: int | None, end: Frame) -> Motion | None:
        return (
            None if self.prior is None or start is None or end.stamp <= start else self.prior.between(start, end.stamp)
        )

    def _audited(self, views: TwoViews, estimates: list[Estimate], new_keyframe: bool) -> Tracked:
        """Tracking goes on under a wrong calibration, so that the verdict can change, but gives no poses."""
        if fault := self._audit.lens_fault:
            views = views._replace(pose=views.pose.refused(Status.WRONG_INTRINSICS, fault))
            estimates = [Estimate(each.frame, TrackingState.LOST, fault, each.segment) for each in estimates]
        elif views.pose.kind != PoseKind.METRIC and _offers_depth(estimates[-1].frame):
            reason = self._audit.depth_fault or "too few tracks have a depth"
            views = views._replace(pose=replace(views.pose, reason=views.pose.reason or reason))
            estimates = [replace(each, reason=reason) for each in estimates]
        return Tracked(views, tuple(estimates), new_keyframe)


def _offers_depth(frame: Frame) -> bool:
    return frame.depth is not None or frame.right is not None
