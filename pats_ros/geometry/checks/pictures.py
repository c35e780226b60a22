"""Where two pictures show the same thing, judged by their grey levels and not by matches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Floats, Mask, homogeneous
from pats_ros.geometry.cameras.camera import VGA_AREA
from pats_ros.geometry.checks.rims import black_rim

Plane = NDArray[Any]
"""(h, w) float32."""

SHRINK = 4
"""VGA pixels to one of a sketch. That averages noise away, and a comparison takes a millisecond."""
CELL = 8
"""Pixels of a sketch along a cell's side: enough for a correlation to mean something."""
NOISE = 1.5
"""Grey levels. Less contrast in a sketch may be the sensor's noise or a codec's banding."""
SAME = 0.92
"""The correlation of a cell with itself about one VGA pixel away, as after vibration."""
ALIKE = 0.7
"""That of a blurred cell with itself a few pixels away. Few unrelated cells reach it."""
NEARLY_ALL = 0.85
"""Of an area or of the matches. What is left may be chance, and decides nothing."""
ROUND = 0.08
"""The fraction of the squared slopes that lies in their weakest direction. An edge has less, and a corner more."""

_COARSE_SHARE = 0.08  # Of a cell's variance. Blurring leaves more of a scene, and half as much of dots or wires.


class Picture(Protocol):
    """A whole image at any resolution, such as each of `Matches.images`."""

    @property
    def grey(self) -> NDArray[np.uint8]: ...

    @property
    def usable(self) -> Mask | None: ...


@dataclass(frozen=True, eq=False)
class Sketch:
    """A small picture in whole cells."""

    fine: Plane
    coarse: Plane
    usable: Mask
    """For each cell, whether most of it is unmasked."""
    variance: Plane
    """Of each cell, at the picture's own resolution."""

    @classmethod
    def of(cls, grey: NDArray[np.uint8], usable: Mask | None = None, rimless: bool = False) -> Sketch:
        """From an (H, W) picture and its mask. `rimless` paints over a black rim, which always stays in place."""
        cells, shape = VGA_AREA / (CELL * SHRINK) ** 2, np.array(grey.shape[::-1])
        size = CELL * np.sqrt(cells * shape / shape[::-1]).round().clip(2, cells / 2).astype(int)
        large = cv2.resize(grey, (SHRINK * size).tolist())
        fine = cv2.resize(large, size.tolist(), interpolation=cv2.INTER_AREA).astype(np.float32) - 128
        samples = large[::SHRINK, ::SHRINK].astype(np.float32) - 128
        seen = np.ones_like(fine) if usable is None else cv2.resize(usable.view(np.uint8), size.tolist()).astype("f4")
        if rimless and (rim := black_rim(large, size.tolist())) is not None:
            fine, samples = (_filled(np.dstack([each * ~rim, ~rim]))[..., 0] for each in (fine, samples))
        coarse = cv2.pyrUp(cv2.pyrDown(fine))
        return cls(fine, coarse, _means(seen) > 0.5, _covariances(samples, samples))


_sketches: WeakKeyDictionary[Picture, Sketch] = WeakKeyDictionary()


def sketch_of(picture: Picture) -> Sketch:
    """Made once for as long as the picture lives, since a keyframe's serves many pairs."""
    try:
        if picture not in _sketches:
            _sketches[picture] = Sketch.of(picture.grey, picture.usable, rimless=True)
        return _sketches[picture]
    except TypeError:  # A caller's own kind of picture may be no key.
        return Sketch.of(picture.grey, picture.usable, rimless=True)


class Likeness(NamedTuple):
    """For each cell of two sketches, which were compared in place or `where` an alignment says."""

    fine: Plane
    """The correlation, up to 1."""
    coarse: Plane
    shared: Mask
    """Whether both pictures see it."""
    textured: Mask
    """Whether, besides, either shows anything there."""
    substantial: Mask
    """Whether that is more than a fine pattern."""
    where: Plane | None

    @property
    def same(self) -> Mask:
        """The cells that show the very same thing."""
        return self.textured & (np.minimum(self.fine, self.coarse) > SAME)

    @property
    def alike(self) -> Mask:
        """Those that may show it a few pixels apart."""
        return self.textured & (self.coarse > ALIKE)


def compare(first: Sketch, second: Sketch, where: Plane | None = None) -> Likeness:
    """Cell by cell: in place, or `where` an `alignment` says."""
    fine, coarse, seen, size = second.fine, second.coarse, second.usable, second.fine.shape[::-1]
    if where is not None:
        planes = np.dstack([fine, coarse, cv2.resize(seen.astype("f4"), size, interpolation=cv2.INTER_NEAREST)])
        fine, coarse, visible = cv2.split(cv2.remap(planes, where, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE))
        seen = _means(visible * cv2.inRange(where, (-1, -1), size).astype(bool)) > NEARLY_ALL
    sharp, _ = _correlation(first.fine, fine, NOISE)
    blurred, variance = _correlation(first.coarse, coarse, NOISE / 2)
    shared, substantial = first.usable & seen, variance > _COARSE_SHARE * first.variance
    return Likeness(sharp, blurred, shared, shared & (variance > NOISE**2), substantial, where)


