"""Which images to match, chosen by appearance. No matcher under test has a say in it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2, vq

from pats_ros.export.scene import Pair, Scene, distinct_pairs
from pats_ros.files import read_image
from pats_ros.matching.images import resize, to_grey
from pats_ros.matching.masks import resize_mask
from pats_ros.progress import progress

_WORDS = 32
_VOCABULARY_IMAGES = 50
_LONG_SIDE = 640


def pairs_by_appearance(scene: Scene, known: Sequence[str], queries: Sequence[str], count: int) -> list[Pair]:
    """(known, query) for the `count` known images most like each query, by VLAD over RootSIFT."""
    similarity: NDArray[np.floating] = np.zeros((len(queries), len(known)))
    if any(len(known) - (query in known) > count for query in queries):
        words = _vocabulary(scene, known)
        vectors = {name: _vlad(_root_sift(scene, name), words) for name in progress(sorted({*known, *queries}), "rank")}
        similarity = np.stack([vectors[name] for name in queries]) @ np.stack([vectors[name] for name in known]).T
    pairs = []
    for query, row in zip(queries, similarity, strict=True):
        ranked = [known[index] for index in np.argsort(-row, kind="stable") if known[index] != query]
        pairs += [(name, query) for name in ranked[:count]]
    return distinct_pairs(pairs)


def _root_sift(scene: Scene, name: str) -> NDArray[np.float32]:
    grey = to_grey(read_image(scene.root / name))
    width, height = (max(1, round(side * _LONG_SIDE / max(grey.shape))) for side in grey.shape[::-1])
    grey = resize(grey, (width, height))
    sift = cv2.SIFT.create(2000, contrastThreshold=0.01)
    usable = np.ones_like(grey, bool) if (mask := scene.mask(name)) is None else resize_mask(mask, (width, height))
    descriptors = sift.detectAndCompute(grey, usable.astype(np.uint8))[1]
    if descriptors is None:
        return np.zeros((1, 128), np.float32)
    return np.asarray(np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1)), np.float32)


def _vocabulary(scene: Scene, names: Sequence[str]) -> NDArray[np.float32]:
    samples = np.concatenate([_root_sift(scene, name) for name in names[:: -(-len(names) // _VOCABULARY_IMAGES)]])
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
