"""Simulated cameras that see more than the scene, for the benchmarks and the tests. Images are grey."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.matching.images import to_grey

Image = NDArray[np.uint8]
Layer = NDArray[np.float32]
Size = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Quirk:
    """A layer before the scene: the image is scene * (1 - cover) + paint."""

    cover: Layer
    paint: Layer
    play: float = 0.0005
    """How far the layer may shift from one image to the next, as a share of the width."""

    def __call__(self, image: NDArray[np.uint8], rng: np.random.Generator) -> Image:
        """What the camera makes of a grey or RGB image of its size, noise included."""
        x, y = rng.uniform(-1, 1, 2) * self.play * image.shape[1]
        cover, paint = (_shifted(layer, x, y) for layer in (self.cover, self.paint))
        return with_noise(to_grey(image) * (1 - cover) + paint * rng.uniform(0.9, 1.1), rng)


def with_noise(levels: NDArray[np.number], rng: np.random.Generator, sigma: float = 2.0) -> Image:
    return np.asarray((levels + sigma * rng.standard_normal(levels.shape, np.float32)).clip(0, 255), np.uint8)


def panels(size: Size, rng: np.random.Generator) -> Layer:
    """The surface of a machine: plates and bolts."""
    surface = np.full(size[::-1], 110, np.float32)
    for extent in np.geomspace(0.25, 0.01, 500) * size[0]:
        corner, level = rng.uniform(-0.05, 1, 2) * size, float(rng.uniform(20, 230))
        other = corner + extent * rng.uniform(0.3, 1, 2)
        cv2.rectangle(surface, corner.astype(int).tolist(), other.astype(int).tolist(), (level,), cv2.FILLED)
    return np.asarray(cv2.GaussianBlur(surface, (0, 0), 0.8), np.float32)


def passing(image: NDArray[np.uint8], share: float, places: list[float], rng: np.random.Generator) -> list[Image]:
    """A standing camera's frames of a vehicle that covers `share` of the width, with its left end at `places`."""
    height, width = image.shape[:2]
    vehicle, frames = panels((width, height), rng), []
    for place in places:
        columns = np.arange(width) - round(place * width)
        covered = (columns >= 0) & (columns < share * width)
        frames.append(with_noise(np.where(covered, vehicle[:, columns % width], to_grey(image)), rng))
    return frames


def deck(size: Size, rng: np.random.Generator) -> Quirk:
    x, y = _places(size)
    return _solid(y > rng.uniform(0.68, 0.8) + 0.1 * x - 0.05, panels(size, rng))


def payload(size: Size, rng: np.random.Generator) -> Quirk:
    """An arm and its load, which flex."""
    x, y = _places(size)
    shape = (x < rng.uniform(0.1, 0.2)) | (np.hypot(x - rng.uniform(0.3, 0.7), y - 0.9) < 0.33)
    return _solid(shape, panels(size, rng), play=0.015)


def barrel(size: Size, rng: np.random.Generator) -> Quirk:
    """The inside of a clip-on fisheye, which sits a little differently each time."""
    x, y = _places(size)
    radius = np.hypot(x - 0.5, (y - 0.5) * size[1] / size[0])
    return _solid(radius > rng.uniform(0.36, 0.45), 0.4 * panels(size, rng) + 12 * np.sin(200 * radius) + 12, play=0.01)


def writing(size: Size, rng: np.random.Generator) -> Quirk:
    """A logo and a clock."""
    outline, letters = np.zeros((2, size[1], size[0]), np.uint8)
    for text, row in ((f"GATE {rng.integers(99)}  07:45:12", 0.1), ("FIELD UNIT  N 48.2  E 16.4", 0.95)):
        for layer, thickness in ((outline, 7), (letters, 2)):
            cv2.putText(layer, text, (8, round(row * size[1])), 0, size[0] / 500, (255,), thickness, cv2.LINE_AA)
    return Quirk(np.maximum(outline, letters).astype(np.float32) / 255, letters.astype(np.float32), 0)


def mesh(size: Size, rng: np.random.Generator) -> Quirk:
    x, y = _places(size) * np.reshape(size, (2, 1, 1)) * rng.uniform(14, 28) / size[0]
    angle = rng.uniform(0, np.pi)
    wires = np.minimum((x * np.cos(angle) + y * np.sin(angle)) % 1, (y * np.cos(angle) - x * np.sin(angle)) % 1) < 0.11
    return _solid(wires, np.full(size[::-1], rng.choice([25, 210]), np.float32))


def projector(size: Size, rng: np.random.Generator) -> Quirk:
    """A depth camera's infrared dots."""
    spots = np.zeros(size[::-1], np.float32)
    spots.flat[rng.integers(spots.size, size=spots.size // 110)] = 900
    return Quirk(np.full_like(spots, 0.4), np.asarray(cv2.GaussianBlur(spots, (0, 0), 1.0), np.float32))


def mud(size: Size, rng: np.random.Generator) -> Quirk:
    splashes = np.zeros(size[::-1], np.float32)
    for centre in rng.uniform(0, size, (splashes.size // 450, 2)).astype(int).tolist():
        cv2.circle(splashes, centre, int(rng.integers(2, 8)), (0.9,), cv2.FILLED)
    cover = np.asarray(cv2.GaussianBlur(splashes, (0, 0), 1.2), np.float32)
    return Quirk(cover, 30 * cover)


def darkness(size: Size, rng: np.random.Generator) -> Quirk:
    """Hardly any light, and each pixel's own offset."""
    offsets = cv2.GaussianBlur(rng.normal(24, 14, size[::-1]).astype(np.float32), (0, 0), 0.8)
    return Quirk(np.full(size[::-1], 0.97, np.float32), np.asarray(offsets, np.float32), 0)


QUIRKS: dict[str, Callable[[Size, np.random.Generator], Quirk]] = {
    make.__name__: make for make in (deck, payload, barrel, writing, mesh, projector, mud, darkness)
}


def _places(size: Size) -> NDArray[np.float64]:
    return np.mgrid[0 : 1 : size[1] * 1j, 0 : 1 : size[0] * 1j][::-1]


def _solid(shape: NDArray[np.bool_], surface: NDArray[np.floating], play: float = Quirk.play) -> Quirk:
    cover = np.asarray(cv2.GaussianBlur(shape.astype(np.float32), (0, 0), 0.7), np.float32)
    return Quirk(cover, np.asarray(cover * surface, np.float32), play)


def _shifted(layer: Layer, x: float, y: float) -> Layer:
    matrix = np.array([[1, 0, x], [0, 1, y]])
    return np.asarray(cv2.warpAffine(layer, matrix, layer.shape[::-1], borderMode=cv2.BORDER_REPLICATE), np.float32)
