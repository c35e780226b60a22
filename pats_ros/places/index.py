"""The keyframes' vectors, searched by a matrix product."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np

from pats_ros.places.appearance import VECTOR_WIDTH
from pats_ros.places.cells import Singles

_BLOCK = 64  # Rows. Growing by blocks copies nothing, and holds no more than it needs.


class VectorIndex:
    """Vectors by id."""

    def __init__(self) -> None:
        self._blocks: list[Singles] = []
        self._ids: list[Hashable] = []
        self._rows: dict[Hashable, int] = {}

    def __getitem__(self, id: Hashable) -> Singles:
        block, row = divmod(self._rows[id], _BLOCK)
        return self._blocks[block][row]

    def add(self, id: Hashable, vector: Singles) -> None:
        """Store the vector of an id that is not yet there."""
        if len(self._ids) == _BLOCK * len(self._blocks):
            self._blocks.append(np.zeros((_BLOCK, VECTOR_WIDTH), np.float32))
        self._rows[id] = len(self._ids)
        self._ids.append(id)
        self[id][:] = vector

    def remove(self, id: Hashable) -> None:
        """The last row takes its place."""
        last = self._ids[-1]
        self[id][:] = self[last]
        self._ids[self._rows[id]], self._rows[last] = last, self._rows[id]
        del self._rows[id], self._ids[-1]
        del self._blocks[-(-len(self._ids) // _BLOCK) :]

    def nearest(self, vectors: Singles, count: int, without: Collection[Hashable] = ()) -> list[tuple[Hashable, int]]:
        """The `count` most alike ids, best first, each with the one of the (N, VECTOR_WIDTH) `vectors` it is like."""
        if not self._ids:
            return []
        alike = np.concatenate([block @ vectors.T for block in self._blocks])[: len(self._ids)]
        best = np.ascontiguousarray(alike.T).max(0)
        best[[self._rows[id] for id in without if id in self._rows]] = -np.inf
        rows = np.argpartition(-best, count)[:count] if count < len(best) else np.arange(len(best))
        rows = rows[np.argsort(-best[rows], kind="stable")]
        return [(self._ids[row], int(alike[row].argmax())) for row in rows if best[row] > -np.inf]
