"""A folder of photographs as a source of pairs."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.training.pairs import MOST_ZOOM, TrainingPair
from pats_ros.training.scenes import render_pair

SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
_LONGEST, _SHORTEST = 1024, 64


def list_photos(folder: Path) -> list[Path]:
    """The images in `folder` and below, in a fixed order."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of photographs")
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES and path.name[0] != ".")
    if not paths:
        raise InputError(f"{folder} holds no images ({', '.join(SUFFIXES)})")
    return paths


def read_grey(path: Path) -> NDArray[np.uint8]:
    """An image file as stored, whatever way up its EXIF data says it is."""
    try:
        data = np.fromfile(path, np.uint8)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION) if data.size else None
    if image is None:
        raise InputError(f"{path} is not a readable image")
    return np.asarray(image, np.uint8)


@lru_cache(maxsize=1500)
def _texture(path: Path) -> NDArray[np.uint8]:
    photo = read_grey(path)
    if min(photo.shape) < _SHORTEST:
        raise InputError(f"{path} is too small to train on: both sides must be at least {_SHORTEST} px")
    factor = max(_LONGEST / max(photo.shape), _SHORTEST / min(photo.shape))
    if factor >= 1:
        return photo
    return np.asarray(cv2.resize(photo, None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA), np.uint8)


class PhotoSource:
    """Renders scenes papered with the photographs at `paths`."""

    def __init__(self, paths: list[Path], wider_first: bool = True) -> None:
        self.paths, self.wider_first = paths, wider_first

    def sample(self, rng: np.random.Generator, size: tuple[int, int], zoom: float = MOST_ZOOM) -> TrainingPair:
        """A pair of `size` (width, height)."""
        return render_pair(rng, self._photo, size, zoom if self.wider_first or rng.random() < 0.5 else 1 / zoom)

    def _photo(self, rng: np.random.Generator) -> NDArray[np.uint8]:
        photo = _texture(self.paths[rng.integers(len(self.paths))])
        return photo[:, ::-1] if rng.random() < 0.5 else photo
