"""What a search tried, and what that cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Action = Literal["poll", "probe", "match"]
Outcome = Literal["complete", "hopeless", "time limit"]


@dataclass(frozen=True)
class Attempt:
    """One step of a search, at one alignment of the two images."""

    action: Action
    """A `poll` finds putative matches, a `probe` does so at half size, and a `match` runs the levels."""
    roll: float
    """Degrees by which the alignment takes image 1 to be rolled, clockwise on the screen."""
    tilt: float
    """The foreshortening that it undoes, from 1."""
    zoom: float
    """The change of scale that it undoes: a length in image 1 over that in image 0, in working pixels."""
    found: float
    """The consensus of a poll or a probe, which is about its number of right putative matches; or the matches."""
    seconds: float
    windows: tuple[int, int] = (0, 0)
    """Those of levels 2 and 3."""


@dataclass(frozen=True)
class SearchRecord:
    """A pair's attempts in their order, and why there were no more."""

    attempts: tuple[Attempt, ...]
    outcome: Outcome
    """`time limit` if any work was left out for lack of time."""
    seconds: float
    """From the call on, so with the encoder."""
