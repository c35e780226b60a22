"""Keypoints that pairs share. Structure from motion forms tracks only through them, and PATS detects none."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pats_ros.export.scene import Pair
from pats_ros.matching.matches import Matches

DEFAULT_CELL = 4.0  # px. Smaller cells are more exact, and larger ones give longer tracks.


@dataclass(frozen=True, eq=False)
class Links:
    """One pair's matches between keypoints; no keypoint appears twice."""

    indices: NDArray[np.int64]
    """(M, 2) a keypoint of image 0 and one of image 1."""
    confidence: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class KeypointGraph:
    keypoints: dict[str, NDArray[np.float32]]
    """(N, 2) for each image; (0, 0) is the first pixel's centre."""
    links: dict[Pair, Links]
    cell: float


def merge_keypoints(names: Sequence[str], matches: Mapping[Pair, Matches], cell: float = DEFAULT_CELL) -> KeypointGraph:
    """All the points that fall in one cell of an image become one keypoint, at their confidence-weighted mean."""
    appearances = defaultdict(list)
    for pair, found in matches.items():
        appearances[pair[0]].append((pair, found.points0))
        appearances[pair[1]].append((pair, found.points1))
    keypoints = {name: np.zeros((0, 2), np.float32) for name in names}
    index_of = {}
    for name, seen in appearances.items():
        points = np.concatenate([points for _, points in seen])
        weights = np.concatenate([matches[pair].confidence for pair, _ in seen]) + 1e-6
        keypoints[name], labels = _merge(points, weights, cell)
        parts = np.split(labels, np.cumsum([len(points) for _, points in seen])[:-1])
        index_of.update({(pair, name): part for (pair, _), part in zip(seen, parts, strict=True)})
    links = {
        pair: _one_to_one(np.column_stack([index_of[pair, name] for name in pair]), found.confidence)
        for pair, found in matches.items()
    }
    return KeypointGraph(keypoints, links, cell)


def _merge(
    points: NDArray[np.float32], weights: NDArray[np.floating], cell: float
) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    cells = np.floor((points + 0.5) / cell).astype(np.int64)
    labels = np.unique(cells[:, 1] * 2**31 + cells[:, 0], return_inverse=True)[1]
    sums = np.column_stack([np.bincount(labels, weights * points[:, axis]) for axis in (0, 1)])
    return (sums / np.bincount(labels, weights)[:, None]).astype(np.float32), labels


def _one_to_one(indices: NDArray[np.int64], confidence: NDArray[np.float32]) -> Links:
    """Where matches meet in a keypoint, the most confident stays."""
    kept = np.argsort(-confidence, kind="stable")
    for side in (0, 1):
        kept = kept[np.sort(np.unique(indices[kept, side], return_index=True)[1])]
    return Links(indices[kept], confidence[kept])
