"""The pip build. pyproject.toml holds the metadata; this adds the message definitions from outside the package."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithDefinitions(build_py):
    """`pats replay` writes bags of the node's messages, also where there is no ROS to provide them."""

    def run(self):
        super().run()
        self.copy_tree("msg", str(Path(self.build_lib, "pats_ros", "frontend", "definitions")))


setup(cmdclass={"build_py": BuildWithDefinitions})
