"""What the odometry says of a loop."""

import numpy as np
import pytest

from pats_ros.geometry.motion import Motion
from pats_ros.mapping.loops.evidence import Verdict, judge
from support.room import pose


def measured(x, sigma, metric=True):
    return Motion(pose(x), np.diag([sigma] * 3 + [0.01] * 3) ** 2, metric)


@pytest.mark.parametrize(
    ("expected", "verdict"),
    [
        (measured(0.55, 0.05), Verdict.AGREES),
        (measured(0.55, 1.0), Verdict.UNDECIDED),
        (measured(0.55, 0.05, metric=False), Verdict.UNDECIDED),
        (measured(1.0, 0.05), Verdict.UNDECIDED),
        (measured(3.0, 0.05), Verdict.CONTRADICTS),
        (None, Verdict.UNDECIDED),
    ],
    ids=["near", "so loose that a copy would fit too", "without a scale", "a little off", "far off", "none"],
)
def test_only_sure_odometry_vouches_for_a_loop_and_only_a_gross_miss_refuses_it(expected, verdict):
    assert judge(measured(0.5, 0.01), expected, scene_depth=3.0) == verdict
