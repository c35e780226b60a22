"""A bag's TF tree. Only the transforms on the paths that are asked for are kept in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pats_ros.frontend.messages import stamp_ns
from pats_ros.geometry import inverse
from pats_ros.geometry.arrays import Floats
from pats_ros.replay.bag import Bag
from pats_ros.replay.message_types import TF
from pats_ros.replay.trajectory import Trajectory, is_pose, message_values, pose_matrix


def frame_name(text: str) -> str:
    """ROS 1 wrote frames with a leading slash, and TF ignores it."""
    return text.lstrip("/")


class TransformTree:
    """The frames of some TF topics. A link that never changes holds at all times, on whichever topic it came."""

    def __init__(self, bag: Bag, topics: list[str] | None = None) -> None:
        self._bag, self._topics = bag, bag.of_type(TF) if topics is None else topics
        self._parents: dict[str, str] = {}
        self._fixed: dict[str, list[float]] = {}
        self._moving: dict[str, Trajectory] = {}
        for topic, child, transform, values in self._transforms():
            if self._parents.setdefault(child, self._parent(transform)) != self._parent(transform):
                bag.warn(f"TF frame {child} has several parents; only {self._parents[child]} was used")
            elif topic.endswith("tf_static"):
                self._fixed[child] = values
            elif self._fixed.setdefault(child, values) != values:
                self._moving.setdefault(child, Trajectory())

    def ancestors(self, frame: str) -> list[str]:
        """The frame, its parent, and so on up to the root."""
        chain = [frame]
        while (parent := self._parents.get(chain[-1])) is not None and parent not in chain:
            chain.append(parent)
        return chain

    def connected(self, frame: str, other: str) -> bool:
        return self.ancestors(frame)[-1] == self.ancestors(other)[-1]

    def moves(self, frame: str, other: str) -> bool:
        """Whether a link between two connected frames changes."""
        return any(link in self._moving for link in self._links(frame, other))

    def load(self, frame: str, other: str) -> None:
        """Read the history of the links between two frames, which `pose` needs."""
        wanted = {link for link in self._links(frame, other) if link in self._moving and not self._moving[link]}
        for _, child, transform, values in self._transforms() if wanted else ():
            if child in wanted and self._parents[child] == self._parent(transform):
                self._moving[child].add(stamp_ns(transform.header), values)

    def pose(self, frame: str, other: str, stamp: int, max_gap: float) -> Floats | None:
        """The pose of `frame` in `other`, or None where TF does not give it."""
        if not self.connected(frame, other):
            return None
        links, poses = self._links(frame, other), []
        for start in (frame, other):
            pose = np.eye(4)
            for link in (link for link in self.ancestors(start) if link in links):
                step = self._moving[link].at(stamp, max_gap) if link in self._moving else pose_matrix(self._fixed[link])
                if step is None:
                    return None
                pose = step @ pose
            poses.append(pose)
        return inverse(poses[1]) @ poses[0]

    def _links(self, frame: str, other: str) -> set[str]:
        """The links between two connected frames, each named by its child."""
        return set(self.ancestors(frame)) ^ set(self.ancestors(other))

    @staticmethod
    def _parent(transform: Any) -> str:
        return frame_name(transform.header.frame_id)

    def _transforms(self) -> Iterator[tuple[str, str, Any, list[float]]]:
        for message in self._bag.messages(self._topics):
            for transform in message.content.transforms:
                if is_pose(values := message_values(transform.transform)):
                    yield message.topic, frame_name(transform.child_frame_id), transform, values
