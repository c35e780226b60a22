"""Bundle adjustment of a few keyframes and their camera's self-calibration, by Gauss-Newton on the Schur complement.

GTSAM finds the same solution, but holds Python's interpreter lock for several frames' time meanwhile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pats_ros.geometry.arrays import Floats, Indices, Mask
from pats_ros.geometry.conventions import inverse, skew
from pats_ros.geometry.motion import Motion
from pats_ros.tracking.self_calibration import SelfCalibration, Velocity
from pats_ros.tracking.solvers import projection

_CAUCHY = 2.0
_MOTION_CAUCHY = 4.0
_DAMPING = 1e-6


@dataclass(frozen=True, eq=False)
class Measurements:
    """What one keyframe measured of M different landmarks."""

    landmarks: Indices
    values: Floats
    """(M, 3) as (u, v, w)."""
    whitening: Floats
    """(M, 3, 3) takes an error to standard deviations. Its last row is zero where no depth was measured."""
    rows: Floats
    """(M,) from -0.5 at the top of the image to 0.5 at its bottom."""
    per_yaw: float = 0.0
    """How much w changes for a radian of a stereo rig's yaw: one over the baseline."""

    def __getitem__(self, which: Mask) -> Measurements:
        chosen = self.landmarks[which], self.values[which], self.whitening[which], self.rows[which]
        return Measurements(*chosen, self.per_yaw)


@dataclass(frozen=True, eq=False)
class Structure:
    """N landmarks, and what is known of them from outside the window."""

    anchors: Floats
    points: Floats
    prior_information: Floats
    """(N, 3, 3)"""
    prior_vector: Floats
    """(N, 3) the information times the mean."""


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The solution."""

    poses: Floats
    """(K, 4, 4)"""
    points: Floats
    point_covariances: Floats
    """(N, 3, 3) given the poses."""
    covariance: Floats
    """(6K, 6K) of steps of the poses, given the first."""
    sweeps: Floats
    """(K, 6)"""
    calibration: tuple[Floats, Floats]
    """What `SelfCalibration.learn` takes."""


@dataclass(frozen=True, eq=False)
class Linearized:
    """M measurements' errors and derivatives, whitened and scaled by the robust loss."""

    errors: Floats
    by_pose: Floats
    by_point: Floats
    by_sweep: Floats
    by_yaw: Floats

    def on_points(self) -> tuple[Floats, Floats]:
        """(M, 3, 3) information and (M, 3) gradients for the landmarks."""
        transposed = np.ascontiguousarray(self.by_point.transpose(0, 2, 1))
        return transposed @ self.by_point, np.einsum("nij,nj->ni", transposed, self.errors)


def linearize(
    pose: Floats, sweep: Floats, yaw: float, seen: Measurements, anchors: Floats, points: Floats, robust: bool = True
) -> Linearized:
    """`anchors` and `points` are those of the measured landmarks. A wrong depth does not discount its ray."""
    anchors = inverse(pose) @ anchors
    ahead = np.einsum("nij,nj->ni", anchors, projection.homogeneous_points(points))
    values = projection.measured(ahead)
    errors = seen.values - values
    errors[:, :2] -= projection.swept(values, seen.rows, sweep)
    errors[:, 2] -= yaw * seen.per_yaw
    errors = np.einsum("nij,nj->ni", seen.whitening, errors)
    squares = errors**2
    squares[:, 0] = squares[:, 1] = squares[:, 0] + squares[:, 1]
    scales = (ahead[:, 2:3] > 0) / np.sqrt(1 + robust * squares / _CAUCHY**2)
    whitening = seen.whitening * scales[:, :, None]
    by_pose, by_point = whitening @ projection.by_pose(values), whitening @ projection.by_point(ahead, values, anchors)
    by_sweep = by_pose * np.outer(seen.rows, (1, 1, 0))[:, :, None]
    return Linearized(errors * scales, by_pose, by_point, by_sweep, whitening[:, :, 2:] * seen.per_yaw)


