"""The publishers of matches, poses, loops, pictures and diagnostics."""

from __future__ import annotations

import time
from copy import copy
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Header

from pats_ros.drawing import draw_matches
from pats_ros.frontend.loops.search import Closure
from pats_ros.frontend.outgoing import header_fields, matches_fields, pose_fields
from pats_ros.frontend.points import coloured_points
from pats_ros.frontend.result import Result
from pats_ros.msg import Matches, RelativePose
from pats_ros.ros.conversion import cloud_message, filled, image_message
from pats_ros.ros.health import Health
from pats_ros.ros.qos import LOSSLESS
from pats_ros.ros.worker import Job


class Outputs:
    """Publishes results, from any thread."""

    def __init__(self, node: Node, health: Health) -> None:
        self._node, self._health = node, health

        def publisher(kind: type, topic: str, qos: Any) -> Any:
            overrides = QoSOverridingOptions.with_default_policies()
            return node.create_publisher(kind, topic, copy(qos), qos_overriding_options=overrides)

        self._matches = publisher(Matches, "matches", LOSSLESS)
        self._pose = publisher(RelativePose, "relative_pose", LOSSLESS)
        self._loops = publisher(RelativePose, "loops", LOSSLESS)
        self._points = publisher(PointCloud2, "points", 2)
        self._picture = publisher(Image, "debug_image", 2)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)

    def answer(self, job: Job, result: Result) -> None:
        """Publish both results. Both are built first, so that neither goes out if one cannot be."""
        matches = filled(Matches(), matches_fields(result, job.source))
        pose = filled(RelativePose(), pose_fields(result, job.source, extras=job.extras))
        self._matches.publish(matches)
        pose.latency_seconds = time.monotonic() - job.arrived
        self._pose.publish(pose)
        if job.reply is not None:
            job.reply(matches, pose)
        self._health.answered(result, pose.latency_seconds)

    def close_loop(self, closure: Closure) -> None:
        """Publish a loop and its matches."""
        matches, pose = map(filled, (Matches(), RelativePose()), closure.fields())
        self._matches.publish(matches)
        self._loops.publish(pose)
        self.illustrate(closure.result)

    def illustrate(self, result: Result) -> None:
        """Publish the points and the picture, each only while someone listens."""
        if result.frames is None:
            return
        if self._points.get_subscription_count():
            self._points.publish(cloud_message(*coloured_points(result), filled(Header(), header_fields(result))))
        if self._picture.get_subscription_count():
            pose, (first, second) = result.pose, result.frames
            verdict = pose.kind.name if pose.accepted else pose.status.name
            caption = f"{verdict}: {pose.evidence.inliers} inliers of {len(result.matches)} matches"
            images = first.image, second.image
            picture = draw_matches(*images, result.matches, pose.inliers, caption=caption, masks=result.masks)
            self._picture.publish(image_message(picture, "rgb8", filled(Header(), header_fields(result))))

    def diagnose(self, level: int, message: str, figures: dict[str, object]) -> None:
        """Publish the node's state."""
        status = DiagnosticStatus(level=bytes([level]), message=message, hardware_id=str(figures["device"]))
        status.name = self._node.get_fully_qualified_name()
        status.values = [
            KeyValue(key=key, value=f"{value:.2f}" if isinstance(value, float) else str(value))
            for key, value in figures.items()
        ]
        header = Header(stamp=self._node.get_clock().now().to_msg())
        self._diagnostics.publish(DiagnosticArray(header=header, status=[status]))

    def flush(self, seconds: float) -> None:
        """Give the last answers this long to reach their subscribers."""
        for publisher in (self._pose, self._matches, self._loops):
            publisher.wait_for_all_acked(Duration(seconds=seconds / 3))
