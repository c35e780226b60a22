"""Errors, drift and the verdict, on cases worked by hand."""

import math
from io import StringIO
from types import SimpleNamespace

import numpy as np
import pytest

from pats_ros.frontend.outgoing import pose_fields
from pats_ros.frontend.result import Result
from pats_ros.geometry import Evidence, PoseKind, RelativePose, Status
from pats_ros.matching.matches import Matches
from pats_ros.replay.scoring.errors import Errors, score
from pats_ros.replay.scoring.summary import Tally
from pats_ros.replay.scoring.trajectory import Odometry
from pats_ros.replay.scoring.verdict import verdict
from pats_ros.sensors.frame import View
from pats_ros.sources.bags.message_types import RELATIVE_POSE, build
from support.bags import pose

METRIC, DIRECTION, ROTATION = PoseKind.METRIC, PoseKind.DIRECTION_ONLY, PoseKind.ROTATION_ONLY


def message(kind, estimate=None, ids=(0, 1)):
    """With a standard deviation of 0.01 in every direction. A view's stamp is its id in seconds."""
    status = Status.OK if kind else Status.TOO_FEW_INLIERS
    found = RelativePose(kind, status, "", estimate, 1e-4 * np.eye(6), np.zeros(0, bool), Evidence())
    return build(RELATIVE_POSE, pose_fields(Result(*(View(i, i * 10**9) for i in ids), Matches.empty(), found)))


@pytest.mark.parametrize(
    "kind, estimate, truth, expected",
    [
        (METRIC, pose((2.03, 0, 0)), pose((2, 0, 0)), Errors(2, 0, 0, 0.03, 0, 0, 1)),
        (METRIC, pose((2.05, 0, 0)), pose((2, 0, 0)), Errors(2, 0, 0, 0.05, 0, 0, 0)),
        (METRIC, pose((4, 0, 0)), pose((2, 0, 0)), Errors(2, 0, 0, 2, 0, 1, 0)),
        (METRIC, pose((-0.01, 0, 0)), pose((0.01, 0, 0)), Errors(0.01, 0, math.nan, 0.02, 0, 0, 1)),
        (DIRECTION, pose((0, 0, 1), (0, 1, 0)), pose((0, 0, 5)), Errors(5, 1, 0, math.nan, 1, 0, 1)),
        (DIRECTION, pose((0, 0, -1)), pose((0, 0, 5)), Errors(5, 0, 180, math.nan, 180, 1, 0)),
        (ROTATION, pose(degrees=(20, 0, 0)), pose((0, 1, 0)), Errors(1, 20, math.nan, math.nan, 20, 1, 0)),
        (PoseKind.NONE, None, pose((3, 4, 0)), Errors(5)),
        (METRIC, pose(), None, Errors()),
    ],
)
def test_errors(kind, estimate, truth, expected):
    assert vars(score(message(kind, estimate), truth)) == pytest.approx(vars(expected), abs=1e-9, nan_ok=True)


@pytest.mark.parametrize(("distance", "wrong"), [(0.11, 0), (1.1, 1)])
def test_a_short_metric_step_is_judged_by_its_error_in_metres_and_not_by_its_direction(distance, wrong):
    errors = score(message(METRIC, pose((distance, 0.4 * distance, 0))), pose((distance, 0, 0)))
    assert errors.direction_error_deg > 20 and errors.wrong == wrong


def chained(messages):
    """Against a camera that goes a metre a second along its own z, from a turned start."""
    truth = SimpleNamespace(camera_pose=lambda _, stamp: pose((5, 6, 7), (30, 40, 50)) @ pose((0, 0, stamp / 1e9)))
    truth.measured_pose = truth.camera_pose
    odometry = Odometry(file := StringIO(), truth)
    for each in messages:
        odometry.add(each)
    return odometry.summary(), np.loadtxt(StringIO(file.getvalue()))


def test_steps_a_tenth_too_long_drift_by_a_tenth():
    steps = [message(METRIC, pose((0, 0, 1.1 * (b - a))), (a, b)) for a, b in [(0, 1), (0, 2), (2, 3), (2, 4)]]
    summary, lines = chained(steps)
    np.testing.assert_allclose(lines[:, 3], [0, 1.1, 2.2, 3.3, 4.4])
    assert [summary[key] for key in ("length_m", "drift_percent", "ate_m")] == pytest.approx([4, 10, 0.02**0.5])


def test_a_direction_keeps_the_last_speed_and_a_loss_starts_a_segment():
    ahead = pose((0, 0, 1))
    steps = [message(METRIC, pose((0, 0, 2))), message(DIRECTION, ahead, (1, 4)), message(PoseKind.NONE, ids=(4, 5))]
    summary, lines = chained([*steps, message(METRIC, ahead, (5, 6))])
    np.testing.assert_allclose(lines[:, [0, 3]], [(0, 0), (1, 2), (4, 8), (5, 8), (6, 9)])
    assert (summary["segments"], summary["unscaled_steps"], summary["metric"]) == (2, 1, False)
    assert summary["drift_percent"] == pytest.approx(20)


@pytest.mark.parametrize(
    "right, wrong, refused, level",
    [(16, 0, 4, "good"), (15, 0, 5, "mixed"), (19, 1, 0, "mixed"), (17, 3, 0, "poor"), (9, 0, 11, "poor")],
)
def test_the_verdict_follows_the_accept_rate_and_the_wrong_poses(right, wrong, refused, level):
    tally = Tally()
    outcomes = message(ROTATION, pose()), message(ROTATION, pose(degrees=(0, 40, 0))), message(PoseKind.NONE)
    for each, count in zip(outcomes, (right, wrong, refused), strict=True):
        for _ in range(count):
            tally.add(0, each, score(each, pose()))
    assert verdict({**tally.counts(), "errors": tally.errors()}, None)["level"] == level
    assert tally.errors()["auc"]["5"] == pytest.approx(5 * right)
