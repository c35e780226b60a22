"""The launch files and the manual's launch lines, under the distribution's own `ros2 launch`."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters

from pats_ros.ros.client import picture, stamped
from pats_ros.ros.conversion import camera_info_message
from support import room
from support.live import PLACES, Rig, assert_true_pose, unique_namespace, view
from support.manual import ROOT, cameras_line, launch_lines

pytest.importorskip("launch_ros")
pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="the ros2 command is missing")
MATCHER = ["pats_ros", "matcher.launch.py"]


class Launch:
    def __init__(self, log, namespace, arguments):
        self.namespace, self._log = namespace, log
        with log.open("w") as file:
            command = ["ros2", "launch", *arguments]
            self.process = subprocess.Popen(command, stdout=file, stderr=file, start_new_session=True)

    @property
    def output(self):
        return self._log.read_text()


@pytest.fixture
def launched(tmp_path):
    @contextmanager
    def run(namespace, *arguments):
        launch = Launch(tmp_path / "log", namespace, arguments)
        try:
            with Rig(launch) as rig:
                rig.wait(lambda: "ready: " in launch.output)
                yield rig
        finally:
            os.killpg(launch.process.pid, signal.SIGINT)  # As Ctrl-C does.
            launch.process.wait(60)
        assert "process has finished cleanly" in launch.output

    return run


def parameters(rig, *names):
    values = rig.call("matcher/get_parameters", GetParameters, GetParameters.Request(names=names)).values
    return [value.string_value or value.integer_value for value in values]


def second_pose(rig, topics):
    """Of a camera that visits both places. `topics` has the names of those inputs that it publishes."""
    for index in (0, 1):
        header = stamped(next(rig.clock))
        messages = {
            "camera_info0": camera_info_message(room.CAMERA, header),
            "camera_info1": camera_info_message(room.CAMERA, header, baseline=0.2),
            "depth0": picture(view(index)[1], header),
            "image1": picture(room.render(PLACES[index] @ room.pose(x=0.2))[0], header),
            "image0": picture(view(index)[0], header),
        }
        rig.send(**{topics[name]: message for name, message in messages.items() if name in topics})
        rig.status(lambda _, values: float(values["input rate (Hz)"]) > 0)
    return rig.wait(lambda: rig.poses)[0]


@pytest.mark.parametrize("camera", ["Mono", "Stereo", "RGB-D"])
def test_the_manuals_line_gives_the_pose_that_it_promises(launched, camera):
    arguments = cameras_line(camera)
    with launched("/pats", *arguments) as rig:
        pose = second_pose(rig, dict(word.split(":=") for word in arguments[2:]))
        assert_true_pose(pose, metric=camera != "Mono")


def test_arguments_remap_topics_and_go_before_the_parameter_file(launched, tmp_path):
    file, namespace = tmp_path / "robot.yaml", unique_namespace()
    file.write_text("/**:\n  ros__parameters: {preset: dense, sync_slop: 1, threads: 2}\n")
    arguments = [f"namespace:={namespace}", f"params_file:={file}", "preset:=fast", f"image0:={namespace}/left"]
    arguments += ["threads:=1", "size:=480", f"log_level:={namespace[1:]}.matcher:=debug"]
    with launched(namespace, *MATCHER, *arguments) as rig:
        messages = rig.pair()
        messages["left"] = messages.pop("image0")
        assert_true_pose(rig.answer(**messages)[1])
        assert parameters(rig, "preset", "sync_slop", "threads", "size") == ["fast", 1, 1, 480]
        assert f"--log-level\0{namespace[1:]}.matcher:=debug" in Path(f"/proc/{node_pids(rig)[0]}/cmdline").read_text()
        assert "sets nothing" not in rig.server.output


def node_pids(rig):
    return [int(pid) for pid in re.findall(r"process started with pid \[(\d+)]", rig.server.output)]


def test_the_example_includes_it_without_the_robots_arguments_and_respawns_it(launched):
    namespace = unique_namespace()
    with launched(f"{namespace}/pats", ROOT / "examples/robot.launch.xml", f"namespace:={namespace[1:]}") as rig:
        assert "ignoring" not in rig.server.output
        os.kill(node_pids(rig)[0], signal.SIGTERM)
        rig.wait(lambda: rig.server.output.count("ready: ") == 2)
        assert parameters(rig, "device", "size", "mode") == ["auto", 0, "sequence"]
        topics = {"image": "image_raw", "camera_info": "camera_info"}
        sides = list(enumerate(("left", "right")))
        topics = {f"{name}{i}": f"{namespace}/{side}/{topic}" for name, topic in topics.items() for i, side in sides}
        assert_true_pose(second_pose(rig, topics), metric=True)


def test_the_plain_file_passes_over_a_parents_webcam_and_leaves_it_no_defaults(launched, tmp_path):
    (tmp_path / "parent.launch.xml").write_text("""<launch>
        <arg name="device" default="/dev/video0"/>
        <arg name="size" default="640x480"/>
        <arg name="preset" default="fast"/>
        <include file="$(find-pkg-share pats_ros)/launch/matcher.launch.py"/>
        <arg name="params_file" default="navigation.yaml"/>
        <executable cmd="echo later: $(var params_file) $(var device)" output="screen"/>
    </launch>""")
    with launched("/pats", tmp_path / "parent.launch.xml") as rig:
        assert parameters(rig, "device", "size", "preset") == ["auto", 0, "fast"]
        assert "ignoring device:=/dev/video0" in rig.server.output
        assert "later: navigation.yaml /dev/video0" in rig.server.output


def test_a_missing_parameter_file_stops_the_launch(tmp_path):
    launch = Launch(tmp_path / "log", "/pats", [*MATCHER, f"params_file:={tmp_path}/absent.yaml"])
    assert launch.process.wait(60) != 0 and "absent.yaml" in launch.output


def test_the_line_for_loops_gives_odometry_and_leaves_a_map(launched, tmp_path):
    arguments = [word.replace("~/", f"{tmp_path}/") for word in launch_lines(ROOT / "docs/loops.md")[0]]
    with launched("/pats", *arguments, "camera_mount:=0.2 0 0.5 0 0.1 0") as rig:
        odometry = rig.listen("odometry", Odometry)
        assert_true_pose(second_pose(rig, dict(word.split(":=") for word in arguments[2:])), metric=True)
        rig.wait(lambda: len(odometry) == 2)
        rig.status(lambda _, values: int(values["map keyframes"]) > 0 and values["camera mount"] == "camera_mount")
    assert (tmp_path / "site.map").stat().st_size > 10_000


def test_any_parameter_goes_through_the_include_file_and_tf_may_have_a_namespace(launched):
    robot = unique_namespace()
    given = {"namespace": f"{robot}/pats", "camera": "zed", "map_update": "false", "tf": f"{robot}/tf"}
    given |= {"odom_frame": "0123", "sync_slop": "1", "size": "256"}
    with launched(
        f"{robot}/pats", "pats_ros", "include.launch.py", *(f"pats_{n}:={v}" for n, v in given.items())
    ) as rig:
        request = GetParameters.Request(names=["map_update", "rectified", "sync_slop", "odom_frame"])
        update, rectified, slop, frame = rig.call("matcher/get_parameters", GetParameters, request).values
        assert (update.bool_value, rectified.bool_value) == (False, True)
        assert (slop.double_value, frame.string_value) == (1, "0123")
        rig.wait(lambda: all(rig.node.count_subscribers(f"{robot}/{topic}") for topic in ("tf", "tf_static")))


@pytest.mark.parametrize(("file", "prefix"), [("matcher.launch.py", ""), ("include.launch.py", "pats_")])
def test_an_unknown_argument_stops_the_launch(tmp_path, file, prefix):
    launch = Launch(tmp_path / "log", "/pats", ["pats_ros", file, f"{prefix}map_updat:=false"])
    assert launch.process.wait(60) != 0 and f"did you mean {prefix}map_update?" in launch.output
