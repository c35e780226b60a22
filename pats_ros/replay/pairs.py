"""What scoring starts from: the node's own message about a pair, whether it was just computed or was recorded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pats_ros.replay.truth import Rig


@dataclass(eq=False)
class Pair:
    time: int
    """On the bag's clock, in nanoseconds."""
    pose: Any
    """The RelativePose message."""
    matches: Any = None
    """The Matches message, where it is at hand."""
    images: tuple[NDArray[np.uint8], NDArray[np.uint8]] | None = None


class ResultSource(Protocol):
    """A replay of a bag's images, or a bag's recorded results."""

    mode: str
    rig: Rig
    problem: str | None
    """Why no pair could form. Known once `pairs` has ended."""

    def pairs(self, progress: bool) -> Iterator[Pair]:
        """Every pair, in order."""

    def illustrate(self, pairs: list[Pair]) -> None:
        """Give these pairs their matches and images, where they lack them and the bag has them."""

    def facts(self) -> dict[str, Any]:
        """The summary's entries on where the pairs came from. Known once `pairs` has ended."""
