"""From a fit to a covariance that real errors stay inside.

The fit already counts a crowded region as a few measurements. What no residual shows is added here: errors that the
pose absorbs, and those of the calibration. The constants were set with benchmarks/back_end.py.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.two_view.pose import UNOBSERVED, PoseKind
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.geometry.two_view.refinement import Fit, across

NOISE_GAIN = 2.7
_OUTLIER_POWER = 1.3  # Where many matches are wrong, some of those pass for inliers and bend the pose.
_USUAL_EVIDENCE = 430.0  # Regions for each squared VGA pixel of residual, in the pairs that the gain fits.
NOISE_FLOOR = 0.1  # VGA pixels.
_ROTATION_FLOOR = np.radians(0.18)
_ROTATION_SHARE = 0.006  # Of the angle turned, as from an error in the focal length.
_DIRECTION_FLOOR = np.radians(0.32)
_SCALE_SHARE = 0.01  # Of the distance moved, as from an error in the baseline.
_SKEW = np.radians(0.7)  # For each squared VGA pixel of residual. A pose absorbs most of a rolling shutter's skew.
_HIDDEN_PARALLAX = np.radians(3)  # How much of a translation may pass for a rotation, before the matches are seen.

TRANSLATION, ROTATION = np.s_[:3, :3], np.s_[3:, 3:]


def free_directions(pose: Floats) -> Floats:
    """(6, 5) the steps (dt, dr) that keep the length of the translation."""
    steps = np.zeros((6, 5))
    steps[:3, :2], steps[3:, 2:] = across(pose[:3, 3]), np.eye(3)
    return steps


def of_rotation(fit: Fit) -> Floats:
    """For a fit to a scene at unit depth. A small translation looks much like a turn, and widens the covariance."""
    information = _information(fit)
    information[TRANSLATION] += np.eye(3) / _HIDDEN_PARALLAX**2
    covariance = UNOBSERVED * np.eye(6)
    covariance[ROTATION] = _inverted(information)[ROTATION] + _rotation_floor(fit.pose)
    return covariance


def of_direction(fit: Fit, doubts: Sequence[Floats], inliers: Rays) -> Floats:
    """For a unit translation. It reaches as far as each of the `doubts`: steps (dt, dr) towards rival poses.

    Without depth, a pose absorbs much of the error that a region's matches share. That part grows with the residual
    and is averaged over the regions, so real errors go with the residual's square.
    """
    free, direction, variance = free_directions(fit.pose), fit.pose[:3, 3], fit.noise**2 + NOISE_FLOOR**2
    trust = inliers.regions() * fit.share / variance / _USUAL_EVIDENCE
    covariance = free @ _inverted(free.T @ fit.information @ free * trust / (NOISE_GAIN**2 * variance)) @ free.T
    covariance += sum(np.outer(step, step) for step in doubts)
    covariance[TRANSLATION] += _DIRECTION_FLOOR**2 * np.eye(3) + UNOBSERVED * np.outer(direction, direction)
    covariance[ROTATION] += _rotation_floor(fit.pose)
    return (covariance + covariance.T) / 2


def of_metric(fit: Fit, scene_depth: float, doubts: Sequence[Floats] = ()) -> Floats:
    """For a translation in metres, towards a scene that is typically `scene_depth` away.

    It reaches as far as each of the `doubts`: steps (dt, dr) to poses that a part of the evidence prefers.
    """
    translation = fit.pose[:3, 3]
    units = np.repeat([scene_depth, 1.0], 3)
    scaling = np.outer(units, units)
    covariance = _inverted(_information(fit) * scaling) * scaling
    covariance += np.diag(_SKEW * fit.noise**2 * units) ** 2
    sideways = _DIRECTION_FLOOR**2 * (translation @ translation) + (_ROTATION_FLOOR * scene_depth) ** 2
    covariance[TRANSLATION] += sideways * np.eye(3) + _SCALE_SHARE**2 * np.outer(translation, translation)
    covariance[ROTATION] += _rotation_floor(fit.pose)
    return covariance + sum(np.outer(step, step) for step in doubts)


def uncertainty(kind: PoseKind, pose: Floats, covariance: Floats) -> float:
    """Degrees: the largest standard deviation of the rotation, or of the direction if that is what the pose gives."""
    variance = np.linalg.eigvalsh(covariance[ROTATION])[-1]
    if kind == PoseKind.DIRECTION_ONLY:
        sideways = across(pose[:3, 3])
        variance = max(variance, np.linalg.eigvalsh(sideways.T @ covariance[TRANSLATION] @ sideways)[-1])
    return float(min(np.degrees(np.sqrt(variance)), 180))


def _information(fit: Fit) -> Floats:
    return fit.information / (
        (NOISE_GAIN / max(fit.share, 0.3) ** _OUTLIER_POWER) ** 2 * (fit.noise**2 + NOISE_FLOOR**2)
    )


def _rotation_floor(pose: Floats) -> Floats:
    angle = np.arccos(np.clip((np.trace(pose[:3, :3]) - 1) / 2, -1, 1))
    return (_ROTATION_FLOOR**2 + (_ROTATION_SHARE * angle) ** 2) * np.eye(3)


def _inverted(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(information)
    root = vectors / np.sqrt(values.clip(1 / UNOBSERVED))
    return root @ root.T
