"""A set of images of one place, with whatever is known of their cameras, poses and overlaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pats_ros.errors import InputError
from pats_ros.evaluation import metrics
from pats_ros.evaluation.metrics import Array
from pats_ros.evaluation.pair_lists import PosePair, read_image_pairs, read_pose_pairs
from pats_ros.export.chaining import chain_largest_part
from pats_ros.extras import require
from pats_ros.files import IMAGE_SUFFIXES, image_size, read_table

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
    def pinhole(cls, k: Array, size: tuple[int, int]) -> ColmapCamera:
        return cls("PINHOLE", *size, (k[0, 0], k[1, 1], k[0, 2] + COLMAP_SHIFT, k[1, 2] + COLMAP_SHIFT))


@dataclass(frozen=True, eq=False)
class Scene:
    root: Path
    names: Sequence[str]
    """Image paths relative to `root`, sorted."""
    pairs: Sequence[Pair] = ()
    intrinsics: dict[str, Array] = field(default_factory=dict)
    """(3, 3) camera matrices, where a list or the user gave them."""
    lenses: dict[str, ColmapCamera] = field(default_factory=dict)
    """Cameras from a COLMAP model."""
    world_to_camera: dict[str, Array] = field(default_factory=dict)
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
    intrinsics = _intrinsics([pair for pair in listed if isinstance(pair, PosePair)])
    return Scene(listed[0].root, sorted({name for pair in pairs for name in pair}), pairs, intrinsics)


def read_posed_scene(source: Path, images: Path | None = None) -> Scene:
    """From a COLMAP model's folder, or from a pose list whose pairs join all its images at one scale."""
    if (source / "images.bin").exists() or (source / "images.txt").exists():
        return _read_model(source, images)
    listed = read_pose_pairs(source, images)
    poses = _chain(source, listed)
    return Scene(listed[0].root, sorted(poses), intrinsics=_intrinsics(listed), world_to_camera=poses)


def read_names(path: Path, scene: Scene, per_line: int) -> list[tuple[str, ...]]:
    """The first names on each line, all images of the scene. What follows, such as hloc's intrinsics, is ignored."""
    known, rows = set(scene.names), read_table(path)
    for row in rows:
        if len(row) < per_line:
            raise row.error(f"expected {per_line} image names, found {len(row)}")
        if unknown := [name for name in row.fields[:per_line] if name not in known]:
            raise row.error(f"the scene has no image {unknown[0]}")
    return [row.fields[:per_line] for row in rows]


def distinct_pairs(pairs: Sequence[Pair]) -> list[Pair]:
    """Each pair once, the way round that it first appears, and no image with itself."""
    first: dict[frozenset[str], Pair] = {}
    for pair in pairs:
        first.setdefault(frozenset(pair), pair)
    return [pair for pair in first.values() if pair[0] != pair[1]]


def _intrinsics(pairs: Sequence[PosePair]) -> dict[str, Array]:
    return {name: k for pair in pairs for name, k in ((pair.name0, pair.k0), (pair.name1, pair.k1))}


def _chain(source: Path, pairs: Sequence[PosePair]) -> dict[str, Array]:
    """Poses in the first image's frame, by walking along the pairs; every other pair must agree with them."""
    placed = chain_largest_part((pair.name1, pair.name0, pair.t_0to1) for pair in pairs)
    if unreached := sorted({pair.name0 for pair in pairs} - placed.keys()):
        raise InputError(f"{source}: no chain of pairs joins {unreached[0]} to {min(placed)}, so they share no frame")
    poses = {name: np.linalg.inv(pose) for name, pose in placed.items()}
    tolerance = 0.02 * np.median([np.linalg.norm(pair.t_0to1[:3, 3]) for pair in pairs])
    for pair in pairs:
        gap = np.asarray(np.linalg.inv(poses[pair.name1]) @ pair.t_0to1 @ poses[pair.name0], float)
        if np.linalg.norm(gap[:3, 3]) > tolerance or metrics.rotation_error(gap[:3, :3], np.eye(3)) > 0.5:
            raise InputError(
                f"{source}: the pose of {pair.name0} and {pair.name1} contradicts the other pairs;"
                " localization needs all translations in one unit"
            )
    return poses


def _read_model(folder: Path, images: Path | None) -> Scene:
    pycolmap = require("pycolmap", "reading a COLMAP model")
    if images is None:
        raise InputError(f"{folder} is a COLMAP model; give the folder of its images with --images")
    try:
        model = pycolmap.Reconstruction(folder)
    except (ValueError, RuntimeError, IndexError) as error:
        raise InputError(f"cannot read the COLMAP model in {folder}: {error}") from error
    lenses, poses = {}, {}
    for image in model.images.values():
        if image.has_pose:
            camera = image.camera
            lenses[image.name] = ColmapCamera(camera.model.name, camera.width, camera.height, tuple(camera.params))
            poses[image.name] = np.vstack([image.cam_from_world().matrix(), [0, 0, 0, 1]])
            if image_size(images / image.name) != (camera.width, camera.height):
                raise InputError(f"{images / image.name} is not {camera.width}x{camera.height}, as in the model")
    return Scene(images, sorted(poses), lenses=lenses, world_to_camera=poses)
