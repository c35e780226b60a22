"""The commands that the manual gives, for tests to run."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]


def launch_lines(page):
    """The arguments after `ros2 launch` of each line that starts the node."""
    text = page.read_text().replace("\\\n", "")
    return [shlex.split(line, comments=True) for line in re.findall(r"(?m)^ros2 launch (pats_ros .*)", text)]


def cameras_line(camera):
    """The line for any stereo camera, changed for a "Mono" or "RGB-D" one as the manual says."""
    (stereo,) = (line for line in launch_lines(ROOT / "docs/cameras.md") if "image1:=/right/image_raw" in line)
    return {"Stereo": stereo, "Mono": stereo[:-2], "RGB-D": [*stereo[:-2], "depth0:=/left/depth"]}[camera]
