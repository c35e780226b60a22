import ctypes
import platform
import re
from pathlib import Path

import numpy as np
import pytest

from pats_ros.matching.engines.heap import Heap


def resident_mib():
    return int(re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize(("count", "trimmed"), [(800, False), (2400, True)])
def test_holes_between_live_blocks_go_back_to_the_kernel_once_they_pile_up(count, trimmed):
    ctypes.CDLL(None).malloc_trim(0)
    heap = Heap()
    blocks = [np.ones(100_000, np.uint8) for _ in range(count)]
    del blocks[::2]
    before = resident_mib()
    heap.searched()
    assert (resident_mib() < before - 20) == trimmed
