"""What release 0.1.0 (commit e163aa2) promised. Additions pass, and nothing listed here may go or change."""

import argparse
import ast
import inspect
import re
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from support.released import assert_holds, released_parameters

ROOT = Path(__file__).parents[1]

# Below `pats_ros`. `...` is a default that may change.
CALLS = """
Matcher(preset="accurate", weights=None, device="auto", *, precision="auto", size=None)
Matcher.encode(self, image)
Matcher.match(self, image0, image1)
Matcher.profile(self, image0, image1)
Matcher.warm_up(self)
Matcher.with_preset(self, preset)
OnnxMatcher(preset="fast", weights=None, *, size=None)
OnnxMatcher.encode(self, image)
OnnxMatcher.match(self, image0, image1)
OnnxMatcher.with_preset(self, preset)
Matches(points0, points1, confidence, scale)
Matches.empty()
Matches.ranked(table, least)
Camera(K, width, height, distortion=(), model="plumb_bob")
Camera.pinhole(fx, fy, cx, cy, width, height)
Camera.pixel_sizes(self, rays)
Camera.project(self, points)
Camera.resized(self, width, height)
Camera.unproject(self, pixels)
estimate_pose(matches, camera0, camera1=None, *, depth0=None, depth1=None, gates=None)
geometry.Evidence(matches=0, inliers=0, metric_inliers=0, support=0, spread=0, parallax=0, residual=0, confidence=0, \
uncertainty=0)
geometry.Gates(inlier_threshold=..., min_support=..., min_inlier_ratio=..., min_spread=..., min_confidence=..., \
max_uncertainty=...)
geometry.Gates.unrelated(self, evidence)
geometry.RelativePose(kind, status, reason, pose_1_in_0, covariance, inliers, evidence, candidate=None)
geometry.RelativePose.failure(status, reason, matches=0)
geometry.StereoDepth(left, right, left_camera, right_camera, left_to_right)
geometry.StereoDepth.at(self, pixels)
geometry.from_quaternion(position, quaternion)
geometry.g2o_edge(id0, id1, pose, covariance, reader="g2o")
geometry.g2o_information(pose, covariance, reader="g2o")
geometry.gtsam_covariance(pose, covariance)
geometry.inverse(pose)
geometry.pose_error(pose, truth)
geometry.reverse(pose, covariance)
geometry.to_base_frame(pose, covariance, camera_in_base, camera1_in_base=None)
geometry.to_quaternion(pose)
geometry.triangulate(matches, camera0, camera1, pose_1_in_0)
files.Row.expect(self, counts, layout)
files.Row.numeral(self, index)
files.atomic_file(path)
files.check_writable(path, *, folder=False)
files.read_matches(path)
files.read_table(path, *, header=False)
files.read_yaml(path, parse=...)
frontend.calibration.camera_from_info(info, size, rectified=False)
frontend.decoding.decode_depth(message)
frontend.decoding.decode_image(message)
ros.conversion.camera_info_message(camera, header, baseline=0)
ros.conversion.pose_matrix(pose)
"""
NAMES = """
Camera.focal Camera.size Camera.vga_pixel geometry.Camera geometry.estimate_pose geometry.RelativePose.accepted
geometry.StereoDepth.nbytes geometry.UNOBSERVED ros.qos.LOSSLESS msg.Keyframe msg.Matches msg.MatchRequest
msg.RelativePose msg.View srv.MatchPair
"""
ERRORS = {"PatsError": [], "InputError": ["PatsError"], "WeightsError": ["PatsError"]}
KINDS = {"NONE": 0, "ROTATION_ONLY": 1, "DIRECTION_ONLY": 2, "METRIC": 3}
STATUSES = {
    **{"OK": 0, "UNCALIBRATED": 1, "TOO_FEW_MATCHES": 10, "TOO_FEW_INLIERS": 11, "LOW_INLIER_RATIO": 12},
    **{"LOW_SPREAD": 13, "LOW_CONFIDENCE": 14, "AMBIGUOUS": 15, "UNCERTAIN": 16, "BAD_INPUT": 30},
    **{"UNKNOWN_KEYFRAME": 31, "QUEUE_FULL": 32, "SHUTTING_DOWN": 33, "OUT_OF_MEMORY": 34, "INTERNAL_ERROR": 35},
}

