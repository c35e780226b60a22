"""The pose from the matches alone: a rotation, or a rotation and a direction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pats_ros.geometry import covariance, residuals, solvers
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.conventions import pose_error
from pats_ros.geometry.depth import InverseDepths
from pats_ros.geometry.pose import PoseKind
from pats_ros.geometry.rays import REGION, Rays
from pats_ros.geometry.refinement import refine

FEWEST = 8
"""Matches below which no pose is tried."""

_TURNING = 0.75  # If a rotation explains this share of what a full pose does, the rest may be things that moved.
_SAME = np.radians(2)  # Poses nearer than this are one solution.
_DECISIVE_Z, _DECISIVE_SHARE = 2.5, 0.02


@dataclass(frozen=True, eq=False)
class Solution:
    """A pose of camera 1 in camera 0 that the gates have yet to judge."""

    kind: PoseKind
    pose: Floats
    covariance: Floats
    rival: float = 0.0
    """Degrees to the furthest other pose that fits as well."""
    metric_inliers: int = 0


def agreeing(pose: Floats, matches: Rays, threshold: float) -> int:
    """How many matches are inliers."""
    return int((residuals.errors(pose, matches) < threshold).sum())


def solve(matches: Rays, threshold: float) -> Solution | None:
    """The simplest motion that explains the matches."""
    sample = matches.sample(solvers.SAMPLE)
    turn = solvers.rotation(sample, threshold)
    turning = agreeing(turn, matches, threshold)
    if turning < _TURNING * len(matches) and (start := solvers.relative(sample, threshold)) is not None:
        best, *others = _ranked(start, sample, matches, threshold)
        if turning < _TURNING * agreeing(best, matches, threshold):
            return _direction(best, others, matches, threshold)
    return _rotation(turn, matches, threshold)


def _rotation(start: Floats, matches: Rays, threshold: float) -> Solution | None:
    near = matches[residuals.errors(start, matches) < 1.5 * threshold]
    if len(near) < FEWEST:
        return None
    flat = InverseDepths(np.ones(len(near)), np.zeros(len(near)))
    free = np.eye(6)[:, 3:]
    fit = refine(start, lambda pose: residuals.reprojection(pose, near, flat), near.weights(), free, threshold)
    return Solution(PoseKind.ROTATION_ONLY, fit.pose, covariance.of_rotation(fit))


def _direction(start: Floats, others: list[Floats], matches: Rays, threshold: float) -> Solution | None:
    near = matches[residuals.errors(start, matches) < 1.5 * threshold]
    if len(near) < FEWEST:
        return None
    free = covariance.free_directions(start)
    fit = refine(start, lambda pose: residuals.epipolar(pose, near)[:, None], near.weights(), free, threshold)
    fit.pose[:3, 3] /= np.linalg.norm(fit.pose[:3, 3])
    rivals = [
        pose for pose in others if _apart(fit.pose, pose) > _SAME and not _beats(fit.pose, pose, matches, threshold)
    ]
    furthest = max((_apart(fit.pose, pose) for pose in rivals), default=0.0)
    return Solution(
        PoseKind.DIRECTION_ONLY, fit.pose, covariance.of_direction(fit, rivals), float(np.degrees(furthest))
    )


def _ranked(start: Floats, sample: Rays, matches: Rays, threshold: float) -> list[Floats]:
    """RANSAC's pose and the twins of the dominant plane, best first. RANSAC alone picks a twin by chance."""
    poses = [start]
    inliers = sample[np.abs(residuals.epipolar(start, sample)) < 1.5 * threshold]
    if len(inliers) < FEWEST:
        return poses
    for twin in solvers.planar(inliers, threshold):
        depth0, depth1 = residuals.depths_along_rays(twin, inliers)
        if np.mean((depth0 > 0) & (depth1 > 0)) < 0.5 or any(_apart(twin, pose) < _SAME for pose in poses):
            continue
        found = solvers.polished(twin, sample[residuals.errors(twin, sample) < 3 * threshold], threshold)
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
    """Whether `pose` fits better in enough separate regions that chance is no explanation: a paired z test."""
    own, weights = _costs(pose, matches, threshold), matches.weights()
    gains = weights * (_costs(rival, matches, threshold) - own)
    regions = max((np.unique(cells, return_inverse=True)[1] for cells in matches.cells(REGION)), key=np.max)
    chance = np.linalg.norm(np.bincount(regions, gains))
    return bool(gains.sum() > max(_DECISIVE_Z * chance, _DECISIVE_SHARE * float(weights @ (1 - own))))


def _apart(pose: Floats, other: Floats) -> float:
    """Radians between two rotations or two unit translations, whichever differ more."""
    step = pose_error(pose, other)
    return float(max(2 * np.arcsin(min(float(np.linalg.norm(step[:3])) / 2, 1)), np.linalg.norm(step[3:])))
