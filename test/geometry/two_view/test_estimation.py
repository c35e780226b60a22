from dataclasses import astuple

import numpy as np
import pytest

from pats_ros import Camera, InputError, Matches, estimate_pose
from pats_ros.geometry import Gates, PoseKind, Status, pose_error, triangulate
from pats_ros.geometry.two_view import solvers
from support.two_views import (
    FISHEYE,
    LENSES,
    MOTION,
    PINHOLE,
    as_matches,
    depth_image,
    errors,
    hills,
    observe,
    pose,
    wall,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CHI_SQUARE_99 = 16.8
DEPTH = depth_image()


def swapped(matches):
    return matches.points1, matches.points0


def inside_its_gate(result, truth):
    if result.kind == PoseKind.DIRECTION_ONLY:
        truth = truth.copy()
        truth[:3, 3] /= np.linalg.norm(truth[:3, 3])
    whitened = np.linalg.solve(np.linalg.cholesky(result.covariance), pose_error(result.pose_1_in_0, truth))
    return whitened @ whitened < CHI_SQUARE_99


@pytest.mark.parametrize("camera", LENSES.values(), ids=LENSES)
def test_the_pose_is_that_of_camera_1_in_camera_0_both_ways(camera):
    matches = observe(camera0=camera)
    for given, truth in ((matches, MOTION), (swapped(matches), np.linalg.inv(MOTION))):
        result = estimate_pose(given, camera, camera)
        assert (result.kind, result.status, result.reason) == (PoseKind.DIRECTION_ONLY, Status.OK, "")
        off = errors(result.pose_1_in_0, truth)
        assert off.rotation < 0.15 and off.direction < 0.7
        assert np.linalg.norm(result.pose_1_in_0[:3, 3]) == pytest.approx(1)
        assert result.inliers[160:].mean() > 0.97 and result.inliers[:160].mean() < 0.05
        assert result.evidence.inliers == result.inliers.sum() and inside_its_gate(result, truth)


def test_unlike_cameras_and_a_fourfold_zoom():
    zoomed, motion = Camera.pinhole(1240, 1240, 320, 240, 640, 480), pose((1, -8, 3), (0.7, -0.15, 0.3))
    matches = observe(motion, FISHEYE, zoomed, lambda rays: 3 + np.arange(len(rays)) % 3, count=3000, noise=0.1)
    result = estimate_pose(matches, FISHEYE, zoomed)
    assert errors(result.pose_1_in_0, motion).direction < 2 and result.evidence.spread > 0.7


def test_thresholds_grow_with_the_image():
    matches, large = observe(), PINHOLE.resized(3840, 2880)
    small = estimate_pose(matches, PINHOLE)
    result = estimate_pose(as_matches(6 * matches.points0 + 2.5, 6 * matches.points1 + 2.5), large)
    np.testing.assert_allclose(astuple(result.evidence), astuple(small.evidence), rtol=0.01)


def test_dense_matches_are_all_judged_and_claim_little_more_certainty():
    sparse, dense = (estimate_pose(observe(count=count), PINHOLE) for count in (1000, 12000))
    assert dense.evidence.inliers > 9400 and dense.evidence.uncertainty > 0.6 * sparse.evidence.uncertainty


def test_the_same_input_gives_the_same_result():
    first, second = (estimate_pose(observe(), PINHOLE) for _ in range(2))
    assert np.array_equal(first.pose_1_in_0, second.pose_1_in_0) and first.evidence == second.evidence


def test_a_direction_is_unobserved_along_itself_only():
    result = estimate_pose(observe(), PINHOLE)
    values, vectors = np.linalg.eigh(result.covariance)
    assert values[0] > 0 and values[4] < 1e-2 and values[5] > 1e5
    assert abs(vectors[:3, 5] @ result.pose_1_in_0[:3, 3]) == pytest.approx(1)


@pytest.mark.parametrize(("degrees", "noise"), [((0, 0, 0), 0), ((0, 0, 0), 0.3), ((5, -20, 30), 0.5)])
def test_a_standing_or_turning_camera_has_no_direction(degrees, noise):
    result = estimate_pose(observe(pose(degrees), noise=noise, outliers=noise), PINHOLE)
    assert result.kind == PoseKind.ROTATION_ONLY and errors(result.pose_1_in_0, pose(degrees)).rotation < 0.05
    assert not result.pose_1_in_0[:3, 3].any() and np.diag(result.covariance)[:3].min() > 1e5
    assert inside_its_gate(result, pose(degrees))


def test_something_that_walks_past_a_standing_camera_does_not_move_it():
    matches = observe(pose(), outliers=0)
    matches.points1[matches.points0[:, 0] < 120, 0] += 15
    assert estimate_pose(matches, PINHOLE).kind == PoseKind.ROTATION_ONLY


def test_a_small_step_that_passes_for_a_turn_is_inside_the_rotations_covariance():
    motion = pose((0, 3, 0), (0.05, 0, 0))
    result = estimate_pose(observe(motion, surface=wall()), PINHOLE)
    assert result.kind == PoseKind.ROTATION_ONLY and inside_its_gate(result, motion)


def skewed(points, degrees):
    """As a rolling shutter shows them, while the camera turns by this much from the first row to the last."""
    rays = PINHOLE.unproject(points)
    return PINHOLE.project(rays + np.cross(np.radians(degrees) * (points[:, 1:] / PINHOLE.height - 0.5), rays))


@pytest.mark.parametrize("seed", range(6))
def test_a_rolling_shutter_does_not_give_a_turning_camera_a_direction(seed):
    rng = np.random.default_rng(seed)
    motion = pose(rng.uniform(-8, 8, 3))
    matches = observe(motion, outliers=0.05, seed=seed)
    first, second = (skewed(each, rng.normal(0, 0.7, 3)) for each in (matches.points0, matches.points1))
    result = estimate_pose((first, second), PINHOLE)
    assert result.kind == PoseKind.ROTATION_ONLY and inside_its_gate(result, motion)


@pytest.mark.parametrize("step", [(0.12, 0, 0), (0, 0.12, 0), (0, 0, 0.2)])
def test_a_short_move_before_a_deep_scene_is_not_taken_for_a_skew(step):
    motion = pose((1, -3, 2), step)
    result = estimate_pose(observe(motion), PINHOLE)
    assert result.kind == PoseKind.DIRECTION_ONLY and errors(result.pose_1_in_0, motion).direction < 5


def test_a_flat_scene_never_gives_the_twin():
    rng, outcomes = np.random.default_rng(1), []
    for seed in range(40):
        motion = pose(rng.uniform(-10, 10, 3), rng.uniform(-1, 1, 3))
        surface = wall((*rng.uniform(-0.6, 0.6, 2), 1))
        result = estimate_pose(observe(motion, surface=surface, count=400, seed=seed), PINHOLE)
        outcomes.append(result.status)
        if result.accepted:
            assert errors(result.pose_1_in_0, motion).direction < 8 and inside_its_gate(result, motion)
    assert set(outcomes) == {Status.OK, Status.AMBIGUOUS} and outcomes.count(Status.OK) >= 12


@pytest.mark.parametrize("blur", [(1, 0.1), (0.1, 1)])
def test_motion_blur_does_not_choose_a_twin(blur):
    matches = observe(pose((0, -5, 0), (0.7, 0, 0.9)), surface=wall(), noise=0, outliers=0)
    matches.points1[:] += np.random.default_rng(0).normal(0, 0.6, (len(matches), 2)) * blur
    assert estimate_pose(matches, PINHOLE).status == Status.AMBIGUOUS


@pytest.mark.parametrize("seed", range(4))
def test_exact_matches_tell_the_twin_by_relief_below_the_threshold(seed):
    motion = pose((0, -5, 0), (0.3, 0, 0.9))

    def shallow(rays):
        return 4 + 0.025 * np.sin(40 * rays[:, 0])

    result = estimate_pose(observe(motion, surface=shallow, noise=0.05, seed=seed), PINHOLE)
    assert errors(result.pose_1_in_0, motion).direction < 1 and inside_its_gate(result, motion)
    assert estimate_pose(observe(motion, surface=wall(), noise=0.05, seed=seed), PINHOLE).status == Status.AMBIGUOUS


@pytest.mark.parametrize("seed", range(4))
def test_the_twin_is_told_apart_by_sideways_motion_by_relief_or_by_depth(seed):
    sideways, oblique = pose((0, -8, 0), (1, 0.1, 0.1)), pose((0, -5, 0), (0.5, 0, 0.9))
    result = estimate_pose(observe(sideways, surface=wall(), seed=seed), PINHOLE)
    assert errors(result.pose_1_in_0, sideways).direction < 1

    flat = observe(oblique, surface=wall(), seed=seed)
    assert estimate_pose(flat, PINHOLE).status == Status.AMBIGUOUS
    result = estimate_pose(flat, PINHOLE, depth0=depth_image(surface=wall()))
    assert errors(result.pose_1_in_0, oblique).distance < 0.01
    relief = observe(oblique, surface=lambda rays: np.where(np.arange(len(rays)) % 6, 4, 3), seed=seed)
    assert errors(estimate_pose(relief, PINHOLE).pose_1_in_0, oblique).direction < 1


@pytest.mark.parametrize("motion", [MOTION, pose(), pose((0, 15, 0)), pose((0, 0, 0), (0, 0, -3))])
def test_depth_in_either_view_makes_the_pose_metric(motion):
    matches = observe(motion)
    forward = estimate_pose(matches, PINHOLE, depth0=DEPTH)
    backward = estimate_pose(swapped(matches), PINHOLE, depth1=DEPTH)
    for result, truth in ((forward, motion), (backward, np.linalg.inv(motion))):
        off = errors(result.pose_1_in_0, truth)
        assert result.kind == PoseKind.METRIC and off.distance < 0.008 and off.rotation < 0.1
        assert result.evidence.metric_inliers > 600 and inside_its_gate(result, truth)
        assert np.sqrt(np.diag(result.covariance)).max() < 0.1


def test_depth_in_both_views_of_a_wall():
    motion = pose((0, 0, 20), (0.5, 0.2, 1))
    depth0, depth1 = (np.full((480, 640), distance, np.float32) for distance in (4, 3))
    result = estimate_pose(observe(motion, surface=wall()), PINHOLE, depth0=depth0, depth1=depth1)
    assert errors(result.pose_1_in_0, motion).distance < 0.005 and 600 < result.evidence.metric_inliers <= 645


def test_depth_may_be_coarse_noisy_and_mostly_missing():
    depth = depth_image(PINHOLE.resized(320, 240)) * np.random.default_rng(0).normal(1, 0.01, (240, 320))
    depth[:60], depth[60:120], depth[120:150] = np.nan, 0, np.inf
    result = estimate_pose(observe(), PINHOLE, depth0=depth)
    assert result.kind == PoseKind.METRIC and errors(result.pose_1_in_0, MOTION).distance < 0.01


@pytest.mark.parametrize(
    ("depth", "cause"),
    [
        (0 * DEPTH, "have a depth"),
        (DEPTH[::-1, ::-1] ** 2, "is it registered"),
        (np.ones_like(DEPTH), "agree"),
    ],
)
def test_useless_depth_leaves_a_direction_and_says_why(depth, cause):
    result = estimate_pose(observe(), PINHOLE, depth0=depth)
    assert result.kind == PoseKind.DIRECTION_ONLY and result.reason.startswith("not metric") and cause in result.reason


def test_errors_that_neighbours_share_stay_inside_the_covariance():
    inside = []
    for seed in range(20):
        matches, shifts = observe(count=1500, seed=seed), np.random.default_rng(seed).normal(0, 0.5, (7, 5, 2))
        matches.points1[:] += shifts[tuple((matches.points0.clip(0) // 100).astype(int).T)]
        inside.append(inside_its_gate(estimate_pose(matches, PINHOLE), MOTION))
    assert sum(inside) >= 19


def windows(seed, count=12):
    """What a matcher makes of unrelated images: a few windows, each in good order and in the wrong place."""
    rng = np.random.default_rng(seed)
    inside = rng.uniform(-24, 24, (count, 60, 2))
    return as_matches(*((rng.uniform(30, 450, (count, 1, 2)) + inside).reshape(-1, 2) for _ in range(2)))


@pytest.mark.parametrize("seed", range(4))
def test_unrelated_windows_are_refused_with_their_evidence(seed):
    result = estimate_pose(windows(seed), PINHOLE, depth0=DEPTH if seed % 2 else None)
    assert not result.accepted and result.pose_1_in_0 is None and result.covariance is None
    assert result.evidence.matches == 720 and result.evidence.inliers > 50


@pytest.mark.parametrize(
    ("gate", "value", "status"),
    [
        ("min_support", 700, Status.TOO_FEW_INLIERS),
        ("min_inlier_ratio", 0.9, Status.LOW_INLIER_RATIO),
        ("min_spread", 0.99, Status.LOW_SPREAD),
        ("min_confidence", 0.95, Status.LOW_CONFIDENCE),
        ("max_uncertainty", 0.01, Status.UNCERTAIN),
    ],
)
def test_each_gate_names_itself(gate, value, status):
    result = estimate_pose(observe(), PINHOLE, gates=Gates(**{gate: value}))
    assert (result.kind, result.status) == (PoseKind.NONE, status) and gate in result.reason
    assert errors(result.candidate, MOTION).direction < 1


_LINE = np.linspace((10, 20), (600, 400), 300)
_SOME = observe(count=300).points0


@pytest.mark.parametrize("depth", [None, DEPTH], ids=["alone", "with depth"])
@pytest.mark.parametrize(
    "matches",
    [
        Matches.empty(),
        ([], []),
        (_SOME[:5], _SOME[:5]),
        (0 * _SOME + 7, 0 * _SOME + 9),
        (_SOME, 0 * _SOME),
        (_LINE, _LINE[::-1] ** 0.9),
        (_SOME * np.nan, _SOME),
        (_SOME * 1e30, _SOME + np.inf),
        (_SOME, _SOME[::-1]),
    ],
)
def test_degenerate_matches_give_no_pose_and_finite_evidence(matches, depth):
    result = estimate_pose(matches, PINHOLE, depth0=depth)
    assert not result.accepted and result.reason and np.isfinite(astuple(result.evidence)).all()
    assert len(result.inliers) == result.evidence.matches


def test_with_the_gates_open_any_matches_give_a_sound_pose_or_none():
    gates, kinds = Gates(1.5, 0, 0, 0, 0, 180), set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        motion = pose(rng.normal(0, 8, 3), rng.normal(0, 1, 3) * rng.choice([0, 0.01, 0.5]))
        camera, count = list(LENSES.values())[seed % 4], rng.choice([8, 12, 30, 150])
        surface, noise, outliers = rng.choice([hills, wall()]), rng.choice([0, 0.5, 3]), rng.choice([0, 0.5, 1])
        matches = observe(motion, camera, None, surface, count, noise, outliers, seed)
        depth = DEPTH[::8, ::8] * rng.choice([1, 1e-3, 1e4]) if seed % 3 else None
        result = estimate_pose(matches[rng.integers(count, size=count)], camera, depth0=depth, gates=gates)
        kinds.add(result.kind)
        assert np.isfinite(astuple(result.evidence)).all()
        if result.accepted:
            assert np.linalg.det(result.pose_1_in_0) == pytest.approx(1)
            assert np.array_equal(result.covariance, result.covariance.T)
            assert np.isfinite(np.linalg.cholesky(result.covariance)).all()
    assert kinds == set(PoseKind)


def test_points_that_are_not_finite_are_outliers():
    matches = observe(outliers=0)
    matches.points0[::2] = np.nan
    result = estimate_pose(matches, PINHOLE)
    assert result.accepted and not result.inliers[::2].any() and result.inliers[1::2].mean() > 0.98


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: estimate_pose(_SOME, PINHOLE), "Matches or a tuple"),
        (lambda: estimate_pose((_SOME, _SOME[1:]), PINHOLE), "both be"),
        (lambda: estimate_pose((_SOME, _SOME), PINHOLE.K), "must be a Camera"),
        (lambda: estimate_pose((_SOME, _SOME), PINHOLE, depth0=DEPTH.astype(np.uint16)), "metres"),
        (lambda: estimate_pose((_SOME, _SOME), PINHOLE, depth0=DEPTH.T), "not registered"),
        (lambda: Gates(min_spread=float("nan")), "min_spread"),
    ],
)
def test_bad_arguments_are_refused_by_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_triangulation_finds_the_surface_and_leaves_out_what_it_cannot_place():
    matches = observe(camera0=FISHEYE, camera1=PINHOLE, noise=0, outliers=0)
    rays = FISHEYE.unproject(matches.points0)
    np.testing.assert_allclose(triangulate(matches, FISHEYE, PINHOLE, MOTION), rays * hills(rays)[:, None], atol=1e-3)
    behind = MOTION.copy()
    behind[:3, 3] *= -1
    assert np.isnan(triangulate(matches, FISHEYE, PINHOLE, behind)).all()
    assert np.isnan(triangulate(observe(pose((0, 5, 0)), outliers=0), PINHOLE, PINHOLE, pose((0, 5, 0)))).all()


@pytest.mark.parametrize("depth", [None, DEPTH], ids=["alone", "with depth"])
def test_a_good_guess_saves_the_search_and_a_bad_one_is_passed_over(depth, monkeypatch):
    matches, searches = observe(outliers=0.05), []
    cold = estimate_pose(matches, PINHOLE, depth0=depth)
    for name in ("relative", "absolute"):
        search = getattr(solvers, name)
        monkeypatch.setattr(solvers, name, lambda *given, search=search: searches.append(1) or search(*given))
    for guess, count in ((pose((0.5, 1, 0), (0.05, 0, 0)) @ MOTION, 0), (pose((0, 170, 40), (-1, 0, 0)), 1)):
        warm = estimate_pose(matches, PINHOLE, depth0=depth, guess=guess)
        assert len(searches) == count and errors(warm.pose_1_in_0, cold.pose_1_in_0).rotation < 0.02


def test_a_guess_does_not_choose_a_twin():
    oblique = pose((0, -5, 0), (0.5, 0, 0.9))
    assert estimate_pose(observe(oblique, surface=wall()), PINHOLE, guess=oblique).status == Status.AMBIGUOUS
