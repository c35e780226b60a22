"""The keyframes of a map, in the order of their arrival and within a bound on their memory."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from pats_ros.places.appearance import VECTOR_WIDTH
from pats_ros.places.cells import Singles
from pats_ros.places.index import VectorIndex
from pats_ros.places.keyframe import Place

_BESIDES = 4 * VECTOR_WIDTH + 2176  # Bytes of a keyframe's vector, its signs and Python objects.


@dataclass
class _Neighbours:
    before: Hashable | None
    after: Hashable | None = None


class PlaceStore:
    """When it is full, the keyframe that is most like the one before it goes, so a route thins out and stays whole."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.nbytes = 0
        self.places: dict[Hashable, Place] = {}
        self.index = VectorIndex()
        self._neighbours: dict[Hashable, _Neighbours] = {}
        self._redundancy: dict[Hashable, float] = {}

    def add(self, id: Hashable, place: Place, vector: Singles) -> list[Hashable]:
        """Store a keyframe in place of any with that id, and return the ids that made room. The newest always stays."""
        if id in self.places:
            self.remove(id)
        last = next(reversed(self.places), None)
        self.places[id], self._neighbours[id] = place, _Neighbours(last)
        self.index.add(id, vector)
        self.nbytes += place.nbytes + _BESIDES
        self._link(last, id)
        dropped = []
        while self.nbytes > self.max_bytes and len(self.places) > 1:
            own = self._redundancy.pop(id)
            dropped.append(max(self._redundancy, key=self._redundancy.__getitem__))
            self._redundancy[id] = own
            self.remove(dropped[-1])
        return dropped

    def remove(self, id: Hashable) -> None:
        """Forget a keyframe."""
        self.nbytes -= self.places.pop(id).nbytes + _BESIDES
        self.index.remove(id)
        del self._redundancy[id]
        neighbours = self._neighbours.pop(id)
        self._link(neighbours.before, neighbours.after)

    def _link(self, before: Hashable | None, after: Hashable | None) -> None:
        if before is not None:
            self._neighbours[before].after = after
        if after is not None:
            self._neighbours[after].before = before
            self._redundancy[after] = -1.0 if before is None else float(self.index[before] @ self.index[after])
