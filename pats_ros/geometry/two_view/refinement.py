"""Robust least squares on a pose, which also tells how well the matches pin it down."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from pats_ros.geometry.arrays import Floats, lengths
from pats_ros.geometry.conventions import rigid

Residuals = Callable[[Floats], Floats]
"""From a pose to (N, K) residuals in VGA pixels."""

_STEP = 1e-6
_ROUNDS, REWEIGHTINGS = 3, 3


@dataclass(frozen=True, eq=False)
class Fit:
    """A refined pose of camera 1 in camera 0."""

    pose: Floats
    information: Floats
    """6x6 over ROS's (dt, dr), for independent errors of one pixel. Singular along what the residuals do not see."""
    noise: float
    """VGA pixels: the root mean square of one residual."""
    share: float = 1.0
    """Of the pair's matches, those that agree with the pose."""


def moved(pose: Floats, step: Floats) -> Floats:
    """The pose after a step (dt, dr)."""
    return rigid(cv2.Rodrigues(step[3:])[0] @ pose[:3, :3], pose[:3, 3] + step[:3])


def across(direction: Floats) -> Floats:
    """(3, 2) unit vectors at right angles to a direction and to each other."""
    return np.linalg.svd(direction[None])[2][1:].T


def slopes_of(residuals: Residuals, pose: Floats, current: Floats) -> Floats:
    """(6, N K) the derivatives by (dt, dr) of residuals that are `current` at this pose."""
    return np.stack([(residuals(moved(pose, _STEP * axis)) - current).ravel() for axis in np.eye(6)]) / _STEP


def refine(pose: Floats, residuals: Residuals, weights: Floats, free: Floats, threshold: float) -> Fit:
    """Gauss-Newton on a Cauchy loss whose scale follows the noise, moving only along the columns of `free` (6, D)."""
    current = residuals(pose)
    scale = float(np.clip(2 * np.median(lengths(current)), 0.1 * threshold, threshold))

    def cost(values: Floats) -> float:
        return float(weights @ np.log1p((lengths(values) / scale) ** 2))

    def robust(values: Floats) -> Floats:
        return np.repeat(weights / (1 + (lengths(values) / scale) ** 2), values.shape[1])

    for _ in range(_ROUNDS):
        jacobian = slopes_of(residuals, pose, current)
        along = free.T @ jacobian
        before = best = cost(current)
        for _ in range(REWEIGHTINGS):
            root = np.sqrt(robust(current))
            design = along * root
            step = np.linalg.lstsq(design @ design.T, -design @ (root * current.ravel()), rcond=1e-14)[0]
            trial = moved(pose, free @ step)
            values = residuals(trial)
            if not (reached := cost(values)) < best:
                break
            pose, current, best, settled = trial, values, reached, reached > 0.999 * best
            if settled:
                break
        if best > 0.99 * before:
            break
    final = robust(current)
    return Fit(pose, (jacobian * final) @ jacobian.T, float(np.sqrt(final @ current.ravel() ** 2 / final.sum())))
