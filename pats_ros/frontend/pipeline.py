"""Frames in, a result out: as a pair, as a sequence, or as keyframes by id."""

from __future__ import annotations

import itertools
import time
from contextlib import suppress
from dataclasses import replace

from pats_ros.errors import InputError
from pats_ros.frontend.odometry.pair_chain import PairChain
from pats_ros.frontend.odometry.tracked_stream import TrackedStream
from pats_ros.frontend.pairs.keyframe_cache import KeyframeStore
from pats_ros.frontend.pairs.mirrors import MirrorSearch
from pats_ros.frontend.pairs.prepared import ImageMatcher, Prepared, Tracker
from pats_ros.frontend.pairs.sequence import Sequence, joined
from pats_ros.frontend.result import Result
from pats_ros.frontend.settings import PARAMETERS, Settings
from pats_ros.geometry import RelativePose, Status, estimate_pose
from pats_ros.geometry.arrays import Floats
from pats_ros.masking.masks import Masks
from pats_ros.matching.matches import Matches
from pats_ros.matching.prior import ViewPrior
from pats_ros.sensors.frame import Frame, View
from pats_ros.tracking.priors import MotionPrior


class Pipeline:
    """One thread matches. Any other may call `configure` and use `keyframes` and `masks` meanwhile.

    Bad input and lack of memory fail their pair, with the reason in its result. Without `settings`, the matcher keeps
    its preset. Without `masks`, it reads those that the settings name, and raises InputError if it cannot.
    """

    def __init__(self, matcher: ImageMatcher, settings: Settings | None = None, masks: Masks | None = None) -> None:
        self._matcher = matcher
        self._settings = settings or Settings(preset=matcher.preset)
        self._sequence: Sequence | None = None
        self._rig: tuple[Floats | None, Matches | None] = None, None  # The last pair's pose and matches.
        self._mirrors = MirrorSearch()
        self.masks = masks or Masks(self._settings)
        self.keyframes: KeyframeStore = _WatchedStore(self._settings.keyframe_store_mb << 20, self.masks)
        segments = itertools.count()
        self._stream, self._chain = TrackedStream(self._process, self.masks, segments), PairChain(segments)

    @property
    def motion_prior(self) -> MotionPrior | None:
        """An IMU or wheels, which help `track`. It may be set at any time."""
        return self._stream.tracker.prior

    @motion_prior.setter
    def motion_prior(self, prior: MotionPrior | None) -> None:
        self._stream.tracker.prior = prior

    @property
    def has_tracker(self) -> bool:
        """Whether calibrated frames go through the tracker. Otherwise each is matched with its keyframe."""
        return self._settings.tracking and hasattr(self._matcher, "prepare") and hasattr(self._matcher, "track")

    @property
    def settings(self) -> Settings:
        """Those that the next pair will use."""
        return self._settings

    def configure(self, settings: Settings) -> None:
        """Use these settings from the next pair on. One that is fixed at start-up must not have changed."""
        for name, parameter in PARAMETERS.items():
            if not parameter.live and getattr(settings, name) != getattr(self._settings, name):
                raise InputError(f"{name} cannot be changed while running")
        self._settings = settings
        self.masks.set_learning(settings.auto_mask)
        self.keyframes.resize(settings.keyframe_store_mb << 20)

    def match_pair(self, frame0: Frame, frame1: Frame, request_id: int = 0) -> Result:
        """Match a frame of camera 0 with one of camera 1. The next pair starts from their matches."""
        _learn(self.masks, frame0, 0)
        _learn(self.masks, frame1, 1)
        (guess, prior), settings = self._rig, self._settings
        result = self._process(Prepared(frame0), Prepared(frame1), settings, request_id, (0, 1), guess, prior)
        self._rig = (result.pose.pose_1_in_0, result.matches) if joined(result, settings) else (None, None)
        return result

    def match_keyframes(self, id0: int | Frame, id1: int | Frame, request_id: int = 0) -> Result:
        """Match two frames of `keyframes`. A frame in place of an id is used for this pair, and not stored."""
        (view0, first), (view1, second) = self._look_up(id0), self._look_up(id1)
        if not (isinstance(first, Prepared) and isinstance(second, Prepared)):
            missing = dict.fromkeys(each for each in (first, second) if not isinstance(each, Prepared))
            reason = "; ".join(reason for _, reason in missing)
            return Result.failure(next(iter(missing))[0], reason, view0, view1, request_id)
        try:
            return self._process(first, second, self._settings, request_id)
        finally:
            self.keyframes.account(first)
            self.keyframes.account(second)

    def track(self, frame: Frame) -> Result | None:
        """A stream's next frame against its keyframe. The first frame has no result: it is the first keyframe."""
        settings = self._settings
        if not self._stream.tracker.is_busy:
            _learn(self.masks, frame, 0)
        if frame.camera is not None and self.has_tracker:
            return self._by_tracker(frame, settings)
        return self._by_pairs(frame, settings)

    def _by_tracker(self, frame: Frame, settings: Settings) -> Result | None:
        before, self._sequence = self._sequence, None
        result = self._stream.track(frame, settings)
        if result is None and before is not None:  # As when CameraInfo arrives after the first image.
            return replace(self._process(before.keyframe, Prepared(frame), settings, 0, (0, 0)), new_keyframe=True)
        return result

    def _by_pairs(self, frame: Frame, settings: Settings) -> Result | None:
        current = Prepared(frame)
        if self._sequence is None and (keyframe := self._stream.hand_over()) is not None:
            self._sequence = Sequence(Prepared(keyframe))
        if (sequence := self._sequence) is None:
            self._sequence = Sequence(current)
            return None
        result = self._process(sequence.keyframe, current, settings, 0, (0, 0), sequence.guess, sequence.prior)
        result = replace(result, new_keyframe=sequence.advance(current, result, settings))
        return replace(result, estimates=self._chain.add(result))

    def reset(self) -> None:
        """Start the sequence afresh, as after a jump in time. Keyframes that were sent by id stay."""
        self._sequence = None
        self._stream.hand_over()

    def _look_up(self, key: int | Frame) -> tuple[View, Prepared | tuple[Status, str]]:
        if isinstance(key, Frame):
            _learn(self.masks, key, None)
            return key.view, Prepared(key)
        found = self.keyframes.get(key)
        return found.frame.view if isinstance(found, Prepared) else View(key), found

    def _process(
        self,
        first: Prepared,
        second: Prepared,
        settings: Settings,
        request_id: int,
        streams: tuple[int | None, int | None] = (None, None),
        guess: Floats | None = None,
        prior: Matches | None = None,
        expected: ViewPrior | None = None,
    ) -> Result:
        views, frames = (first.frame.view, second.frame.view), (first.frame, second.frame)
        if self._matcher.preset != settings.preset:
            self._matcher = self._matcher.with_preset(settings.preset)
            self.keyframes.release()
            prior = None
        matcher, start, pose_seconds = self._matcher, time.perf_counter(), 0.0

        def judged(matches: Matches, tracked: bool) -> Result:
            nonlocal pose_seconds
            matched = time.perf_counter()
            pose = _pose(matches, first, second, settings, guess)
            if settings.check_mirror and not tracked and (streams == (0, 1) or views[0].frame_id != views[1].frame_id):
                pose = self._mirrors.review(pose, matches, matcher, features[0], frames, masks[1], settings.gates)
            match_seconds = matched - start - pose_seconds
            pose_seconds += time.perf_counter() - matched
            return Result(*views, matches, pose, request_id, False, frames, match_seconds, pose_seconds, masks, tracked)

        try:
            masks = self.masks.of(first.frame, streams[0]), self.masks.of(second.frame, streams[1])
            features = first.features(matcher, masks[0]), second.features(matcher, masks[1])
            if prior is not None and settings.tracking and isinstance(matcher, Tracker):
                matches = matcher.track(*features, prior)
                if matches is not None and joined(result := judged(matches, True), settings):
                    return result
            if expected is not None and isinstance(matcher, Tracker):
                return judged(matcher.match(*features, prior=expected), False)
            return judged(matcher.match(*features), False)
        except InputError as error:
            return Result.failure(Status.BAD_INPUT, str(error), *views, request_id)
        except MemoryError as error:
            for holder in (self.keyframes, first, second):
                holder.release()
            reason = str(error) if "out of memory" in str(error) else f"out of memory: {error}".rstrip(": ")
            return Result.failure(Status.OUT_OF_MEMORY, reason, *views, request_id)


