"""How many CPU threads to use. torch's threads wait for each other, so one without a free core holds up all."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch

_SHORTEST, _LONGEST = 0.3, 3.0
"""Seconds over which the load is averaged: the kernel counts in hundredths, and an old load says little."""
_MARGIN = 0.3
"""The share of a core that others may use while it still counts as free."""


class Load(NamedTuple):
    """The cores that this process may use, at one moment."""

    clock: float
    cores: int
    others: float
    """CPU seconds that other processes have used on them."""
    waiting: int
    """How many of them other threads want just now."""


def read_load() -> Load | None:
    """From Linux's own counters; None where there are none."""
    try:
        allowed = {f"cpu{index}" for index in os.sched_getaffinity(0)}
        rows = {words[0]: words[1:] for words in map(str.split, Path("/proc/stat").read_text().splitlines()) if words}
        ticks = sum(int(rows[name][column]) for name in allowed for column in (0, 1, 2, 5, 6))
        elsewhere = sum(name.startswith("cpu") for name in rows) - 1 - len(allowed)
        waiting = max(0, int(rows["procs_running"][0]) - 1 - elsewhere)
        return Load(time.monotonic(), len(allowed), ticks / os.sysconf("SC_CLK_TCK") - time.process_time(), waiting)
    except (AttributeError, OSError, LookupError, ValueError):
        return None


def _quota() -> float:
    """The cores' worth of time that a container is allowed."""
    try:
        limit, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(limit) / int(period)
    except (OSError, ValueError):
        return float("inf")


class Threads:
    """`fixed` threads, or with None as many of torch's own number as there are free cores."""

    def __init__(self, fixed: int | None = None, read: Callable[[], Load | None] = read_load) -> None:
        self._fixed, self._read, self._quota = fixed, read, _quota()
        self._last: Load | None = None
        self._free, self._all_taken = 0.0, False

    def count(self, most: int) -> int:
        """For the next piece of work, where torch would use `most`."""
        if self._fixed or most == 1:
            return self._fixed or 1
        now, last = self._read(), self._last
        if now is None:
            return most
        self._all_taken = now.waiting >= now.cores
        if last is None or now.clock - last.clock > _LONGEST:
            self._last, self._free = now, now.cores - now.waiting
        elif now.clock - last.clock >= _SHORTEST:
            self._last, self._free = now, now.cores - (now.others - last.others) / (now.clock - last.clock)
        return max(1, min(most, int(min(self._free, self._quota) + _MARGIN)))

    @contextmanager
    def applied(self) -> Iterator[bool]:
        """Use that many, and leave torch's setting as it was. Says whether the machine is crowded: no core is free."""
        before = torch.get_num_threads()
        count = self.count(before)
        if count != before:
            torch.set_num_threads(count)
        try:
            yield self._all_taken and count == 1 < before and self._quota >= 2
        finally:
            if count != before:
                torch.set_num_threads(before)
