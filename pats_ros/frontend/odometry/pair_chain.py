"""Estimates for a sequence that was matched pair by pair, without the tracker."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from pats_ros.frontend.result import Result
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.frame import Frame, View
from pats_ros.tracking.estimate import Estimate, Link, TrackingState

_NO_IMAGE = np.zeros((1, 1), np.uint8)


class PairChain:
    """Metric poses are put end to end, and for one camera the rotations. An unknown keyframe starts a segment."""

    def __init__(self, segments: Iterator[int] | None = None) -> None:
        self._numbers, self._segment = segments or itertools.count(), 0
        self._keyframe: View | None = None
        self._metric = True
        self._pose = np.eye(4)  # The keyframe's.
        self._last = Motion()  # The last frame in the keyframe.

    def add(self, result: Result) -> tuple[Estimate, ...]:
        """That of view 1, after that of view 0 if it starts a segment."""
        first, second = result.frames or (_stand_in(result.view0), _stand_in(result.view1))
        motion, estimates = Motion.of(result.pose), []
        alone = result.frames is not None and all(each.depth is None and each.right is None for each in result.frames)
        if motion is None or not (motion.metric or alone):
            return (Estimate(second, TrackingState.LOST, result.pose.reason, self._segment),)
        if result.view0 != self._keyframe or motion.metric != self._metric:
            self._metric = motion.metric
            self._segment, self._keyframe, self._pose, self._last = (
                next(self._numbers),
                result.view0,
                np.eye(4),
                Motion(),
            )
            estimates.append(self._estimate(first, None, first.id, Motion(), result, ()))
        step, self._last = self._last.reversed().then(motion), motion
        if not result.new_keyframe:
            return (*estimates, self._estimate(second, step, first.id, motion, result, ()))
        self._keyframe, self._pose, self._last = result.view1, self._pose @ motion.pose, Motion()
        links = (Link(first.id, second.id, motion),)
        return (*estimates, self._estimate(second, step, second.id, Motion(), result, links))

    def _estimate(
        self, frame: Frame, step: Motion | None, keyframe: int, motion: Motion, result: Result, links: tuple[Link, ...]
    ) -> Estimate:
        pose = self._pose @ motion.pose
        adjusted = {frame.id: pose} if step is None or links else {}
        placed = pose, step, keyframe, motion
        mask = result.masks[step is not None]
        return Estimate(
            frame,
            TrackingState.TRACKING,
            "",
            self._segment,
            self._metric,
            *placed,
            mask=mask,
            adjusted=adjusted,
            links=links,
        )


def _stand_in(view: View) -> Frame:
    return Frame(_NO_IMAGE, id=view.id, stamp=view.stamp, frame_id=view.frame_id)
