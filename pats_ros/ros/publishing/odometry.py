"""A sequence's outputs: `tracks`, `odometry`, `path` with its loops, TF, and the service that resets them."""

from __future__ import annotations

import time
from collections import deque
from copy import copy
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, TransformStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from rclpy.qos_overriding_options import QoSOverridingOptions
from std_msgs.msg import ColorRGBA
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker

from pats_ros.errors import InputError
from pats_ros.frontend.loops.search import Closure
from pats_ros.frontend.odometry.fields import odometry_fields, tracks_fields, transform_fields
from pats_ros.frontend.odometry.odometer import KEPT, NO_SCALE, OdometryReading
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.frontend.result import Result
from pats_ros.geometry.arrays import Floats
from pats_ros.msg import Tracks
from pats_ros.ros.conversion import filled
from pats_ros.ros.health import Health
from pats_ros.ros.inputs.transforms import TFMessage, listen_to_tf
from pats_ros.ros.parameters import Parameters
from pats_ros.ros.publishing.paths import serialized_path
from pats_ros.ros.qos import LOSSLESS
from pats_ros.tracking.estimate import Estimate, TrackingState

_PATH_SHARE = 0.03  # Of the time. A long path is slow to build, and so comes less often.
_DRAWN = 2000  # Ends of the latest loops.


def check_tf(parameters: Parameters) -> None:
    """Raise InputError if TF is asked for and cannot be published."""
    for name in filter(parameters.__getitem__, ("publish_tf", "publish_map_tf")):
        if parameters["mode"] != "sequence":
            raise InputError(f"{name} needs mode sequence")
        if name == "publish_map_tf" and not parameters["loop_detection"]:
            raise InputError("publish_map_tf needs loop_detection")
        if name == "publish_map_tf" and parameters["map_frame"] in (parameters["odom_frame"], parameters["base_frame"]):
            raise InputError("publish_map_tf needs a map_frame that differs from odom_frame and base_frame")
        if TFMessage is None:
            raise InputError(f"{name} needs the package tf2_msgs, which this ROS 2 lacks")


