"""How many CPU kernels the node's process keeps."""

from __future__ import annotations

import os

VARIABLES = ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY")
"""For oneDNN's cache, and torch's in front of it. Each is read at the first convolution."""
_KERNELS = 256
"""Room for one camera's pairs. A program with images of many sizes is faster with the default, 1,024."""


def limit_kernel_caches() -> None:
    """Keep fewer kernels, unless the user has chosen a number.

    Each new shape of canvas leaves kernels among the freed buffers. They are small, but split the free memory into
    holes that later buffers do not fit, so the heap grows.
    """
    for name in VARIABLES:
        os.environ.setdefault(name, str(_KERNELS))
