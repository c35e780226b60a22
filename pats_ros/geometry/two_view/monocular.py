"""The pose from the matches alone: a rotation, or a rotation and a direction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.cameras.depth import InverseDepths
from pats_ros.geometry.conventions import pose_error
from pats_ros.geometry.two_view import covariance, residuals, shutter, solvers
from pats_ros.geometry.two_view.pose import PoseKind
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.geometry.two_view.refinement import Fit, refine

FEWEST = 8
"""Matches below which no pose is tried."""
GUESSED = 0.85
"""A guess that leads to this share of the matches leaves too few for another pose to do clearly better."""

_TURNING = 0.75  # If a rotation explains this share of what a full pose does, the rest may be things that moved.
_NEARLY_ALL = 0.95
_CLEAR_PARALLAX, _CERTAIN = 1.0, 5.0  # Degrees.
_PLANE_SAMPLE = 120
_SAME = np.radians(2)  # Poses nearer than this are one solution.
_DECISIVE_COUNT, _DECISIVE_SHARE = 2.0, 0.06  # Of independent measurements.
_MEASUREMENTS = 4  # That small residuals are worth together, since blur and a poor calibration bias them all alike.
_EXACT = 0.05  # VGA pixels. Smaller residuals are rounding.


@dataclass(frozen=True, eq=False)
class Solution:
    """A pose of camera 1 in camera 0 that the gates have yet to judge."""

    kind: PoseKind
    pose: Floats
    covariance: Floats
    rival: float = 0.0
    """Degrees to the furthest other pose that fits as well. One that fits a little worse counts as nearer."""
    metric_inliers: int = 0


def agreeing(pose: Floats, matches: Rays, threshold: float) -> int:
    """How many matches are inliers."""
    return int((residuals.errors(pose, matches) < threshold).sum())


def solve(matches: Rays, threshold: float, guess: Floats | None = None) -> Solution | None:
    """The simplest motion that explains the matches. A `guess` that leads to nearly all of them saves the search."""
    sample = matches.sample(solvers.SAMPLE)
    turn = solvers.rotation(sample, threshold)
    turning = agreeing(turn, matches, threshold)
    if turning < _NEARLY_ALL * len(matches) and (start := _start(sample, threshold, guess)) is not None:
        moving = _direction(_ranked(start, sample, matches, threshold), matches, threshold)
        if moving and (_certain(moving, sample) or not _mimicked(moving.pose, turn, matches, threshold)):
            return moving
    return _rotation(turn, matches, threshold)


def _start(sample: Rays, threshold: float, guess: Floats | None) -> Floats | None:
    near = None if guess is None else solvers.polished(guess, sample, threshold, steps=10)
    if near is not None and agreeing(near, sample, threshold) >= GUESSED * len(sample):
        return near
    return solvers.relative(sample, threshold)


def _certain(moving: Solution, matches: Rays) -> bool:
    """Whether most of the scene shows the translation, though a rotation could mimic it there, as on a far wall."""
    parallax = np.degrees(np.median(residuals.parallax(moving.pose, matches)))
    return parallax > _CLEAR_PARALLAX and covariance.uncertainty(moving.kind, moving.pose, moving.covariance) < _CERTAIN


def _mimicked(pose: Floats, turn: Floats, matches: Rays, threshold: float) -> bool:
    """Whether a `turn` explains most of what the `pose` does, either as it is or through a rolling shutter."""
    inliers = matches[residuals.errors(pose, matches) < threshold]
    if agreeing(turn, matches, threshold) >= _TURNING * len(inliers):
        return True
    if np.median(residuals.parallax(pose, inliers)) > shutter.MOST_SKEW:
        return False
    return bool(np.mean(shutter.skewed_errors(turn, inliers.sample(solvers.SAMPLE), threshold) < threshold) >= _TURNING)


def _rotation(start: Floats, matches: Rays, threshold: float) -> Solution | None:
    near = matches[residuals.errors(start, matches) < 1.5 * threshold]
    if len(near) < FEWEST:
        return None
    flat = InverseDepths(np.ones(len(near)), np.zeros(len(near)))
    free = np.eye(6)[:, 3:]
    fit = refine(start, lambda pose: residuals.reprojection(pose, near, flat), near.weights(), free, threshold)
    return Solution(PoseKind.ROTATION_ONLY, fit.pose, covariance.of_rotation(fit))


def _direction(ranked: list[Floats], matches: Rays, threshold: float) -> Solution | None:
    start, *others = ranked
    near = matches[residuals.errors(start, matches) < 1.5 * threshold]
    if len(near) < FEWEST:
        return None
    fit = _refined(start, near, threshold)
    fit = replace(fit, share=agreeing(fit.pose, matches, threshold) / len(matches))
    fit.pose[:3, 3] /= np.linalg.norm(fit.pose[:3, 3])
    rivals = [
        pose for pose in others if _apart(fit.pose, pose) > _SAME and not _beats(fit.pose, pose, matches, threshold)
    ]
    weighed = [(_doubt(fit.pose, pose, near, threshold), pose) for pose in rivals]
    stated = covariance.of_direction(fit, [doubt * pose_error(fit.pose, pose) for doubt, pose in weighed], near)
    furthest = max((doubt * _apart(fit.pose, pose) for doubt, pose in weighed), default=0.0)
    return Solution(PoseKind.DIRECTION_ONLY, fit.pose, stated, float(np.degrees(furthest)))


def _refined(start: Floats, inliers: Rays, threshold: float) -> Fit:
    free = covariance.free_directions(start)
    return refine(start, lambda pose: residuals.epipolar(pose, inliers)[:, None], inliers.weights(), free, threshold)


def _ranked(start: Floats, sample: Rays, matches: Rays, threshold: float) -> list[Floats]:
    """RANSAC's pose and the twins of the dominant plane, best first. RANSAC alone picks a twin by chance."""
    poses = [start]
    inliers = sample[np.abs(residuals.epipolar(start, sample)) < 1.5 * threshold]
    if len(inliers) < FEWEST:
        return poses
    for twin in solvers.planar(inliers.sample(_PLANE_SAMPLE), threshold):
        depth0, depth1 = residuals.depths_along_rays(twin, inliers)
        if np.mean((depth0 > 0) & (depth1 > 0)) < 0.5 or any(_apart(twin, pose) < _SAME for pose in poses):
            continue
        near = sample[residuals.errors(twin, sample) < 3 * threshold]
        found = solvers.polished(twin, near, threshold) if len(near) >= max(FEWEST, len(inliers) / 2) else None
        if found is not None:
            poses.append(found)
    if len(poses) == 1:
        return poses
    weights = matches.weights()
    return sorted(poses, key=lambda pose: float(weights @ _costs(pose, matches, threshold)))


