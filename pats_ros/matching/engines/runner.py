"""What runs a search's steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

_Result = TypeVar("_Result")


class Runner(Protocol):
    """Calls a step: a pure function of tensors, tuples of them and hashable settings, which stays on the device."""

    def __call__(self, step: Callable[..., _Result], /, *arguments: Any) -> _Result: ...


def eagerly(step: Callable[..., _Result], /, *arguments: Any) -> _Result:
    """Plain torch."""
    return step(*arguments)
