"""The scoring behind the figures in docs/back-ends.md."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.back_end import Scored, degrees_off
from pats_ros.geometry import PoseKind, RelativePose, Status
from support.two_views import pose


def stated(kind, found, sigma):
    blank = RelativePose.failure(Status.OK, "")
    return replace(blank, kind=kind, pose_1_in_0=found, candidate=found, covariance=sigma**2 * np.eye(6))


def test_a_reversed_direction_is_as_wrong_as_can_be():
    result, truth = stated(PoseKind.DIRECTION_ONLY, pose(translation=(1, 0, 0)), 0.01), pose(translation=(-3, 1e-3, 0))
    assert degrees_off(result, truth) > 179.9 and not Scored.of(result, truth).inside


def test_a_direction_is_not_scored_on_its_length():
    result = stated(PoseKind.DIRECTION_ONLY, pose(translation=(1, 0, 0)), np.radians(1))
    scored = Scored.of(result, pose((0, 2, 0), (7, 7 * np.tan(np.radians(3)), 0)))
    assert scored.inside and scored.errors == pytest.approx((2, 3)) and scored.sigmas == pytest.approx((3**0.5, 2**0.5))


@pytest.mark.parametrize(("metres", "inside"), [(0.40, True), (0.42, False)])
def test_a_metric_poses_gate_has_six_degrees_of_freedom(metres, inside):
    assert Scored.of(stated(PoseKind.METRIC, pose(), 0.1), pose(translation=(0, metres, 0))).inside == inside
