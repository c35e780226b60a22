"""A rolling shutter skews the image of a turning camera, and the skew passes for the parallax of a small move."""

from __future__ import annotations

import numpy as np

from pats_ros.geometry.arrays import Floats, lengths
from pats_ros.geometry.two_view import residuals
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.geometry.two_view.refinement import REWEIGHTINGS, slopes_of

MOST_SKEW = np.radians(5)
"""The turn between an image's first and last rows: 150 degrees a second, over a readout of 33 ms."""


def skewed_errors(turn: Floats, matches: Rays, threshold: float) -> Floats:
    """(N,) as `residuals.errors`, after the rotation near `turn` that fits best if it may change from row to row."""
    misses = left = residuals.reprojection(turn, matches)
    slopes = slopes_of(lambda pose: residuals.reprojection(pose, matches), turn, misses)[3:]
    # The unknowns are a step of the rotation, and each image's skew: a further step for each unit of its rays' y.
    rows, weights = np.vstack([np.ones(len(matches)), matches.rays[..., 1]]).repeat(2, 1), matches.weights()
    design = (rows[:, None] * slopes).reshape(9, -1)
    prior = np.diag(np.repeat([0, 1, 1], 3)) * (3 * threshold / MOST_SKEW) ** 2
    for _ in range(REWEIGHTINGS + 1):
        scale = max(threshold, float(np.median(lengths(left))))
        weighted = design * (weights / (1 + (lengths(left) / scale) ** 2)).repeat(2)
        step = np.linalg.lstsq(weighted @ design.T + prior, -weighted @ misses.ravel(), rcond=None)[0]
        left = misses + (step @ design).reshape(-1, 2)
    return lengths(left) / residuals.POINT_TO_LINE
