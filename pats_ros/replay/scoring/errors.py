"""One pair's result against the truth."""

from __future__ import annotations

import math
from array import array
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from pats_ros.evaluation import metrics
from pats_ros.geometry import PoseKind
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.conventions import pose_error
from pats_ros.sources.ground_truth.trajectory import is_pose, message_values, pose_matrix
from pats_ros.status import Status

WRONG_DEGREES = 15.0
WRONG_METRES, WRONG_SHARE = 0.1, 0.5
"""A metric translation that misses by more metres is wrong if its direction is, or if that is over this fraction of
the true distance."""

# Below these true distances, in metres, the direction is mostly the truth's own noise.
_SHORTEST = {PoseKind.DIRECTION_ONLY: 0.01, PoseKind.METRIC: 0.1}
# The 99th percentile of chi-square with 3, 5 and 6 degrees of freedom.
_GATES = {PoseKind.ROTATION_ONLY: 11.345, PoseKind.DIRECTION_ONLY: 15.086, PoseKind.METRIC: 16.812}


@dataclass(frozen=True)
class Errors:
    """NaN wherever a figure does not apply or the truth is unknown. The flags are 0 or 1 otherwise."""

    true_distance_m: float = math.nan
    rotation_error_deg: float = math.nan
    direction_error_deg: float = math.nan
    translation_error_m: float = math.nan
    pose_error_deg: float = math.nan
    """The larger of the rotation's and the direction's."""
    wrong: float = math.nan
    inside_gate: float = math.nan
    """Whether the truth lies within the 99% bound of the stated covariance."""


def accepted_pose(message: Any) -> Floats | None:
    """A RelativePose message's 4x4 pose, or None if it has none."""
    values = message_values(message.pose_1_in_0.pose)
    return pose_matrix(values) if message.kind in _GATES and is_pose(values) else None


def code_name(codes: type[PoseKind] | type[Status], number: int) -> str:
    """A kind's or status's name. A later release may have recorded numbers that this one does not know."""
    return next((code.name for code in codes if code == number), str(number))


def score(message: Any, truth: Floats | None) -> Errors:
    """The errors of a RelativePose message, given the true pose of view 1 in view 0."""
    if truth is None:
        return Errors()
    pose, kind, distance = accepted_pose(message), message.kind, float(np.linalg.norm(truth[:3, 3]))
    if pose is None:
        return Errors(distance)
    rotation, direction, translation = metrics.rotation_error(pose[:3, :3], truth[:3, :3]), math.nan, math.nan
    if distance >= _SHORTEST.get(kind, math.inf):
        direction = metrics.direction_error(pose[:3, 3], truth[:3, 3])
    offset = pose_error(pose, truth)
    if kind == PoseKind.METRIC:
        translation = float(np.linalg.norm(offset[:3]))
    else:
        offset[:3] = 0 if math.isnan(direction) else truth[:3, 3] / distance - pose[:3, 3]
    worst = float(np.fmax(rotation, direction))
    close = rotation <= WRONG_DEGREES and translation <= WRONG_METRES
    wrong = not close and (worst > WRONG_DEGREES or translation > WRONG_SHARE * distance)
    try:
        squared = float(offset @ np.linalg.solve(np.reshape(message.pose_1_in_0.covariance, (6, 6)), offset))
    except np.linalg.LinAlgError:
        squared = math.inf
    # A reversed direction differs only along the axis that the covariance leaves free.
    inside = squared <= _GATES[kind] and not direction > 90
    return Errors(distance, rotation, direction, translation, worst, float(wrong), float(inside))


class Columns:
    """A few numbers for each pair, at eight bytes apiece: all that is kept of the pairs for the summary and plots."""

    def __init__(self) -> None:
        self._columns: dict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, **values: float) -> None:
        for name, value in values.items():
            self._columns[name].append(value)

    def __len__(self) -> int:
        return max(map(len, self._columns.values()), default=0)

    def __getitem__(self, name: str) -> Floats:
        return np.array(self._columns.get(name, ()), np.float64)

    def known(self, name: str) -> Floats:
        """A column without its NaNs."""
        values = self[name]
        return np.asarray(values[np.isfinite(values)])
