"""The node's `imu` and `wheel_odometry` inputs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import InvalidHandle
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu

from pats_ros.errors import InputError
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.ros.parameters import Parameters
from pats_ros.sensors.motion.messages import MotionMessages

# Best effort hears publishers of either reliability. The queue holds two seconds at 1 kHz.
_QOS = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)


class _Unattended(ReentrantCallbackGroup):
    """The executor leaves these subscriptions alone: to wake it costs several times as much as to read a message."""

    def can_execute(self, entity: Any) -> bool:
        return False


class MotionInputs:
    """Messages wait in the middleware's queue, and are read in batches. Any thread may call."""

    def __init__(self, node: Node, parameters: Parameters, estimator: StateEstimator) -> None:
        if node.resolve_topic_name("wheel_odometry") == node.resolve_topic_name("odometry"):
            raise InputError(f"wheel_odometry is the node's own output {node.resolve_topic_name('odometry')}")
        self.prior = MotionMessages(estimator.transforms, estimator.extrinsics, parameters["base_frame"])
        inputs: list[tuple[type, str, Callable[[Any], None]]] = [
            (Imu, "imu", self.prior.add_imu_message),
            (Odometry, "wheel_odometry", self.prior.add_odometry_message),
        ]
        self._group, self._lock = _Unattended(), threading.Lock()
        self._subscriptions = [
            node.create_subscription(kind, parameters.topics(name)[0], take, _QOS, callback_group=self._group)
            for kind, name, take in inputs
        ]

    def expect(self, image: Any) -> None:
        """Call it just before an image is tracked."""
        self.prior.camera_frame = image.header.frame_id
        self.poll()

    def poll(self) -> None:
        """Read what has come. Call it several times a second."""
        with self._lock:
            for each in self._subscriptions:
                try:
                    with each.handle:
                        for _ in range(_QOS.depth):
                            if (taken := each.handle.take_message(each.msg_type, False)) is None:
                                break
                            each.callback(taken[0])
                except InvalidHandle:  # The node is being destroyed.
                    return

    def problems(self) -> list[str]:
        """What is amiss with either sensor."""
        return self.prior.problems()

    def figures(self) -> dict[str, object]:
        """For diagnostics."""
        return self.prior.figures()
