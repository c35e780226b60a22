"""From the camera's poses to the robot's: its odometry, and its pose in the map."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from pats_ros.frontend.loops.client import MapClient, MapPose
from pats_ros.frontend.odometry.odometer import Odometer, OdometryReading
from pats_ros.frontend.result import Result
from pats_ros.frontend.settings import Settings
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.conventions import levelled
from pats_ros.sensors.extrinsics import CameraExtrinsics, parse_mount
from pats_ros.sensors.frame import Frame
from pats_ros.sensors.transform_buffer import TransformBuffer
from pats_ros.tracking.priors import MotionPrior


class StateEstimator:
    """The node, replay and `VisualOdometry` all run it. One thread calls `follow` and `localize`, and any the rest."""

    def __init__(self, settings: Settings, map: MapClient | None = None) -> None:
        given = parse_mount(settings.camera_mount)
        self.map = map
        self.prior: MotionPrior | None = None
        """If it knows the direction of gravity, the odometry frame and a new map's frame are level."""
        self.transforms = TransformBuffer()
        """All that was heard on /tf and /tf_static."""
        self.extrinsics = CameraExtrinsics(self.transforms, settings.base_frame, given, settings.camera_axes)
        self._odometer = Odometer(given)
        self._assumed = True
        self._lock = threading.Lock()

    @property
    def reason(self) -> str:
        """Why the last result gave no odometry, or empty."""
        return self._odometer.reason

    @property
    def mount(self) -> str:
        """Where the camera's extrinsics come from: `assumed`, `camera_mount`, `/tf_static` or `/tf`."""
        return self.extrinsics.source

    def warnings(self) -> list[str]:
        """What the user should be told, each once."""
        with self._lock:
            return list(self.extrinsics.warnings.values())

    def hear(self, transforms: Any, static: bool = True) -> None:
        """Take a TFMessage of /tf_static, or else of /tf."""
        self.transforms.add(transforms, static)

    def follow(self, result: Result) -> list[OdometryReading]:
        """The odometry for a sequence's next result."""
        with self._lock:
            mount = self.extrinsics.at(result.view1.frame_id, result.view1.stamp)
            if self._assumed and self.extrinsics.source != "assumed":
                self._odometer.mount(mount)
            self._assumed = self.extrinsics.source == "assumed"
            return self._odometer.add(result, self.extrinsics.at, self.up)

    def localize(self, result: Result) -> list[MapPose]:
        """Give that result's keyframes to the map, and return the poses in it. It raises what `Mapper.add` raises."""
        if (client := self.map) is None:
            return []
        poses = []
        for estimate in result.estimates:
            frame = estimate.frame
            with self._lock:
                mount = self.extrinsics.at(frame.frame_id, frame.stamp)
            up = self.up(frame.stamp) if estimate.is_keyframe else None
            if pose := client.follow(estimate, mount, up):
                poses.append(pose)
        return poses

    def up(self, stamp: int) -> Floats | None:
        """As `MotionPrior.up`."""
        return self.prior.up(stamp) if self.prior else None

    def origin(self, frame: Frame) -> Floats:
        """The base's pose in an odometry frame that starts with this frame: level if gravity is known."""
        up, mount = self.up(frame.stamp), self.extrinsics.at(frame.frame_id, frame.stamp)
        return np.eye(4) if up is None else levelled(np.eye(4), mount[:3, :3] @ up)

    def path(self) -> list[tuple[int, Floats]]:
        """The stamp and the base's pose of each keyframe, and of the latest frame."""
        with self._lock:
            return self._odometer.path()

    def reset_odometry(self) -> None:
        """Clear the path, and make the latest pose the origin. The map stays."""
        with self._lock:
            self._odometer.reset()