def adjust(
    poses: Floats,
    sweeps: Floats,
    velocities: Sequence[Velocity],
    calibration: SelfCalibration,
    seen: Sequence[Measurements],
    structure: Structure,
    motions: Sequence[tuple[int, int, Motion]] = (),
    iterations: int = 3,
    robust: bool = True,
) -> Adjusted:
    """Move all poses but the first, all landmarks, the rotation of each (K, 6) sweep, and the calibration.

    Args:
        motions: other measurements of one keyframe's pose in another, with the positions of the two in `poses`.
    """
    poses, points, count = poses.copy(), structure.points.copy(), len(poses)
    # The unknowns are the poses' steps, and then the camera's own: each sweep's rotation, the readout and the yaw.
    size, twists = 9 * count + 2, np.array([each.twist for each in velocities])
    own = np.append((sweeps - calibration.readout * twists)[:, 3:], (0.0, 0.0))
    held = np.append(np.repeat([calibration.slack(each) ** -2 for each in velocities], 3), calibration.information)

    def sweeps_of(unknowns: Floats) -> Floats:
        return (calibration.readout + unknowns[-2]) * twists + np.pad(unknowns[:-2].reshape(-1, 3), ((0, 0), (3, 0)))

    covariance = np.zeros((size, size))
    for _ in range(iterations):
        on_poses, pose_pull = np.diag(np.pad(held, (6 * count, 0))), np.pad(-held * own, (6 * count, 0))
        on_points = structure.prior_information.copy()
        point_pull = structure.prior_vector - np.einsum("nij,nj->ni", on_points, points)
        coupling, yaw = np.zeros((len(points), 3, size)), calibration.yaw + own[-1]
        for k, (each, sweep) in enumerate(zip(seen, sweeps_of(own), strict=True)):
            which, column = each.landmarks, 6 * count + 3 * k
            pose_block, sweep_block = slice(6 * k, 6 * k + 6), slice(column, column + 3)
            linear = linearize(poses[k], sweep, yaw, each, structure.anchors[which], points[which], robust)
            information, pull = linear.on_points()
            on_points[which] += information
            point_pull[which] += pull
            by_readout = linear.by_sweep @ twists[k, :, None]
            slopes = np.concatenate([linear.by_pose, linear.by_sweep[:, :, 3:], by_readout, linear.by_yaw], 2)
            rows, block = slopes.reshape(-1, 11), np.r_[pose_block, sweep_block, size - 2, size - 1]
            on_poses[np.ix_(block, block)] += rows.T @ rows
            pose_pull[block] += rows.T @ linear.errors.ravel()
            shared = linear.by_point.transpose(0, 2, 1) @ slopes
            coupling[which, :, pose_block], coupling[which, :, sweep_block] = shared[:, :, :6], shared[:, :, 6:9]
            coupling[which, :, -2:] += shared[:, :, 9:]
        for first, second, motion in motions:
            _add_motion(on_poses, pose_pull, poses, first, second, motion)

        point_covariances = np.asarray(np.linalg.inv(on_points), np.float64)
        carried, flat = (point_covariances @ coupling).reshape(-1, size), coupling.reshape(-1, size)
        reduced = (on_poses - flat.T @ carried)[6:, 6:]
        covariance[6:, 6:] = np.linalg.inv(reduced + np.diag(_DAMPING * (np.diag(on_poses)[6:] + 1)))
        step = covariance @ (pose_pull - carried.T @ point_pull.ravel())
        points += np.einsum("nij,nj->ni", point_covariances, point_pull) - (carried @ step).reshape(-1, 3)
        poses = np.array([projection.stepped(pose, step[6 * k : 6 * k + 6]) for k, pose in enumerate(poses)])
        own = own + step[6 * count :]
    of_poses, learned = covariance[: 6 * count, : 6 * count], (own[-2:], np.diag(covariance)[-2:])
    return Adjusted(poses, points, point_covariances, of_poses, sweeps_of(own), learned)


def relative_slopes(start: Floats, end: Floats) -> Floats:
    """(6, 12) the step of `end` as `start` sees it, by steps of `start` and of `end`."""
    between = inverse(start) @ end
    back, slopes = between[:3, :3].T, np.eye(6, 12, 6)
    slopes[:3, :3] = slopes[3:, 3:6] = -back
    slopes[:3, 3:6] = back @ skew(between[:3, 3])
    return slopes


def linearize_motion(start: Floats, end: Floats, motion: Motion) -> tuple[Floats, Floats, Floats]:
    """The (6,) error of a measured pose of `end` in `start`, its (6, 6) information, and its `relative_slopes`."""
    error = projection.step_between(end, start @ motion.pose)
    return error, projection.step_information(motion), relative_slopes(start, end)


def _add_motion(information: Floats, pull: Floats, poses: Floats, start: int, end: int, motion: Motion) -> None:
    error, weight, slopes = linearize_motion(poses[start], poses[end], motion)
    weight /= 1 + error @ weight @ error / _MOTION_CAUCHY**2
    both = np.r_[6 * start : 6 * start + 6, 6 * end : 6 * end + 6]
    information[np.ix_(both, both)] += slopes.T @ weight @ slopes
    pull[both] += slopes.T @ weight @ error