_RESULT = "std_msgs/Header header, View view0, View view1, uint64 request_id, uint8 source"
FIELDS = {
    "msg/View.msg": "std_msgs/Header header, uint64 id, uint32 width, uint32 height",
    "msg/MatchRequest.msg": "uint64 request_id, uint64 id0, uint64 id1",
    "msg/Keyframe.msg": """uint64 id, sensor_msgs/Image image, sensor_msgs/CompressedImage compressed_image,
        sensor_msgs/CameraInfo camera_info, sensor_msgs/Image depth, sensor_msgs/CompressedImage compressed_depth,
        sensor_msgs/Image right_image, sensor_msgs/CompressedImage compressed_right_image,
        sensor_msgs/CameraInfo right_camera_info, geometry_msgs/Pose right_in_left, uint8 rectification""",
    "msg/Matches.msg": f"""{_RESULT}, float32[] points0, float32[] points1, float32[] confidence, float32[] scale,
        uint8[] inliers""",
    "msg/RelativePose.msg": f"""{_RESULT}, uint8 kind, uint8 status, string reason,
        geometry_msgs/PoseWithCovariance pose_1_in_0, bool new_keyframe, uint32 matches, uint32 inliers,
        uint32 metric_inliers, uint32 support, float32 spread, float32 parallax, float32 residual, float32 confidence,
        float32 uncertainty, float32 match_seconds, float32 pose_seconds, float32 latency_seconds, string[] extra_names,
        float32[] extra_values""",
    "srv/MatchPair.srv": """Keyframe keyframe0, Keyframe keyframe1, uint64 request_id, ---, Matches matches,
        RelativePose relative_pose""",
}
CONSTANTS = {
    "msg/Keyframe.msg": {"AS_CONFIGURED": 0, "RAW": 1, "RECTIFIED": 2},
    "msg/RelativePose.msg": {"SOURCE_STREAM": 0, "SOURCE_REQUEST": 1, "SOURCE_SERVICE": 2, **KINDS}
    | {f"STATUS_{name}": number for name, number in STATUSES.items()},
}

# Of /pats/matcher.
INPUTS = """image0:Image image1:Image depth0:Image image0/compressed:CompressedImage image1/compressed:CompressedImage
depth0/compressedDepth:CompressedImage camera_info0:CameraInfo camera_info1:CameraInfo keyframes:Keyframe
requests:MatchRequest"""
OUTPUTS = "matches:Matches relative_pose:RelativePose points:PointCloud2 debug_image:Image /diagnostics:DiagnosticArray"
SERVICES = "match_pair:MatchPair"
DIAGNOSTICS = """input rate (Hz), output rate (Hz), image0 rate (Hz), image1 rate (Hz), depth0 rate (Hz),
keyframes rate (Hz), requests rate (Hz), latency median (ms), latency max (ms), accept rate, results, dropped pairs,
refused requests, evicted keyframes, streams, unpaired images, time jumps, queue depth, stored keyframes,
keyframe store (MiB), device, mode, preset, last error"""
# The parameters are those of released/matcher.yaml. These are their choices, and the defaults that may change.
CHOICES = {
    "mode": "pair sequence",
    "metric_source": "auto depth stereo none",
    "preset": "fast accurate dense",
    "engine": "torch onnx",
    "precision": "auto fp32 bf16 fp16",
    "transport": "auto raw compressed",
    "reliability": "auto reliable best_effort",
}
TUNED = "config_version inlier_threshold min_support min_inlier_ratio min_spread min_confidence max_uncertainty"
FIXED_AT_START = """config_version mode metric_source rectified transport reliability sync_queue_size weights device
engine precision size threads shard_count shard_index"""
LAUNCH_ARGUMENTS = """namespace name params_file mode preset weights device rectified shard_count shard_index
use_sim_time image0 image1 camera_info0 camera_info1 depth0 keyframes requests matches relative_pose"""

