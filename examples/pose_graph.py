#!/usr/bin/env python3
"""A small SLAM back end on top of a running matcher node: keyframes in, loops closed with GTSAM, a trajectory out.

FOLDER holds times.txt, with `seconds image second_image` on each line, and calib.yaml, with `size` (width, height),
`K_left` and `D_left` (plumb_bob). With `K_right`, `D_right` and `T_left_to_right` the second image is the right
camera's. Without them it is a 16-bit PNG of depth in millimetres.

Loops come from the node if it runs with loop_detection:=true. The back end also asks for some that its own estimate
suggests, unless you give --loops 0.
"""

from __future__ import annotations

import argparse
import array
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import gtsam
import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose, Quaternion
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.utilities import remove_ros_args
from sensor_msgs.msg import CompressedImage
from std_msgs.msg import Header

from pats_ros.errors import InputError, PatsError
from pats_ros.files import atomic_file, check_writable, read_table, read_yaml
from pats_ros.geometry import Camera, gtsam_covariance, inverse, to_quaternion
from pats_ros.msg import Keyframe, MatchRequest, RelativePose
from pats_ros.ros.conversion import camera_info_message, pose_matrix
from pats_ros.ros.qos import LOSSLESS

REACH = 3.0  # Metres ahead of a camera at which its scene is taken to be.
LOOK_BACK = 4  # Predecessors to try before a keyframe counts as lost.
TIMEOUT = 120.0


