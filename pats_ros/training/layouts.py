"""Folders of posed RGB-D frames: a user's own scene, and MegaDepth and ScanNet as LoFTR lays them out."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.files import read_table
from pats_ros.training.indexes import read_index
from pats_ros.training.photos import list_photos
from pats_ros.training.posed import FramePair, PosedFrame

_GAPS = (1, 2, 4, 8, 16, 32, 64)
"""How many frames apart the pairs of a user's scene are."""
_PER_INDEX = 500
"""The most pairs taken from one index file, evenly spaced, so that large scenes do not swamp small ones."""
_SCANNET_OVERLAP = 0.4


def read_matrix(path: Path, *sides: int) -> NDArray[Any]:
    """A square matrix with one of `sides`, a row on each line. ScanNet's `-inf` for a lost pose gives NaN."""
    rows = read_table(path)
    if len(rows) not in sides:
        raise InputError(f"{path}: expected a matrix of {' or '.join(map(str, sides))} rows, found {len(rows)}")
    for row in rows:
        row.expect((len(rows),), "a row of the matrix")
    if any(field.lower().lstrip("-") in ("inf", "nan") for row in rows for field in row.fields):
        return np.full((len(rows), len(rows)), np.nan)
    matrix = np.array([row.numbers(0, len(rows)) for row in rows])
    if abs(np.linalg.det(matrix[:3, :3])) < 1e-6 or not np.allclose(matrix[-1], np.eye(len(rows))[-1]):
        raise InputError(f"{path}: the matrix must be invertible, with a last row of zeros and then 1")
    return matrix


def _frame(scene: Path, image: Path, intrinsics: NDArray[Any]) -> PosedFrame:
    depth = scene / "depth" / f"{image.stem}.png"
    if not depth.exists():
        depth = depth.with_suffix(".npy")
        if not depth.exists():
            raise InputError(f"{image} has no depth map: expected {depth.with_suffix('.png')} or .npy")
    pose = read_matrix(scene / "pose" / f"{image.stem}.txt", 4)
    return PosedFrame(image, depth, intrinsics, np.linalg.inv(pose) if np.isfinite(pose).all() else pose)


def _given(first: PosedFrame, second: PosedFrame) -> tuple[PosedFrame, PosedFrame]:
    return first, second


def read_rgbd(scene: Path) -> list[FramePair]:
    """`color/NAME.jpg`, `depth/NAME.png`, `pose/NAME.txt` (camera to world) and `intrinsics.txt`."""
    intrinsics = read_matrix(scene / "intrinsics.txt", 3, 4)[:3, :3]
    images = sorted(list_photos(scene / "color"), key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path.name))
    frames = [_frame(scene, image, intrinsics) for image in images]
    return [
        partial(_given, frames[i], frames[i + gap])
        for i in range(len(frames))
        for gap in _GAPS
        if i + gap < len(frames)
    ]


def _indexes(listing: Path, folder: Path) -> list[Path]:
    """Only the scenes on the training list, so that the test scenes stay unseen."""
    return [folder / f"{row.fields[0].removesuffix('.npz')}.npz" for row in read_table(listing)]


def _some(items: Any) -> Any:
    return items[:: max(1, -(-len(items) // _PER_INDEX))]


def read_megadepth(root: Path) -> list[FramePair]:
    """`train/`, `index/scene_info_0.1_0.7/*.npz` and `index/trainvaltest_list/train_list.txt`."""
    pairs: list[FramePair] = []
    for path in _indexes(root / "index/trainvaltest_list/train_list.txt", root / "index/scene_info_0.1_0.7"):
        index = read_index(path, "image_paths", "depth_paths", "intrinsics", "poses", "pair_infos")
        for both, *_ in _some(index["pair_infos"]):
            frames = [
                PosedFrame(
                    root / "train" / index["image_paths"][i],
                    root / "train" / index["depth_paths"][i],
                    # COLMAP, which calibrated MegaDepth, puts the first pixel's centre at (0.5, 0.5).
                    np.reshape(index["intrinsics"][i], (3, 3)) - [[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]],
                    np.asarray(index["poses"][i], float),
                )
                for i in both
            ]
            pairs.append(partial(_given, *frames))
    return pairs


def _scannet_pair(scene: Path, first: int, second: int, intrinsics: NDArray[Any]) -> tuple[PosedFrame, PosedFrame]:
    colour = scene / "color"
    return _frame(scene, colour / f"{first}.jpg", intrinsics), _frame(scene, colour / f"{second}.jpg", intrinsics)


def read_scannet(root: Path) -> list[FramePair]:
    """`train/sceneNNNN_NN/`, `index/intrinsics.npz`, and `index/scene_data/` with `train/` and `train_list/`."""
    cameras = read_index(root / "index/intrinsics.npz")
    pairs: list[FramePair] = []
    for path in _indexes(root / "index/scene_data/train_list/scannet_all.txt", root / "index/scene_data/train"):
        index = read_index(path, "name")
        names = index["name"][index["score"] > _SCANNET_OVERLAP] if "score" in index else index["name"]
        for place, scan, first, second in _some(names):
            name = f"scene{place:04d}_{scan:02d}"
            if name not in cameras:
                raise InputError(f"{root / 'index/intrinsics.npz'} lacks {name}, which {path} lists")
            pairs.append(partial(_scannet_pair, root / "train" / name, first, second, cameras[name].reshape(3, 3)))
    return pairs
