import numpy as np
import pytest

from pats_ros import Camera
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.frame import Frame
from pats_ros.tracking.pairs import view_prior

FRAME = Frame(np.zeros((48, 64), np.uint8), Camera.pinhole(50, 50, 31.5, 23.5, 64, 48), np.full((48, 64), 2, "f4"))
ROLLED_AND_CLOSER = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1]])


@pytest.mark.parametrize(("metric", "zoom"), [(True, 2), (False, 1)])
def test_wheels_give_the_roll_and_the_zoom_and_a_gyroscope_the_roll(metric, zoom):
    prior = view_prior(FRAME, FRAME, Motion(ROLLED_AND_CLOSER, 1e-4 * np.eye(6), metric))
    assert prior.scaled == metric and prior.linear == pytest.approx(zoom * np.array([[0, 1], [-1, 0]]))


def test_a_doubtful_motion_is_no_prior():
    assert view_prior(FRAME, FRAME, Motion(ROLLED_AND_CLOSER, 0.1 * np.eye(6))) is None
    assert view_prior(FRAME, FRAME, None) is None
