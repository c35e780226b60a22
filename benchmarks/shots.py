"""Images as a real or a simulated camera took them, and their matches, kept on disk so that a run can resume."""

from __future__ import annotations

import hashlib
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from benchmarks.quirks import QUIRKS, Quirk, passing
from pats_ros import Camera, Matcher, Matches, matching
from pats_ros.files import image_size, read_image, read_matches, write_matches
from pats_ros.geometry.arrays import Floats
from pats_ros.matching.images import to_grey, to_working
from pats_ros.matching.storage import SHIPPED


@dataclass(frozen=True)
class Shot:
    """A file, resized to its camera's size."""

    path: Path
    camera: Camera
    quirk: tuple[str, int] | None = None
    """The name and seed of the simulated camera."""
    vehicle: tuple[float, float] | None = None
    """The share of the width that a passing vehicle covers, and where it starts."""

    @classmethod
    def of(cls, path: Path, intrinsics: Floats) -> Shot:
        return cls(path.resolve(), Camera(intrinsics, *image_size(path)))

    def through(self, quirk: tuple[str, int], camera: Camera | None = None) -> Shot:
        return replace(self, quirk=quirk, camera=camera or self.camera)

    @property
    def name(self) -> str:
        return f"{self.path} {self.camera.size} {self.quirk} {self.vehicle}"

    def image(self) -> NDArray[np.uint8]:
        """The same each time."""
        image, seed = read_image(self.path), zlib.crc32(self.path.name.encode())
        if self.quirk:
            resized = np.asarray(cv2.resize(to_grey(image), self.camera.size, interpolation=cv2.INTER_AREA), np.uint8)
            return _quirk(*self.quirk, self.camera.size)(resized, np.random.default_rng(seed))
        if self.vehicle:
            return passing(image, self.vehicle[0], [self.vehicle[1]], np.random.default_rng(seed))[0]
        return image


class CachedMatcher:
    """Encodes an image once while it is in use. The `cache` folder's matches hold for these weights and this code."""

    def __init__(self, preset: str, weights: str | None, cache: Path | None, images: int) -> None:
        self._matcher, self._cache = Matcher(preset, weights), cache
        self._encode = lru_cache(images)(lambda shot: self._matcher.encode(shot.image()))
        self._working = lru_cache(images)(lambda shot: to_working(shot.image(), self._matcher.budget.size))
        code = [*sorted(Path(matching.__file__).parent.rglob("*.py")), Path(__file__).with_name("quirks.py")]
        files = b"".join(path.read_bytes() for path in (Path(weights or SHIPPED), *code))
        self._key = hashlib.sha256(files).hexdigest() + preset

    def __call__(self, first: Shot, second: Shot) -> Matches:
        name = hashlib.sha256(f"{self._key} {first.name} {second.name}".encode()).hexdigest()[:24]
        path = self._cache and self._cache / f"{name}.npz"
        if path and path.exists():
            return replace(read_matches(path), images=(self._working(first), self._working(second)))
        matches = self._matcher.match(self._encode(first), self._encode(second))
        if path:
            write_matches(path, matches)
        return matches


@lru_cache(32)
def _quirk(name: str, seed: int, size: tuple[int, int]) -> Quirk:
    return QUIRKS[name](size, np.random.default_rng(seed))
