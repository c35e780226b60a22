"""Keeps glibc's heap warm between pairs, and from growing over many."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Callable
from functools import cache

import numpy as np

_SEARCHES = 16
"""Between two trims. The pair after one faults its buffers in again, which costs it a few hundredths of a second."""


class Heap:
    """Kernels that torch caches for each new shape lie among the freed buffers, so glibc cannot shrink the heap."""

    def __init__(self) -> None:
        self._searches = 0
        # glibc keeps twice the size of the largest block below 32 MiB that was ever freed, instead of giving a pair's
        # buffers back to the kernel, which would fault them in again for the next pair. This one is never touched.
        np.empty(32_000_000, np.uint8)

    def searched(self) -> None:
        """Count a search that went beyond the images' own shapes. Now and then, give the free pages back."""
        self._searches += 1
        if self._searches % _SEARCHES == 0 and (trim := _malloc_trim()):
            trim(0)


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    return ctypes.CDLL(None).malloc_trim if platform.libc_ver()[0] == "glibc" else None