class OdometryOutputs:
    """The worker calls `publish`, the map's thread `draw`, and the executor the rest."""

    def __init__(self, node: Node, parameters: Parameters, estimator: StateEstimator, health: Health) -> None:
        self._log, self._estimator, self._health = node.get_logger(), estimator, health
        self._frames = parameters.settings.odom_frame, parameters.settings.base_frame
        overrides = QoSOverridingOptions.with_default_policies()
        self._odometry = node.create_publisher(Odometry, "odometry", copy(LOSSLESS), qos_overriding_options=overrides)
        self._tracks = node.create_publisher(Tracks, "tracks", copy(LOSSLESS), qos_overriding_options=overrides)
        self._path = node.create_publisher(Path, "path", 1)
        self._markers = node.create_publisher(Marker, "loop_markers", 1)
        self._loops: deque[tuple[int, int]] = deque(maxlen=KEPT)  # The stamps at their ends.
        self._tf = node.create_publisher(TFMessage, "/tf", 100) if parameters["publish_tf"] else None
        listen_to_tf(node, estimator.transforms)
        node.create_service(Trigger, "reset_odometry", self._reset)
        self._told: set[str] = set()
        self._changed, self._listeners, self._path_due = False, 0, 0.0
        self._state: TrackingState | None = None
        self._losses, self._lost_since, self._why_lost = 0, 0, ""

    def publish(self, result: Result) -> list[OdometryReading]:
        """Take the sequence's next result. Without a metric pose no odometry goes out."""
        readings = self._estimator.follow(result)
        for reading in readings:
            self._odometry.publish(filled(Odometry(), odometry_fields(reading, *self._frames)))
            if self._tf is not None:
                transform = filled(TransformStamped(), transform_fields(reading, *self._frames))
                self._tf.publish(TFMessage(transforms=[transform]))
            self._changed = True
        for estimate in result.estimates:
            if self._tracks.get_subscription_count():
                self._tracks.publish(filled(Tracks(), tracks_fields(estimate)))
            self._watch(estimate)
        if readings and self._estimator.mount == "assumed":
            self._tell(
                f"assuming that the camera looks ahead from the origin of {self._frames[1]}, since neither "
                "camera_mount nor TF gives its extrinsics"
            )
        if self._estimator.reason == NO_SCALE:
            self._tell(f"no odometry, since the poses have {NO_SCALE}")
        for warning in set(self._estimator.warnings()) - self._told:
            self._told.add(warning)
            self._log.warning(warning)
        return readings

    def draw(self, closure: Closure) -> None:
        """Show a loop on the path."""
        if not closure.sent and not closure.earlier:
            self._loops.append((closure.result.view0.stamp, closure.result.view1.stamp))
            self._changed = True

    def poll(self) -> None:
        """Publish the path and its loops, if someone listens who has not had them. Call it several times a second."""
        listeners = self._path.get_subscription_count() + self._markers.get_subscription_count()
        start = time.monotonic()
        self._changed, self._listeners = self._changed or listeners > self._listeners, listeners
        if self._changed and listeners and start >= self._path_due:
            self._changed = False
            path = dict(self._estimator.path())
            self._path.publish(serialized_path(list(path), np.array(list(path.values())), self._frames[0]))
            self._markers.publish(self._lines(path))
            self._path_due = start + (time.monotonic() - start) / _PATH_SHARE

    def problems(self) -> list[str]:
        """A camera with no scale is a fault only to those who wait for odometry."""
        wanted = self._tf is not None or self._odometry.get_subscription_count() or self._listeners
        found = [f"no odometry: {NO_SCALE}"] if wanted and self._estimator.reason == NO_SCALE else []
        return found + ([self._why_lost] if self._why_lost else [])

    def figures(self) -> dict[str, object]:
        """For diagnostics."""
        return {
            "odometry": self._estimator.reason or "running",
            "tracking": "starting" if self._state is None else self._state.name.lower(),
            "tracking losses": self._losses,
            "camera mount": self._estimator.mount,
        }

    def _watch(self, estimate: Estimate) -> None:
        """Tell when the images stop giving a pose, and when they give one again."""
        before, self._state = self._state, estimate.state
        if estimate.state == TrackingState.TRACKING:
            if self._why_lost:
                seconds = (estimate.frame.stamp - self._lost_since) / 1e9
                how = "in a new segment" if estimate.step is None or not estimate.step.metric else "with no break"
                self._log.info(f"tracking has recovered after {seconds:.1f} s, {how}")
            self._why_lost = ""
        elif before in (TrackingState.TRACKING, TrackingState.PREDICTED) and before != estimate.state:
            carried = ", and the motion sensors carry the pose" * (estimate.state == TrackingState.PREDICTED)
            if not self._why_lost:
                self._losses, self._lost_since = self._losses + 1, estimate.frame.stamp
            self._why_lost = f"tracking is lost{carried}: {estimate.reason}"
            self._health.fail("tracking", self._why_lost)

    def _lines(self, path: dict[int, Floats]) -> Any:
        stamps = [stamp for loop in list(self._loops) if all(each in path for each in loop) for stamp in loop]
        ends = [Point(**dict(zip("xyz", path[stamp][:3, 3].tolist(), strict=True))) for stamp in stamps[-_DRAWN:]]
        lines = Marker(ns="loops", type=Marker.LINE_LIST, points=ends)
        lines.header.frame_id = self._frames[0]
        lines.header.stamp.sec, lines.header.stamp.nanosec = divmod(int(next(reversed(path), 0)), 10**9)
        lines.action = Marker.ADD if ends else Marker.DELETE
        lines.scale.x, lines.color = 0.02, ColorRGBA(r=1.0, g=0.45, b=0.05, a=1.0)
        return lines

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._log.info(text)

    def _reset(self, _: Any, response: Any) -> Any:
        self._estimator.reset_odometry()
        self._changed = True
        response.success, response.message = True, "the latest pose is the origin"
        return response
