"""Real photographs of one scene as a source of pairs. Their matches are model-labelled, and checked by geometry."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import poselib
from scipy.spatial import KDTree
from tqdm import tqdm

from pats_ros.errors import InputError
from pats_ros.files import atomic_file
from pats_ros.matching.additions.slants import turn
from pats_ros.matching.matcher import Matcher
from pats_ros.training.footage import spaced
from pats_ros.training.lighting import photograph
from pats_ros.training.pairs import MOST_ZOOM, UNRELATED, TrainingPair
from pats_ros.training.photos import list_photos, read_grey
from pats_ros.training.rendering import Array

VERSION = 1
_GAPS = (1, 3)
"""How far apart in the folder the photographs of a pair are."""
_VIDEO_GAPS = (2, 5)
"""The same among a video's chosen frames, which are closer."""
_LONGEST, _LONGEST_FRAME = 800, 640
_STRIDE = 4
"""Pixels between the labels."""
_LEAST_INLIERS, _LEAST_SHARE = 2000, 0.6
_NEIGHBOURS = 20


@lru_cache(maxsize=1500)
def _photo(path: Path) -> Array:
    return _within(read_grey(path), _LONGEST)


def _within(photo: Array, longest: int) -> Array:
    factor = longest / max(photo.shape)
    return photo if factor >= 1 else cv2.resize(photo, None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA)


@cache
def _teacher() -> Matcher:
    teacher = Matcher("accurate")
    teacher.budget = replace(
        teacher.budget, fine_windows=1200, matches=None, tilts=0, turns=4, easy_share=0.6, second_look=False
    )
    return teacher


