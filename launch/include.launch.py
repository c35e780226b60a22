"""Starts the matcher node from another launch file. The arguments are those of matcher.launch.py, after `pats_`.

An included file sees all of its parent's arguments, so plain names such as `device` and `params_file` would pick up
what was meant for a camera or for navigation.
"""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

from launch import LaunchDescription

PREFIX = "pats_"


def generate_launch_description() -> LaunchDescription:
    source = PythonLaunchDescriptionSource(str(Path(__file__).with_name("matcher.launch.py")))
    arguments = source.try_get_launch_description_without_context().get_launch_arguments()
    declared = [
        DeclareLaunchArgument(PREFIX + each.name, default_value=each.default_value, description=each.description)
        for each in arguments
    ]
    passed = [(each.name, LaunchConfiguration(PREFIX + each.name)) for each in arguments]
    # Made only at run time, so that --show-args does not list the plain names as well.
    include = OpaqueFunction(function=lambda _: [IncludeLaunchDescription(source, launch_arguments=passed)])
    return LaunchDescription([GroupAction([*declared, include])])
