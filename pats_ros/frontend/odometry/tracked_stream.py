"""A calibrated stream through the tracker, with the matcher behind it and a `Result` for each frame."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from pats_ros.errors import InputError
from pats_ros.frontend.pairs.prepared import Prepared
from pats_ros.frontend.pairs.sequence import joined
from pats_ros.frontend.result import Result
from pats_ros.frontend.settings import Settings
from pats_ros.geometry.arrays import Floats
from pats_ros.masking.masks import Masks
from pats_ros.matching.matches import Matches
from pats_ros.matching.prior import ViewPrior
from pats_ros.sensors.frame import Frame, View
from pats_ros.status import Status
from pats_ros.tracking.estimate import Estimate, TrackingState
from pats_ros.tracking.options import TwoViews
from pats_ros.tracking.tracker import FrameTracker

Process = Callable[
    [Prepared, Prepared, Settings, int, tuple[int, int], Floats | None, Matches | None, ViewPrior | None], Result
]

_PREPARED = 3  # Frames whose features are kept.


class TrackedStream:
    """The tracker needs ids that differ. A frame whose id does not rise gets another in the estimates alone."""

    def __init__(self, process: Process, masks: Masks, segments: Iterator[int]) -> None:
        self.tracker = FrameTracker(self._relate, segments)
        self._process, self._masks, self._settings = process, masks, Settings()
        self._last_id, self._segment = -1, 0
        self._renumbered: dict[int, int] = {}
        self._prepared: list[Prepared] = []
        self._asked: list[Result] = []  # Of the matcher, for this frame.
        self._answered: Result | None = None  # The last pair that the matcher joined.

    def track(self, given: Frame, settings: Settings) -> Result | None:
        """None for the first frame."""
        start, self._settings, self._asked = time.perf_counter(), settings, []
        frame = self._numbered(given)
        try:
            mask = self._masks.of(frame, 0)
            tracked = self.tracker.track(frame, mask, settings)
            if tracked is None:
                return None
            keyframe, matches, pose, _ = tracked.views
            masks = self._masks.of(keyframe, 0), mask
        except InputError as error:
            return self._failure(Status.BAD_INPUT, str(error), frame)
        except MemoryError as error:
            self._prepared = []
            return self._failure(Status.OUT_OF_MEMORY, f"out of memory: {error}".rstrip(": "), frame)
        if not self._asked:
            self._prepared, self._answered = [], None
        self._segment = tracked.estimates[-1].segment
        matching = sum(each.match_seconds for each in self._asked)
        seconds = matching, time.perf_counter() - start - matching
        views, searched = (self._view(keyframe), given.view), any(not each.tracked for each in self._asked)
        frames, new = (keyframe, given), tracked.new_keyframe
        return Result(*views, matches, pose, 0, new, frames, *seconds, masks, not searched, tracked.estimates)

    def hand_over(self) -> Frame | None:
        """End the segment, and return its keyframe."""
        keyframe, self._prepared, self._answered = self.tracker.keyframe, [], None
        self.tracker.reset()
        return keyframe and replace(keyframe, id=self._view(keyframe).id)

    def _relate(self, keyframe: Frame, frame: Frame, expected: ViewPrior | None) -> TwoViews:
        last = self._answered
        prior = last.matches if last and last.frames and last.frames[0] is keyframe else None
        settings = self._settings.updated(check_depth=False) if self.tracker.trusts_depth else self._settings
        result = self._process(
            self._prepare(keyframe), self._prepare(frame), settings, 0, (0, 0), None, prior, expected
        )
        self._asked.append(result)
        self._answered = result if joined(result, self._settings) else None
        return TwoViews(keyframe, result.matches, result.pose)

    def _prepare(self, frame: Frame) -> Prepared:
        found = next((each for each in self._prepared if each.frame is frame), None) or Prepared(frame)
        self._prepared = [*(each for each in self._prepared if each is not found), found][-_PREPARED:]
        return found

    def _numbered(self, frame: Frame) -> Frame:
        self._last_id = max(self._last_id + 1, frame.id)
        if self._last_id == frame.id:
            return frame
        if len(self._renumbered) > 10_000:
            kept = self.tracker.keyframe
            self._renumbered = {kept.id: self._view(kept).id} if kept else {}
        self._renumbered[self._last_id] = frame.id
        return replace(frame, id=self._last_id)

    def _view(self, frame: Frame) -> View:
        return replace(frame.view, id=self._renumbered.get(frame.id, frame.id))

    def _failure(self, status: Status, reason: str, frame: Frame) -> Result:
        keyframe = self.tracker.keyframe
        result = Result.failure(status, reason, self._view(keyframe) if keyframe else None, self._view(frame))
        return replace(result, estimates=(Estimate(frame, TrackingState.LOST, reason, self._segment),))
