"""The keyframes' vectors, searched by a matrix product."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import cv2
import numpy as np

from pats_ros.places.appearance import VECTOR_WIDTH
from pats_ros.places.cells import Singles

_BLOCK = 64  # Rows. Growing by blocks copies nothing, and holds no more than it needs.
_SIFTED = 512  # Rows that a rough search compares in full.


class VectorIndex:
    """Vectors by id."""

    def __init__(self) -> None:
        self._blocks: list[Singles] = []
        self._signs = np.zeros((0, VECTOR_WIDTH // 8), np.uint8)
        self._ids: list[Hashable] = []
        self._rows: dict[Hashable, int] = {}

    def __getitem__(self, id: Hashable) -> Singles:
        block, row = divmod(self._rows[id], _BLOCK)
        return self._blocks[block][row]

    def add(self, id: Hashable, vector: Singles) -> None:
        """Store the vector of an id that is not yet there."""
        if len(self._ids) == _BLOCK * len(self._blocks):
            self._blocks.append(np.zeros((_BLOCK, VECTOR_WIDTH), np.float32))
            self._signs = np.pad(self._signs[: len(self._ids)], ((0, _BLOCK), (0, 0)))
        self._rows[id] = len(self._ids)
        self._ids.append(id)
        self[id][:], self._signs[self._rows[id]] = vector, np.packbits(vector > 0)

    def remove(self, id: Hashable) -> None:
        """The last row takes its place."""
        last = self._ids[-1]
        self[id][:], self._signs[self._rows[id]] = self[last], self._signs[self._rows[last]]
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

    def roughly_nearest(self, vectors: Singles, count: int) -> list[tuple[Hashable, int]]:
        """As `nearest`, among the few hundred whose signs agree best. In a large map that is several times quicker."""
        if len(self._ids) <= (kept := max(_SIFTED, count)):
            return self.nearest(vectors, count)
        stored, sought = self._signs[: len(self._ids)], np.packbits(vectors > 0, axis=1)
        differing = cv2.batchDistance(stored, sought, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=1)[0][:, 0]
        ids = [self._ids[row] for row in np.argpartition(differing, kept)[:kept]]
        alike = np.array([self[id] for id in ids]) @ vectors.T
        return [(ids[row], int(alike[row].argmax())) for row in np.argsort(-alike.max(1), kind="stable")[:count]]
