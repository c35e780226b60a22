"""Settings of the whole process, which keep its heap warm and small."""

from __future__ import annotations

import os

import numpy as np

_KERNELS = 256
"""Room for a hard pair's kernels, or for those of both presets' streams. The default is 1,024."""
_KERNEL_CACHES = ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY")
"""oneDNN's own, and torch's in front of it. Each is read at the first convolution."""


def keep_freed_memory() -> None:
    """Stop glibc from giving a pair's buffers back to the kernel, which then faults them in again for the next pair.

    It keeps twice the size of the largest block below 32 MiB that was ever freed. This one is never touched.
    """
    np.empty(32_000_000, np.uint8)


def limit_kernel_caches() -> None:
    """Keep fewer CPU kernels, unless the user has chosen a number.

    Each new shape of image or canvas leaves kernels among the freed buffers. They are small, but split the free memory
    into holes that later buffers do not fit, so the heap grows.
    """
    for name in _KERNEL_CACHES:
        os.environ.setdefault(name, str(_KERNELS))
