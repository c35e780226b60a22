"""A search from nothing: propose alignments, match the best, look again where that promises a gain, and merge."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from pats_ros.matching import affine, steps
from pats_ros.matching.additions import second_look, voting
from pats_ros.matching.additions.voting import Hypothesis
from pats_ros.matching.engines.lanes import side_by_side
from pats_ros.matching.engines.runner import Runner, eagerly
from pats_ros.matching.features import Features, encode_pyramid
from pats_ros.matching.network import Network
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import Budget
from pats_ros.matching.search.alignment import Alignment
from pats_ros.matching.search.descent import Descent
from pats_ros.matching.search.effort import MIDDLE_WINDOW, Effort, encoding, polling
from pats_ros.matching.search.proposals import Proposal, Proposer
from pats_ros.matching.steps import Output

_AS_GOOD = 0.6
"""A second roll that matches this fraction of what the best one does makes the pair ambiguous."""


@dataclass(frozen=True, eq=False)
class Found:
    """A search's result."""

    output: Output | None
    """None for a hopeless pair."""
    ambiguous: bool = False
    """Whether the images fit about as well at another roll or position."""
    figures: Tensor | None = None
    """If the budget is not adaptive, those of the poll."""


@dataclass(frozen=True)
class Search:
    """For one pair. Its `effort` keeps the account."""

    network: Network
    budget: Budget
    run: Runner = eagerly
    effort: Effort = field(default_factory=Effort)
    details: Callable[[], tuple[Pyramid, Pyramid]] | None = None
    """Gives the two images at a size that may be larger than the views', for a second look."""

    def match(self, view0: Features, view1: Features) -> Output | None:
        """The matches, or None for a hopeless pair."""
        return self.find(view0, view1).output

    def find(self, view0: Features, view1: Features, expected: Alignment | None = None) -> Found:
        """With an `expected` alignment, no other roll, tilt or zoom is searched for."""
        budget = self.budget.within(self.network.config)
        if not (budget.adaptive and self.network.config.votes):
            return self._plainly(view0, view1, budget)
        proposals = Proposer(self.network, view0, view1, budget, self.run, self.effort).proposals(expected)
        self.effort.done("votes")
        if not proposals:
            return Found(None)
        best, first = self._first_look(view0, view1, proposals, budget)
        if first.output is None or first.ambiguous or not budget.second_look:
            return first
        sure = first.output.confident(budget.min_confidence)
        second = self._second_look(view0, view1, best, sure, budget)
        return first if second is None else Found(second_look.reconciled(sure, second, self.budget.matches))

    def _plainly(self, view0: Features, view1: Features, budget: Budget) -> Found:
        """One descent, upright: for an exported graph, and for a network without votes."""
        network, voted, figures = self.network, None, None
        if network.config.votes:
            sizes = budget.first_poll.steps, budget.full_poll.steps
            layers = [self.run(voting.layers_for, network, view, *sizes) for view in (view0, view1)]
            votes, figures = self.run(voting.poll, network, *layers, budget.full_poll)
            voted = Hypothesis(votes, view1.patches)
        output, _, _ = self._descend(Descent(network, budget, self.run, self.effort), view0, view1, [voted], True)
        return Found(output, figures=figures)

    def _first_look(
        self, view0: Features, view1: Features, proposals: list[Proposal], budget: Budget
    ) -> tuple[Proposal, Found]:
        """Match the images as they are, from the proposal that level 2 finds best."""
        best = proposals[0]
        strong = not (best.weak or best.voted.zoomed)
        descent = Descent(self.network, budget.eased() if strong else budget, self.run, self.effort)
        output, tie = None, False
        if budget.enough_votes and len(proposals) == 1 and not best.voted.repeats:
            output = descent.from_votes(view0, view1, best.voted.votes, budget.enough_votes)
        if output is None and self.network.config.levels == 3 and not descent.has_time():
            output, tie = descent.from_votes(view0, view1, best.voted.votes, 1), len(proposals) > 1
        elif output is None:
            output, chosen, tie = self._descend(descent, view0, view1, [each.voted for each in proposals], not strong)
            best = proposals[chosen]
        self._note(best.alignment, output, descent)
        return best, Found(output, tie or proposals[0].voted.repeats)

    def _second_look(
        self, view0: Features, view1: Features, best: Proposal, first: Output, budget: Budget
    ) -> Output | None:
        """Match the overlap of the `first` matches again, aligned and enlarged, if they leave the geometry open."""
        network, effort, pyramids = self.network, self.effort, (view0.pyramid, view1.pyramid)
        if not _promises_gain(best, first, pyramids, budget):
            return None
        if (canvases := second_look.align(first, *pyramids, budget.look.area)) is None:
            return None
        budget, cells = budget.for_second_look(best.weak), canvases[0].cells
        work = 2 * encoding(cells, budget.first_poll.steps) + polling(cells, budget.first_poll)
        if not effort.affords(work + budget.windows[0] * MIDDLE_WINDOW + (budget.fine_windows or 0) / 2):
            return None
        painted = [
            canvas.resized(detail.size / pyramid.size).paint(detail, "bicubic")
            for canvas, pyramid, detail in zip(
                canvases, pyramids, self.details() if self.details else pyramids, strict=True
            )
        ]
        views = side_by_side(lambda pyramid: encode_pyramid(network.encoder, pyramid, budget.first_poll.steps), painted)
        effort.done("encoder")
        votes, _ = voting.poll(network, views[0].layers, views[1].layers, budget.first_poll)
        effort.spend(work)
        effort.done("votes")
        linear = affine.compose(canvases[1].linear, affine.inverse(canvases[0].linear))
        effort.note("poll", alignment := Alignment.of(linear.double().cpu().numpy()), voting.consensus_of(votes))
        if not best.weak:  # Weak votes would only repeat their mistakes, which the two looks then seem to confirm.
            votes = votes.joined(second_look.on_canvases(best.voted.votes, *canvases))
        descent = Descent(network, budget, eagerly, effort)  # The warm-up captures no graph for a canvas.
        output, _, _ = self._descend(descent, views[0], views[1], [Hypothesis(votes, views[1].patches)], False)
        self._note(alignment, output, descent)
        return output and second_look.in_images(output.confident(budget.min_confidence), *canvases)

    def _descend(
        self, descent: Descent, view0: Features, view1: Features, starts: Sequence[Hypothesis | None], hard: bool
    ) -> tuple[Output | None, int, bool]:
        """The matches from the start whose first pass matches most, its index, and whether another did as well."""
        begun = [descent.first_level(view0, view1, each) for each in starts]
        if self.network.config.levels == 1:
            pair, agenda = begun[0]
            output = steps.as_output(agenda.proposed, agenda.promise)
            return steps.in_given_order(output, None, pair.reversed), 0, False
        tried = [descent.first_pass(*each) for each in begun]
        if not descent.budget.adaptive:
            return descent.finish(tried[0], hard), 0, False
        matched = [descent.trusted(each) for each in tried]
        tie = len(matched) > 1 and min(matched) > _AS_GOOD * max(matched)
        chosen = 0 if tie else matched.index(max(matched))  # In a tie the votes' order decides.
        return descent.finish(tried[chosen], hard) if matched[chosen] else None, chosen, tie

    def _note(self, alignment: Alignment, output: Output | None, descent: Descent) -> None:
        count = 0 if output is None else int((output.confidence >= self.budget.min_confidence).sum())
        self.effort.note("match", alignment, count, descent.windows)


def _promises_gain(best: Proposal, first: Output, pyramids: tuple[Pyramid, Pyramid], budget: Budget) -> bool:
    """Whether the `first` matches leave both the images and the geometry between them open."""
    if best.weak or (best.voted.zoomed and not budget.closeup):
        return True
    is_open = not best.voted.easy or second_look.is_narrow(first, *pyramids)
    return is_open and second_look.slack(first, *pyramids) > budget.look.least_slack
