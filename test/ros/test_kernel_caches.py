import os
import subprocess
import sys

import pytest
import torch

from pats_ros.ros.kernel_caches import VARIABLES

MANY_SHAPES = """
import torch
from pats_ros.ros.kernel_caches import limit_kernel_caches

limit_kernel_caches()
for width in [*range(8, 408), "again", 407, 8]:
    if width == "again":
        print(width, flush=True)
    else:
        torch.conv2d(torch.zeros(2, 4, 8, width), torch.zeros(4, 4, 3, 3))
"""


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
@pytest.mark.parametrize(("chosen", "made_again"), [(None, 1), ("4096", 0)])
def test_old_kernels_are_dropped_unless_the_user_wants_more(chosen, made_again):
    environment = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    environment |= dict.fromkeys(VARIABLES if chosen else (), chosen) | {"ONEDNN_VERBOSE": "2"}
    run = subprocess.run([sys.executable, "-c", MANY_SHAPES], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    lines = run.stdout.partition("again\n")[2].splitlines()
    assert sum("cache_miss" in line and "convolution" in line for line in lines) == made_again
