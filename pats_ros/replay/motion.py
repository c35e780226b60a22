"""A source's IMU and wheel odometry, read in step with its images."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pats_ros.errors import InputError
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.geometry import inverse
from pats_ros.replay.feeds import MotionTopics, Step
from pats_ros.sensors.motion.alignment import MOST_OFFSET
from pats_ros.sensors.motion.messages import MotionMessages
from pats_ros.sources.bags.bag import Bag, absolute
from pats_ros.sources.bags.message_types import ODOMETRY, POSES
from pats_ros.sources.bags.topics import of_another_robot
from pats_ros.sources.calibration_files.yaml_formats import read_mount
from pats_ros.sources.datasets import Dataset
from pats_ros.sources.ground_truth.truth import SAYS_TRUTH, Rig
from pats_ros.sources.imu_files import ImuSample, read_imu

IMU = "sensor_msgs/msg/Imu"

_AHEAD = round((MOST_OFFSET + 0.05) * 1e9)  # Samples are read this far ahead, so that late stamps are covered.
_SAYS_WHEELS = re.compile(r"wheel|encoder|(drive|velocity|steering|base)_controller|diff_?drive|diff_cont", re.I)


class ReplayedMotion:
    """Chooses the inputs, and raises InputError at once if one that the user named cannot be used."""

    def __init__(self, bag: Bag, dataset: Dataset | None, rig: Rig, wanted: MotionTopics, is_sequence: bool) -> None:
        self._bag, self._anchor, self._camera_in_imu = bag, rig.image0 or "", rig.camera_in_imu
        self._samples: list[ImuSample] = []
        self._prior: MotionMessages | None = None
        self.topics: dict[str, str] = {}
        """The topic or folder of `imu` and `wheel_odometry`, where they are used."""
        named = {"imu": wanted.imu, "wheel_odometry": wanted.wheel_odometry}
        for role, name in named.items():
            flag = "--" + role.replace("_", "-")
            if (name or "").lower() == "none" or (name is None and not is_sequence):
                continue
            if not is_sequence:
                raise InputError(f"{flag} needs --mode sequence")
            if dataset is None:
                kind = IMU if role == "imu" else ODOMETRY
                found = bag.topic(name, [kind], flag) if name else self._find(kind, flag, wanted.truth)
            elif role == "imu" and dataset.kind == "EuRoC":
                found = self._read(dataset.folder, name)
            elif name is not None:
                raise InputError(f"{flag} {name} names a bag's topic, and {dataset.name} is no bag")
            else:
                found = None
            if found:
                self.topics[role] = found

    def start(self, estimator: StateEstimator, base_frame: str) -> MotionMessages | None:
        """The prior that `advance` feeds, or None if there is no input."""
        if self.topics:
            self._prior = MotionMessages(estimator.transforms, estimator.extrinsics, base_frame, self._camera_in_imu)
            self._events = self._all_events(self._prior)
            self._next = next(self._events, None)
        return self._prior

    def advance(self, step: Step) -> None:
        """Call it before each frame."""
        if self._prior is not None:
            self._prior.camera_frame = step.view.frame_id
            while self._next is not None and self._next[0] <= step.time + _AHEAD:
                self._next[1]()
                self._next = next(self._events, None)

    def finish(self) -> None:
        """Put the sensors' problems among the warnings."""
        for problem in self._prior.problems(ever=True) if self._prior else ():
            self._bag.warn(problem)

    def figures(self) -> dict[str, object] | None:
        """What was learned about the sensors, as in the node's diagnostics."""
        return self._prior.figures() if self._prior else None

    def _all_events(self, prior: MotionMessages) -> Iterator[tuple[int, Callable[[], None]]]:
        for sample in self._samples:
            yield sample.stamp, partial(prior.add_imu, *sample)
        for topic, time, content in self._bag.messages(set(self.topics.values())):
            take = prior.add_imu_message if topic == self.topics.get("imu") else prior.add_odometry_message
            yield time, partial(take, content)

    def _find(self, kind: str, flag: str, truth: str | None) -> str | None:
        topics = [topic for topic in self._bag.of_type(kind) if not of_another_robot(topic, self._anchor)]
        if kind == IMU:  # The camera's own is on the camera's clock. Of `data` and `data_raw`, either will do.
            firsts = {topic: self._bag.first(topic) for topic in topics}
            topics = [topic for topic, first in firsts.items() if first and first.angular_velocity_covariance[0] != -1]
            return max(topics, key=lambda topic: self._rank(topic, firsts[topic]), default=None)
        topics = [topic for topic in topics if not SAYS_TRUTH.search(topic) and topic != absolute(truth or "")]
        wheels = [topic for topic in topics if _SAYS_WHEELS.search(topic)]
        # A bag's only pose topic is its ground truth, unless the user says otherwise.
        if not wheels and (truth or any(map(SAYS_TRUTH.search, self._bag.of_type(*POSES)))):
            wheels = [topic for topic in topics if topic.endswith("/odom") and topic.count("/") <= 2]
        if len(wheels) > 1:
            self._bag.warn(f"no wheel odometry was used, since it could be {' or '.join(wheels)}; give {flag}")
        return wheels[0] if len(wheels) == 1 else None

    def _rank(self, topic: str, first: Any) -> tuple[bool, int, int]:
        shared = set(topic.split("/")) & set(self._anchor.split("/"))
        return first.linear_acceleration_covariance[0] != -1, len(shared), self._bag.topics[topic].count

    def _read(self, root: Path, name: str | None) -> str | None:
        """The data set's own IMU gives a warning and not an error, unless the user asked for it."""
        folder = root / (name or "imu0").strip("/")
        if name is None and not folder.is_dir():
            return None
        try:
            if self._camera_in_imu is not None and (folder / "sensor.yaml").is_file():
                self._camera_in_imu = inverse(read_mount(folder / "sensor.yaml")) @ self._camera_in_imu
            self._samples = read_imu(folder / "data.csv", self._bag.warn)
        except InputError as error:
            if name is not None:
                raise
            self._bag.warn(f"the IMU was not used: {error}")
            return None
        return folder.name
