"""Depth that is wrong in one way or another gives no metric pose, or one whose covariance covers it."""

import cv2
import numpy as np
import pytest

from pats_ros import estimate_pose
from pats_ros.geometry import Gates, PoseKind, StereoDepth, pose_error
from pats_ros.geometry.checks import depth_checks
from pats_ros.geometry.two_view import metric, solvers
from support import room
from support.pictured import SIZE, moved_points, pictured, view
from support.room import CAMERA
from support.two_views import MOTION, PINHOLE, depth_image, errors, hills, observe, pose

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PLACE = {"x": 0.4, "z": 0.3, "yaw": -5}
TRUTH, (IMAGE0, DEPTH0), (IMAGE1, DEPTH1) = room.pose(**PLACE), view(), view(**PLACE)
MATCHES = pictured(IMAGE0, IMAGE1, moved_points(**PLACE))
RIG = pose(translation=(-0.1, 0, 0))
HILLS = depth_image()


def found(gates=None, **depths):
    return estimate_pose(MATCHES, CAMERA, gates=gates, **depths)


def assert_named(result, cause):
    assert result.kind == PoseKind.DIRECTION_ONLY and cause in result.reason


def covered(result, truth=TRUTH):
    error = pose_error(result.pose_1_in_0, truth)
    return error @ np.linalg.solve(result.covariance, error) < 16.8


@pytest.mark.parametrize("depth", [DEPTH0 * 1000, np.rint(DEPTH0 * 100), DEPTH0 / 1000], ids=["mm", "near mm", "km"])
@pytest.mark.parametrize("view", ["depth0", "depth1"])
def test_depth_in_another_unit_is_named(view, depth):
    assert_named(found(**{view: depth}), f"view {view[-1]}'s median depth")


@pytest.mark.parametrize(("scale", "gates"), [(100, Gates()), (1000, Gates(max_depth=0)), (0.02, Gates())])
def test_a_far_or_a_tiny_scene_keeps_its_scale(scale, gates):
    translation = found(gates, depth0=DEPTH0 * scale).pose_1_in_0[:3, 3]
    np.testing.assert_allclose(translation / scale, TRUTH[:3, 3], atol=0.005)


@pytest.mark.parametrize(("gain0", "gain1"), [(1.2, 1), (1, 1.2), (0.8, 1), (1, 4)])
def test_views_whose_depths_disagree_give_no_scale(gain0, gain1):
    depths = {"depth0": DEPTH0 * gain0, "depth1": DEPTH1 * gain1}
    assert_named(found(**depths), "times what view 1's makes it")
    assert found(Gates(check_depth=False), **depths).kind == PoseKind.METRIC


def test_views_that_measured_different_parts_are_judged_apart():
    left = np.arange(SIZE[0]) < 200
    halves = {"depth0": DEPTH0 * left, "depth1": DEPTH1 * (np.arange(SIZE[0]) > 290)}
    assert errors(found(**halves).pose_1_in_0, TRUTH).distance < 0.005
    assert_named(found(**halves | {"depth1": 1.5 * halves["depth1"]}), "view 1's depth agrees with only")


@pytest.mark.parametrize("gain", [0.94, 1.06])
def test_a_slight_disagreement_widens_the_covariance(gain):
    result, exact = found(depth0=DEPTH0 * gain, depth1=DEPTH1), found(depth0=DEPTH0, depth1=DEPTH1)
    along = [TRUTH[:3, 3] @ each.covariance[:3, :3] @ TRUTH[:3, 3] for each in (result, exact)]
    assert result.kind == PoseKind.METRIC and covered(result) and along[0] > 4 * along[1]
    assert np.sqrt(along[0] - along[1]) == pytest.approx(0.06 * TRUTH[:3, 3] @ TRUTH[:3, 3], rel=0.25)


@pytest.mark.parametrize(("gain", "shift"), [(0.75, 8), (1.12, 0), (-1, 0)])
def test_depth_from_another_camera_is_named(gain, shift):
    centre = np.divide(SIZE, 2)
    matrix = np.array([[gain, 0, centre[0] * (1 - gain) + shift], [0, abs(gain), centre[1] * (1 - abs(gain))]])
    result = estimate_pose(observe(), PINHOLE, depth0=cv2.warpAffine(HILLS, matrix * (1, 1, 4 / 3), (640, 480)))
    assert result.kind == PoseKind.DIRECTION_ONLY and ("registered" in result.reason or "mirrored" in result.reason)


@pytest.mark.parametrize("shift", [8, 15, -40])
def test_depth_that_is_only_shifted_as_late_depth_is_gives_a_covered_pose_or_none(shift):
    result = estimate_pose(observe(), PINHOLE, depth0=np.roll(HILLS, shift, 1))
    assert covered(result, MOTION) if result.kind == PoseKind.METRIC else abs(shift) > 15


def test_depth_that_only_bends_the_pose_is_named_or_covered():
    tilted = HILLS * np.linspace(0.97, 1.03, 480, dtype=np.float32)[:, None] ** 2
    result = estimate_pose(observe(noise=0.1), PINHOLE, depth0=tilted)
    assert result.kind != PoseKind.METRIC or covered(result, MOTION)


