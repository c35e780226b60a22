"""The stated covariance fits the errors of a camera with everyday faults: it holds them, and is not far wider."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from pats_ros import Camera, estimate_pose
from pats_ros.geometry import PoseKind, pose_error
from support.two_views import MOTION, PINHOLE, depth_image, observe, pose

DEPTH = depth_image()


def everyday(seed, motion, fault):
    """Matches whose neighbours share their error, and a calibration that is a little off."""
    rng, matches = np.random.default_rng(seed), observe(motion, count=600, outliers=0.1, seed=seed)
    matches.points1[:] += rng.normal(0, 0.5, (7, 5, 2))[tuple((matches.points0.clip(0) // 100).astype(int).T)]
    matrix = PINHOLE.K.copy()
    matrix[:2, :2] *= rng.normal(1, 0.01 * fault)
    matrix[:2, 2] += rng.normal(0, 4 * fault, 2)
    return matches, Camera(matrix, *PINHOLE.size)


def squared_distance(result, truth):
    truth = truth.copy()
    if result.kind == PoseKind.DIRECTION_ONLY:
        truth[:3, 3] /= np.linalg.norm(truth[:3, 3])
    error = pose_error(result.pose_1_in_0, truth)
    return error @ np.linalg.solve(result.covariance, error)


@pytest.mark.parametrize(
    ("kind", "motion", "depth", "freedoms", "fault"),
    [
        (PoseKind.ROTATION_ONLY, pose((5, -15, 10)), None, 3, 2),
        (PoseKind.DIRECTION_ONLY, MOTION, None, 5, 1),
        (PoseKind.METRIC, MOTION, DEPTH, 6, 2),
    ],
    ids=["rotation", "direction", "metric"],
)
def test_errors_stay_inside_their_bound_and_fill_a_good_part_of_it(kind, motion, depth, freedoms, fault):
    results = [estimate_pose(*everyday(seed, motion, fault), depth0=depth) for seed in range(30)]
    distances = np.array([squared_distance(each, motion) for each in results if each.kind == kind])
    assert len(distances) >= 27 and distances.max() < chi2.ppf(0.99, freedoms) < 5 * np.sort(distances)[-2]


def test_a_directions_uncertainty_grows_faster_than_its_residual():
    low, high = (estimate_pose(observe(noise=noise, count=300), PINHOLE).evidence for noise in (0.4, 0.8))
    assert high.uncertainty / low.uncertainty > 1.3 * high.residual / low.residual


@pytest.mark.parametrize("seed", range(4))
def test_the_skew_of_a_rolling_shutter_stays_inside_a_metric_poses_bound(seed):
    rng, motion = np.random.default_rng(seed), pose((4, -10, 2), (0.05, 0, 0.02))
    matches = observe(motion, outliers=0.05, seed=seed)
    # The camera turns by up to a degree about each axis while its rows are read. The stamp is the first row's.
    rate = np.radians(1) * rng.uniform(-1, 1, 3)
    rays, rows = PINHOLE.unproject(matches.points1), matches.points1[:, 1] / PINHOLE.height
    matches.points1[:] = PINHOLE.project(Rotation.from_rotvec(rows[:, None] * rate).apply(rays))
    result = estimate_pose(matches, PINHOLE, depth0=DEPTH)
    assert result.kind == PoseKind.METRIC and squared_distance(result, motion) < chi2.ppf(0.99, 6)
