"""Independent pieces of a pair's work, in two lanes on a busy machine.

torch's own threads meet after every operation, so one that loses its core holds up all. Lanes meet once, at the end.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Modes = Callable[[], AbstractContextManager[object]]
"""Enters the caller's modes of torch, which another thread does not inherit."""

_modes: ContextVar[Modes | None] = ContextVar("modes", default=None)


@contextmanager
def second_lane(modes: Modes | None) -> Iterator[None]:
    """Let `side_by_side` use a helper thread, or with None forbid it."""
    token = _modes.set(modes)
    try:
        yield
    finally:
        _modes.reset(token)


def lane_count() -> int:
    """How many items `side_by_side` would work on at once."""
    return 1 if _modes.get() is None else 2


def side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`function` of each item, in order. Each lane takes the next item, so a helper that never comes costs nothing."""
    modes = _modes.get()
    if modes is None or len(items) < 2:
        return [function(item) for item in items]
    left, results = enumerate(items), dict[int, _Result]()

    def work() -> None:
        try:
            for index, item in left:
                results[index] = function(item)
        finally:
            list(left)  # After an error, the other lane starts nothing more.

    helped = _in_helper(work, modes)
    try:
        with second_lane(None):
            work()
    finally:
        if not helped.cancel():
            wait([helped])
    if not helped.cancelled():
        helped.result()
    return [results[index] for index in range(len(items))]


def _in_helper(work: Callable[[], None], modes: Modes) -> Future[None]:
    def task() -> None:
        if torch.get_num_threads() != 1:
            torch.set_num_threads(1)
        with modes():
            work()

    try:
        return _helper().submit(task)
    except RuntimeError:  # The main thread has ended, or no thread can start.
        return Future()


@cache
def _helper() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "pats-lane")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.cache_clear)
