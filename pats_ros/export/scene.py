"""A set of images of one place, with whatever is known of their cameras, poses and overlaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pats_ros.errors import InputError
from pats_ros.files import IMAGE_SUFFIXES, image_size
from pats_ros.files.pair_lists import PosePair, read_image_pairs
from pats_ros.geometry.arrays import Floats

Pair = tuple[str, str]
COLMAP_SHIFT = 0.5  # COLMAP puts the first pixel's centre at (0.5, 0.5)


@dataclass(frozen=True)
class ColmapCamera:
    """A camera in COLMAP's models and pixel convention."""

    model: str
    width: int
    height: int
    params: tuple[float, ...]

    @classmethod
    def pinhole(cls, k: Floats, size: tuple[int, int]) -> ColmapCamera:
        return cls("PINHOLE", *size, (k[0, 0], k[1, 1], k[0, 2] + COLMAP_SHIFT, k[1, 2] + COLMAP_SHIFT))


@dataclass(frozen=True, eq=False)
class Scene:
    root: Path
    names: Sequence[str]
    """Image paths relative to `root`, sorted."""
    pairs: Sequence[Pair] = ()
    intrinsics: dict[str, Floats] = field(default_factory=dict)
    """(3, 3) camera matrices, where a list or the user gave them."""
    lenses: dict[str, ColmapCamera] = field(default_factory=dict)
    """Cameras from a COLMAP model."""
    world_to_camera: dict[str, Floats] = field(default_factory=dict)
    """(4, 4) true poses."""

    def colmap_camera(self, name: str) -> ColmapCamera | None:
        if name in self.intrinsics:
            return ColmapCamera.pinhole(self.intrinsics[name], image_size(self.root / name))
        return self.lenses.get(name)


def read_scene(source: Path, images: Path | None = None) -> Scene:
    """From a pair list, a folder that holds one as `pairs.txt`, or a folder of images, which names no pairs."""
    if source.is_dir() and not (source / "pairs.txt").exists():
        paths = (path.relative_to(source) for path in source.rglob("*") if path.suffix.lower() in IMAGE_SUFFIXES)
        names = sorted(path.as_posix() for path in paths if not any(part.startswith(".") for part in path.parts))
        if len(names) < 2:
            raise InputError(f"{source} holds neither pairs.txt nor two or more images")
        return Scene(source, names)
    listed = read_image_pairs(source, images)
    pairs = distinct_pairs([(pair.name0, pair.name1) for pair in listed])
    if not pairs:
        raise InputError(f"{source} pairs no two different images")
    intrinsics = listed_intrinsics([pair for pair in listed if isinstance(pair, PosePair)])
    return Scene(listed[0].root, sorted({name for pair in pairs for name in pair}), pairs, intrinsics)


def distinct_pairs(pairs: Sequence[Pair]) -> list[Pair]:
    """Each pair once, the way round that it first appears, and no image with itself."""
    first: dict[frozenset[str], Pair] = {}
    for pair in pairs:
        first.setdefault(frozenset(pair), pair)
    return [pair for pair in first.values() if pair[0] != pair[1]]


def listed_intrinsics(pairs: Sequence[PosePair]) -> dict[str, Floats]:
    """Each image's camera matrix."""
    return {name: k for pair in pairs for name, k in ((pair.name0, pair.k0), (pair.name1, pair.k1))}
