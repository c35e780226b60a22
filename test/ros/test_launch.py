"""The launch file, under the distribution's own `ros2 launch`."""

import os
import shutil
import signal
import subprocess
from types import SimpleNamespace

import pytest
from rcl_interfaces.srv import GetParameters

from support.live import Rig, assert_true_pose, unique_namespace

pytest.importorskip("launch_ros")
pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="the ros2 command is missing")
LAUNCH = ["ros2", "launch", "pats_ros", "matcher.launch.py"]


def test_arguments_remap_topics_and_go_before_the_parameter_file(tmp_path):
    file, namespace = tmp_path / "robot.yaml", unique_namespace()
    file.write_text("/**:\n  ros__parameters: {preset: dense, sync_slop: 1, threads: 1}\n")
    arguments = [f"namespace:={namespace}", f"params_file:={file}", "preset:=fast", f"image0:={namespace}/left"]
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen([*LAUNCH, *arguments], stdout=log, stderr=log, start_new_session=True)
    try:
        with Rig(SimpleNamespace(namespace=namespace, process=process, output="")) as rig:
            messages = rig.pair()
            messages["left"] = messages.pop("image0")
            assert_true_pose(rig.answer(**messages)[1])
            request = GetParameters.Request(names=["preset", "sync_slop"])
            preset, slop = rig.call("matcher/get_parameters", GetParameters, request).values
            assert (preset.string_value, slop.integer_value) == ("fast", 1)
    finally:
        os.killpg(process.pid, signal.SIGINT)  # As Ctrl-C does.
        process.wait(60)
    assert "process has finished cleanly" in (tmp_path / "log").read_text()


def test_a_missing_parameter_file_stops_the_launch(tmp_path):
    done = subprocess.run([*LAUNCH, f"params_file:={tmp_path}/absent.yaml"], capture_output=True, text=True, timeout=60)
    assert done.returncode != 0 and "absent.yaml" in done.stdout + done.stderr
