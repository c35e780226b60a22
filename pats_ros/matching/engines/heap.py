"""Keeps glibc's heap warm between pairs, and from growing over many."""

from __future__ import annotations

import ctypes
import mmap
import platform
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

_SLACK = 128 << 20
"""Bytes by which the process may grow between two trims. The pair after one faults its buffers in again, which costs
it a few hundredths of a second."""


class Heap:
    """Kernels that torch caches for each new shape lie among the freed buffers, so glibc cannot shrink the heap."""

    def __init__(self) -> None:
        self._least = _resident()
        # glibc keeps twice the size of the largest block below 32 MiB that was ever freed, instead of giving a pair's
        # buffers back to the kernel, which would fault them in again for the next pair. This one is never touched.
        np.empty(32_000_000, np.uint8)

    def searched(self) -> None:
        """After a search that went beyond the images' own shapes: give the free pages back if they have piled up."""
        self._least = min(self._least, resident := _resident())
        if resident > self._least + _SLACK and (trim := _malloc_trim()):
            trim(0)
            self._least = _resident()


def _resident() -> int:
    """The process's bytes in memory, or 0 where Linux does not say."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    return ctypes.CDLL(None).malloc_trim if platform.libc_ver()[0] == "glibc" else None
