"""The matcher's result."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pats_ros.matching.record import SearchRecord


@dataclass(frozen=True, eq=False)
class WorkingImage:
    """An image as the matcher saw it."""

    grey: NDArray[np.uint8]
    """(h, w) the whole image at the working size, with masked pixels filled in from their surroundings."""
    usable: NDArray[np.bool_] | None
    """(h, w) false where masked; None without a mask."""
    size: tuple[int, int]
    """Width and height of the image as given."""

    @property
    def nbytes(self) -> int:
        """Memory held."""
        return self.grey.nbytes + (0 if self.usable is None else self.usable.nbytes)


@dataclass(frozen=True, eq=False)
class Matches:
    """Correspondences in the pixels of the images as given; (0, 0) is the first pixel's centre."""

    points0: NDArray[np.float32]
    """(N, 2) x, y in image 0."""
    points1: NDArray[np.float32]
    """(N, 2) x, y in image 1."""
    confidence: NDArray[np.float32]
    """(N,) from 0 to 1."""
    scale: NDArray[np.float32]
    """(N,) a length in image 1 over the same length in image 0."""
    images: tuple[WorkingImage, WorkingImage] | None = field(default=None, repr=False)
    """What was matched, so that a pose can be checked against the pictures. None for matches from elsewhere."""
    ambiguous: bool = False
    """Whether the images fit as well at another turn, as a tiled floor does."""
    search: SearchRecord | None = field(default=None, repr=False)
    """What was tried and what it cost. None for matches that were tracked, or that come from elsewhere."""

    @classmethod
    def ranked(
        cls, table: NDArray[np.float32], least: float, images: tuple[WorkingImage, WorkingImage] | None = None
    ) -> Matches:
        """The finite rows of (N, 6) x0, y0, x1, y1, confidence, scale with `least` confidence, most confident first."""
        table = table[np.isfinite(table).all(1) & (table[:, 4] >= least)]
        table = table[np.argsort(-table[:, 4], kind="stable")]
        points0, points1, confidence, scale = (
            np.ascontiguousarray(table[:, part]) for part in (slice(0, 2), slice(2, 4), 4, 5)
        )
        return cls(points0, points1, confidence, scale, images)

    def __len__(self) -> int:
        return len(self.points0)

    def __getitem__(self, which: slice | NDArray[np.integer] | NDArray[np.bool_]) -> Matches:
        """The matches that a slice, an index array or a mask selects."""
        arrays = (self.points0[which], self.points1[which], self.confidence[which], self.scale[which])
        return Matches(*arrays, self.images, self.ambiguous, self.search)

    @classmethod
    def empty(cls) -> Matches:
        """The result when nothing matches."""
        points, values = np.zeros((0, 2), np.float32), np.zeros(0, np.float32)
        return cls(points, points, values, values)
