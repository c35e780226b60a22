"""Each converter against the numerical derivative of its target's own error, at a large rotation."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pats_ros import InputError, geometry
from support.two_views import pose

POSE = pose((70, -100, 45), (1.5, -2, 0.7))
MOUNT = pose((-69.3, 69.3, -69.3), (0.4, 0.1, 0.9))
_ROOT = np.random.default_rng(0).normal(size=(6, 6))
COVARIANCE = 1e-3 * _ROOT @ _ROOT.T


def perturbed(step):
    """ROS's convention: translation added, and a rotation about the parent's fixed axes."""
    result = POSE.copy()
    result[:3, 3] += step[:3]
    result[:3, :3] = Rotation.from_rotvec(step[3:]).as_matrix() @ POSE[:3, :3]
    return result


def propagated(error):
    jacobian = (
        np.stack([error(perturbed(1e-5 * axis)) - error(perturbed(-1e-5 * axis)) for axis in np.eye(6)], 1) / 2e-5
    )
    return jacobian @ COVARIANCE @ jacobian.T


def test_pose_error_undoes_a_step():
    step = np.array([0.1, -0.2, 0.3, 0.2, 0.1, -0.3])
    np.testing.assert_allclose(geometry.pose_error(POSE, perturbed(step)), step, atol=1e-12)


def test_quaternions_are_in_ros_order_and_come_back():
    np.testing.assert_allclose(geometry.to_quaternion(pose((0, 0, 90)))[1], [0, 0, 0.5**0.5, 0.5**0.5])
    np.testing.assert_allclose(geometry.from_quaternion(*geometry.to_quaternion(POSE)), POSE, atol=1e-12)


def test_reverse():
    back, covariance = geometry.reverse(POSE, COVARIANCE)
    np.testing.assert_allclose(back @ POSE, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(covariance, propagated(lambda p: geometry.pose_error(back, np.linalg.inv(p))), atol=1e-9)


@pytest.mark.parametrize("second", [None, pose((10, 120, 0), (-0.5, 0, 1))])
def test_base_frame(second):
    def in_base(camera):
        return MOUNT @ camera @ np.linalg.inv(MOUNT if second is None else second)

    base, covariance = geometry.to_base_frame(POSE, COVARIANCE, MOUNT, second)
    np.testing.assert_allclose(base, in_base(POSE), atol=1e-12)
    np.testing.assert_allclose(covariance, propagated(lambda p: geometry.pose_error(base, in_base(p))), atol=1e-9)


def test_gtsam_covariance_is_that_of_gtsams_local_coordinates():
    gtsam = pytest.importorskip("gtsam")
    expected = propagated(lambda p: gtsam.Pose3(POSE).localCoordinates(gtsam.Pose3(p)))
    np.testing.assert_allclose(geometry.gtsam_covariance(POSE, COVARIANCE), expected, atol=1e-9)


def test_g2o_information_is_that_of_the_quaternions_vector_part():
    def error(truth):
        position, quaternion = geometry.to_quaternion(np.linalg.inv(POSE) @ truth)
        return np.concatenate([position, quaternion[:3]])

    np.testing.assert_allclose(np.linalg.inv(geometry.g2o_information(POSE, COVARIANCE)), propagated(error), atol=1e-9)


def test_gtsam_reads_an_edge_written_for_it_with_the_right_weight(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    (tmp_path / "graph.g2o").write_text(geometry.g2o_edge(3, 7, POSE, COVARIANCE, "gtsam") + "\n")
    graph, _ = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    step, values = 1e-4 * np.array([1, -2, 0.5, 3, 1, -1]), gtsam.Values()
    values.insert(3, gtsam.Pose3(MOUNT))
    values.insert(7, gtsam.Pose3(MOUNT @ perturbed(step)))
    assert 2 * graph.error(values) == pytest.approx(step @ np.linalg.solve(COVARIANCE, step), rel=1e-2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: geometry.gtsam_covariance(POSE.T, COVARIANCE), "rotation and a translation"),
        (lambda: geometry.reverse(POSE, np.eye(3)), "6x6"),
        (lambda: geometry.g2o_information(POSE, np.zeros(36)), "positive definite"),
        (lambda: geometry.g2o_information(POSE, COVARIANCE, "ceres"), "g2o or gtsam"),
        (lambda: geometry.from_quaternion((0, 0, 0), (0, 0, 0, 0)), "not zero"),
    ],
)
def test_bad_arguments_are_refused_by_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
