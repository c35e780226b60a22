"""What the launch files make of their arguments. test_launch.py runs them where there is a `ros2 launch`."""

import subprocess
import sys
from pathlib import Path

import pytest

from pats_ros.errors import InputError
from pats_ros.ros.launching.arguments import LaunchArguments
from pats_ros.ros.parameters import ALL_PARAMETERS
from pats_ros.ros.topics import TOPICS
from support.live import DETECTING, running
from support.manual import ROOT, cameras_line, launch_lines
from support.released_names import LAUNCH_ARGUMENTS

CONFIG = Path(__file__).parents[3] / "config" / "matcher.yaml"
PLAIN, PREFIXED = LaunchArguments(CONFIG), LaunchArguments(CONFIG, "pats_")


@pytest.mark.parametrize(("arguments", "prefix"), [(PLAIN, ""), (PREFIXED, "pats_")])
def test_every_parameter_topic_and_released_argument_is_declared_and_none_is_set_by_default(arguments, prefix):
    topics, declared = [topic.lstrip("/") for topic in TOPICS], arguments.declared()
    assert not ALL_PARAMETERS.keys() & topics
    wanted = {prefix + name for name in (*ALL_PARAMETERS, *topics, *LAUNCH_ARGUMENTS.split())}
    assert wanted == {name for name, _, text in declared if len(text) > 15}
    plan = arguments.plan({name: default for name, default, _ in declared})
    assert (plan.parameters, plan.remappings, plan.params_file, plan.respawn) == ({}, {}, CONFIG, False)


def test_every_value_of_every_parameter_reaches_the_node_with_its_type():
    for name, parameter in ALL_PARAMETERS.items():
        others = (True, False) if isinstance(parameter.default, bool) else (parameter.default or "0123",)
        for value in parameter.choices or (
            others if isinstance(parameter.default, bool | str) else [parameter.default]
        ):
            found = PREFIXED.plan({f"pats_{name}": str(value), name: "the parent's"}).parameters
            assert found == {name: value} and type(found[name]) is type(value)


def test_each_launch_line_of_the_manual_has_only_known_arguments():
    lines = [line for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) for line in launch_lines(page)]
    assert len(lines) > 5
    for line in (*lines, cameras_line("RGB-D")):
        given = dict(word.split(":=") for word in line[2:] if word != "--show-args")
        plan = PLAIN.plan(given)
        assert len(plan.parameters) + len(plan.remappings) == len(given)


def test_tf_static_follows_a_namespaced_tf():
    expected = {"/tf": "/robot/tf", "/tf_static": "/robot/tf_static", "odometry": "/robot/vo"}
    assert PLAIN.plan({"tf": "/robot/tf", "odometry": "/robot/vo"}).remappings == expected
    assert PLAIN.plan({"tf": "/robot/tf", "tf_static": "/fixed"}).remappings["/tf_static"] == "/fixed"


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("pats_map_updat", "false", "unknown launch argument pats_map_updat; did you mean pats_map_update"),
        ("pats_map_update", "flase", "pats_map_update must be true or false"),
        ("pats_sync_slop", "0,05", "must be a number"),
        ("pats_camera", "realsens", "realsense, zed, oak"),
        ("pats_image0", "/camera/image raw", "no valid value"),
        ("pats_params_file", "absent.yaml", "there is no file absent.yaml"),
    ],
)
def test_a_bad_argument_stops_the_launch(name, value, words):
    with pytest.raises(InputError, match=words):
        PREFIXED.plan({name: value})


def test_a_parents_values_are_passed_over_only_under_commonplace_names():
    parents = {"camera": "d435", "imu": "true", "device": "/dev/video0", "path": "/maps/site.yaml", "world": "a"}
    plan = PLAIN.plan(parents | {"map_update": "false"}, shared=True)
    assert (plan.parameters, plan.remappings, len(plan.warnings)) == ({"map_update": False}, {}, 4)
    with pytest.raises(InputError, match="map_update must be"):
        PLAIN.plan({"map_update": "flase"}, shared=True)


def test_the_arguments_load_without_the_nodes_libraries():
    code = "import sys, pats_ros.ros.launching.arguments; print(sorted({'numpy', 'rclpy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_table_has_every_topic_and_service_of_the_running_node():
    with running(mode="sequence", transport="raw", **DETECTING) as rig:
        node, namespace = rig.node, rig.server.namespace
        rig.status()
        rig.wait(lambda: ("matcher", namespace) in node.get_node_names_and_namespaces())
        asks = [getattr(node, f"get_{kind}_names_and_types_by_node") for kind in ("publisher", "subscriber", "service")]
        names = {name.removeprefix(f"{namespace}/") for ask in asks for name, _ in ask("matcher", namespace)}
    own = {name for name in names - {"/rosout", "/parameter_events"} if not name.startswith("matcher/")}
    assert len(own) > 15 and own <= TOPICS.keys()
