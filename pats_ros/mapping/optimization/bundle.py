"""Bundle adjustment of a whole run: the window's model of a measurement, on a sparse Schur complement.

GTSAM has no factor for a rolling shutter or for a landmark at infinity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pats_ros.geometry.arrays import Floats, Indices
from pats_ros.geometry.motion import Motion
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.adjustment import Measurements, linearize, linearize_motion

_ITERATIONS, _CONVERGED = 6, 2e-4  # Metres and radians.
_HELD, _DAMPING = 1e14, 1e-2
_POINT_DAMPING = np.eye(3)  # It holds a depth that nothing measures.
_UNKNOWNS = 9  # Of a camera: a step of its pose, and its sweep's rotation.


@dataclass(frozen=True, eq=False)
class Shot:
    """A keyframe in the adjustment."""

    pose: Floats
    seen: Measurements | None = None
    """By the landmarks' rows."""
    sweep: Floats | None = None
    """(6,) as its velocity predicts it."""
    slack: float = 1e-6
    """The standard deviation of the sweep's rotation."""
    held: bool = False


@dataclass(frozen=True, eq=False)
class Bundle:
    """The solution."""

    poses: Floats
    points: Floats
    point_covariances: Floats
    """(N, 3, 3) given the poses."""


def adjust_all(
    shots: Sequence[Shot], anchors: Floats, points: Floats, motions: Sequence[tuple[int, int, Motion]]
) -> Bundle | None:
    """Move all landmarks, and the poses that are not held, by Gauss-Newton. None if that diverges.

    Args:
        motions: measurements of one shot's pose in another. They get no robust loss.
    """
    poses, points, own = np.array([each.pose for each in shots]), points.copy(), np.zeros((len(shots), _UNKNOWNS))
    held = np.array([[_HELD * each.held] * 6 + [each.slack**-2] * 3 for each in shots]).ravel()
    moves = []
    for _ in range(_ITERATIONS):
        errors, by_cameras, by_points = _sightings(shots, poses, own[:, 6:], anchors, points)
        on_cameras, pull = _motions(poses, motions)
        on_points = sparse.bsr_matrix(
            by_points.T @ by_points + sparse.kron(sparse.eye(len(points)), _POINT_DAMPING), blocksize=(3, 3)
        )
        covariances = np.linalg.inv(on_points.data)
        inverted = sparse.bsr_matrix((covariances, on_points.indices, on_points.indptr)).tocsr()
        coupling, point_pull = by_points.T @ by_cameras, by_points.T @ errors
        carried = inverted @ coupling
        reduced = on_cameras + by_cameras.T @ by_cameras - coupling.T @ carried + sparse.diags(held + _DAMPING)
        step = spsolve(reduced.tocsc(), pull + by_cameras.T @ errors - held * own.ravel() - carried.T @ point_pull)
        if not np.isfinite(step).all():
            return None
        points += (inverted @ point_pull - carried @ step).reshape(-1, 3)
        steps = step.reshape(-1, _UNKNOWNS)
        poses = np.array([projection.stepped(pose, each[:6]) for pose, each in zip(poses, steps, strict=True)])
        own += steps
        moves.append(np.abs(steps[:, :6]).max())
        if moves[-1] < _CONVERGED:
            break
    return Bundle(poses, points, covariances.astype(np.float64)) if moves[-1] <= moves[0] else None


def _sightings(
    shots: Sequence[Shot], poses: Floats, turns: Floats, anchors: Floats, points: Floats
) -> tuple[Floats, Any, Any]:
    """The whitened errors, and their sparse derivatives by the cameras and by the landmarks."""
    parts = []
    for k, shot in enumerate(shots):
        if shot.seen is not None and shot.sweep is not None:
            which, sweep = shot.seen.landmarks, shot.sweep + np.pad(turns[k], (3, 0))
            linear = linearize(poses[k], sweep, 0.0, shot.seen, anchors[which], points[which])
            by_camera = np.concatenate([linear.by_pose, linear.by_sweep[:, :, 3:]], 2)
            parts.append((linear.errors, by_camera, np.full(len(which), k), linear.by_point, which))
    errors, by_camera, cameras, by_point, landmarks = map(np.concatenate, zip(*parts, strict=True))
    return errors.ravel(), _blocks(by_camera, cameras, len(shots)), _blocks(by_point, landmarks, len(points))


def _motions(poses: Floats, motions: Sequence[tuple[int, int, Motion]]) -> tuple[Any, Floats]:
    """Their sparse information on the cameras, and their gradient."""
    size = _UNKNOWNS * len(poses)
    blocks, places, pull = np.zeros((len(motions), 12, 12)), np.zeros((len(motions), 12), np.intp), np.zeros(size)
    for k, (start, end, motion) in enumerate(motions):
        error, weight, slopes = linearize_motion(poses[start], poses[end], motion)
        blocks[k], places[k] = (
            slopes.T @ weight @ slopes,
            np.add.outer((_UNKNOWNS * start, _UNKNOWNS * end), range(6)).ravel(),
        )
        pull[places[k]] += slopes.T @ weight @ error
    rows, columns = np.repeat(places, 12, 1).ravel(), np.tile(places, 12).ravel()
    return sparse.csr_matrix((blocks.ravel(), (rows, columns)), (size, size)), pull


def _blocks(blocks: Floats, columns: Indices, count: int) -> Any:
    """A matrix with one of (M, R, C) blocks in each of its M rows of blocks, which are `count` blocks wide."""
    rows, height, width = blocks.shape
    return sparse.bsr_matrix((blocks, columns, np.arange(rows + 1)), (rows * height, count * width)).tocsr()
