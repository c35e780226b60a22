"""From a view to the keyframes that look like it: by their vectors first, and then by their cells."""

from __future__ import annotations

from collections.abc import Collection, Generator, Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pats_ros.matching.matches import WorkingImage
from pats_ros.places.agreement import agreement
from pats_ros.places.appearance import Appearance
from pats_ros.places.cells import TURNS, CellReader, Singles, turned
from pats_ros.places.store import PlaceStore
from pats_ros.places.vocabulary import Vocabulary

if TYPE_CHECKING:
    from pats_ros.matching.matcher import Encoded

_Value = TypeVar("_Value")
Steps = Generator[None, None, _Value]
"""Work that pauses after each small part, and returns its result at the end."""

CHANCE = 10.0
"""Most views of a new place agree less than this with every keyframe."""
CLEAR = 40.0
"""An agreement that ends the search."""

_WHOLE, _BY_HALF, _TURNED = 16, 5, 16  # How many keyframes each stage of the search re-ranks.
_GLANCED, _GLANCED_TURNED, _GLANCED_CODES, _CLEAR_AT_A_GLANCE = 6, 4, 192, 12.0


@dataclass(frozen=True)
class Candidate:
    """A keyframe that looks like a view."""

    id: Hashable
    score: float
    """About how many of its cells have a partner in the view, in one arrangement. Higher is more alike."""


class Looks:
    """A picture's appearance at each turn, encoded when it is first asked for."""

    def __init__(
        self, picture: WorkingImage, reader: CellReader, vocabulary: Vocabulary, features: Encoded | None = None
    ) -> None:
        self.picture, self._reader, self._vocabulary = picture, reader, vocabulary
        self.upright = Appearance(reader.read(picture, features), vocabulary)
        self._turns = {0: self.upright}

    def at(self, turn: int) -> Appearance:
        """After this many of the `TURNS`."""
        if turn not in self._turns:
            picture = turned(self.picture, turn)
            hidden = picture.usable is not None and not picture.usable.any()
            self._turns[turn] = self.upright if hidden else Appearance(self._reader.read(picture), self._vocabulary)
        return self._turns[turn]


def glance(store: PlaceStore, looks: Looks, count: int, any_roll: bool) -> list[Candidate]:
    """The `count` most alike, re-ranked by a part of their cells. It takes milliseconds."""

    def ranked(views: list[Appearance], vectors: list[Singles], most: int) -> list[Candidate]:
        found = store.index.roughly_nearest(np.stack(vectors), most)
        return _best_first(
            Candidate(id, agreement(store.places[id].codes[:_GLANCED_CODES], views[which].coarse_grid))
            for id, which in found
        )

    found = ranked([looks.upright], [looks.upright.vector], max(count, _GLANCED))
    if any_roll and found and found[0].score < _CLEAR_AT_A_GLANCE:
        views = [looks.at(turn) for turn in range(1, TURNS)]
        found = _best_first(found + ranked(views, [view.rough_vector for view in views], _GLANCED_TURNED))
    return found[:count]


def search(store: PlaceStore, looks: Looks, without: Collection[Hashable], any_roll: bool) -> Steps[list[Candidate]]:
    """A few dozen keyframes at most, best first. The search widens to halves and turns until one agrees clearly."""
    found: list[Candidate] = []

    def compare(shortlist: list[tuple[Hashable, int]], views: list[Appearance]) -> bool:
        found.extend(Candidate(id, agreement(store.places[id].codes, views[which].grid)) for id, which in shortlist)
        return not found or max(each.score for each in found) >= CLEAR

    upright = looks.upright
    if compare(store.index.nearest(upright.vector[None], _WHOLE, without), [upright]):
        return _best_first(found)
    yield
    for half in upright.halves:
        clear = compare(store.index.nearest(half[None], _BY_HALF, [*without, *(each.id for each in found)]), [upright])
    if any_roll and not clear:
        views = []
        for turn in range(1, TURNS):
            yield
            views.append(looks.at(turn))
        yield
        compare(store.index.nearest(np.stack([view.vector for view in views]), _TURNED, without), views)
    return _best_first(found)


def finish(steps: Steps[_Value]) -> _Value:
    """Do all the steps at once."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def _best_first(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Each id once, with its best score."""
    best: dict[Hashable, Candidate] = {}
    for each in sorted(candidates, key=lambda each: -each.score):
        best.setdefault(each.id, each)
    return list(best.values())
