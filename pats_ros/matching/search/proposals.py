"""Which alignments are worth matching. Each dearer test is made only where a cheaper one has found more than chance."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pats_ros.matching.additions import slants, voting
from pats_ros.matching.additions.slants import Slant
from pats_ros.matching.additions.voting import PROBE_STEPS, Hypothesis, consensus_of
from pats_ros.matching.engines.runner import Runner
from pats_ros.matching.features import Features, Layer, encode_layers, encode_pyramid
from pats_ros.matching.network import Network
from pats_ros.matching.presets import Budget, Poll
from pats_ros.matching.search.alignment import UPRIGHT, Alignment
from pats_ros.matching.search.effort import Effort, encoding, polling

_PROMISING, _CLEAR = 2.5, 30.0
"""The consensus of a probe that deserves a poll, and of one whose zoom can be trusted."""
_SURE = 60.0
"""The consensus that leaves no other roll to try. A facade can gather nearly this much upside down."""
_RIVAL = 0.4
"""The fraction of the best score that keeps another roll in the running."""
_FAR = Poll((0, 3, 4), 200, 512)
"""The poll for a zoom of 3 or 4."""
_SMALL = 100
"""In an image of fewer 32 px patches, chance can look clear too."""


class Proposal(NamedTuple):
    """An alignment with its votes, which are between the images as they are."""

    alignment: Alignment
    voted: Hypothesis
    weak: bool = False
    """Whether its first poll was too weak to go by."""


class _Lead(NamedTuple):
    """An alignment that deserves a poll."""

    alignment: Alignment
    consensus: float = 0.0
    """What speaks for it already."""


class _Probe(NamedTuple):
    tried: Alignment
    found: _Lead
    """What its votes say."""


@dataclass(frozen=True)
class Proposer:
    """The polls and probes of one pair."""

    network: Network
    view0: Features
    view1: Features
    budget: Budget
    run: Runner
    effort: Effort
    _encoded: dict[int, tuple[Features, dict[int, Layer]]] = field(default_factory=dict)

    def proposals(self, expected: Alignment | None = None) -> list[Proposal]:
        """Usually one, two where the votes cannot choose, and none for a hopeless pair. The best is first.

        With an `expected` alignment, nothing is probed.
        """
        glance = self._glance()
        if glance.voted.easy and not glance.voted.repetitive:
            return [glance]
        found: list[Proposal] = []
        for lead in self._leads(glance, expected, found):
            found += self._polled(lead, glance)
        if not found and glance.voted.consensus >= self.budget.least_consensus:
            return [glance._replace(weak=True)]
        found.sort(key=lambda each: -each.voted.reach)
        if not found or expected is not None:
            return found[:1]
        best, least = found[0], 0.0 if glance.voted.repetitive else _RIVAL * found[0].voted.reach
        rivals = [each for each in found if each.alignment.excludes(best.alignment) and each.voted.reach >= least]
        return [best, *rivals[:1]]

    def _leads(self, glance: Proposal, expected: Alignment | None, found: Sequence[Proposal]) -> Iterator[_Lead]:
        """The likeliest first. `found` holds the results for those that have been given so far."""
        voted, probes = glance.voted, list[_Probe]()
        if voting.settles_the_turn(voted.reach, voted.distinct) and (expected is not None or voted.consensus >= _SURE):
            likely = [_Lead(Alignment(slants.mean_shape(voted.votes, UPRIGHT.shape)))]
        elif expected is not None:  # A zoom may lie beyond the first poll's sizes, whose consensus then says nothing.
            likely = [_Lead(expected, math.inf if voting.is_zoomed(expected.zoom) else 0.0)]
        else:
            likely = _promising(probes := self._probes(voted.repetitive), voted.repetitive)
        yield from likely
        # The probes can miss a hard pair, and most pairs are upright.
        tried = [each.alignment for each in likely]
        is_open = (voted.repetitive and expected is None) or all(each.voted.sparse for each in found)
        if is_open and all(map(UPRIGHT.excludes, tried)):
            yield _Lead(UPRIGHT)
        if all(each.voted.consensus < _CLEAR for each in found) and not (expected and expected.scaled):
            yield from self._zoom_leads()
        # A hard pair's probe is hardly above chance, but often the highest.
        if not self.budget.least_consensus and not any(each.voted.convincing for each in found):
            yield from [_Lead(each.tried) for each in probes if all(map(each.tried.excludes, [*tried, UPRIGHT]))][:1]

    def _zoom_leads(self) -> list[_Lead]:
        """A zoom beyond the sizes of the first poll and of the probes, if there is a clear one."""
        if not self._affords(2 * encoding(self._cells, _FAR.steps[1:]) + polling(self._cells, _FAR)):
            return []
        layers0, layers1 = (self._layers(view, _FAR.steps) for view in (self.view0, self.view1))
        voted = self._poll(UPRIGHT, layers0, self.view1, layers1, _FAR)
        lead = _Lead(UPRIGHT._replace(zoom=voting.zoom_of(voted.votes)), voted.consensus)
        return [lead] if voted.zoomed and voted.consensus >= self.budget.least_consensus else []

    def _glance(self) -> Proposal:
        """The first poll, of the images as they are."""
        voted = self._poll(UPRIGHT, self.view0.layers, self.view1, self.view1.layers, self.budget.first_poll)
        return Proposal(UPRIGHT, voted)

    def _polled(self, lead: _Lead, glance: Proposal) -> list[Proposal]:
        """The votes at this alignment, unless they are chance or there is no time for them."""
        alignment, budget, view1, slant, voted = lead.alignment, self.budget, self.view1, None, glance.voted
        if not alignment.is_upright:
            slant = Slant.around(view1.pyramid, alignment.shape)
            work = encoding(slant.cells, budget.first_poll.steps)
            if not self._affords(work + polling(slant.cells, budget.first_poll)):
                return []
            view1 = encode_pyramid(self.network.encoder, slant.paint(view1.pyramid), budget.first_poll.steps)
            self.effort.spend(work)
            voted = self._poll(alignment, self.view0.layers, view1, view1.layers, budget.first_poll)
        if max(voted.consensus, lead.consensus) < budget.least_consensus:
            return []
        weak = not voted.easy and voted.consensus < budget.enough_consensus
        if weak and (size := self._closer_poll(alignment.zoom)) is not None:
            layers0, layers1 = (self._layers(view, size.steps) for view in (self.view0, view1))
            voted = self._poll(alignment, layers0, view1, layers1, size)
        if slant is None:
            return [Proposal(UPRIGHT._replace(zoom=alignment.zoom), voted, weak)]
        votes, reach = slant.unslanted(voted.votes), voted.reach
        if not alignment.excludes(UPRIGHT):  # The upright votes count too.
            votes, reach = votes.joined(glance.voted.votes), max(reach, glance.voted.reach)
        patches = slant.carried(view1.patches, self.view1.pyramid)
        return [Proposal(alignment, Hypothesis(votes, patches, reach, voted.distinct), weak)]

    def _closer_poll(self, zoom: float) -> Poll | None:
        """The poll that weak votes gain most by: at the sizes that fit a known `zoom`, or at all. None if by none."""
        budget, size = self.budget, self.budget.full_poll
        if voting.is_zoomed(zoom):
            step = voting.step_of(zoom)
            size = size._replace(
                steps=tuple(sorted({0, step, *(each for each in size.steps if abs(each - step) == 1)}))
            )
        new = tuple(step for step in size.steps if step not in budget.first_poll.steps)
        work = 2 * encoding(self._cells, new) + polling(self._cells, size)
        return size if size != budget.first_poll and self._affords(work) else None

    def _poll(
        self, alignment: Alignment, layers0: tuple[Layer, ...], view1: Features, layers1: tuple[Layer, ...], size: Poll
    ) -> Hypothesis:
        votes, figures = self.run(voting.poll, self.network, layers0, layers1, size)
        voted = Hypothesis(votes, view1.patches, *figures.tolist())
        self.effort.spend(polling(self._cells, size))
        self.effort.note("poll", alignment, voted.consensus)
        return voted

    def _probes(self, repetitive: bool) -> list[_Probe]:
        """Small polls of image 1 at half its size and at each roll and tilt, best first."""
        budget = self.budget
        # Cameras are mostly mounted at right angles, so those come first.
        angles = sorted((360 * index / budget.turns for index in range(budget.turns)), key=lambda each: each % 90 > 0)
        turns = [slants.turn(angle) for angle in angles] if budget.turns > 1 else []
        tilts = [slants.tilt(180 * index / budget.tilts) for index in range(budget.tilts)]
        hurry = not repetitive and self.view1.patches.shape[:2].numel() >= _SMALL
        probes, work = list[_Probe](), encoding(self._cells, (2,)) + polling(self._cells, voting.PROBE)
        for shape in turns + tilts:
            if not self._affords(work):
                break
            probes.append(self._probe(Alignment(shape)))
            self.effort.spend(work)
            if probes[-1].found.consensus >= _SURE and hurry:
                break
        return sorted(probes, key=lambda probe: -probe.found.consensus)

    def _probe(self, tried: Alignment) -> _Probe:
        view1, slant = self.view1, Slant.around(self.view1.pyramid, tried.shape, 2.0)
        if tried.is_upright:
            small = self._layers(view1, (2,))[0]._replace(gain=view1.layers[0].gain)
        else:
            (small,) = encode_layers(self.network.encoder, slant.paint(view1.pyramid), (0,))
        votes = self.network.level1.consensus(voting.probe_candidates(self._layers(self.view0, PROBE_STEPS), small))
        self.effort.note("probe", tried, consensus := consensus_of(votes))
        shape = slants.mean_shape(slant.unslanted(votes), tried.shape)
        return _Probe(tried, _Lead(Alignment(shape, voting.zoom_of(votes) if consensus >= _CLEAR else 1.0), consensus))

    def _affords(self, work: float) -> bool:
        """Votes are of use only if level 3 can follow them."""
        return self.effort.affords(work + self.budget.least_windows)

    def _layers(self, view: Features, steps: tuple[int, ...]) -> tuple[Layer, ...]:
        """The view's layers at these sizes. Each is encoded once."""
        _, known = self._encoded.setdefault(
            id(view), (view, dict(zip(self.budget.first_poll.steps, view.layers, strict=True)))
        )
        if missing := tuple(step for step in steps if step not in known):
            known.update(zip(missing, self.run(voting.more_layers, self.network, view.pyramid, missing), strict=True))
            self.effort.spend(encoding(self._cells, missing))
        return tuple(known[step] for step in steps)

    @property
    def _cells(self) -> int:
        return self.view0.pyramid.usable.numel()


def _promising(probes: Sequence[_Probe], repetitive: bool) -> list[_Lead]:
    """At most two leads, at different rolls. The `probes` are sorted, best first."""
    chosen: list[_Lead] = []
    for _, lead in probes:
        least = max(_PROMISING * (not repetitive), _RIVAL * probes[0].found.consensus)
        if lead.consensus >= least and all(lead.alignment.excludes(other.alignment) for other in chosen):
            chosen.append(lead)
    return chosen[:2]
