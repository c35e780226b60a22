"""Points the ROS 2 wheels' CMake files at this environment's Python and NumPy headers, in place of their builder's."""

import re
import sys
import sysconfig
from pathlib import Path

import numpy as np

for path in Path(sys.prefix).glob("share/*/cmake/*generator_pyExport.cmake"):
    text = re.sub(r'/[^";]*/numpy/_?core/include', lambda _: np.get_include(), path.read_text())
    path.write_text(re.sub(r'/[^";]*/include/python3\.\d+', lambda _: sysconfig.get_path("include"), text))
