"""Imports run one way."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec, resolve_name
from pathlib import Path

import pytest

from pats_ros.moved import MOVED

PACKAGE = Path(__file__).parents[1] / "pats_ros"
LEAVES = {
    "errors",
    "status",
    "extras",
    "progress",
    "matching.matches",
    "matching.prior",
    "__version__",
}  # Plain types and values.
# What each part may import, besides itself and the leaves.
CORE = {"matching", "geometry", "files", "sensors", "masking", "tracking", "places", "mapping"}
ALLOWED = {
    "errors": set(),
    "status": set(),
    "extras": set(),
    "moved": set(),
    "progress": set(),
    "files": set(),
    "drawing": set(),
    "matching": {"files", "geometry.arrays", "geometry.checks", "geometry.two_view.gates"},
    "geometry": set(),
    "sensors": {"geometry", "files"},
    "masking": {"matching", "geometry", "files", "sensors"},
    "tracking": {"geometry", "sensors"},
    "places": {"matching", "geometry", "files", "masking.learning"},
    "mapping": {"matching", "geometry", "files", "sensors", "places", "tracking"},
    "frontend": CORE,
    "training": {"matching", "geometry", "files"},
    "sources": {"geometry", "files", "sensors", "frontend.outgoing"},
    "replay": CORE | {"drawing", "frontend", "sources", "export", "evaluation.metrics"},
    "export": CORE | {"frontend"},
    "evaluation": CORE | {"drawing", "frontend", "export"},
    "ros": CORE | {"drawing", "frontend", "msg", "srv"},
    "cli": CORE | {"drawing", "frontend", "sources", "training", "evaluation", "replay", "export"},
}
ROS = re.compile(r"rclpy|\w+_msgs(_py)?|\w+_interfaces|message_filters|cv_bridge|ament_\w+|launch(_ros)?")
PARTS = sorted(path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", ".")))


def imports(part):
    """Each file of a part with each dotted name that it imports, inside functions too."""
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("part", PARTS)
def test_a_part_imports_only_the_layers_below_it(part):
    allowed = tuple(f"pats_ros.{each}." for each in ALLOWED[part] | LEAVES | {part})
    inside = [(file, name) for file, name in imports(part) if name.startswith("pats_ros.")]
    assert [(file, name) for file, name in inside if not f"{name}.".startswith(allowed)] == []


@pytest.mark.parametrize("part", [part for part in PARTS if part != "ros"])
def test_only_the_node_imports_ros(part):
    assert [(file, name) for file, name in imports(part) if ROS.fullmatch(name.split(".")[0])] == []


def test_the_package_root_loads_no_heavy_library():
    """A back end imports it on the way to `pats_ros.msg`."""
    code = "import sys, pats_ros; print(sorted({'torch', 'cv2', 'scipy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True).strip() == "[]"


def test_a_moved_module_is_found_under_its_old_name():
    for old, new in MOVED.items():
        if not old.startswith("ros.") or find_spec("rclpy"):
            assert import_module(f"pats_ros.{old}") is import_module(f"pats_ros.{new}")
