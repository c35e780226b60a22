"""The solvers on exact points, with GTSAM as the oracle."""

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L, X

from pats_ros.geometry import inverse
from pats_ros.geometry.motion import Motion
from pats_ros.tracking.self_calibration import SelfCalibration, Velocity
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.adjustment import Measurements, Structure, adjust
from pats_ros.tracking.solvers.pose import Sightings, fit_pose
from support.room import pose

POSES = np.array([pose(0.25 * k, 0.05 * k**2, 0.1 * k, -3 * k, k, 2 * k) for k in range(4)])
COUNT, SIGMA, DEPTH_SIGMA = 120, 1e-3, 5e-3
LANDMARKS = np.random.default_rng(0).uniform((-0.6, -0.45, 0.1), (0.6, 0.45, 0.6), (COUNT, 3))
ANCHORS = np.tile(np.eye(4), (COUNT, 1, 1))
STILL = np.zeros(6)


def seen_from(camera, sweep=STILL):
    """Each landmark's (u, v, w) from where the camera is when it takes that landmark's row, and the rows."""
    points = projection.homogeneous_points(LANDMARKS)
    values = projection.measured(points @ inverse(camera).T)
    rows = values[:, 1].copy()
    moved = [inverse(projection.stepped(camera, row * sweep)) @ point for row, point in zip(rows, points, strict=True)]
    values[:, :2] = projection.measured(np.array(moved))[:, :2]
    return values, rows


def measurements(values, rows, depth=True, per_yaw=0.0):
    whitening = np.tile(np.diag([1 / SIGMA, 1 / SIGMA, depth / DEPTH_SIGMA]), (COUNT, 1, 1))
    return Measurements(np.arange(COUNT), values, whitening, rows, per_yaw)


def adjusted(seen, start=POSES, twists=(STILL,) * 4, calibration=None, **options):
    structure = Structure(ANCHORS, LANDMARKS, np.tile(1e-9 * np.eye(3), (COUNT, 1, 1)), 1e-9 * LANDMARKS)
    velocities, calibration = [Velocity(each) for each in twists], calibration or SelfCalibration()
    sweeps = calibration.readout * np.array(twists)
    return adjust(start, sweeps, velocities, calibration, seen, structure, **{"iterations": 8} | options)


def test_the_poses_and_their_covariance_are_gtsams():
    rng, graph, values, seen = np.random.default_rng(1), gtsam.NonlinearFactorGraph(), gtsam.Values(), []
    # A stereo pair whose virtual right ray is u - b w has just these errors, if they are correlated like this.
    baseline, to_stereo = 0.2, np.array([[1, 0, 0], [1, 0, -0.2], [0, 1, 0]])
    noise = gtsam.noiseModel.Gaussian.Covariance(to_stereo @ np.diag([SIGMA, SIGMA, DEPTH_SIGMA]) ** 2 @ to_stereo.T)
    for k, camera in enumerate(POSES):
        exact, rows = seen_from(camera)
        seen.append(measurements(exact + rng.normal(0, (SIGMA, SIGMA, DEPTH_SIGMA), exact.shape), rows))
        values.insert(X(k), gtsam.Pose3(camera))
        for i, each in enumerate(seen[-1].values @ to_stereo.T):
            rig = gtsam.Cal3_S2Stereo(1, 1, 0, 0, 0, baseline)
            graph.add(gtsam.GenericStereoFactor3D(gtsam.StereoPoint2(*each), noise, X(k), L(i), rig))
    for i, (a, b, w) in enumerate(LANDMARKS):
        values.insert(L(i), np.array([a, b, 1]) / w)
    graph.addPriorPose3(X(0), gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-8))
    oracle = gtsam.GaussNewtonOptimizer(graph, values).optimize()

    start = np.array([POSES[0], *(each @ pose(0.02, -0.01, 0.02, 0.4, -0.3) for each in POSES[1:])])
    found = adjusted(seen, start, robust=False)
    np.testing.assert_allclose(found.poses, [oracle.atPose3(X(k)).matrix() for k in range(4)], atol=2e-5)
    expected = np.roll(gtsam.Marginals(graph, oracle).marginalCovariance(X(3)), 3, (0, 1))
    np.testing.assert_allclose(np.diag(found.covariance)[-6:], np.diag(expected), rtol=0.02)


def test_wrong_rays_and_wrong_depths_hardly_move_the_poses():
    seen = [measurements(*seen_from(camera)) for camera in POSES]
    seen[3].values[:20, 0] += 0.05
    seen[2].values[20:40, 2] *= 2
    assert np.abs(adjusted(seen).poses - POSES).max() < 1e-3 < np.abs(adjusted(seen, robust=False).poses - POSES).max()


def test_another_sensors_motion_gives_one_camera_its_scale():
    seen, start = [measurements(*seen_from(camera), depth=False) for camera in POSES], POSES.copy()
    start[:, :3, 3] *= 1.02
    motions = [(k, k + 1, Motion(inverse(POSES[k]) @ POSES[k + 1], 1e-5 * np.eye(6))) for k in range(3)]
    np.testing.assert_allclose(adjusted(seen, start, motions=motions, iterations=30).poses, POSES, atol=1e-3)


@pytest.mark.parametrize(("readout", "yaw"), [(0, 0), (0.03, 0), (-0.015, 0.004)])
def test_the_readout_time_and_a_rigs_yaw_are_learned(readout, yaw):
    twists, calibration = np.random.default_rng(2).normal(0, 0.4, (4, 6)), SelfCalibration()
    seen = [measurements(*seen_from(c, readout * t), per_yaw=10) for c, t in zip(POSES, twists, strict=True)]
    for each in seen:
        each.values[:, 2] += 10 * yaw
    for _ in range(40):
        found = adjusted(seen, twists=twists, calibration=calibration)
        calibration.learn(*found.calibration)
    assert calibration.readout == pytest.approx(readout, abs=1e-3) and calibration.yaw == pytest.approx(yaw, abs=2e-4)
    np.testing.assert_allclose(found.poses, POSES, atol=3e-3)


def fitted(rays, rows, sweep=STILL, slack=1e-6):
    known = ANCHORS, LANDMARKS, np.zeros((COUNT, 3, 3))
    seen = Sightings(*known, rays, np.tile(SIGMA**2 * np.eye(2), (COUNT, 1, 1)), np.ones(COUNT, bool), rows)
    return fit_pose(seen, POSES[2] @ pose(0.03, 0, -0.02, 1), np.eye(6), sweep, slack)


def test_a_poses_information_fits_its_errors_and_outliers_are_named():
    rng, (values, rows), squares = np.random.default_rng(3), seen_from(POSES[2]), []
    for _ in range(100):
        rays = values[:, :2] + rng.normal(0, SIGMA, (COUNT, 2))
        rays[:15] += 0.05
        fit = fitted(rays, rows)
        error = projection.step_between(fit.pose, POSES[2])
        squares.append(error @ fit.information @ error)
        assert not fit.inliers[:15].any() and fit.inliers[15:].mean() > 0.95
    assert 3 < np.mean(squares) < 8


def test_a_sweep_that_the_velocity_misjudged_is_fitted():
    sweep = np.array([0.01, 0, 0.01, 0.01, -0.02, 0.015])
    values, rows = seen_from(POSES[2], sweep)
    fit = fitted(values[:, :2], rows, sweep * (1, 1, 1, 0.5, 0.5, 0.5), 0.01)
    np.testing.assert_allclose(fit.sweep, sweep, atol=5e-4)
    np.testing.assert_allclose(fit.pose, POSES[2], atol=1e-3)
