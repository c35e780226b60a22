"""The three levels in order, for one pair of views and the votes between them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pats_ros.matching import affine, steps
from pats_ros.matching.additions.closeup import Closeup
from pats_ros.matching.additions.consensus import Votes
from pats_ros.matching.additions.orientation import Oriented, orient, wants_reversing
from pats_ros.matching.additions.passes import Agenda, Offer
from pats_ros.matching.additions.shortcut import UNCHECKED_TRUST, filled, voted_cells
from pats_ros.matching.additions.voting import Hypothesis
from pats_ros.matching.engines.runner import Runner
from pats_ros.matching.features import Features
from pats_ros.matching.network import Network
from pats_ros.matching.paper.subdivision import CellMatches
from pats_ros.matching.presets import Budget
from pats_ros.matching.search.effort import MIDDLE_WINDOW, Effort, encoding
from pats_ros.matching.steps import Output, Progress

_WINDOW_STEP, _FINE_STEP = 4, 32
"""Counts of windows are multiples of these, so that kernels and captured graphs meet few shapes."""
_HOPE = 0.1
"""Trusted cells for each window of the first pass, below which a pair is given up."""
_CHANCE = 0.004
"""The fraction of the cells that must be trusted in the end. The passes spread chance matches too, but doubt them."""
_LEVEL_1 = 3 * MIDDLE_WINDOW
"""Its work."""


@dataclass(frozen=True)
class Descent:
    """With an adaptive budget, each step gets only the windows that promise something and that there is time for."""

    network: Network
    budget: Budget
    run: Runner
    effort: Effort
    _windows: Counter[int] = field(default_factory=Counter)

    @property
    def windows(self) -> tuple[int, int]:
        """Those that levels 2 and 3 have matched so far."""
        return self._windows[2], self._windows[3]

    def has_time(self) -> bool:
        """Whether level 2 fits before level 3."""
        return self.effort.affords(_LEVEL_1 + _WINDOW_STEP * MIDDLE_WINDOW + self._reserve)

    def from_votes(self, view0: Features, view1: Features, votes: Votes, least: int) -> Output | None:
        """Level 3 straight from the votes, if they place the `least` number of cells."""
        so_far = self.run(voted_cells, pair := orient(view0, view1, votes, bool(self._reverses(votes))))
        if (so_far.confidence > 0.5).sum() < least:
            return None
        self.effort.done("level 1")
        self.effort.done("level 2")
        return self._third_level(pair, so_far, UNCHECKED_TRUST * so_far.confidence, None)

    def first_level(self, view0: Features, view1: Features, voted: Hypothesis | None) -> tuple[Oriented, Agenda]:
        """Level 1, from the wider view. Without votes, a run each way must say which that is."""
        seen, votes = (view1, None) if voted is None else (view1._replace(patches=voted.patches1), voted.votes)

        def level(reverse: Tensor | bool) -> tuple[Oriented, Agenda]:
            pair = orient(view0, seen, votes, bool(reverse) if self.budget.adaptive else reverse)
            agenda = self.run(steps.first_level, self.network, pair)
            self.effort.spend(_LEVEL_1)
            self.effort.done("level 1")
            return pair, agenda

        if votes is not None:
            return level(self._reverses(votes))
        if not self.network.config.wider_source:
            return level(False)
        forth, back = level(False)[1], level(True)[1]
        linear = torch.cat([forth.proposed.linear, affine.inverse(back.proposed.linear)])
        return level(wants_reversing(linear, torch.cat([forth.promise.flatten(), back.promise.flatten()])))

    def first_pass(self, pair: Oriented, agenda: Agenda) -> Progress:
        """Level 2, where level 1 points."""
        progress = self._pass(*self.run(steps.begin_second_level, self.network, pair, agenda), 0)
        self.effort.done("level 2")
        return progress

    def trusted(self, progress: Progress) -> float:
        """About how many cells a first pass has matched, or 0 if that is hopeless. This waits for the device."""
        cells = float(self.run(steps.trust_in, self.network, progress.so_far).square().sum())
        return cells if cells >= _HOPE * min(self.budget.windows[0], progress.agenda.promise.numel()) else 0.0

    def finish(self, progress: Progress, hard: bool) -> Output | None:
        """Level 2's later passes, and level 3. None if too little is matched."""
        network, budget = self.network, self.budget
        progress, closeup = self._look_closer(progress, hard)
        for index in range(1, len(budget.windows)):
            to_gaps = budget.gaps_first and closeup is None  # The votes are not on a close-up's grid.
            offer = self.run(steps.gap_offer, network, progress) if to_gaps else self.run(steps.next_offer, progress)
            progress = self._pass(progress, offer, index)
        pair, so_far, trust = progress.pair, progress.so_far, self.run(steps.trust_in, network, progress.so_far)
        self.effort.done("level 2")
        if network.config.levels == 2:
            return steps.in_given_order(steps.as_output(so_far.maps, trust), closeup, pair.reversed)
        if pair.votes is not None and network.config.passes:
            if closeup is None:
                so_far, trust = self.run(filled, pair, so_far, trust)
            if budget.adaptive and (trust > 0.5).sum() < _CHANCE * trust.numel():
                return None
        return self._third_level(pair, so_far, trust, closeup)

    def _reverses(self, votes: Votes) -> Tensor | bool:
        """Whether these votes make image 1 the source."""
        return self.network.config.wider_source and wants_reversing(votes.maps.linear, votes.logit.sigmoid())

    def _look_closer(self, progress: Progress, hard: bool) -> tuple[Progress, Closeup | None]:
        budget, work = self.budget, encoding(progress.so_far.confidence.numel(), (0,))
        if budget.closeup and len(budget.windows) > 1:
            closeup = self.run(steps.plan_closeup, self.network, progress, hard)
            after = budget.windows[1] * MIDDLE_WINDOW + self._reserve  # It is matched anew.
            if not budget.adaptive or (closeup.gain > 1 and self.effort.affords(work + after)):
                self.effort.spend(work)
                return self.run(steps.look_closer, self.network, progress, closeup), closeup
        return progress, None

    def _pass(self, progress: Progress, offer: Offer, index: int) -> Progress:
        budget = self.budget
        most = min(budget.windows[index], offer.priority.numel())
        wanted = self._needed(offer.priority >= budget.least_priority, most, _WINDOW_STEP)
        least = 0 if index else _WINDOW_STEP
        if not (count := self._in_time(wanted, least, _WINDOW_STEP, MIDDLE_WINDOW, self._reserve)):
            return progress
        self._windows[2] += count
        self.effort.spend(count * MIDDLE_WINDOW)
        return self.run(steps.second_level_pass, self.network, progress, offer, count, index, budget.chunk)

    def _third_level(
        self, pair: Oriented, so_far: CellMatches, trust: Tensor, closeup: Closeup | None
    ) -> Output | None:
        budget = self.budget
        wanted = self._needed(trust >= budget.min_confidence, budget.fine_windows or trust.numel(), _FINE_STEP)
        if not (count := self._in_time(wanted, budget.least_windows, _FINE_STEP)):
            return None
        if count < wanted and budget.matches:  # So that the few windows' doubtful sub-patches do not fill the budget.
            budget = replace(budget, matches=max(1, budget.matches * count // wanted))
        self._windows[3] += count
        output = self.run(steps.third_level, self.network, pair, so_far, trust, count, budget)
        self.effort.spend(count)
        self.effort.done("level 3")
        return steps.in_given_order(output, closeup, pair.reversed)

    @property
    def _reserve(self) -> int:
        """The work that is kept for level 3 when time is short."""
        return 3 * self.budget.least_windows

    def _needed(self, wanted: Tensor, most: int, step: int) -> int:
        """How many windows the `wanted` places get."""
        return min(most, -(-int(wanted.sum()) // step) * step) if self.budget.adaptive else most

    def _in_time(self, wanted: int, least: int, step: int, each: float = 1.0, reserve: float = 0.0) -> int:
        """How many of the `wanted` windows there is time for, but no fewer than `least`."""
        count = self.effort.allowed(wanted, each, reserve)
        return wanted if count == wanted else min(wanted, max(least, count // step * step))
