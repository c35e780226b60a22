"""Progress of long commands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def progress(items: Sequence[_Item], label: str) -> Iterable[_Item]:
    """A progress bar on standard error, if that is a terminal."""
    bar: Iterable[_Item] = tqdm(items, desc=label, disable=None, leave=False)
    return bar
