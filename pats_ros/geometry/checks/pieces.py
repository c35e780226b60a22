"""Matches that moved across the picture as one flat piece, and how much of the view moved with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Floats, Mask
from pats_ros.geometry.cameras.camera import VGA_AREA
from pats_ros.geometry.checks import pictures
from pats_ros.geometry.checks.pictures import NEARLY_ALL, Likeness, Picture, Sketch, compare
from pats_ros.geometry.two_view.gates import FEWEST_PLACES, Gates
from pats_ros.geometry.two_view.rays import PLACE
from pats_ros.geometry.two_view.solvers import SAMPLE

TIGHT = Gates.inlier_threshold
"""VGA pixels by which the matches on one piece differ."""
LOOSE = 3 * TIGHT
"""A smooth flow has at least twice as many matches within this as within `TIGHT`. A piece has hardly more."""
NEAR = 24.0
"""VGA pixels. The parts of a robot bend against each other by less."""

_LEAST_TEXTURED = 0.6  # Of the view. Blank cells count for neither side, but what stayed must not speak for them.
DRAWN = 48  # Matches that stand for all: enough to hit any group that holds a tenth of them.

_Points = NDArray[np.complex128]


class Piece(NamedTuple):
    """Matches that one shift and turn set apart from the others."""

    members: Mask
    around: Mask
    """Those, and the matches that nearly belong."""
    step: float
    """VGA pixels by which it moved."""
    agreement: float
    """The fraction of the shared view that moved with it."""


@dataclass(frozen=True, eq=False)
class Flow:
    """N matches between two pictures of one size. Masks run over them."""

    pictures: tuple[Picture, Picture]
    shares: Floats
    """(2, N, 2) as fractions of the width and the height."""
    size: Floats
    """Those two in VGA pixels."""

    @classmethod
    def of(cls, pictures: tuple[Picture, Picture], pixels: Floats, size: NDArray[np.integer]) -> Flow:
        """From (2, N, 2) pixels of images with this width and height."""
        return cls(pictures, (pixels + 0.5).clip(0, size - 0.5) / size, size * (VGA_AREA / size.prod()) ** 0.5)

    @cached_property
    def sketches(self) -> tuple[Sketch, Sketch]:
        """Of both pictures."""
        return pictures.sketch_of(self.pictures[0]), pictures.sketch_of(self.pictures[1])

    @cached_property
    def steps(self) -> Floats:
        """(N,) how far each match has moved, in VGA pixels."""
        return np.abs(self._points[1] - self._points[0])

    @cached_property
    def _points(self) -> _Points:
        return np.asarray(self.shares @ (self.size * (1, 1j)))

    def likeness(self, which: Mask) -> Likeness:
        """Of the pictures, aligned by these matches."""
        return compare(*self.sketches, pictures.alignment(*self.sketches, self.shares[:, which]))

    def cells(self, which: Mask, view: int = 0) -> Mask:
        """Those of one sketch that hold one of these matches."""
        cells = np.zeros_like(self.sketches[0].usable)
        cells[tuple((self.shares[view, which, ::-1] * cells.shape).astype(np.intp).T)] = True
        return cells

    def pieces(self) -> tuple[list[Piece], Mask]:
        """Those that moved least first, and the matches that belong to none."""
        rest, pieces = np.ones(len(self.steps), bool), []
        while found := self._clearest(rest):
            (members, around), step = found, float(np.median(self.steps[found[0]]))
            pieces.append(Piece(members, around, step, self.agreement(members)))
            rest = rest & ~around
        return sorted(pieces, key=lambda each: each.step), rest

    def crowd(self, least: float) -> Mask | None:
        """The members of the clearest piece, if it holds `least` of the matches. Most pairs are ruled out at once."""
        cells = ((self._points[1] - self._points[0]) / NEAR).round()
        if np.unique(cells, return_counts=True)[1].max() < least * len(cells):
            return None
        found = self._clearest(np.ones(len(cells), bool))
        return found[0] if found and found[0].mean() >= least else None

    def _clearest(self, among: Mask) -> tuple[Mask, Mask] | None:
        """The `members` and `around` of the piece that stands out most."""
        if among.sum() < FEWEST_PLACES:
            return None
        places, ends = self._points[:, np.random.default_rng(0).permutation(np.flatnonzero(among))[:SAMPLE]]
        # Each trial is one match's shift, without a turn and with that towards a second match.
        start, end, other, other_end = (each[:DRAWN, None] for each in (places, ends, places[::-1], ends[::-1]))
        turns = np.exp(1j * np.angle((other_end - end) * np.conj(other - start)))
        off = np.abs(np.stack([turns**0, turns]) * (places - start) + end - ends).reshape(-1, len(places))
        best = off[(2 * np.sum(off < TIGHT, 1) - np.sum(off < LOOSE, 1)).argmax()] < TIGHT
        off = _off_rigid(np.stack([places[best], ends[best]]), self._points)
        for _ in range(2):
            if len(np.unique((self._points[0, among & (off < TIGHT)] / PLACE).round())) < FEWEST_PLACES:
                return None
            off = _off_rigid(self._points[:, among & (off < TIGHT)], self._points)
        members, around = among & (off < TIGHT), among & (off < LOOSE)
        return (members, around) if np.sum(around & ~members) < members.sum() / 2 else None

    def agreement(self, which: Mask) -> float:
        """The fraction of the shared view that moved with these matches. 1 unless they moved as one piece."""
        off, steps = _off_rigid(self._points[:, which], self._points), self.steps[which]
        bent, near = np.median(off[which]), np.mean(steps < NEAR) > NEARLY_ALL
        if bent > LOOSE and not near:
            return 1.0
        likeness = self.likeness(which & (off <= max(bent, NEAR)))  # A stray would bend all the gap around it.
        # A pattern on the lens may hide a scene that moved a little, so only exact agreement shows a standing camera.
        exact = np.median(steps) < LOOSE
        agreeing = likeness.same if exact else likeness.alike
        telling, against = agreeing & (likeness.substantial | ~exact), likeness.textured & ~agreeing
        # A lens barrel may cover most of the view, but not its middle.
        if (middle := pictures.in_middle(against)) > NEARLY_ALL:
            return 1 - middle
        least = max(near * _LEAST_TEXTURED * likeness.shared.sum(), 1)
        return float(min(telling.sum() / max(telling.sum() + against.sum(), least / 2), agreeing.sum() / least))


def _off_rigid(fitted: _Points, tested: _Points) -> Floats:
    """(M,) how far (2, M) matches are from the shift and turn that fit (2, N) others."""
    centres = fitted.mean(1, keepdims=True)
    start, end = tested - centres
    return np.abs(end - start * np.exp(1j * np.angle(np.vdot(*(fitted - centres)))))