class _WatchedStore(KeyframeStore):
    """Every keyframe teaches its camera's mask, whether or not it is ever asked for."""

    def __init__(self, max_bytes: int, masks: Masks) -> None:
        super().__init__(max_bytes)
        self._masks = masks

    def add(self, frame: Frame, sent: int = 0) -> None:
        _learn(self._masks, frame, None)
        super().add(frame, sent)


def _learn(masks: Masks, frame: Frame, stream: int | None) -> None:
    with suppress(InputError, MemoryError):  # The frame's pairs will fail with the cause.
        masks.of(frame, stream, learn=True)


def _pose(
    matches: Matches, first: Prepared, second: Prepared, settings: Settings, guess: Floats | None
) -> RelativePose:
    camera0, camera1 = first.frame.camera, second.frame.camera
    if camera0 is None or camera1 is None:
        which = " and ".join(f"view {view}" for view, camera in enumerate((camera0, camera1)) if camera is None)
        return RelativePose.failure(Status.UNCALIBRATED, f"uncalibrated: no calibration for {which}", len(matches))
    depth0 = first.depth()
    # A depth image costs nothing more, but a second stereo pair would double the time for little gain.
    depth1 = second.depth() if depth0 is None else second.frame.depth
    pose = estimate_pose(matches, camera0, camera1, depth0=depth0, depth1=depth1, gates=settings.gates, guess=guess)
    if pose.accepted and pose.reason and depth1 is None and second.frame.right is not None:
        other = estimate_pose(matches, camera0, camera1, depth1=second.depth(), gates=settings.gates, guess=guess)
        return other if other.accepted and not other.reason else pose
    return pose
