"""The figures of docs/mapping.md: the real node with large maps, with SIGKILL, and over a long run with faults.

scripts/exec python benchmarks/maps.py scale|kills|soak

A depth camera goes round the demo's rendered room. Each command exits 1 if its promise does not hold.
"""

from __future__ import annotations

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import Image
from skimage import data

from pats_ros import LoopDetector, VisualOdometry
from pats_ros.geometry import Gates, inverse
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.content import OBSERVATION, Content
from pats_ros.mapping.map import Edge, Keyframe, Kind, Origin, Session
from pats_ros.mapping.storage.store import Store
from pats_ros.msg import Tracks
from pats_ros.ros.client import Client, picture, stamped
from pats_ros.ros.conversion import camera_info_message, pose_matrix
from pats_ros.ros.demo.room import CAMERA, LAP, on_lap, pose, render
from pats_ros.ros.node_process import NodeProcess, isolate
from pats_ros.sensors.extrinsics import FORWARD
from pats_ros.sensors.frame import Frame

FRAMES = 280  # Of a lap.
OPTIONS: dict[str, Any] = {"mode": "sequence", "preset": "fast", "metric_source": "depth", "loop_detection": True}


def place(number: int) -> Any:
    return on_lap(number % FRAMES * LAP / FRAMES)


@cache
def lap() -> list[Any]:
    return [render(place(number)) for number in range(FRAMES)]


class Camera:
    """Sends the lap's frames at a steady rate."""

    def __init__(self, client: Client, rate: float) -> None:
        self._client, self._period, self.time = client, 1 / rate, 1000.0
        self.numbers: dict[int, int] = {}
        """Of the frames that were sent lately, by their stamps in milliseconds."""
        for topic in ("image0", "depth0"):
            client.connect(topic, Image)
        client.send(camera_info0=camera_info_message(CAMERA, stamped(0)))
        self._due = time.monotonic()

    def send(self, number: int, covered: bool = False) -> None:
        self.time += self._period
        header, (image, depth) = stamped(self.time), lap()[number % FRAMES]
        self.numbers[round(1000 * self.time)] = number
        self._client.send(image0=picture(image * np.uint8(not covered), header), depth0=picture(depth, header))
        self._due = max(self._due + self._period, time.monotonic())
        self._client.spin(max(self._due - time.monotonic(), 1e-3))

    def metres_off(self, message: Any) -> float:
        stamp = message.header.stamp
        truth = FORWARD @ inverse(place(0)) @ place(self.numbers[round(1000 * stamp.sec + stamp.nanosec / 1e6)])
        return float(np.linalg.norm(pose_matrix(message.pose.pose)[:3, 3] - truth[:3, 3]))


@contextmanager
def running(**options: Any) -> Iterator[Client]:
    with NodeProcess(**OPTIONS | options) as node, Client(node) as client:
        yield client


def helpers(node: NodeProcess) -> list[int]:
    tasks = Path(f"/proc/{node.process.pid}/task").iterdir()
    return [int(child) for task in tasks for child in (task / "children").read_text().split()]


def memory(node: NodeProcess) -> float:
    """Resident MiB of all its processes. What they share counts twice."""
    pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in helpers(node))
    return node.memory() + pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def write_large_map(path: Path, size: int) -> None:
    """The room, and then a long corridor whose keyframes repeat 100 crops of other photographs."""
    with VisualOdometry(CAMERA, map_file=path, camera_mount="", loop_preset="fast") as odometry:
        for image, depth in lap()[::2]:
            odometry.track(image, depth)
    rng, detector, contents = np.random.default_rng(0), LoopDetector(), []
    photographs = data.stereo_motorcycle()[0], data.rocket(), data.hubble_deep_field(), data.brick()
    for number in range(100):
        x, y = rng.integers(0, 130, 2)
        image = cv2.resize(photographs[number % 4][y : y + 270, x : x + 360], CAMERA.size)
        frame = Frame(np.asarray(image, np.uint8), CAMERA, lap()[number][1])
        content = Content.of(frame, None, np.zeros(0, OBSERVATION), detector.picture_size, Gates())
        looks = detector.describe(content.place).looks.upright
        contents.append((frame.view, replace(content, place=replace(content.place, codes=looks.codes)), looks.vector))
    with closing(Store(path, writable=True)) as store:
        last, session = list(store.map.keyframes.values())[-1], Session("corridor")
        for id in range(1000, 1000 + size - len(store.map)):
            step, (view, content, vector) = (
                Motion(pose(z=20 if id == 1000 else 0.5), 1e-5 * np.eye(6)),
                contents[id % 100],
            )
            new = Keyframe(id, replace(view, id=id), session, Origin.METRIC, last.pose @ step.pose, content, vector)
            store.map.connect(Edge(last, last := store.map.add(new), step, Kind.ODOMETRY))
        store.flush()


