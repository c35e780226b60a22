"""The map's topics: `pose`, `initialpose`, the transform from the map to the odometry frame, and the views for RViz."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Future
from copy import copy
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Path
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from pats_ros.errors import InputError
from pats_ros.frontend.odometry.fields import link_fields, map_pose_fields
from pats_ros.frontend.odometry.odometer import OdometryReading
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.frontend.result import Result
from pats_ros.geometry import inverse
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.exchange import MapView
from pats_ros.mapping.process import MapProcess
from pats_ros.ros.conversion import cloud_message, filled, pose_matrix
from pats_ros.ros.inputs.transforms import TFMessage
from pats_ros.ros.parameters import Parameters
from pats_ros.ros.publishing.paths import serialized_path
from pats_ros.ros.qos import LOSSLESS
from pats_ros.sensors.extrinsics import frame_name

_TF_PERIOD, _TF_AHEAD = (
    0.05,
    150_000_000,
)  # Seconds and nanoseconds. Consumers look the transform up at their own stamps.
_POINTS = 200_000
_VIEW_PERIOD, _VIEW_SHARE = 1.0, 0.1  # The least seconds between two views, and their most share of the time.


class MapOutputs:
    """The worker calls `publish`, and the executor the rest."""

    def __init__(self, node: Node, parameters: Parameters, estimator: StateEstimator, mapper: MapProcess) -> None:
        self._node, self._settings, self._estimator, self._mapper = node, parameters.settings, estimator, mapper
        self._own_odometry = bool(parameters["publish_tf"])
        overrides = QoSOverridingOptions.with_default_policies()
        kind = PoseWithCovarianceStamped
        self._pose = node.create_publisher(kind, "pose", copy(LOSSLESS), qos_overriding_options=overrides)
        self._points, self._path = (
            node.create_publisher(*each, 1) for each in ((PointCloud2, "map_points"), (Path, "map_path"))
        )
        node.create_subscription(kind, "initialpose", self._hint, 1)
        self._correction: Floats | None = None  # The odometry frame in the map's.
        self._camera = "", 0  # The frame and the stamp of the latest image.
        self._localized: bool | None = None
        self._shown: object = None
        self._view_due = 0.0
        if parameters["publish_map_tf"]:
            self._tf = node.create_publisher(TFMessage, "/tf", 100)
            node.create_timer(_TF_PERIOD, self._send_correction, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def publish(self, result: Result, readings: Sequence[OdometryReading]) -> None:
        """Take the sequence's next result, and the odometry that it gave."""
        self._camera, poses = (result.view1.frame_id, result.view1.stamp), self._estimator.localize(result)
        for placed in poses:
            self._pose.publish(filled(PoseWithCovarianceStamped(), map_pose_fields(placed, self._settings.map_frame)))
            if (base := self._in_odometry_frame(placed.stamp, readings)) is not None:
                self._correction = placed.pose @ inverse(base)
        if readings:
            if poses and self._localized is False:
                self._node.get_logger().info("localized in the map")
            self._localized = bool(poses)

    def poll(self) -> None:
        """Ask for a view of the map, if someone listens who has not had this one. Call it several times a second."""
        listeners = self._points.get_subscription_count(), self._path.get_subscription_count()
        if not any(listeners):
            self._shown = None
        elif (start := time.monotonic()) >= self._view_due:
            state = self._mapper.state()
            version = listeners, state.keyframes, state.last_id, state.counts
            if version != self._shown:
                self._shown, self._view_due = version, np.inf
                self._mapper.ask("view", _POINTS if listeners[0] else 0).add_done_callback(
                    lambda v: self._show(v, start)
                )

    def problems(self) -> list[str]:
        """What is amiss for as long as it lasts."""
        return ["not localized: the camera has not recognized a place of the map"] if self._localized is False else []

    def figures(self) -> dict[str, object]:
        """For diagnostics."""
        return {"localized": bool(self._localized)}

    def _in_odometry_frame(self, stamp: int, readings: Sequence[OdometryReading]) -> Floats | None:
        """The base's pose. Where another node publishes it on TF, the correction is to that one."""
        frames, transforms = (self._settings.base_frame, self._settings.odom_frame), self._estimator.transforms
        if not self._own_odometry and transforms.topic(*frames):
            return transforms.pose(*frames, stamp)
        return next((each.pose for each in readings if each.stamp == stamp), None)

    def _send_correction(self) -> None:
        if (correction := self._correction) is not None:
            stamp = self._node.get_clock().now().nanoseconds + _TF_AHEAD
            fields = link_fields(correction, stamp, self._settings.map_frame, self._settings.odom_frame)
            self._tf.publish(TFMessage(transforms=[filled(TransformStamped(), fields)]))

    def _hint(self, message: Any) -> None:
        try:
            if frame_name(message.header.frame_id) not in ("", self._settings.map_frame):
                raise InputError(f"it is in frame {message.header.frame_id}, and not in {self._settings.map_frame}")
            base = Motion(pose_matrix(message.pose.pose), np.reshape(message.pose.covariance, (6, 6)))
            if not np.isfinite(base.covariance).all():
                raise InputError("its covariance is not finite")
        except InputError as error:
            self._node.get_logger().warning(f"ignoring initialpose: {error}")
            return
        self._mapper.hint(base.then(Motion(self._estimator.extrinsics.at(*self._camera))))

    def _show(self, answer: Future[MapView], asked: float) -> None:
        self._view_due = asked + max(_VIEW_PERIOD, (time.monotonic() - asked) / _VIEW_SHARE)
        if answer.exception():  # Diagnostics tell why.
            self._shown = None
            return
        view, frame = answer.result(), self._settings.map_frame
        header = Header(stamp=self._node.get_clock().now().to_msg(), frame_id=frame)
        self._points.publish(cloud_message(view.points, view.colours, header))
        bases = view.poses @ inverse(self._estimator.extrinsics.at(*self._camera))
        self._path.publish(serialized_path(view.stamps.tolist(), bases, frame))
