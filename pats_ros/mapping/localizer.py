"""Where the running sequence is in the map, and how far that can be trusted."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pats_ros.geometry import inverse
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.exchange import Fix
from pats_ros.mapping.loops.evidence import Verdict, judge
from pats_ros.mapping.map import Edge, Keyframe, Map, Origin

_MISSES = 2  # Keyframes in a row that do not show what the map expects.
_DOUBT_LASTS = 20  # Keyframes.
_HINT_LASTS = 10
_HINT_METRES, _HINT_RADIANS = 1.0, 1.0  # Beyond three standard deviations: keyframes are not just where the robot is.


@dataclass(eq=False)
class Tracked:
    """One of the sequence's keyframes, as the tracker knows it."""

    keyframe: Keyframe
    segment: int
    pose: Floats
    """In the segment's frame."""
    blind: bool = False
    up: Floats | None = None
    heir: Edge | None = None
    """Once it has left the map: the edge to the keyframe that stands for it."""


class Localizer:
    """It is told of each keyframe in turn, once the map has placed it."""

    def __init__(self, map: Map) -> None:
        self._map = map
        self.latest: Tracked | None = None
        self._covariance = np.zeros((6, 6))  # Of its pose in the map.
        self._suspects: list[Keyframe] = []  # Since the pose was first in doubt.
        self._misses = 0
        self._hint: Motion | None = None
        self._hint_left = 0

    @property
    def lost(self) -> bool:
        """Whether a sequence with a scale is running, and has no pose in the map."""
        latest = self.latest
        return latest is not None and latest.keyframe.origin == Origin.METRIC and not latest.keyframe.part.anchored

    @property
    def doubted(self) -> bool:
        """Whether the robot may have been carried elsewhere without the tracker's noticing."""
        return self._hint is not None or (bool(self._suspects) and self._misses >= _MISSES)

    def fix(self) -> Fix | None:
        """None before the first keyframe."""
        if (latest := self.latest) is None:
            return None
        keyframe = latest.keyframe
        if not keyframe.part.anchored or keyframe.origin != Origin.METRIC:
            return Fix(latest.segment, None)
        return Fix(latest.segment, keyframe.pose @ inverse(latest.pose), Motion(keyframe.pose, self._covariance))

    def advance(self, tracked: Tracked) -> None:
        """Take the next keyframe."""
        last, self.latest = self.latest, tracked
        if last is None or last.segment != tracked.segment:
            self._covariance, self._suspects, self._misses = np.zeros((6, 6)), [], 0
        elif (step := self._map.motion(last.keyframe.key, tracked.keyframe.key)) is not None:
            self._covariance = Motion(last.keyframe.pose, self._covariance).then(step).covariance
        if tracked.blind:
            self._suspects, self._misses = [], _MISSES
        if self._suspects or tracked.blind:
            self._suspects.append(tracked.keyframe)
        if len(self._suspects) > _DOUBT_LASTS:
            self._suspects, self._misses = [], 0
        self._hint_left -= 1
        if self._hint_left < 0:
            self._hint = None

    def confirmed(self, old: Keyframe, new: Keyframe) -> None:
        """The images have shown where a keyframe is relative to an older one."""
        latest = self.latest
        if latest is None or old in self._suspects or new.part is not latest.keyframe.part:
            return
        if self._suspects and new.number >= self._suspects[0].number:
            self._suspects, self._misses = [], 0
        if old.part.anchored and (motion := self._map.motion(old.key, latest.keyframe.key)) is not None:
            self._covariance = Motion(old.pose).then(motion).covariance

    def missed(self, keyframe: Keyframe) -> None:
        """A keyframe does not show what the saved map has at its pose."""
        self._misses += 1
        self._suspects = self._suspects or [keyframe]

    def overrule(self, loop: Edge) -> bool:
        """Cut a loop's new keyframe off from the map, with all since the pose was first in doubt.

        Returns False if the loop agrees with the map, as it does once another loop has put the robot right.
        """
        keyframe, map = loop.end, self._map
        first = min(each.number for each in (keyframe, *self._suspects))
        expected = map.motion(loop.start.key, keyframe.key)
        if loop.start.number >= first or judge(loop.motion, expected, 0.0) != Verdict.CONTRADICTS:
            return False
        map.detach([each for key in keyframe.session.keys if (each := map[key]).number >= first])
        self._suspects, self._misses = [], 0
        return True

    def hint(self, camera: Motion | None) -> None:
        """Take the camera's rough pose in the map, or None once that has served."""
        self._hint, self._hint_left = camera, _HINT_LASTS

    def hinted(self) -> set[Hashable] | None:
        """The keyframes near the hint, if there is one. Height does not count, since RViz's tool gives none."""
        keyframes = [each for each in self._map.keyframes.values() if each.part.anchored]
        if self._hint is None or not keyframes:
            return None
        pose, sigmas = self._hint.pose, np.sqrt(np.diag(self._hint.covariance).clip(0))
        poses = np.array([each.pose for each in keyframes])
        near = np.linalg.norm(poses[:, :2, 3] - pose[:2, 3], axis=1) < _HINT_METRES + 3 * sigmas[:2].max()
        near &= np.arccos((poses[:, :3, 2] @ pose[:3, 2]).clip(-1, 1)) < _HINT_RADIANS + 3 * sigmas[3:].max()
        return {each.key for each, chosen in zip(keyframes, near, strict=True) if chosen}
