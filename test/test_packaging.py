"""What pip and rosdep are told, and what a wheel holds. scripts/check-install tries the installs themselves."""

import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from email import message_from_bytes
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement

from pats_ros import __version__

ROOT = Path(__file__).parents[1]
ROSDEP_NAMES = {"opencv-python-headless": "opencv", "pillow": "pil", "pyyaml": "yaml", "torch": "pytorch"}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "test"))
    code = f"from setuptools import build_meta; build_meta.build_wheel({str(folder)!r})"
    subprocess.run([sys.executable, "-c", code], cwd=folder / "source", check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        yield archive


@pytest.fixture(scope="module")
def requirements(wheel):
    metadata = message_from_bytes(wheel.read(f"pats_ros-{__version__}.dist-info/METADATA"))
    return [Requirement(line) for line in metadata.get_all("Requires-Dist")]


def test_the_wheel_holds_every_file_of_the_package_with_the_weights_and_messages(wheel):
    files = [path for path in (ROOT / "pats_ros").rglob("*.*") if path.suffix != ".pyc"]
    wanted = {str(path.relative_to(ROOT)) for path in files} | {"pats_ros/matching/weights/pats.safetensors"}
    wanted |= {f"pats_ros/frontend/definitions/{path.name}" for path in ROOT.glob("msg/*")}
    assert {name for name in wheel.namelist() if name.startswith("pats_ros/")} == wanted


def listed(lines):
    return {each.name: each.specifier for each in map(Requirement, lines)}


@pytest.fixture(scope="module")
def scripts():
    text = "\n".join((ROOT / "scripts/environment" / name).read_text() for name in ("python.txt", "torch.txt"))
    return listed(re.findall(r"(?m)^\w.*", text))


@pytest.fixture(scope="module")
def manual():
    """What the manual has pip install on a robot."""
    text = (
        (ROOT / "docs/install.md").read_text().replace("\\\n", "").partition("## On a robot")[2].partition("\n## ")[0]
    )
    words = shlex.split(" ".join(re.findall(r"(?m)^pip install (.*?)(?: --.*)?$", text)))
    return listed(words)


def test_the_scripts_install_every_dependency_within_its_bounds(requirements, scripts):
    assert {each.name for each in requirements} - scripts.keys() == {"kornia", "pats-ros"}  # A peer, and the extras'.
    bounded = [each for each in requirements if each.specifier and each.name != "torch"]  # The scripts pin that.
    assert [each.name for each in bounded if scripts[each.name] != each.specifier] == []


def test_a_robot_gets_every_dependency_from_apt_or_from_the_manuals_pip_line(requirements, manual):
    keys = {each.text for each in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    needed = [each for each in requirements if "extra" not in str(each.marker)]
    from_pip = [each for each in needed if f"python3-{ROSDEP_NAMES.get(each.name, each.name)}" not in keys]
    unlike = {each.name for each in from_pip if manual.get(each.name) != each.specifier}
    assert unlike == {"backports.zstd", "lz4", "torch"}  # rosbags brings two, and torch is the vendor's.


def test_the_manual_and_the_scripts_leave_colcon_a_setuptools_and_packaging_that_work(manual, scripts):
    for installed in (manual, scripts):
        assert "21.3" not in installed["packaging"] and "80.0" not in installed["setuptools"]


def test_package_xml_has_the_same_version_and_names_every_dependency(requirements):
    text = (ROOT / "package.xml").read_text()
    assert ElementTree.fromstring(text).findtext("version") == __version__
    names = [ROSDEP_NAMES.get(each.name, each.name) for each in requirements if "extra" not in str(each.marker)]
    assert [name for name in names if name not in text] == []