def label(image0: Array, image1: Array) -> Array:
    """(H/4, W/4, 2) where image 0 is in image 1, and NaN where that is not known.

    The teacher's matches count only if most fit one epipolar geometry, and then only those that fit it.
    """
    rows, columns = (side // _STRIDE for side in image0.shape)
    field = np.full((rows * columns, 2), np.nan, np.float32)
    found = _teacher().match(image0, image1)[::2]
    if len(found) >= _LEAST_INLIERS:
        points0, points1 = found.points0.astype(float), found.points1.astype(float)
        options = {"max_epipolar_error": 1.2, "min_iterations": 100, "max_iterations": 1000}
        inliers = np.array(poselib.estimate_fundamental(points0, points1, options)[1]["inliers"], bool)
        if inliers.sum() >= max(_LEAST_INLIERS, _LEAST_SHARE * len(found)):
            nodes = (np.mgrid[:columns, :rows].T.reshape(-1, 2) + 0.5) * _STRIDE - 0.5
            distance, near = KDTree(points0[inliers]).query(nodes, _NEIGHBOURS)
            close = np.flatnonzero(distance[:, 0] < 5)
            field[close] = _on_one_surface(
                points0[inliers][near[close]] - nodes[close, None], points1[inliers][near[close]]
            )
    return field.reshape(rows, columns, 2)


def _on_one_surface(offsets: Array, targets: Array) -> Array:
    """(K, 2) where an affine fit to each of K groups of matches takes its origin, or NaN if it fits badly."""
    design = np.concatenate([offsets, np.ones_like(offsets[..., :1])], -1)
    fit = np.linalg.solve(design.swapaxes(1, 2) @ design + 1e-6 * np.eye(3), design.swapaxes(1, 2) @ targets)
    return np.where(np.square(design @ fit - targets).mean((1, 2))[:, None] < 1, fit[:, 2], np.nan)


@dataclass(frozen=True)
class LabelledPair:
    """Two photographs and the file that holds their labels."""

    first: Path
    second: Path
    labels: Path


def read_views(scene: Path, store: Path) -> list[LabelledPair]:
    """The pairs of `scene`'s photographs that overlap. Each is labelled once, and the labels are kept in `store`."""
    if not (pairs := _labelled(list_photos(scene), _GAPS, store, scene.name)):
        raise InputError(f"{scene}: no two photographs that follow each other by name could be matched")
    return pairs


def read_video(video: Path, frames: Iterable[Array], store: Path) -> list[LabelledPair]:
    """As `read_views`, for the grey `frames` of a `video`. Those that are chosen are kept in `store` too."""
    paths = [_stored(_within(frame, _LONGEST_FRAME), store) for frame in spaced(frames)]
    if not (pairs := _labelled(paths, _VIDEO_GAPS, store, video.name)):
        raise InputError(f"{video}: the camera hardly moves, or no two frames could be matched")
    return pairs


def _stored(frame: Array, store: Path) -> Path:
    path = store / f"{_digest(frame)}.png"
    if not path.exists():
        store.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as draft:
            draft.write_bytes(cv2.imencode(".png", frame)[1].tobytes())
    return path


def _digest(*images: Array) -> str:
    return hashlib.sha256(b"".join(image.tobytes() for image in images)).hexdigest()[:24]


def _labelled(paths: list[Path], gaps: tuple[int, ...], store: Path, name: str) -> list[LabelledPair]:
    pairs = []
    store.mkdir(parents=True, exist_ok=True)
    every = [both for gap in gaps for both in zip(paths, paths[gap:], strict=False)]
    for first, second in tqdm(every, desc=f"labelling {name}", disable=None, leave=False):
        images = _photo(first), _photo(second)
        path = store / f"{_digest(*images)}.v{VERSION}.npy"
        if not path.exists():
            with atomic_file(path) as draft, draft.open("wb") as file:
                np.save(file, label(*images))
        if np.isfinite(np.load(path)).any():
            pairs.append(LabelledPair(first, second, path))
    return pairs


class ViewSource:
    """Draws from `pairs`, each harder than its teacher saw it: zoomed, turned, tilted, relit and mirrored."""

    def __init__(self, pairs: list[LabelledPair]) -> None:
        self.pairs = pairs

    def sample(self, rng: np.random.Generator, size: tuple[int, int], zoom: float = MOST_ZOOM) -> TrainingPair:
        """A pair of `size` (width, height)."""
        pair = self.pairs[rng.integers(len(self.pairs))]
        field, middle = np.load(pair.labels), (np.array(size) - 1) / 2
        labelled = np.argwhere(np.isfinite(field[..., 0]))
        node = labelled[rng.integers(len(labelled))]
        photo0, photo1 = _photo(pair.first), _photo(pair.second)
        shrink = min(rng.uniform(1, 1.6), *np.divide(photo0.shape[::-1], size))
        corner = np.clip(
            node[::-1] * _STRIDE - shrink * middle, 0, np.maximum(photo0.shape[::-1] - shrink * np.array(size), 0)
        )
        from0 = np.column_stack([shrink * np.eye(2), corner])
        linear = _distortion(rng) * shrink / (zoom ** rng.random() if rng.random() < 0.4 else 1)
        from1 = np.column_stack([linear, field[tuple(node)] - linear @ (middle * rng.uniform(0.6, 1.4, 2))])

        to_field = np.column_stack([from0[:, :2], corner + 0.5 - _STRIDE / 2]) / _STRIDE
        there = _warped(field, to_field, size, np.nan)
        known = np.isfinite(there).all(-1)
        target = cv2.transform(np.nan_to_num(there), cv2.invertAffineTransform(from1)).astype(np.float32)
        visible = known & ((target > -0.5) & (target < np.subtract(size, 0.5))).all(-1)
        if rng.random() < UNRELATED:  # Mirrored, it shows nothing of image 0 even if it is of the same scene.
            photo1 = cv2.resize(_photo(self.pairs[rng.integers(len(self.pairs))].second), photo1.shape[::-1])[:, ::-1]
            visible, known = np.zeros_like(known), np.ones_like(known)
        harshness = rng.uniform(0.1, 0.9)
        image0, image1 = (
            photograph(
                rng, _warped(cv2.GaussianBlur(photo, (0, 0), 0.35 * shrink), back, size, 0) / np.float32(255), harshness
            )
            for photo, back in ((photo0, from0), (photo1, from1))
        )
        made = TrainingPair(image0, image1, target, visible, known)
        return _mirrored(made) if rng.random() < 0.5 else made


def _mirrored(pair: TrainingPair) -> TrainingPair:
    mirrored = TrainingPair(**{name: part[:, ::-1].copy() for name, part in vars(pair).items()})
    mirrored.target[..., 0] = pair.image1.shape[1] - 1 - mirrored.target[..., 0]
    return mirrored


def _distortion(rng: np.random.Generator) -> Array:
    """(2, 2) a roll and a foreshortening."""
    direction, squeeze = rng.uniform(0, 180), 1.5 ** rng.random() ** 2
    return turn(-rng.normal(0, 14) - direction) @ np.diag([squeeze, 1 / squeeze]) @ turn(direction)


def _warped(image: Array, back: Array, size: tuple[int, int], border: float) -> Any:
    return cv2.warpAffine(image, back, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, borderValue=(border,) * 4)