def _costs(pose: Floats, matches: Rays, threshold: float) -> Floats:
    """(N,) from 0 for a perfect match to 1 for an outlier."""
    return np.log1p((3 * residuals.errors(pose, matches) / threshold).clip(max=3) ** 2) / np.log(10)


def _beats(pose: Floats, rival: Floats, matches: Rays, threshold: float) -> bool:
    """Whether `pose` explains clearly more. Small errors do not count: motion blur alone makes them favour one twin."""
    weights = matches.weights()
    own, other = (weights @ (1.5 - residuals.errors(each, matches) / threshold).clip(0, 1) for each in (pose, rival))
    return bool(own - other > max(_DECISIVE_COUNT, _DECISIVE_SHARE * own))


def _doubt(pose: Floats, rival: Floats, inliers: Rays, threshold: float) -> float:
    """The fraction of the way to a rival that counts as error: 1 if it fits as well, and less the worse it fits."""
    weights, rival = inliers.weights(), _refined(rival, inliers, threshold).pose
    own, other = (weights @ np.abs(residuals.epipolar(each, inliers)).clip(_EXACT, threshold) for each in (pose, rival))
    return float(np.sqrt(2 / (1 + max(other / own, 1) ** _MEASUREMENTS)))


def _apart(pose: Floats, other: Floats) -> float:
    """Radians between two rotations or two unit translations, whichever differ more."""
    cosines = (np.vdot(pose[:3, :3], other[:3, :3]) - 1) / 2, pose[:3, 3] @ other[:3, 3]
    return float(np.arccos(np.clip(min(cosines), -1, 1)))
