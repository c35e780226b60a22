"""The account of one search: its attempts so far, and whether more work fits in its time limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from pats_ros.matching.presets import Poll
from pats_ros.matching.record import Action, Attempt, Outcome, SearchRecord
from pats_ros.matching.search.alignment import Alignment

# Work is counted in level 3 windows. These ratios were measured on a CPU; the speed is measured anew for each pair.
MIDDLE_WINDOW = 16.0
_CELL, _VOTE, _COMPARISON = 0.09, 0.16, 2.2e-5


def encoding(cells: float, steps: tuple[int, ...]) -> float:
    """The work of encoding an image of so many 8 px cells at these sizes."""
    return _CELL * cells * sum(0.5**step for step in steps)


def polling(cells: float, poll: Poll) -> float:
    """The work of a poll between two such images, once they are encoded."""
    return 2 * len(poll.steps) * poll.queries * cells * _COMPARISON + poll.votes * _VOTE


class Effort:
    """Without a `limit` in seconds, no decision depends on the clock.

    Args:
        done: hears each stage's name as it ends.
    """

    def __init__(
        self,
        limit: float | None = None,
        done: Callable[[str], None] = lambda _: None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.done, self._clock = done, clock
        self._start = self._counted_from = self._noted = clock()
        self._end = math.inf if limit is None else self._start + limit
        self._work, self._cut_short = 0.0, False
        self._attempts: list[Attempt] = []

    @property
    def is_limited(self) -> bool:
        """Whether there is a time limit."""
        return self._end < math.inf

    def begin(self) -> None:
        """The images are encoded. That may have been done before the call, so it says nothing of the speed."""
        self._counted_from = self._noted = self._clock()

    def spend(self, work: float) -> None:
        """Count `work` that has been done."""
        self._work += work

    def allowed(self, wanted: int, each: float = 1.0, reserve: float = 0.0) -> int:
        """How many of the `wanted` pieces of work fit in the time that is left, with `reserve` work to follow."""
        if not self.is_limited:
            return wanted
        now = self._clock()
        speed = self._work / max(now - self._counted_from, 1e-9) if self._work else math.inf
        count = int(min(wanted, max(0.0, (self._end - now) * speed - reserve) / each)) if now < self._end else 0
        self._cut_short |= count < wanted
        return count

    def affords(self, work: float) -> bool:
        """Whether this much more fits."""
        return self.allowed(1, work) == 1

    def note(self, action: Action, alignment: Alignment, found: float, windows: tuple[int, int] = (0, 0)) -> None:
        """Record an attempt, which took the time since the last one."""
        before, self._noted = self._noted, self._clock()
        self._attempts.append(Attempt(action, *alignment.described(), found, self._noted - before, windows))

    def record(self, matched: bool) -> SearchRecord:
        """The account so far."""
        outcome: Outcome = "time limit" if self._cut_short else "complete" if matched else "hopeless"
        return SearchRecord(tuple(self._attempts), outcome, self._clock() - self._start)