# Positional arguments in their order, then flags. `=` lists choices, `*` the number of values, and `!` means required.
_PRESET, _MODEL = "--preset=fast,accurate,dense", "--weights --size --device --precision=auto,fp32,bf16,fp16"
_EVAL = f"--out --images --cache -m --matchers {_MODEL}"
_POSE = f"sets*+ --every {_EVAL} --resize --threshold --max-matches --seeds"
_EXPORT = f"source --out! {_PRESET} --neighbours --images --cache {_MODEL}"
COMMANDS = {
    "match": f"image0 image1 --out --picture --camera*4 --camera1*4 --ignore-exif*0 {_PRESET} {_MODEL}",
    "replay": f"""bag*+ --out! --start --duration --quiet*0 --image0 --image1 --depth0 --camera-info0 --camera-info1
        --calibration --results --params --mode=pair,sequence {_PRESET} --weights --device --set --truth
        --truth-format=tum,kitti,euroc --truth-frame --camera-pose*7 --truth-max-gap""",
    "eval pose": _POSE,
    "eval scale": f"{_POSE} --sides*+",
    "eval zoom": f"{_POSE} --crop*+",
    "eval roll": f"{_POSE} --angles*+",
    "eval homography": f"sets*+ --every {_EVAL} --resize --threshold --max-matches",
    "eval flow": f"sets*+ --every {_EVAL}",
    "eval localization": f"""scene {_EVAL} --query-every --queries --retrieval --neighbours --thresholds=aachen,inloc
        --cell --max-matches""",
    "export hloc": f"{_EXPORT} --cell --max-matches",
    "export colmap": f"{_EXPORT} --cell --max-matches --camera*4",
    "export g2o": f"{_EXPORT} --reader=gtsam,g2o --topic --camera*4",
    "export onnx": f"--out! {_PRESET} --weights --size --width --height",
    "train": "--photos --rgbd --megadepth --scannet --out! --config --set --levels*+=1,2,3 --device",
    "bench": f"--pair*2 --pairs*+ --images --every --input-size*2 --rounds --threads --out -m --matchers {_MODEL}",
}
# Files, and the words that they must still take.
PROGRAMS = {
    "examples/pose_graph.py": "folder --out --odometry --loops",
    "pats_ros/ros/demo/__main__.py": "--out --preset",
    "launch/matcher.launch.py": LAUNCH_ARGUMENTS,
}
PATHS = """scripts/demo scripts/test scripts/exec scripts/check-install scripts/entry/matcher_node scripts/entry/pats
config/matcher.yaml config/matcher.rviz config/fastdds.xml pats_ros/matching/weights/pats.safetensors
pats_ros/training/configs/finetune.yaml pats_ros/training/configs/shipped.yaml pats_ros/training/configs/paper.yaml"""
EXTRAS = "colmap demo gtsam onnx peers test"


def find(name):
    if name.split(".")[0] in ("ros", "msg", "srv"):
        needs_ros()
    return resolve_name(f"pats_ros.{name}")


def needs_ros():
    pytest.importorskip("rclpy", reason="needs ROS 2: run scripts/test")
    pytest.importorskip("pats_ros.msg", reason="needs the built workspace: run scripts/test")


def listed(text):
    return [" ".join(each.split()) for each in text.split(",")]


