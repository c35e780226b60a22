import numpy as np
import pytest
from pytest import approx

from pats_ros.evaluation import metrics

PERSPECTIVE = np.array([[1.2, 0.3, 5], [-0.1, 0.9, 8], [1e-3, -4e-4, 1]])


@pytest.mark.parametrize(
    ("errors", "area"),
    [([0, 0], 100), ([5, np.inf], 0), ([0, np.inf], 50), ([3, 1], 100 * (0.25 + 1.5 + 2) / 5), ([], 0)],
)
def test_auc_is_the_area_under_the_recall_curve(errors, area):
    assert metrics.error_auc(errors, 5) == approx(area)


def test_a_reversed_translation_is_180_degrees_off():
    assert metrics.direction_error(np.array([-2.0, 0, 0]), np.array([1.0, 0, 0])) == approx(180)
    assert metrics.direction_error(np.array([1.0, 1, 0]), np.array([9.0, 0, 0])) == approx(45)


def test_epipolar_distance_of_a_stereo_pair_ignores_disparity():
    k, motion = np.diag([500.0, 500, 1]), np.eye(4)
    points0, points1 = np.array([[10.0, 20], [10, 20]]), np.array([[90.0, 20], [13, 24]])
    assert metrics.epipolar_distance(points0, points1, k, k, motion) == approx([80, 5])
    motion[0, 3] = -0.1
    assert metrics.epipolar_distance(points0, points1, k, k, motion) == approx([0, 4 / np.sqrt(2)])


def test_coverage_counts_each_cell_once_and_by_its_area():
    assert metrics.coverage(np.array([[0.0, 0], [15.4, 3], [15.6, 19]]), (32, 20)) == approx(100 * (256 + 64) / 640)
    assert metrics.coverage(np.zeros((0, 2)), (32, 20)) == 0


@pytest.mark.parametrize("factor", [1, -3])
def test_local_scale_and_roll_agree_with_finite_differences(factor):
    point = np.array([200.0, 100])
    moved = metrics.transfer(PERSPECTIVE, point + np.array([[0, 0], [1e-4, 0], [0, 1e-4]]))
    u, stretch, vt = np.linalg.svd((moved[1:] - moved[0]).T / 1e-4)
    assert metrics.local_scale(factor * PERSPECTIVE, point[None])[0] == approx(np.sqrt(stretch.prod()), rel=1e-5)
    angle = np.degrees(np.arctan2((u @ vt)[1, 0], (u @ vt)[0, 0]))
    assert metrics.local_roll(factor * PERSPECTIVE, point) == approx(angle, abs=1e-3)


def test_corner_error_is_the_mean_over_the_corners():
    assert metrics.corner_error(np.diag([2.0, 2, 1]), np.eye(3), (5, 4)) == approx((0 + 4 + 5 + 3) / 4)


def test_a_flow_outlier_is_off_by_both_three_pixels_and_five_percent():
    truth = np.array([[100.0, 0], [10, 0], [10, 0]])
    assert metrics.flow_errors(truth + np.array([[0, 4], [0, 4], [0, 1]]), truth) == approx((3, 100 / 3))
