"""The node's odometry and map on a recording, with all the time that the mapper needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from pats_ros.errors import InputError
from pats_ros.frontend.loops.client import MapClient, open_mapper
from pats_ros.frontend.loops.search import Closure
from pats_ros.frontend.odometry.fields import map_pose_fields, odometry_fields, tracks_fields
from pats_ros.frontend.odometry.odometer import OdometryReading
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.frontend.result import Result
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import inverse
from pats_ros.mapping.optimization.recording import Recording
from pats_ros.masking.masks import Masks
from pats_ros.replay.pairs import Pair, SavedMap
from pats_ros.replay.placement import Placed
from pats_ros.sensors.keyframe_messages import frame_from_keyframe
from pats_ros.sensors.transform_buffer import RecordedTransforms
from pats_ros.sources.bags.bag import Bag
from pats_ros.sources.bags.message_types import (
    KEYFRAME,
    MATCHES,
    ODOMETRY,
    POSE_IN_MAP,
    RELATIVE_POSE,
    TF,
    TRACKS,
    build,
)
from pats_ros.sources.bags.topics import of_another_robot

MAP = "map.safetensors"

_DRAWN_POINTS = 150_000


class ReplayedEstimation:
    """`anchor` is a topic of the robot whose TF and keyframes count."""

    def __init__(self, bag: Bag, anchor: str, matcher: Any, settings: Settings, masks: Masks) -> None:
        self._bag, self._anchor, self._settings, self._masks = bag, anchor, settings, masks
        self._mapper = open_mapper(settings, matcher, store=False, offline=True) if settings.loop_detection else None
        self._recording = Recording()
        self.estimator = StateEstimator(settings, MapClient(self._mapper) if self._mapper else None)
        self.last_id = self._mapper.state().last_id if self._mapper else 0
        """The highest id in the map that was read."""
        static, moving = (
            [each for each in self._own(TF) if each.endswith("_static") == kind] for kind in (True, False)
        )
        recorded = ((each.time, each.content) for each in bag.messages([] if settings.camera_mount else moving))
        self.transforms = RecordedTransforms(
            self.estimator.transforms, (each.content for each in bag.messages(static)), recorded
        )

    def messages(self, result: Result, readings: Sequence[OdometryReading]) -> list[tuple[str, Any]]:
        """What the node would publish about a sequence's next result besides the pair, by topic."""
        settings = self._settings
        frames = settings.odom_frame, settings.base_frame
        messages = [("odometry", build(ODOMETRY, odometry_fields(each, *frames))) for each in readings]
        messages += [("tracks", build(TRACKS, tracks_fields(each))) for each in result.estimates]
        try:
            poses = self.estimator.localize(result)
            messages += [("pose", build(POSE_IN_MAP, map_pose_fields(each, settings.map_frame))) for each in poses]
        except (InputError, MemoryError) as error:
            self._bag.warn(f"a keyframe was left out of the map: {error or 'out of memory'}")
        for each in result.estimates if self._mapper else ():
            self._recording.add(each)
        return messages

    def loops(self, time: int) -> Iterator[Pair]:
        """Let the mapper finish what it has been given."""
        while self._mapper and self._mapper.pending:
            try:
                found = self._mapper.step()
            except (InputError, MemoryError) as error:
                self._bag.warn(f"a search for loops failed: {error or 'out of memory'}")
                continue
            for each in found:
                matches, pose = Closure.of(each).fields()
                yield Pair(time, build(RELATIVE_POSE, pose), build(MATCHES, matches))

    def loops_of_sent_keyframes(self) -> Iterator[Pair]:
        """Those among the bag's Keyframe messages."""
        if not (mapper := self._mapper):
            return
        for message in self._bag.messages(self._own(KEYFRAME)):
            try:
                frame = frame_from_keyframe(message.content, self._settings.rectified)
                mapper.send(frame, self._masks.of(frame, learn=True))
            except InputError as error:
                self._bag.warn(f"keyframes on {message.topic} were refused: {error}")
            yield from self.loops(message.time)

    def save_map(self, folder: Path) -> SavedMap | None:
        """Optimize the map and write it. None without loop detection."""
        if not (mapper := self._mapper):
            return None
        with closing(self._recording) as recording:
            placed = [Placed(view.frame_id, view.stamp, pose, 0, True) for view, pose in mapper.final_poses(recording)]
        mapper.builder.thin(final=True)
        mapper.save(folder / MAP)
        state, view = mapper.state(), mapper.view(_DRAWN_POINTS)
        for warning in state.warnings:
            self._bag.warn(warning)
        mapper.close()
        back = inverse(view.poses[0]) if len(view.poses) else None
        points = view.points if back is None else view.points @ back[:3, :3].T + back[:3, 3]
        facts = {"file": MAP, "keyframes": state.keyframes, "search": dict(state.counts)}
        return SavedMap(facts, placed, points, view.colours)

    def _own(self, kind: str) -> list[str]:
        return [topic for topic in self._bag.of_type(kind) if not of_another_robot(topic, self._anchor)]
