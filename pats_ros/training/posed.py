"""Pairs of real frames whose depth and pose give the true matches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.training.lighting import photograph
from pats_ros.training.pairs import MOST_ZOOM, TrainingPair
from pats_ros.training.photos import read_grey

_SAME_SURFACE = 0.05
"""Depths that differ by less than this share are the same surface."""
_TRIES = 100


@dataclass(frozen=True, eq=False)
class PosedFrame:
    """A pinhole image and its registered depth map, which may be smaller."""

    image: Path
    depth: Path
    """16-bit PNG in millimetres, or .npy or .h5 in the poses' unit."""
    intrinsics: NDArray[Any]
    """(3, 3) of the depth map."""
    world_to_camera: NDArray[Any]
    """(4, 4); not finite where tracking was lost."""


FramePair = Callable[[], tuple[PosedFrame, PosedFrame]]
"""Reads a pair's poses when it is drawn, since a large data set lists millions."""


def read_depth(path: Path) -> NDArray[np.float32]:
    """(H, W), with 0 where there is no depth."""
    try:
        if path.suffix == ".npy":
            depth = np.load(path)
        elif path.suffix == ".h5":
            import h5py

            with h5py.File(path) as file:
                depth = np.array(file["depth"])
        else:
            depth = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
            if depth is None or depth.dtype != np.uint16:
                raise ValueError("it is not a 16-bit image of millimetres")
            depth = depth / 1000
    except ImportError as error:
        raise InputError(f"{path}: reading it needs h5py: pip install h5py") from error
    except (OSError, ValueError, KeyError, EOFError, cv2.error) as error:
        raise InputError(f"{path} is not a readable depth map: {error}") from error
    if depth.ndim != 2:
        raise InputError(f"{path}: a depth map has one channel, not shape {depth.shape}")
    return np.asarray(np.where(np.isfinite(depth) & (depth > 0), depth, 0), np.float32)


def _view(frame: PosedFrame, size: tuple[int, int]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The image, depth and intrinsics, resized to cover `size` and cut to it about the centre."""
    image, depth = read_grey(frame.image), read_depth(frame.depth)
    factor = max(size[0] / depth.shape[1], size[1] / depth.shape[0])
    cover = np.maximum(size, np.rint(np.multiply(depth.shape[::-1], factor)).astype(int))
    (left, top), gain = (cover - size) // 2, cover / depth.shape[::-1]
    moved = np.array([[gain[0], 0, gain[0] / 2 - 0.5 - left], [0, gain[1], gain[1] / 2 - 0.5 - top], [0, 0, 1]])
    kept = (slice(top, top + size[1]), slice(left, left + size[0]))
    return (
        cv2.resize(image, cover.tolist(), interpolation=cv2.INTER_AREA)[kept],
        cv2.resize(depth, cover.tolist(), interpolation=cv2.INTER_NEAREST_EXACT)[kept],
        moved @ frame.intrinsics,
    )


def warp_frames(frame0: PosedFrame, frame1: PosedFrame, size: tuple[int, int]) -> tuple[TrainingPair, float]:
    """The pair, and the median scale from frame 0 to frame 1 (NaN if they share nothing)."""
    (image0, depth0, camera0), (image1, depth1, camera1) = _view(frame0, size), _view(frame1, size)
    motion = frame1.world_to_camera @ np.linalg.inv(frame0.world_to_camera)
    pixels = np.dstack([*np.meshgrid(np.arange(size[0]), np.arange(size[1])), np.ones(size[::-1])])
    points = (pixels @ (motion[:3, :3] @ np.linalg.inv(camera0)).T) * depth0[..., None] + motion[:3, 3]
    distance = points[..., 2].clip(1e-6, None)
    target = ((points @ camera1.T)[..., :2] / distance[..., None]).clip(-2e4, 2e4).astype(np.float32)
    seen = cv2.remap(np.ascontiguousarray(depth1), target[..., 0], target[..., 1], cv2.INTER_NEAREST)
    inside = ((target > -0.5) & (target < np.subtract(size, 0.5))).all(-1) & (points[..., 2] > 0)
    known = (depth0 > 0) & (~inside | (seen > 0))
    visible = known & inside & (np.abs(seen - distance) < _SAME_SURFACE * distance)
    scale = np.median(depth0[visible] / distance[visible]) * camera1[0, 0] / camera0[0, 0] if visible.any() else np.nan
    return TrainingPair(image0, image1, target, visible, known), float(scale)


class PosedSource:
    """Draws from `pairs` of frames."""

    def __init__(self, pairs: list[FramePair], wider_first: bool = True) -> None:
        self.pairs, self.wider_first = pairs, wider_first

    def sample(self, rng: np.random.Generator, size: tuple[int, int], zoom: float = MOST_ZOOM) -> TrainingPair:
        """A pair of `size` (width, height), with whatever change of scale its frames have."""
        for _ in range(_TRIES):
            first, second = self.pairs[rng.integers(len(self.pairs))]()
            if not np.isfinite([first.world_to_camera, second.world_to_camera]).all():
                continue
            pair, scale = warp_frames(first, second, size)
            if scale < 1 if self.wider_first else rng.random() < 0.5:
                pair, scale = warp_frames(second, first, size)
            if pair.visible.mean() > 0.01:
                image0, image1 = (photograph(rng, each / np.float32(255), 0.3) for each in (pair.image0, pair.image1))
                return TrainingPair(image0, image1, pair.target, pair.visible, pair.known)
        raise InputError(
            f"depth and poses agree in none of {_TRIES} pairs, such as {first.image} and {second.image}: "
            "check that poses are camera-to-world with z forward and y down, and in the depth's unit"
        )
