"""What pip and rosdep are told, and what a wheel holds. scripts/check-install tries the installs themselves."""

import re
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


def test_the_scripts_install_every_dependency(requirements):
    text = "\n".join(path.read_text() for path in ROOT.glob("scripts/environment/*.txt"))
    listed = set(re.findall(r"(?m)^[\w.-]+", text))
    assert {each.name for each in requirements} - listed == {"kornia", "pats-ros"}  # A peer, and the extras' own.


def test_package_xml_has_the_same_version_and_names_every_dependency(requirements):
    text = (ROOT / "package.xml").read_text()
    assert ElementTree.fromstring(text).findtext("version") == __version__
    names = [ROSDEP_NAMES.get(each.name, each.name) for each in requirements if "extra" not in str(each.marker)]
    assert [name for name in names if name not in text] == []