class PoseGraph(Node):
    """Keyframe k is GTSAM's key k. Only metric poses become edges: a direction's length would pass for one metre."""

    def __init__(self, loops: int) -> None:
        super().__init__("pose_graph", namespace="pats")
        self._loops = loops
        self._keyframes = self.create_publisher(Keyframe, "keyframes", LOSSLESS)
        self._requests = self.create_publisher(MatchRequest, "requests", LOSSLESS)
        self.create_subscription(RelativePose, "relative_pose", self._take, LOSSLESS)
        self.create_subscription(RelativePose, "loops", self._take_loop, LOSSLESS)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._take_status, 10)
        self._found: list[Any] = []  # The node's loops that are not yet in the graph.
        self._joined: set[tuple[int, int]] = set()
        self._heard = False
        self._idle = 0  # Diagnostics in a row in which the node's search had nothing to do.
        self._pending: set[int] = set()
        self._edges: list[Any] = []
        # The node's store and topics are shared with other clients and earlier runs, so ids start at random.
        self._first_id = self._request_id = secrets.randbits(31) << 32
        self._graph, self._values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._graph.addPriorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-4))
        self.odometry: list[Any] = []

    @property
    def poses(self) -> list[Any]:
        """The optimized poses of the keyframes so far."""
        return [self._values.atPose3(k) for k in range(self._values.size())]

    def connect(self) -> None:
        """Wait for the matcher, since what is published before it subscribes is lost."""
        outputs = self._keyframes, self._requests
        self._wait(lambda: all(each.get_subscription_count() for each in outputs), "no matcher node has subscribed")

    def add(self, keyframe: Any) -> str:
        """Place a keyframe by its predecessor, look for loops and optimize. Returns a line of progress."""
        k = len(self.odometry)
        keyframe.id = self._first_id + k
        self._keyframes.publish(keyframe)
        if k == 0:
            self._values.insert(0, gtsam.Pose3())
            self.odometry.append(gtsam.Pose3())
            return "the origin"

        for parent in range(k - 1, max(k - 1 - LOOK_BACK, -1), -1):
            if steps := self._measure([parent], k):
                step, note = steps[parent], f"follows {parent}"
                break
        else:  # A slack edge keeps the graph solvable until a loop places it.
            tried, parent, step, note = parent, k - 1, gtsam.Pose3(), "lost"
            self._graph.add(gtsam.BetweenFactorPose3(parent, k, step, gtsam.noiseModel.Isotropic.Sigma(6, 10.0)))
        self._values.insert(k, self._values.atPose3(parent).compose(step))
        self.odometry.append(self.odometry[parent].compose(step))

        loops = self._measure(self._candidates(k, before=parent if steps else tried), k)
        notes = [note, f"loops with {sorted(loops)}" if loops else "", self._optimize()]
        return "; ".join(filter(None, notes))

    def finish(self) -> str:
        """Wait until the node has searched for every keyframe, and take its last loops."""
        self._idle = 0
        while self._idle < 2:  # The first may have been written before the last keyframe came.
            self._heard = False
            self._wait(lambda: self._heard, "the matcher node has sent no diagnostics")
        return self._optimize()

    def _optimize(self) -> str:
        """With the node's loops between keyframes that have been placed. Returns what to say of them."""
        placed = self._first_id + len(self.odometry)
        ends = [self._add_edge(loop)[0] for loop in self._found if loop.view1.id < placed]
        self._found = [loop for loop in self._found if loop.view1.id >= placed]
        self._values = gtsam.LevenbergMarquardtOptimizer(self._graph, self._values).optimize()
        return f"the node found {ends}" if ends else ""

    def _candidates(self, k: int, before: int) -> list[int]:
        """Earlier keyframes that, by the estimate so far, look at the same place from the same side."""
        poses = self.poses
        scenes = np.array([pose.transformFrom(np.array([0, 0, REACH])) for pose in poses])
        places = np.array([pose.translation() for pose in poses])
        apart = np.linalg.norm(scenes - scenes[k], axis=1) + 0.3 * np.linalg.norm(places - places[k], axis=1)
        near = [int(j) for j in np.argsort(apart[:before]) if apart[j] < REACH]
        # Old keyframes first, because they cancel the most drift.
        return sorted(near, key=lambda j: k - j <= LOOK_BACK)[: self._loops]

    def _measure(self, others: list[int], k: int) -> dict[int, Any]:
        """Ask for keyframe k in each of the others. Adds an edge for each metric answer, and returns their poses."""
        for other in others:
            self._request_id += 1
            self._pending.add(self._request_id)
            ids = {"id0": self._first_id + other, "id1": self._first_id + k}
            self._requests.publish(MatchRequest(request_id=self._request_id, **ids))
        self._wait(lambda: not self._pending, "the matcher node has not answered")
        answers, self._edges = self._edges, []
        return {ends[0]: pose for ends, pose in map(self._add_edge, answers)}

    def _add_edge(self, message: Any) -> tuple[tuple[int, int], Any]:
        """Returns its keyframes and its pose. A pair that both sides have found counts once."""
        ends = message.view0.id - self._first_id, message.view1.id - self._first_id
        pose = pose_matrix(message.pose_1_in_0.pose)
        if ends not in self._joined:
            self._joined.add(ends)
            noise = gtsam.noiseModel.Gaussian.Covariance(gtsam_covariance(pose, message.pose_1_in_0.covariance))
            robust = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(3.0), noise)
            self._graph.add(gtsam.BetweenFactorPose3(*ends, gtsam.Pose3(pose), robust))
        return ends, gtsam.Pose3(pose)

    def _take_loop(self, loop: Any) -> None:
        if loop.kind == RelativePose.METRIC and loop.view0.id >> 32 == loop.view1.id >> 32 == self._first_id >> 32:
            self._found.append(loop)

    def _take_status(self, message: Any) -> None:
        for status in message.status:
            values = {each.key: each.value for each in status.values}
            if status.name.rpartition("/")[0] == self.get_namespace().rstrip("/") and "stored keyframes" in values:
                self._heard, self._idle = True, 0 if values.get("loop search") == "busy" else self._idle + 1

    def _take(self, answer: Any) -> None:
        if answer.request_id not in self._pending:
            return
        self._pending.remove(answer.request_id)
        if answer.kind == RelativePose.METRIC:
            self._edges.append(answer)
        elif answer.status >= RelativePose.STATUS_BAD_INPUT:
            self.get_logger().warning(answer.reason)

    def _wait(self, until: Callable[[], bool], complaint: str) -> None:
        end = time.monotonic() + TIMEOUT
        while not until():
            if time.monotonic() > end:
                raise PatsError(f"{complaint} within {TIMEOUT:g} s")
            rclpy.spin_once(self, timeout_sec=0.1)


