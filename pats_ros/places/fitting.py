"""Fit the vocabulary of an encoder to a folder of photographs: `python -m pats_ros.places.fitting`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from pats_ros.errors import InputError, PatsError
from pats_ros.files import IMAGE_SUFFIXES, check_writable, read_image
from pats_ros.matching.images import to_working
from pats_ros.matching.matcher import Matcher
from pats_ros.matching.matches import WorkingImage
from pats_ros.places.cells import SIZE, CellReader, Singles
from pats_ros.places.vocabulary import CODE_WIDTH, SHIPPED, WORD_WIDTH, WORDS, Vocabulary, nearest_words, unit

_SAMPLES = 40_000
_DRAWINGS = 16
_improvised: list[Vocabulary] = []


def vocabulary_for(reader: CellReader) -> Vocabulary:
    """The shipped one if it suits the encoder. Otherwise one that is fitted to drawn shapes, in a second or two."""
    fingerprint = reader.fingerprint()
    for known in (Vocabulary.load(SHIPPED), *_improvised):
        if known.suits(fingerprint):
            return known
    _improvised.append(fit_vocabulary(reader, drawings(_DRAWINGS), _DRAWINGS))
    return _improvised[-1]


def fit_vocabulary(reader: CellReader, images: Iterable[NDArray[Any]], count: int) -> Vocabulary:
    """Linear discriminant analysis between `count` images and disturbed copies of them, then k-means."""
    rng = np.random.default_rng(0)
    pairs = [_cell_pairs(reader, image, -(-_SAMPLES // count), rng) for image in images]
    first, second = np.concatenate(pairs, axis=1)
    both = np.concatenate([first, second])
    noise = np.cov((first - second).T) / 2
    noise += (1e-3 * np.trace(noise) / len(noise) + 1e-12) * np.eye(len(noise))
    directions = scipy.linalg.eigh(np.cov(both.T), noise)[1][:, ::-1][:, :CODE_WIDTH]
    whitening = np.pad(directions, ((0, 0), (0, CODE_WIDTH - directions.shape[1]))).astype(np.float32)
    mean = both.mean(0)
    points = unit((rng.permutation(both)[:_SAMPLES] - mean) @ whitening[:, :WORD_WIDTH])
    return Vocabulary(mean, whitening, _k_means(points), reader.fingerprint())


def drawings(count: int) -> Iterator[NDArray[np.uint8]]:
    """Heaps of shapes of all sizes, whose edges and textures are about as frequent as in photographs."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        canvas = np.full((336, 448), 128, np.uint8)
        least, grain, contrast = rng.uniform(2, 14), rng.uniform(0.7, 3), rng.uniform(15, 60)
        for radius in np.sort(least / rng.uniform(0.002, 1, int(9000 / least**1.5)) ** 0.6)[::-1]:
            angle = rng.uniform(0, 180) if rng.random() < 0.5 else rng.normal(90 * rng.integers(2), 4)
            box = tuple(rng.uniform(0, 1, 2) * (448, 336)), (3 * radius, radius * rng.uniform(0.1, 2)), angle
            shade = (float(np.clip(rng.normal(128, contrast), 0, 255)),)
            if rng.random() < 0.5:
                cv2.ellipse(canvas, box, shade, -1, cv2.LINE_AA)
            else:
                cv2.fillConvexPoly(canvas, cv2.boxPoints(box).astype(np.int32), shade, cv2.LINE_AA)
        texture = cv2.GaussianBlur(rng.standard_normal(canvas.shape, np.float32), (0, 0), grain)
        yield (canvas + texture * grain * rng.uniform(0, 20)).clip(0, 255).astype(np.uint8)


def _cell_pairs(reader: CellReader, image: NDArray[Any], count: int, rng: np.random.Generator) -> Singles:
    """(2, N, C) descriptors of at most `count` cells, and of the same spots from elsewhere and in worse light."""
    picture = to_working(image, SIZE)
    height, width = picture.grey.shape
    warp = cv2.getRotationMatrix2D((width / 2, height / 2), rng.uniform(-15, 15), np.exp(rng.uniform(0, 0.3)))
    moved = cv2.warpAffine(picture.grey, warp, (width, height), borderMode=cv2.BORDER_REFLECT)
    other = WorkingImage(_poorly_lit(moved, rng), None, picture.size)
    first, second = reader.read(picture).descriptors, reader.read(other).descriptors
    grid = np.array(first.shape[1::-1])
    side, cells = (width, height) / grid, rng.integers(0, grid, (count, 2))
    there = np.floor((((cells + 0.5) * side) @ warp[:, :2].T + warp[:, 2]) / side).astype(np.intp)
    inside = ((there >= 0) & (there < grid)).all(1)
    return np.stack([first[cells[inside, 1], cells[inside, 0]], second[there[inside, 1], there[inside, 0]]])


def _poorly_lit(grey: NDArray[Any], rng: np.random.Generator) -> NDArray[np.uint8]:
    """With uneven light, another tone curve, blur and noise, as at night."""
    lamps = cv2.resize(rng.standard_normal((6, 8), np.float32), grey.shape[::-1], interpolation=cv2.INTER_CUBIC)
    levels = (grey / np.float32(255)) ** np.float32(np.exp(rng.normal(0, 0.5))) * np.exp(rng.uniform(0, 0.5) * lamps)
    blurred = cv2.GaussianBlur(levels, (0, 0), rng.uniform(0.3, 1.5))
    noise = rng.uniform(0, 0.03) * rng.standard_normal(grey.shape, np.float32)
    return np.asarray(255 * (blurred + noise).clip(0, 1), np.uint8)


def _k_means(points: Singles) -> Singles:
    cv2.setRNGSeed(0)
    words: Any = cv2.kmeans(points[:8000], WORDS, None, (cv2.TERM_CRITERIA_MAX_ITER, 5, 0), 1, cv2.KMEANS_PP_CENTERS)[2]  # type: ignore[call-overload]
    for _ in range(10):
        members = np.eye(WORDS, dtype=np.float32)[nearest_words(points, words)]
        words = (members.T @ points + words) / (members.sum(0)[:, None] + 1)
    return np.asarray(words, np.float32)


def main(arguments: Sequence[str] | None = None) -> None:
    """Write the vocabulary, or exit with one line that says why not."""
    parser = argparse.ArgumentParser(prog="python -m pats_ros.places.fitting", description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder of photographs of many different scenes")
    parser.add_argument("--out", type=Path, required=True, help="the vocabulary's file")
    parser.add_argument("--weights", help="default: the shipped ones")
    parser.add_argument("--count", type=int, default=400, help="how many of the photographs to use (default 400)")
    args = parser.parse_args(arguments)
    try:
        check_writable(args.out)
        found = sorted(each for each in args.photos.rglob("[!.]*") if each.suffix.lower() in IMAGE_SUFFIXES)
        paths = [found[index] for index in np.random.default_rng(0).permutation(len(found))[: max(args.count, 0)]]
        if not paths:
            raise InputError(f"{args.photos} holds no photographs" if not found else "--count must be 1 or more")
        reader = CellReader(Matcher("fast", args.weights, precision="fp32"))
        fit_vocabulary(reader, map(read_image, paths), len(paths)).save(args.out)
    except PatsError as error:
        sys.exit(f"pats: {error}")
    print(f"vocabulary from {len(paths)} photographs: {args.out}")


if __name__ == "__main__":
    main()
