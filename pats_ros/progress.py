"""Progress of long commands."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def progress(items: Sequence[_Item], label: str) -> Iterable[_Item]:
    """A progress bar on standard error. A log gets it only from work that takes long, and seldom."""
    seldom: dict[str, Any] = {} if sys.stderr.isatty() else dict.fromkeys(("delay", "mininterval", "maxinterval"), 30)
    bar: Iterable[_Item] = tqdm(items, desc=label, leave=False, **seldom)
    return bar
