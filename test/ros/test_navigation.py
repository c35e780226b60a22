"""A camera in; odometry, a path and loops out; and a map for tomorrow. The real node, over DDS."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path as File

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker

from pats_ros.files import read_mask, write_image
from pats_ros.frontend.odometry.odometer import UNKNOWN
from pats_ros.geometry import from_quaternion, inverse, to_quaternion
from pats_ros.mapping.storage.store import Store
from pats_ros.msg import RelativePose, Tracks
from pats_ros.ros.client import keyframe, picture, stamped
from pats_ros.ros.conversion import camera_info_message, filled, pose_matrix
from pats_ros.ros.node_process import executable
from pats_ros.ros.publishing import odometry as outputs
from pats_ros.sensors.extrinsics import parse_mount
from pats_ros.sensors.messages import stamp_ns
from pats_ros.srv import UseFile
from support.live import DETECTING, running, start
from support.room import CAMERA, LAP, errors, on_lap
from support.tour import view

MOUNT = "0.4 -0.1 0.7 0 0.2 0.5"
SEQUENCE = {"mode": "sequence", "metric_source": "depth", "keyframe_overlap": 0.9, "keyframe_patience": 0}


def drive(rig, stops, first=False, depth=True):
    """Send a frame from each stop, and return their stamps. None covers the lens."""
    rig.send(camera_info0=camera_info_message(CAMERA, stamped(0)))
    stamps = []
    for number, stop in enumerate(stops):
        header, (image, metres) = stamped(next(rig.clock)), view(stop)
        messages = {"image0": picture(image, header)}
        if depth:
            messages["depth0"] = picture(view(0)[1] if metres is None else metres, header)
        if first and not number:
            rig.send(**messages)  # It has no answer to wait for, and must not be overtaken by the next.
            rig.status(lambda _, values: float(values["input rate (Hz)"]) > 0)
            rig.status()
        else:
            rig.answer(**messages)
        stamps.append(stamp_ns(header))
    return stamps


def idle(rig):
    rig.status()
    return rig.status(lambda _, values: values["loop search"] == "idle")[1]


def metres_off(pose, stop, origin=0, mount=MOUNT):
    mount = parse_mount(mount)
    return errors(pose_matrix(pose), mount @ inverse(on_lap(origin)) @ on_lap(stop) @ inverse(mount))[2]


def use(rig, service, path=""):
    return rig.call(service, UseFile, UseFile.Request(path=str(path)))


def test_a_lap_gives_odometry_and_loops_and_the_next_start_knows_the_place(tmp_path):
    options = SEQUENCE | DETECTING | {"camera_mount": MOUNT, "map_file": tmp_path / "room.map"}
    with running(**options) as rig:
        odometry, paths = rig.listen("odometry", Odometry), rig.listen("path", Path)
        loops, markers = rig.listen("loops", RelativePose), rig.listen("loop_markers", Marker)
        poses, cloud = rig.listen("pose", PoseWithCovarianceStamped), rig.listen("map_points", PointCloud2)
        optimized = rig.listen("map_path", Path)
        stamps = drive(rig, range(LAP + 2), first=True)
        assert int(idle(rig)["loops"]) == len(loops) > 0
        assert [stamp_ns(each.header) for each in odometry] == stamps
        assert {(each.header.frame_id, each.child_frame_id) for each in odometry} == {("odom", "base_link")}
        assert max(metres_off(each.pose.pose, stop) for stop, each in enumerate(odometry)) < 0.15
        rig.wait(lambda: len(paths[-1].poses) == len(stamps) and len(markers[-1].points) == 2 * len(loops), "the path")
        assert metres_off(paths[-1].poses[-1].pose, LAP + 1) < 0.15
        assert [(stamp_ns(each.header), each.header.frame_id) for each in poses] == [(each, "map") for each in stamps]
        assert max(metres_off(each.pose.pose, stop) for stop, each in enumerate(poses)) < 0.15
        rig.wait(lambda: cloud and optimized and len(optimized[-1].poses) == len(stamps), "the map")
        assert max(metres_off(each.pose, stop) for stop, each in enumerate(optimized[-1].poses)) < 0.05
        assert cloud[-1].width > 10_000 and cloud[-1].header.frame_id == optimized[-1].header.frame_id == "map"
        for loop in loops:
            truth = inverse(on_lap(loop.view0.id - 1)) @ on_lap(loop.view1.id - 1)
            assert (loop.source, loop.kind) == (RelativePose.SOURCE_LOOP, RelativePose.METRIC)
            assert loop.view1.id - loop.view0.id > 8 and errors(pose_matrix(loop.pose_1_in_0.pose), truth)[2] < 0.1
        found = [(each.view0, each.view1) for each in rig.matches if each.source == RelativePose.SOURCE_LOOP]
        assert found == [(loop.view0, loop.view1) for loop in loops]
        assert {each.source for each in rig.poses} == {RelativePose.SOURCE_STREAM}

        assert rig.call("reset_odometry", Trigger, Trigger.Request()).success
        drive(rig, [LAP + 2])
        rig.wait(lambda: len(odometry) > len(stamps), "odometry")
        assert metres_off(odometry[-1].pose.pose, LAP + 2, origin=LAP + 1) < 0.05
        assert rig.server.stop() == 0 and f"saved {LAP + 3} keyframes" in rig.server.output

    with running(**options, map_update=False) as rig:
        loops, saved = rig.listen("loops", RelativePose), (tmp_path / "room.map").read_bytes()
        poses = rig.listen("pose", PoseWithCovarianceStamped)
        drive(rig, (6.3, 7.3), first=True)
        idle(rig)
        (stamp,) = drive(rig, [8.3])
        assert idle(rig)["localized"] == "True" and stamp_ns(poses[-1].header) == stamp
        assert metres_off(poses[-1].pose.pose, 8.3) < 0.05
        assert loops and all(dict(zip(e.extra_names, e.extra_values, strict=True))["from_map"] for e in loops)
        assert all(loop.view0.id in range(6, 11) and loop.view1.id > LAP + 3 for loop in loops)
        (tmp_path / "cut.map").write_bytes(saved[:-9])
        for service in ("load_map", "save_map"):
            answer = use(rig, service, tmp_path / "cut.map")
            assert not answer.success and "cut.map" in answer.message
        assert use(rig, "save_map", tmp_path / "both.map").message.startswith(f"saved {LAP + 6} keyframes")
        assert use(rig, "load_map").message.startswith(f"loaded {LAP + 3} keyframes")
    assert (tmp_path / "room.map").read_bytes() == saved and (tmp_path / "cut.map").read_bytes() == saved[:-9]

    with start(**options | {"map_file": tmp_path / "cut.map"}) as server:
        assert server.process.wait(60) == 1 and "cut.map is truncated" in server.output


def test_a_lost_track_is_told_and_the_map_finds_the_robot_while_the_odometry_does_not_jump():
    with running(**SEQUENCE | DETECTING | {"camera_mount": MOUNT, "loop_gap": 8}) as rig:
        odometry, poses = rig.listen("odometry", Odometry), rig.listen("pose", PoseWithCovarianceStamped)
        stamps = drive(rig, (0, 1, 2, 3, 4, 5, 6, None), first=True)
        status, values = rig.status(lambda status, _: "tracking is lost" in status.message)
        assert status.level == status.WARN and (values["tracking"], values["tracking losses"]) == ("lost", "1")
        stamps += drive(rig, (10, 11, 12, 13, LAP))
        idle(rig)
        stamps += drive(rig, [LAP + 1])
        rig.wait(lambda: stamp_ns(poses[-1].header) == stamps[-1], "a pose in the map")
        assert [stamp_ns(each.header) for each in odometry] == stamps[:7] + stamps[8:]
        assert odometry[7].twist.covariance[0] == UNKNOWN and metres_off(odometry[7].pose.pose, 6) < 0.1
        assert poses[-1].pose.covariance[0] < 0.01 and metres_off(poses[-1].pose.pose, LAP + 1) < 0.1
        assert "tracking is lost" in rig.server.output and "tracking has recovered" in rig.server.output


def children(pid):
    return [
        int(child) for task in File(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()
    ]


def is_running(pid):
    try:
        return File(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def test_the_maps_process_is_restarted_and_ends_with_a_killed_node_whose_map_is_whole(tmp_path):
    with running(**SEQUENCE | DETECTING | {"map_file": tmp_path / "room.map"}) as rig:
        odometry = rig.listen("odometry", Odometry)
        stamps = drive(rig, (0, 1, 2), first=True)
        idle(rig)
        (helper,) = children(rig.server.process.pid)
        os.kill(helper, signal.SIGKILL)
        rig.status(lambda status, _: "the map's process" in status.message)
        stamps += drive(rig, (3, 4))
        rig.status(lambda _, values: (values["map keyframes"], values["loop search"]) == ("5", "idle"))
        assert [stamp_ns(each.header) for each in odometry] == stamps
        (helper,) = children(rig.server.process.pid)
        rig.server.stop(signal.SIGKILL)
        end = time.monotonic() + 30
        while is_running(helper) and time.monotonic() < end:
            time.sleep(0.02)
        assert not is_running(helper)
    saved = Store(tmp_path / "room.map").map
    assert len(saved) == 5 and len(saved.parts()) == 1


def test_the_example_adjusts_the_tracks_with_gtsam(tmp_path):
    stops = np.arange(12) / 4
    with running(**SEQUENCE) as rig:
        command = [sys.executable, executable("bundle_adjustment.py"), "--idle", "600", "--ros-args", "-r"]
        command.append(f"__ns:={rig.server.namespace}")
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as example:
            try:
                tracks = rig.listen("tracks", Tracks)
                rig.wait(lambda: rig.node.count_subscribers(f"{rig.server.namespace}/tracks") == 2, "the example")
                stamps = drive(rig, stops, first=True)
                rig.wait(lambda: len(tracks) == len(stamps), "the tracks")
                rig.spin(0.5)
                example.send_signal(signal.SIGINT)
                printed = example.communicate(timeout=120)[0]
            finally:
                example.kill()
    assert [stamp_ns(each.header) for each in tracks] == stamps
    keyframes = [each for each in tracks if each.is_keyframe]
    assert len(set.intersection(*(set(each.ids) for each in keyframes[:4]))) > 30
    assert example.returncode == 0 and f"adjusted {len(keyframes)} keyframes" in printed
    for seconds, *values in np.loadtxt(tmp_path / "keyframes.tum"):
        truth = inverse(on_lap(0)) @ on_lap(stops[stamps.index(round(seconds) * 10**9)])
        degrees, _, metres = errors(from_quaternion(values[:3], values[3:]), truth)
        assert degrees < 0.3 and metres < 0.015


def test_without_a_scale_there_is_no_odometry_and_the_node_says_why(tmp_path):
    mask = np.full((36, 48), 255, np.uint8)
    mask[27:] = 0
    write_image(tmp_path / "deck.png", mask)
    with running(mode="sequence", mask0=tmp_path / "deck.png") as rig:
        odometry = rig.listen("odometry", Odometry)
        drive(rig, (0, 0.5), first=True, depth=False)
        _, values = rig.status(lambda status, _: "no odometry: no scale" in status.message)
        assert not odometry and values["mask0"].startswith("25% of the view")
        assert max(rig.matches[-1].points0[1::2]) < 270
        assert "without loop_detection" in use(rig, "save_map", tmp_path / "map").message
        assert use(rig, "save_masks", tmp_path / "saved").success
    assert read_mask(tmp_path / "saved/mask0.png").mean() == pytest.approx(0.75, abs=0.02)


def test_keyframes_that_are_sent_by_id_close_loops_under_those_ids():
    with running(**DETECTING) as rig:
        loops = rig.listen("loops", RelativePose)
        for number, stop in enumerate((0, 1, 2, 5, 6, 7, 8, LAP + 1, LAP + 2)):
            rig.send(keyframes=keyframe(700 + number, view(stop)[0], CAMERA, view(stop)[1]))
        assert rig.request(700, 701)[1].kind == RelativePose.METRIC
        idle(rig)
        assert [(loop.view0.id, loop.view1.id) for loop in loops] == [(701, 707), (702, 708)]


@pytest.mark.skipif(outputs.TFMessage is None, reason="needs tf2_msgs, which the wheels of ROS 2 lack")
def test_the_mount_comes_from_tf_static_and_the_odometry_goes_to_tf():
    from geometry_msgs.msg import TransformStamped

    position, turn = (dict(zip("xyzw", each.tolist(), strict=False)) for each in to_quaternion(parse_mount(MOUNT)))
    link = TransformStamped(header=stamped(0, "base_link"), child_frame_id="camera")
    filled(link, {"transform": {"translation": position, "rotation": turn}})
    with running(**SEQUENCE, publish_tf=True) as rig:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        rig.connect("/tf_static", outputs.TFMessage, latched).publish(outputs.TFMessage(transforms=[link]))
        sent, odometry = rig.listen("/tf", outputs.TFMessage), rig.listen("odometry", Odometry)
        drive(rig, (0, 1, 2), first=True)
        rig.wait(lambda: len(sent) == len(odometry) == 3, "TF")
        assert metres_off(odometry[-1].pose.pose, 2) < 0.05 and rig.status()[1]["camera mount"] == "/tf_static"
        (last,) = sent[-1].transforms
        assert (last.header, last.child_frame_id) == (odometry[-1].header, "base_link")
        assert last.transform.rotation == odometry[-1].pose.pose.orientation


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask0": "/no/such/mask.png"}, "/no/such/mask.png"),
        ({"camera_mount": "0 0 1 0 90 0"}, "radians"),
        ({"map_file": "room.map"}, "map_file needs loop_detection"),
        ({"publish_map_tf": True, "mode": "sequence"}, "publish_map_tf needs loop_detection"),
        ({"publish_tf": True}, "publish_tf needs mode sequence"),
    ],
)
def test_a_wrong_setting_stops_the_start_with_its_cause(options, cause):
    with start(**options) as server:
        assert server.process.wait(60) == 1 and cause in server.output and "Traceback" not in server.output


def test_a_map_that_cannot_be_stored_is_an_error_in_the_diagnostics_and_at_the_end(tmp_path):
    with running(**DETECTING, map_file=tmp_path / "room.map") as rig:
        rig.store(0)
        rig.status(lambda _, values: (values["map keyframes"], values["loop search"]) == ("1", "idle"))
        resource.prlimit(children(rig.server.process.pid)[0], resource.RLIMIT_FSIZE, (4096, 4096))
        rig.store(1)
        rig.status(lambda status, _: status.level == status.ERROR and "not being stored" in status.message)
        assert rig.server.stop() == 1 and "room.map" in rig.server.output.splitlines()[-1]
    assert len(Store(tmp_path / "room.map").map) == 1


def test_initialpose_is_taken_only_in_the_maps_frame():
    with running(**SEQUENCE | DETECTING) as rig:
        drive(rig, (0, 1), first=True)
        searched = int(idle(rig)["loop search: searched"])
        rig.send(initialpose=PoseWithCovarianceStamped(header=stamped(0, "odom")))
        rig.wait(lambda: "ignoring initialpose: it is in frame odom" in rig.server.output, "the warning")
        rig.send(initialpose=PoseWithCovarianceStamped(header=stamped(0, "map")))
        rig.status(lambda _, values: int(values["loop search: searched"]) == searched + 1)
