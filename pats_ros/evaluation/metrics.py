"""The experiments' measures, as pure functions of points and true geometry."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from pats_ros.geometry.arrays import homogeneous

Array = NDArray[np.floating]
CORRECT_WITHIN = 3.0  # px
COVERAGE_CELL = 16  # px


def percent(flags: ArrayLike) -> float:
    """The share of true flags; zero when there are none."""
    return 100 * float(np.mean(np.asarray(flags))) if np.size(flags) else 0.0


def error_auc(errors: ArrayLike, limit: float) -> float:
    """Area under the recall curve up to `limit`, in percent. A failure is an infinite error.

    The curve is linear between the sorted errors, as in published tables.
    """
    ordered = np.sort(np.ravel(errors))
    within = ordered[ordered < limit]
    recall = np.arange(len(within) + 1) / max(len(ordered), 1)
    x, y = np.r_[0.0, within, limit], np.r_[recall, recall[-1]]
    return 100 * float(np.diff(x) @ (y[1:] + y[:-1])) / (2 * limit)


def rotation_error(rotation: Array, truth: Array) -> float:
    """The angle between two rotation matrices, in degrees."""
    return float(np.degrees(Rotation.from_matrix(rotation.T @ truth).magnitude()))


def direction_error(translation: Array, truth: Array) -> float:
    """The angle between two translations, 0 to 180 degrees. A camera that truly stood still has none to miss."""
    if not truth.any():
        return 0.0
    if not translation.any():
        return 180.0
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(translation, truth)), translation @ truth)))


def epipolar_distance(points0: Array, points1: Array, k0: Array, k1: Array, t_0to1: Array) -> Array:
    """(N,) Sampson distance: how many pixels each match must move to lie on its true epipolar lines.

    Without a baseline there are no lines, and it is the distance in image 1 from where the rotation takes the point.
    """
    rotation, translation = t_0to1[:3, :3], t_0to1[:3, 3]
    if not translation.any():
        turn = np.asarray(k1 @ rotation @ np.linalg.inv(k0), float)
        return np.asarray(np.linalg.norm(transfer(turn, points0) - points1, axis=1))
    fundamental = np.linalg.inv(k1).T @ np.cross(translation, rotation, axisb=0, axisc=0) @ np.linalg.inv(k0)
    lines1, lines0 = homogeneous(points0) @ fundamental.T, homogeneous(points1) @ fundamental
    residual = np.abs((lines1 * homogeneous(points1)).sum(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):  # a point on the epipole
        return np.asarray(residual / np.linalg.norm(np.c_[lines0[:, :2], lines1[:, :2]], axis=1))


def coverage(points: Array, size: tuple[int, int]) -> float:
    """The share of an image's area in 16 px cells that hold a point, in percent. `size` is width, height."""
    grid = -(-np.array(size) // COVERAGE_CELL)
    cells = np.clip(np.floor((points + 0.5) / COVERAGE_CELL), 0, grid - 1)
    sides = np.minimum(COVERAGE_CELL, size - COVERAGE_CELL * np.unique(cells, axis=0))  # the edge cuts the last ones
    return 100 * float(sides.prod(axis=1).sum()) / (size[0] * size[1])


def transfer(homography: Array, points: Array) -> Array:
    """(N, 2) points moved by a homography."""
    moved = homogeneous(points) @ homography.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(moved[:, :2] / moved[:, 2:])


def corner_error(homography: Array, truth: Array, size: tuple[int, int]) -> float:
    """The mean distance between where two homographies take the corners of image 0."""
    corners = np.array([[0.0, 0.0], [1, 0], [1, 1], [0, 1]]) * np.subtract(size, 1)
    error = float(np.linalg.norm(transfer(homography, corners) - transfer(truth, corners), axis=1).mean())
    return error if np.isfinite(error) else np.inf


def local_scale(homography: Array, points: Array) -> Array:
    """(N,) how much a homography magnifies lengths at each point: the root of its Jacobian's determinant."""
    return np.asarray(np.sqrt(np.abs(np.linalg.det(homography) / (homogeneous(points) @ homography[2]) ** 3)))


def local_roll(homography: Array, point: Array) -> float:
    """Degrees that a homography turns the image about a point: the rotation nearest to its Jacobian."""
    moved = transfer(homography, point[None])[0]
    (a, b), (c, d) = (homography[:2, :2] - np.outer(moved, homography[2, :2])) / (homography[2] @ [*point, 1])
    return float(np.degrees(np.arctan2(c - b, a + d)))


def flow_errors(flow: Array, truth: Array) -> tuple[float, float]:
    """Of (N, 2) vectors: the mean end-point error, and KITTI's Fl, the percentage off by both 3 px and 5%."""
    error = np.linalg.norm(flow - truth, axis=1)
    return float(error.mean()), percent((error > 3) & (error > 0.05 * np.linalg.norm(truth, axis=1)))