def read_keyframes(folder: Path) -> Iterator[Any]:
    """The folder's views, with their files as they are: the node decodes and undistorts them."""
    rig = read_rig(folder / "calib.yaml")
    for row in read_table(folder / "times.txt"):
        row.expect((3,), "seconds image second_image")
        header = Header(frame_id="camera")
        header.stamp.sec, header.stamp.nanosec = divmod(int(Decimal(row.numeral(0)) * 10**9), 10**9)
        first, second = (
            CompressedImage(header=header, format=path.suffix[1:], data=array.array("B", path.read_bytes()))
            for path in (folder / name for name in row.fields[1:])
        )
        role = "compressed_right_image" if "right_in_left" in rig else "compressed_depth"
        yield Keyframe(compressed_image=first, rectification=Keyframe.RAW, **{role: second}, **rig)


def read_rig(path: Path) -> dict[str, Any]:
    """The fields of a Keyframe that describe the cameras."""
    calib = read_yaml(path)
    try:
        width, height = calib["size"]

        def info(side: str) -> Any:
            return camera_info_message(Camera(calib[f"K_{side}"], width, height, calib.get(f"D_{side}", ())), Header())

        if "K_right" not in calib:
            return {"camera_info": info("left")}
        (x, y, z), q = to_quaternion(inverse(np.array(calib["T_left_to_right"], float).reshape(4, 4)))
        mount = Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=q[0], y=q[1], z=q[2], w=q[3]))
        return {"camera_info": info("left"), "right_camera_info": info("right"), "right_in_left": mount}
    except KeyError as error:
        raise InputError(f"{path} has no {error}") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from error


def write_tum(path: Path, stamps: list[Any], poses: list[Any]) -> None:
    """One line a keyframe: seconds x y z qx qy qz qw."""
    with atomic_file(path) as draft, draft.open("w") as file:
        for stamp, pose in zip(stamps, poses, strict=True):
            numbers = np.concatenate(to_quaternion(pose.matrix()))
            print(f"{stamp.sec}.{stamp.nanosec:09d}", *(f"{number:.9f}" for number in numbers), file=file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=Path("trajectory.tum"), help="the result (trajectory.tum)")
    parser.add_argument("--odometry", type=Path, help="also write the trajectory without loops")
    parser.add_argument("--loops", type=int, default=3, help="own loop candidates to try for each keyframe (3)")
    args = parser.parse_args(remove_ros_args()[1:])
    for path in filter(None, (args.out, args.odometry)):
        check_writable(path)
    keyframes = list(read_keyframes(args.folder))
    rclpy.init()
    graph = PoseGraph(max(args.loops, 0))
    graph.connect()
    for k, keyframe in enumerate(keyframes):
        print(f"keyframe {k}: {graph.add(keyframe)}", flush=True)
    if late := graph.finish():
        print(late)
    stamps = [keyframe.compressed_image.header.stamp for keyframe in keyframes]
    write_tum(args.out, stamps, graph.poses)
    if args.odometry:
        write_tum(args.odometry, stamps, graph.odometry)
    print(f"wrote {args.out}")
    graph.destroy_node()
    rclpy.shutdown()


if __name__ == "__main__":
    try:
        main()
    except (PatsError, OSError) as error:
        sys.exit(f"pose_graph: {error}")
    except (KeyboardInterrupt, ExternalShutdownException):
        sys.exit(130)
