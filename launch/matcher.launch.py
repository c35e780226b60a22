"""Starts the matcher node. `ros2 launch pats_ros matcher.launch.py --show-args` lists the arguments.

From another launch file, include include.launch.py instead.
"""

import re
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction
from launch.logging import get_logger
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
    "threads": (int, "CPU threads for the matcher; 0 for as many as are free."),
    "size": (int, "The working size, from 128 to 2048; 0 is the preset's."),
    "rectified": (bool, "true if the images are rectified."),
    "mask0": (str, "An image that is black where image0 shows no scene."),
    "mask1": (str, "The same for image1."),
    "auto_mask": (bool, "false to learn no mask."),
    "loop_detection": (bool, "true to publish loops."),
    "map_file": (str, "The map to load at the start, and to save at the end."),
    "publish_tf": (bool, "true to send the odometry to TF too."),
    "odom_frame": (str, "The odometry's fixed frame."),
    "base_frame": (str, "The robot's frame."),
    "camera_mount": (str, "'x y z roll pitch yaw' of camera 0 on the base, in place of /tf_static."),
    "shard_count": (int, "How many nodes share the requests."),
    "shard_index": (int, "Which of them this is, from 0."),
    "use_sim_time": (bool, "true to stamp diagnostics with /clock."),
}
# A file that includes this one hands down all of its own arguments. Values of another form than these are its own.
FORMS = {
    "device": r"[^/].*",
    "threads": r"\d+",
    "size": r"\d+",
    "log_level": r"(.+:=)?(debug|info|warn|error|fatal)",
    "respawn": r"true|false|1|0",
}
ADVICE = "To keep a parent's arguments out, include include.launch.py"
RESPAWN_DELAY = 2.0


def generate_launch_description() -> LaunchDescription:
    config = Path(get_package_share_directory("pats_ros"), "config", "matcher.yaml")
    arguments = [
        ("namespace", "pats", "The node's namespace."),
        ("name", "matcher", "The node's name."),
        ("params_file", str(config), "The parameter file."),
        ("log_level", "", "debug, info, warn, error or fatal; or LOGGER:=LEVEL. Empty for ROS's default, info."),
        ("respawn", "false", "true to start the node again whenever it ends."),
        *((name, "", f"{text} Overrides the parameter file.") for name, (_, text) in PARAMETERS.items()),
        *((name, name, text) for name, text in TOPICS.items()),
    ]
    declared = [DeclareLaunchArgument(name, default_value=value, description=text) for name, value, text in arguments]
    # The group keeps these defaults from the files that a parent includes after this one.
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=_node)])])


def _node(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    for name, form in FORMS.items():
        if given[name] and not re.fullmatch(form, given[name], re.IGNORECASE):
            get_logger("pats_ros").warning(f"ignoring {name}:={given[name]}, which cannot be the matcher's. {ADVICE}")
            given[name] = ""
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
        ros_arguments=["--log-level", given["log_level"]] if given["log_level"] else None,
        respawn=given["respawn"].lower() in ("true", "1"),
        respawn_delay=RESPAWN_DELAY,
        output="screen",
    )
    return [node]