def scale(args: argparse.Namespace, folder: Path) -> bool:
    times, held = [], True
    for size in args.keyframes:
        write_large_map(path := folder / f"{size}.map", size)
        start, first = time.monotonic(), np.inf
        with running(map_file=path) as client:
            poses, camera = client.listen("pose", PoseWithCovarianceStamped), Camera(client, 30)
            for number in range(100, 100 + 3 * FRAMES):
                camera.send(number)
                first = min(first, time.monotonic() - start if poses else np.inf)
            times.append(1000 * np.mean([each.match_seconds + each.pose_seconds for each in client.poses]))
            used, worst = memory(client.server), max(map(camera.metres_off, poses), default=np.inf)
        print(
            f"{size} keyframes, {path.stat().st_size / 2**20:.0f} MiB on disk: {times[-1]:.1f} ms a frame,"
            f" {used:.0f} MiB, first pose after {first:.1f} s, {len(poses)} poses, worst {worst:.3f} m off"
        )
        held &= first < 10 and worst < 0.1 and used < 2048 + 1144
    return held and max(times) < 1.2 * min(times)


def kills(args: argparse.Namespace, folder: Path) -> bool:
    rng, losses = random.Random(args.seed), []
    for number in range(args.count):
        with running(map_file=(path := folder / f"{number}.map"), keyframe_overlap=0.9) as client:
            tracks, camera = client.listen("tracks", Tracks), Camera(client, 20)
            for frame in range(rng.randrange(45, 90)):
                camera.send(frame)
            time.sleep(rng.random() / 20)
            (helper,) = helpers(client.server)
            client.server.stop(signal.SIGKILL)
        while Path(f"/proc/{helper}/fd/0").exists():
            time.sleep(0.01)
        with closing(Store(path)) as store:
            kept = {each.view.id for each in store.map.keyframes.values() if store.content(each).place.picture()}
        lost = [each.header.stamp for each in tracks if each.is_keyframe and each.id not in kept]
        losses.append(max((camera.time - each.sec - each.nanosec / 1e9 for each in lost), default=0.0))
        path.unlink()
    print(f"{args.count} maps opened; {np.count_nonzero(losses)} lacked a keyframe, at most {max(losses):.2f} s old")
    return max(losses) < 2


def soak(args: argparse.Namespace, folder: Path) -> bool:
    """Every minute or so the lens is covered, the camera is carried elsewhere, or time jumps back.

    Early on, the map's process is killed.
    """
    rng, number, samples, errors, sent = random.Random(args.seed), 0, [], [], 0
    with running(map_file=folder / "room.map") as client:
        poses, camera = client.listen("pose", PoseWithCovarianceStamped), Camera(client, 10)
        start, killed = time.monotonic(), False
        while (minutes := (time.monotonic() - start) / 60) < args.minutes:
            fault = rng.choice(["cover", "carry", "time"]) if sent else ""
            number += rng.randrange(FRAMES) * (fault == "carry")
            camera.time -= 500 * (fault == "time") - 1000 * (fault == "carry")
            camera.time += 1000 * (camera.time < 600)
            if not killed and minutes > args.minutes / 10:
                os.kill(helpers(client.server)[0], signal.SIGKILL)
                killed = True
            for step in range(600):
                camera.send(number := number + 1, covered=fault == "cover" and step < 30)
            client.spin(0.5)
            errors += map(camera.metres_off, poses)
            figures, sent = {each.key: each.value for each in client.statuses[-1].values}, sent + 600
            samples.append(memory(client.server))
            counts = f"{figures['map keyframes']} keyframes, {figures['loops']} loops, {len(poses)} poses"
            print(f"{minutes:4.0f} min {fault:6} {samples[-1]:5.0f} MiB, {counts}, {max(errors):.3f} m", flush=True)
            for held in (poses, client.poses, client.matches, client.statuses, camera.numbers):
                held.clear()
        code = client.server.stop()
    _, second, _, last = (float(np.max(each)) for each in np.array_split(samples, 4))
    print(f"poses for {len(errors) / sent:.1%} of {sent} frames, worst {max(errors):.3f} m off; exit code {code}")
    print(f"peak memory in the second and the last quarter: {second:.0f} and {last:.0f} MiB")
    return last < 1.05 * second and max(errors) < 0.2 and code == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", choices=("scale", "kills", "soak"))
    parser.add_argument("--keyframes", type=int, nargs="+", default=(1000, 10_000), help="scale: the maps' sizes")
    parser.add_argument("--count", type=int, default=100, help="kills: how many")
    parser.add_argument("--minutes", type=float, default=60, help="soak: how long")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    isolate()
    lap()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not {"scale": scale, "kills": kills, "soak": soak}[args.command](args, Path(folder)))


if __name__ == "__main__":
    main()
