"""The map as a coloured point cloud."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.files import atomic_file
from pats_ros.geometry.arrays import Floats
from pats_ros.mapping.content import Content
from pats_ros.mapping.exchange import MapView
from pats_ros.mapping.map import Keyframe, Origin
from pats_ros.mapping.storage.store import Store

_FEWEST, _MOST = 600, 12_000  # Points of a keyframe. To keep within a total, keyframes are left out.
_UNCERTAIN = 0.04  # A point whose depth has a larger relative error would only blur the cloud.


def view_of(store: Store, keyframes: Sequence[Keyframe], most_points: int) -> MapView:
    """At most so many points of these keyframes, evenly from all of them, and the poses of all."""
    chosen = keyframes[:: -(-len(keyframes) * _FEWEST // max(most_points, _FEWEST)) or 1]
    points, colours = [np.zeros((0, 3), np.float32)], [np.zeros((0, 3), np.uint8)]
    for keyframe in chosen if most_points else ():
        content, count = store.sound_content(keyframe), min(most_points // len(chosen), _MOST)
        if content is None:
            continue
        pixels, local = _points(content, count, keyframe.origin != Origin.UNSCALED, keyframe.number)
        points.append((local @ keyframe.pose[:3, :3].T + keyframe.pose[:3, 3]).astype(np.float32))
        colours.append(_colours(content, pixels))
    stamps = np.array([each.view.stamp for each in keyframes], np.int64)
    poses = np.array([each.pose for each in keyframes]).reshape(-1, 4, 4)
    return MapView(np.concatenate(points), np.concatenate(colours), stamps, poses)


def write_ply(path: Path, view: MapView) -> None:
    """Binary, as MeshLab, CloudCompare, Open3D and PCL read it."""
    table = np.zeros(len(view.points), [("point", "<f4", 3), ("colour", "u1", 3)])
    table["point"], table["colour"] = view.points, view.colours
    properties = [*(f"float {name}" for name in "xyz"), *(f"uchar {name}" for name in ("red", "green", "blue"))]
    header = ["ply", "format binary_little_endian 1.0", "comment pats map cloud, format 1"]
    header += [f"element vertex {len(table)}", *(f"property {each}" for each in properties), "end_header", ""]
    with atomic_file(path) as draft:
        draft.write_bytes("\n".join(header).encode() + table.tobytes())


def _points(content: Content, count: int, metric: bool, seed: int) -> tuple[Floats, Floats]:
    """Pixels and their points in the keyframe: from its depth, or else its landmarks."""
    place = content.place
    if not metric or (depth := place.sampled_depth()) is None:
        known = content.observations[np.isfinite(content.observations["point"]).all(1)][:count]
        return known["pixel"].astype(np.float64), known["point"].astype(np.float64)
    pixels = np.random.default_rng(seed).random((count, 2)) * place.camera.size - 0.5
    (value, sigma), rays = depth.at(pixels), place.camera.unproject(pixels)
    good = (sigma < _UNCERTAIN * value) & np.isfinite(rays[:, 0])
    if place.mask.size:
        good &= _sampled(cv2.imdecode(place.mask, cv2.IMREAD_GRAYSCALE), pixels, place.camera.size) > 0
    return pixels[good], rays[good] / value[good, None]


def _colours(content: Content, pixels: Floats) -> NDArray[np.uint8]:
    if content.colours:
        image = cv2.imdecode(np.frombuffer(content.colours, np.uint8), cv2.IMREAD_COLOR)
    else:
        image = cv2.imdecode(content.place.jpeg, cv2.IMREAD_REDUCED_COLOR_2)
    return _sampled(image, pixels, content.place.camera.size)[:, ::-1]


def _sampled(image: NDArray[np.generic] | None, pixels: Floats, size: tuple[int, int]) -> NDArray[np.uint8]:
    if image is None:
        raise ValueError("a keyframe's image cannot be decoded")
    extent = np.array(image.shape[1::-1])
    column, row = ((pixels + 0.5) * extent / size).astype(np.intp).clip(0, extent - 1).T
    return np.asarray(image[row, column], np.uint8)
