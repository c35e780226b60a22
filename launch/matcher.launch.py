"""Starts the matcher node. `ros2 launch pats_ros matcher.launch.py --show-args` lists the arguments."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchContext, LaunchDescription

TOPICS = {
    "image0": "The first camera's image. Its /compressed topic follows.",
    "image1": "The second camera's image; in sequence mode, the right camera's.",
    "camera_info0": "The first camera's calibration.",
    "camera_info1": "The second camera's calibration.",
    "depth0": "Depth registered to image0.",
    "keyframes": "Keyframes to store.",
    "requests": "Requests for pairs of keyframes.",
    "matches": "Where the correspondences go.",
    "relative_pose": "Where the poses go.",
}
PARAMETERS = {
    "mode": (str, "pair or sequence."),
    "preset": (str, "fast, accurate or dense."),
    "weights": (str, "A weights file from `pats train`."),
    "device": (str, "auto, cpu, cuda or cuda:N."),
    "rectified": (bool, "true if the images are rectified."),
    "shard_count": (int, "How many nodes share the requests."),
    "shard_index": (int, "Which of them this is, from 0."),
    "use_sim_time": (bool, "true to stamp diagnostics with /clock."),
}


def generate_launch_description() -> LaunchDescription:
    config = Path(get_package_share_directory("pats_ros"), "config", "matcher.yaml")
    arguments = [
        ("namespace", "pats", "The node's namespace."),
        ("name", "matcher", "The node's name."),
        ("params_file", str(config), "The parameter file."),
        *((name, "", f"{text} Overrides the parameter file.") for name, (_, text) in PARAMETERS.items()),
        *((name, name, text) for name, text in TOPICS.items()),
    ]
    declared = [DeclareLaunchArgument(name, default_value=value, description=text) for name, value, text in arguments]
    return LaunchDescription([*declared, OpaqueFunction(function=_node)])


def _node(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    params_file = Path(given["params_file"]).expanduser()
    if not params_file.is_file():  # launch_ros would only warn, and start with the defaults.
        raise FileNotFoundError(f"params_file: there is no file {params_file}")
    overrides = {
        name: ParameterValue(LaunchConfiguration(name), value_type=kind)
        for name, (kind, _) in PARAMETERS.items()
        if given[name]
    }
    node = Node(
        package="pats_ros",
        executable="matcher_node",
        namespace=given["namespace"],
        name=given["name"],
        parameters=[params_file, *([overrides] if overrides else [])],
        remappings=[(name, given[name]) for name in TOPICS if given[name] != name],
        output="screen",
    )
    return [node]