@pytest.mark.parametrize(("wrong", "kind"), [(0.4, PoseKind.METRIC), (0.6, PoseKind.DIRECTION_ONLY)])
def test_the_depth_must_confirm_half_of_the_inliers_that_have_one(wrong, kind):
    rng = np.random.default_rng(0)
    blocks = np.where(rng.random((30, 40)) < wrong, rng.uniform(1.5, 4, (30, 40)), 1)
    result = estimate_pose(observe(), PINHOLE, depth0=HILLS * np.kron(blocks, np.ones((16, 16))))
    assert result.kind == kind and ("inliers that have one" in result.reason) == (kind != PoseKind.METRIC)
    if kind == PoseKind.METRIC:
        assert 0.5 < result.evidence.metric_inliers / result.evidence.inliers < 0.7


def test_a_few_points_with_a_depth_are_too_few():
    few = np.zeros_like(HILLS)
    few[220:260, 300:360] = HILLS[220:260, 300:360]
    assert_named(estimate_pose(observe(), PINHOLE, depth0=few), "matches have a depth")


def test_matches_without_a_depth_still_pin_the_rotation_down():
    patch, matches = np.zeros_like(HILLS), observe(count=1500)
    patch[170:310, 240:400] = HILLS[170:310, 240:400]
    inside = patch[tuple(matches.points0.astype(int).clip(0, (639, 479)).T[::-1])] > 0
    gates = Gates(min_support=0, min_spread=0)
    whole, alone = (estimate_pose(each, PINHOLE, depth0=patch, gates=gates) for each in (matches, matches[inside]))
    assert whole.evidence.uncertainty < 0.7 * alone.evidence.uncertainty


def test_a_registration_check_that_is_off_names_nothing_and_one_that_doubts_widens_the_covariance(monkeypatch):
    plain, doubt = estimate_pose(observe(), PINHOLE, depth0=HILLS), np.array([0, 0.5, 0, 0, 0, 0])
    monkeypatch.setattr(depth_checks, "registration", lambda *_: doubt)
    assert estimate_pose(observe(), PINHOLE, depth0=HILLS).covariance[1, 1] > 0.25 > plain.covariance[1, 1]
    monkeypatch.setattr(depth_checks, "registration", lambda *_: "shifted")
    assert estimate_pose(observe(), PINHOLE, depth0=HILLS, gates=Gates(check_depth=False)).kind == PoseKind.METRIC


def test_only_a_guess_that_leads_to_the_matches_saves_the_search(monkeypatch):
    searches, search = [], solvers.absolute
    monkeypatch.setattr(solvers, "absolute", lambda *given: searches.append(1) or search(*given))
    for outliers, expected in ((0.05, 0), (0.4, 1)):
        result = estimate_pose(observe(outliers=outliers), PINHOLE, depth0=HILLS, guess=MOTION)
        assert len(searches) == expected and errors(result.pose_1_in_0, MOTION).distance < 0.01


@pytest.mark.parametrize("start", [None, pose(translation=(3, 0, 0))], ids=["none", "far off"])
def test_depth_that_no_pose_fits_gives_no_scale(monkeypatch, start):
    monkeypatch.setattr(metric, "_start", lambda *_: start)
    assert_named(estimate_pose(observe(), PINHOLE, depth0=HILLS), "the depth does not agree with the matches")


def test_the_covariance_scales_with_the_scene():
    motion = MOTION.copy()
    motion[:3, 3] *= 10
    far = estimate_pose(observe(motion, surface=lambda rays: 10 * hills(rays)), PINHOLE, depth0=10 * HILLS)
    near = estimate_pose(observe(), PINHOLE, depth0=HILLS)
    np.testing.assert_allclose(np.diag(far.covariance) / np.diag(near.covariance), [100] * 3 + [1] * 3, rtol=0.05)
    assert np.linalg.eigvalsh(near.covariance[:3, :3])[0] > (np.radians(0.1) * 0.9 * np.median(HILLS)) ** 2


def stereo(left_to_right=RIG, swapped=False):
    return StereoDepth(*(IMAGE0, view(x=0.1)[0])[:: -1 if swapped else 1], CAMERA, CAMERA, left_to_right)


def test_a_reversed_rig_is_named():
    assert errors(found(depth0=stereo()).pose_1_in_0, TRUTH).distance < 0.01
    for depth in (stereo(np.linalg.inv(RIG)), stereo(swapped=True)):
        assert_named(found(depth0=depth), "wrong sign, or left and right are swapped")
    assert "swapped" not in found(Gates(check_stereo=False), depth0=depth).reason


@pytest.mark.parametrize("baseline", [100, 1e-4])
def test_a_baseline_in_another_unit_is_named(baseline):
    depth = stereo(pose(translation=(-baseline, 0, 0)))
    assert_named(found(depth0=depth), "not millimetres")
    assert found(Gates(max_baseline=0), depth0=depth).kind == PoseKind.METRIC
