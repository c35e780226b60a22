import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pats_ros import Camera, InputError, ViewPrior
from pats_ros.matching.additions.slants import turn

CAMERA = Camera.pinhole(500, 500, 319.5, 239.5, 640, 480)


def pose(roll=0.0, yaw=0.0, forward=0.0):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[2, 3] = Rotation.from_euler("zy", [roll, yaw], degrees=True).as_matrix(), forward
    return matrix


def rolled(image, degrees, zoom=1.0):
    """Clockwise, with the map."""
    warp = cv2.getRotationMatrix2D((370, 250), -degrees, zoom)
    return cv2.warpAffine(image, warp, image.shape[1::-1], flags=cv2.INTER_CUBIC), warp


@pytest.mark.parametrize("depth", [4, np.full((48, 64), 4.0), np.tile([[0, 4], [4, np.nan]], (2, 2))])
def test_a_pose_and_a_depth_give_the_roll_and_the_zoom(depth):
    prior = ViewPrior.from_pose(pose(roll=100, forward=3), CAMERA, depth0=depth)
    assert prior.scaled and prior.linear == pytest.approx(4 * turn(-100), abs=1e-3)


def test_without_depth_only_the_rotation_counts_and_it_agrees_with_gravity():
    moved = pose(roll=100, forward=3)
    by_pose = ViewPrior.from_pose(moved, CAMERA)
    down = np.array([0.2, 0.9, 0.3])
    by_gravity = ViewPrior.from_gravity(down, down @ moved[:3, :3])
    assert not by_pose.scaled and not by_gravity.scaled
    assert by_pose.linear == pytest.approx(turn(-100), abs=1e-3) and by_gravity.linear == pytest.approx(turn(-100))


def test_looking_straight_down_or_away_says_nothing():
    assert ViewPrior.from_gravity([0, 0.1, 1], [0.1, 0, 1]).linear is None
    assert ViewPrior.from_pose(pose(yaw=150), CAMERA, depth0=2.0).linear is None


@pytest.mark.parametrize(("roll", "zoom"), [(135, 1), (-70, 4), (0, 4)])
def test_a_prior_finds_a_rolled_and_zoomed_view_without_a_probe(fast, motorcycle, roll, zoom):
    image = motorcycle[0]
    other, warp = rolled(image, roll, zoom)
    found = fast.match(image, other, prior=ViewPrior(1.1 * zoom * turn(roll + 8)))
    errors = np.linalg.norm(cv2.transform(found.points0[None], warp)[0] - found.points1, axis=1) / zoom
    assert len(found) > 500 and np.median(errors) < 0.4
    assert all(attempt.action != "probe" for attempt in found.search.attempts)


def test_a_wrong_prior_loses_no_upright_pair_and_an_empty_one_changes_nothing(fast, motorcycle):
    left, right = motorcycle[:2]
    for prior, other in ((ViewPrior(3 * turn(180)), right), (ViewPrior(), np.rot90(right))):
        np.testing.assert_array_equal(fast.match(left, other, prior=prior).points1, fast.match(left, other).points1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ViewPrior(np.diag([1.0, -1.0])), "mirror"),
        (lambda: ViewPrior(np.eye(3)), r"shape \(2, 2\)"),
        (lambda: ViewPrior.from_gravity([0, 0, 0], [0, 1, 0]), "zero"),
        (lambda: ViewPrior.from_gravity([0, np.nan, 0], [0, 1, 0]), "down0 must not hold NaN"),
        (lambda: ViewPrior.from_pose(2 * np.eye(4), CAMERA), "no rotation"),
        (lambda: ViewPrior.from_pose(np.eye(4), CAMERA, depth0=np.ones((4, 4), np.uint16)), "floats"),
    ],
)
def test_a_bad_prior_is_refused_with_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_bare_pose_is_no_prior(fast, motorcycle):
    with pytest.raises(InputError, match="ViewPrior"):
        fast.match(*motorcycle[:2], prior=np.eye(4))
