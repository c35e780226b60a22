"""Which images to match, chosen by appearance or by known poses. No matcher under test has a say in it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2, vq

from pats_ros.evaluation.experiments.scoring import progress
from pats_ros.evaluation.metrics import Array
from pats_ros.evaluation.scenes import Pair, distinct_pairs
from pats_ros.evaluation.warped import Warped
from pats_ros.files import read_image
from pats_ros.matching.images import to_grey

_WORDS = 32
_VOCABULARY_IMAGES = 50
_WIDEST_ANGLE = 60.0  # degrees between two cameras' axes, beyond which they rarely share a surface


def pairs_by_appearance(root: Path, known: Sequence[str], queries: Sequence[str], count: int) -> list[Pair]:
    """(known, query) for the `count` known images most like each query, by VLAD over RootSIFT."""
    similarity: Array = np.zeros((len(queries), len(known)))
    if any(len(known) - (query in known) > count for query in queries):
        words = _vocabulary(root, known)
        vectors = {name: _vlad(_root_sift(root / name), words) for name in progress(sorted({*known, *queries}), "rank")}
        similarity = np.stack([vectors[name] for name in queries]) @ np.stack([vectors[name] for name in known]).T
    pairs = []
    for query, row in zip(queries, similarity, strict=True):
        ranked = [known[index] for index in np.argsort(-row, kind="stable") if known[index] != query]
        pairs += [(name, query) for name in ranked[:count]]
    return distinct_pairs(pairs)


def pairs_by_pose(world_to_camera: Mapping[str, Array], count: int) -> list[Pair]:
    """Each image with the `count` nearest that look roughly the same way."""
    names = sorted(world_to_camera)
    camera_to_world = np.linalg.inv(np.stack([world_to_camera[name] for name in names]))
    centres, axes = camera_to_world[:, :3, 3], camera_to_world[:, :3, 2]
    pairs = []
    for index, name in enumerate(names):
        alike = axes @ axes[index] > np.cos(np.radians(_WIDEST_ANGLE))
        nearest = np.argsort(np.linalg.norm(centres - centres[index], axis=1), kind="stable")
        others = [names[other] for other in nearest if alike[other] and other != index]
        pairs += [(min(name, other), max(name, other)) for other in others[:count]]
    return distinct_pairs(pairs)


def _root_sift(path: Path) -> NDArray[np.float32]:
    grey = to_grey(Warped(read_image(path)).resized(640).image)
    sift = cv2.SIFT.create(2000, contrastThreshold=0.01)
    descriptors = sift.detectAndCompute(grey, None)[1]  # type: ignore[call-overload]  # OpenCV 4's stubs want a mask
    if descriptors is None:
        return np.zeros((1, 128), np.float32)
    return np.asarray(np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1)), np.float32)


def _vocabulary(root: Path, names: Sequence[str]) -> NDArray[np.float32]:
    samples = np.concatenate([_root_sift(root / name) for name in names[:: -(-len(names) // _VOCABULARY_IMAGES)]])
    start = samples[np.random.default_rng(0).permutation(len(samples))[:_WORDS]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return np.asarray(kmeans2(samples, start, minit="matrix")[0])


def _vlad(descriptors: NDArray[np.float32], words: NDArray[np.float32]) -> NDArray[np.float32]:
    nearest = vq(descriptors, words)[0]
    residuals = np.zeros_like(words)
    np.add.at(residuals, nearest, descriptors - words[nearest])
    # Each word gets unit weight, so that a row of identical windows does not outvote the rest.
    vector = (residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-9)).ravel()
    return np.asarray(vector / (np.linalg.norm(vector) + 1e-9))