@pytest.mark.parametrize("call", CALLS.strip().splitlines(), ids=lambda call: call.partition("(")[0])
def test_a_function_takes_its_arguments_in_their_order_and_needs_no_more(call):
    name, _, arguments = call.partition("(")
    old = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters
    new = inspect.signature(find(name)).parameters
    positional = [name for name, each in old.items() if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert [name for name, each in new.items() if each.kind == each.POSITIONAL_OR_KEYWORD][
        : len(positional)
    ] == positional
    for name, each in old.items():
        assert new[name].default is not each.empty or each.default is each.empty
        assert each.default in (each.empty, ..., new[name].default)
    added = [each for name, each in new.items() if name not in old]
    assert [each for each in added if each.default is each.empty and not str(each).startswith("*")] == []


@pytest.mark.parametrize("name", NAMES.split())
def test_a_name_is_where_it_was(name):
    assert find(name) is not None


def test_errors_keep_their_family_and_codes_their_numbers():
    for name, bases in ERRORS.items():
        assert find(name) is find(f"errors.{name}") and all(issubclass(find(name), find(base)) for base in bases)
    assert issubclass(find("InputError"), ValueError)
    assert_holds(dict(find("geometry.PoseKind").__members__), KINDS)
    assert_holds(dict(find("geometry.Status").__members__), STATUSES)
    assert "fields" in [each.name for each in fields(find("files.Row"))]


@pytest.mark.parametrize("file", FIELDS)
def test_a_message_has_exactly_its_fields_and_at_least_its_constants(file):
    """A changed field breaks subscribers and bags: add a constant, an `extra_names` entry or a new message instead."""
    lines = [" ".join(line.partition("#")[0].split()) for line in (ROOT / file).read_text().splitlines()]
    assert [line for line in lines if line and "=" not in line] == listed(FIELDS[file])
    assert {f"uint8 {name}={number}" for name, number in CONSTANTS.get(file, {}).items()} <= set(lines)


def test_the_node_has_its_topics_service_and_diagnostics():
    needs_ros()
    from support.live import shared

    rig = shared()
    values = rig.status(lambda status, _: status.name.endswith("/matcher"))[1]
    assert set(listed(DIAGNOSTICS)) <= values.keys()
    node, namespace = rig.node, rig.server.namespace
    rig.wait(lambda: ("matcher", namespace) in node.get_node_names_and_namespaces(), "the node in the graph", 20)
    for wanted, graph in (
        (INPUTS, node.get_subscriber_names_and_types_by_node),
        (OUTPUTS, node.get_publisher_names_and_types_by_node),
        (SERVICES, node.get_service_names_and_types_by_node),
    ):

        def missing(wanted=wanted, graph=graph):
            found = ((name.removeprefix(f"{namespace}/"), kinds[0]) for name, kinds in graph("matcher", namespace))
            return set(wanted.split()) - {f"{name}:{kind.rpartition('/')[2]}" for name, kind in found}

        rig.wait(lambda missing=missing: not missing(), f"all of {missing()}", 20)


def test_parameters_keep_their_types_defaults_and_choices_and_stay_live():
    needs_ros()
    from pats_ros.ros.parameters import ALL_PARAMETERS

    for name, default in released_parameters().items():
        parameter = ALL_PARAMETERS[name]
        assert type(parameter.default) is type(default) and parameter.check(default) == default, name
        assert parameter.default == default or name in TUNED.split(), name
        assert parameter.live or name in FIXED_AT_START.split(), name
        assert all(parameter.check(choice) for choice in CHOICES.get(name, "").split())


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_its_flags_and_needs_no_more(command):
    first, *rest = command.split()
    parser = argparse.ArgumentParser()
    import_module(f"pats_ros.cli.{first}").add_arguments(parser)
    for word in rest:
        parser = next(each for each in parser._actions if isinstance(each.choices, dict)).choices[word]
    positional, required = [each for each in parser._actions if not each.option_strings], set()
    for word in COMMANDS[command].split():
        name, count, choices, needed = re.fullmatch(r"([\w-]+)(?:\*(.))?(?:=([\w,]+))?(!)?", word).groups()
        action = parser._option_string_actions[name] if name[0] == "-" else positional.pop(0)
        assert str(action.nargs) in {"+": ("+", "*"), None: ("None", "?", "+", "*")}.get(count, (count,)), word
        assert not action.choices or set(choices.split(",")) <= set(map(str, action.choices)), word
        if needed or name[0] != "-":
            required.add(action)
    assert [each.dest for each in parser._actions if each.required and each not in required] == []


@pytest.mark.parametrize("file", PROGRAMS)
def test_a_program_or_launch_file_still_names_its_arguments(file):
    """From the source, since they need GTSAM or `launch`. test/ros runs them where it can."""
    words = {node.value for node in ast.walk(ast.parse((ROOT / file).read_text())) if isinstance(node, ast.Constant)}
    assert set(PROGRAMS[file].split()) <= words


def test_scripts_configurations_and_extras_are_where_they_were():
    assert [name for name in PATHS.split() if not (ROOT / name).is_file()] == []
    assert set(EXTRAS.split()) <= set(re.findall(r"(?m)^(\w+) = \[", (ROOT / "pyproject.toml").read_text()))