def edged(sketch: Sketch) -> Mask:
    """The cells that hold more than shading. Any two ramps that slope one way correlate."""
    detail = sketch.fine - sketch.coarse
    return np.asarray(_covariances(detail, detail) > NOISE**2)


def unchanged(first: Sketch, second: Sketch) -> Mask:
    """The cells whose grey levels are equal within the noise, even if they are blank."""
    return np.asarray(_means(np.abs(first.fine - second.fine)) < NOISE)


def in_middle(cells: Mask) -> float:
    """Their fraction of the middle quarter of the view."""
    return float(cells[tuple(slice(side // 4, side - side // 4) for side in cells.shape)].mean())


def on_border(cells: Mask) -> float:
    """Their fraction of the outermost cells."""
    return float(np.append(cells[[0, -1]], cells[1:-1, [0, -1]]).mean())


def is_distinct(first: Sketch, second: Sketch, where: Plane | None, places: Floats) -> bool:
    """Whether most `places`, (N, 2) fractions of the sides, look more like their partners than like any other place."""
    aligned = second.fine if where is None else cv2.remap(second.fine, where, None, cv2.INTER_LINEAR)
    size, side, wins = np.array(first.fine.shape), 2 * CELL, []
    for y, x in (places[:, ::-1] * size - CELL).astype(int).clip(1, size - side - 1):
        patch, partner = first.fine[y : y + side, x : x + side], aligned[y - 1 : y + side + 1, x - 1 : x + side + 1]
        own, others = (cv2.matchTemplate(each, patch, cv2.TM_CCOEFF_NORMED) for each in (partner, first.fine))
        others[max(y - CELL, 0) : y + CELL + 1, max(x - CELL, 0) : x + CELL + 1] = -1
        wins.append(own.max() > others.max())
    return bool(np.mean(wins) >= 0.5)


def slopes(plane: Plane) -> tuple[Plane, Plane]:
    """Along x and along y, for each pixel."""
    return cv2.Sobel(plane, -1, 1, 0, ksize=1, scale=0.5), cv2.Sobel(plane, -1, 0, 1, ksize=1, scale=0.5)


def structure(plane: Plane, average: Callable[[Plane], Any]) -> tuple[Plane, Plane]:
    """The average squared slope in the direction in which it is least, and in both directions together."""
    dx, dy = slopes(plane)
    xx, xy, yy = (average(each) for each in (dx * dx, dx * dy, dy * dy))
    return (xx + yy) / 2 - np.sqrt(((xx - yy) / 2) ** 2 + xy**2), xx + yy


def alignment(first: Sketch, second: Sketch, matches: Floats) -> Plane:
    """(h, w, 2) each pixel's place in `second`: an affine map, bent by (2, N, 2) matches in fractions of the sides."""
    (starts, ends), size = matches, first.fine.shape[::-1]
    affine = np.linalg.lstsq(homogeneous(starts), ends, rcond=None)[0]
    columns, rows = np.array(size) // (CELL // 2)
    x, y = (starts * (columns, rows)).astype(np.intp).T
    values = homogeneous(ends - homogeneous(starts) @ affine).T
    sums = np.dstack([np.bincount(y * columns + x, each, rows * columns).reshape(rows, columns) for each in values])
    grid = np.dstack(np.meshgrid(*((np.arange(side, dtype="f4") + 0.5) / side for side in size)))
    where = cv2.transform(grid, affine.T) + cv2.resize(_filled(sums.astype(np.float32))[..., :2], size)
    return np.asarray(where * np.array(second.fine.shape[::-1], "f4") - 0.5)


def _filled(sums: Plane) -> Plane:
    """(h, w, C) means from sums whose last channel is their count. Gaps are filled from ever coarser levels."""
    count = sums[..., -1:]
    means, trust = sums / count.clip(1e-9), count.clip(max=1)
    if count.size == 1:
        return np.asarray(means)
    return np.asarray(trust * means + (1 - trust) * cv2.resize(_filled(2**2 * cv2.pyrDown(sums)), count.shape[1::-1]))


def _means(values: Plane) -> Plane:
    return cv2.resize(values, (values.shape[1] // CELL, values.shape[0] // CELL), interpolation=cv2.INTER_AREA)


def _covariances(a: Plane, b: Plane) -> Plane:
    return np.asarray(_means(a * b) - _means(a) * _means(b))


def _correlation(a: Plane, b: Plane, most_noise: float) -> tuple[Plane, Plane]:
    """And the larger variance. A change of exposure does not lower it, but a blank cell is unlike a patterned one."""
    own, other = _covariances(a, a).clip(0), _covariances(b, b).clip(0)
    larger = np.maximum(own, other)
    scale = np.maximum(np.sqrt(own * other), larger / 3)
    shared = _covariances(a, b)
    # What the best cells fail to share is the sensor's noise.
    noise = min(np.partition(scale - shared, scale.size // 4, axis=None)[scale.size // 4], most_noise**2)
    return (shared + noise + 0.25) / (scale + 0.25), larger - noise
