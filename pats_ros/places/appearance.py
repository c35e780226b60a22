"""A picture as one vector, for ranking, and as a few hundred coded cells, for re-ranking."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pats_ros.places.cells import Cells, Singles
from pats_ros.places.vocabulary import CODE_WIDTH, WORD_WIDTH, WORDS, Vocabulary, nearest_words, unit

RESIDUAL_WIDTH = 16
VECTOR_WIDTH = WORDS * RESIDUAL_WIDTH
MOST_CODES = 600
CODE_BYTES = 2 + CODE_WIDTH // 4
"""A cell's column and row, then two bits for each of its numbers."""

_SHIFTS = np.array([0, 2, 4, 6], np.uint8)
_LEVELS = ((np.arange(256)[:, None] >> _SHIFTS & 3) - 1.5).astype(np.float32)
_HALF = 0.45  # Of a side.
_Residuals = tuple[NDArray[np.intp], Singles]  # Each cell's word, and its offset from it.


class Grid(NamedTuple):
    """Cells in which others look for their partners."""

    descriptors: Singles
    """(h, w, CODE_WIDTH) of unit length, or zero where masked."""
    pitch: int
    """Cells of the picture to one of the grid."""


class Appearance:
    """All that is compared of one picture at one turn. Each part is made on first use."""

    def __init__(self, cells: Cells, vocabulary: Vocabulary) -> None:
        self._weights, self._words = cells.weights, vocabulary.words
        flat = cells.descriptors.reshape(self._weights.size, -1)
        self._whitened: Singles = (flat - vocabulary.mean) @ vocabulary.whitening

    @cached_property
    def vector(self) -> Singles:
        """(VECTOR_WIDTH,) VLAD: for each word, the direction in which the cells nearest to it lie."""
        return self._summed(self._residuals, self._weights)

    @cached_property
    def rough_vector(self) -> Singles:
        """The same from a third of the cells, for a quick look. Neighbours share pixels, so little is lost."""
        chosen = np.flatnonzero(np.indices(self._weights.shape).sum(0) % 3 == 0)
        return self._summed(self._from_words(self._whitened[chosen]), self._weights.ravel()[chosen])

    @cached_property
    def halves(self) -> Singles:
        """(4, VECTOR_WIDTH) the vectors of the left, right, top and bottom, for views that share only an edge."""
        y, x = (np.indices(self._weights.shape) + 0.5) / np.reshape(self._weights.shape, (2, 1, 1))
        parts = x < _HALF, x > 1 - _HALF, y < _HALF, y > 1 - _HALF
        return np.stack([self._summed(self._residuals, self._weights * part) for part in parts])

    @cached_property
    def grid(self) -> Grid:
        """Every cell, less what all have in common, which is mostly the light."""
        usable = self._weights.reshape(-1, 1) > 0
        common = (self._whitened * usable).sum(0) / np.float32(max(usable.sum(), 1))
        return Grid(unit((self._whitened - common) * usable).reshape(*self._weights.shape, -1), 1)

    @cached_property
    def coarse_grid(self) -> Grid:
        """A quarter as many cells, for a quick look."""
        fine = self.grid.descriptors
        rows, columns = (side // 2 * 2 for side in self._weights.shape)
        return Grid(unit(sum(fine[y:rows:2, x:columns:2] for y in (0, 1) for x in (0, 1))), 2)  # type: ignore[arg-type]

    @cached_property
    def codes(self) -> NDArray[np.uint8]:
        """(N, CODE_BYTES) the most salient cell of each 2 x 2, best first. Bare ground counts too: it may be all that
        two views share. The outermost cells do not, since the encoder's padding makes them alike in all pictures.
        """
        weights = np.pad(self._weights[1:-1, 1:-1], 1)
        order = np.argsort(-weights, axis=None, kind="stable")[: np.count_nonzero(weights)]
        y, x = np.unravel_index(order, weights.shape)
        best = np.sort(np.unique(y // 2 * 256 + x // 2, return_index=True)[1])[:MOST_CODES]
        y, x = y[best], x[best]
        levels = (np.floor(self.grid.descriptors[y, x] * CODE_WIDTH**0.5) + 2).clip(0, 3).astype(np.uint8)
        packed = (levels.reshape(-1, CODE_WIDTH // 4, 4) << _SHIFTS).sum(2)
        return np.column_stack([x, y, packed]).astype(np.uint8)

    @cached_property
    def _residuals(self) -> _Residuals:
        return self._from_words(self._whitened)

    def _from_words(self, whitened: Singles) -> _Residuals:
        points = unit(whitened[:, :WORD_WIDTH])
        words = nearest_words(points, self._words)
        return words, points[:, :RESIDUAL_WIDTH] - self._words[words, :RESIDUAL_WIDTH]

    @staticmethod
    def _summed(cells: _Residuals, weights: Singles) -> Singles:
        words, residuals = cells
        members = np.zeros((WORDS, len(words)), np.float32)
        members[words, np.arange(len(words))] = np.sqrt(weights).ravel()
        return unit(unit(members @ residuals).ravel())


def decode(codes: NDArray[np.uint8]) -> tuple[NDArray[np.complex128], Singles]:
    """The (N,) positions x + iy, in cells, and the (N, CODE_WIDTH) descriptors."""
    return codes[:, 0] + 1j * codes[:, 1], unit(_LEVELS.take(codes[:, 2:], axis=0).reshape(-1, CODE_WIDTH))
