from dataclasses import replace

import numpy as np
import pytest

from benchmarks.quirks import QUIRKS, Quirk, panels, passing, with_noise
from pats_ros import Matcher, estimate_pose
from pats_ros.geometry import Gates, PoseKind, Status
from pats_ros.geometry.checks.pictures import Sketch, alignment, is_distinct
from pats_ros.geometry.checks.pieces import Flow
from pats_ros.geometry.checks.rims import black_rim
from support import room
from support.pictured import POINTS, SIZE, moved_points, on, pictured, view
from support.room import CAMERA
from support.two_views import MOTION, PINHOLE, as_matches, errors, observe, pose, texture

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HERE, ELSEWHERE = view()[0], view(yaw=180)[0]
Y, X = np.mgrid[0 : 1 : SIZE[1] * 1j, 0 : 1 : SIZE[0] * 1j]


def through(name, *images):
    rng = np.random.default_rng(0)
    quirk = QUIRKS[name](SIZE, rng)
    return [quirk(image, rng) for image in images]


def covered(shape, *images):
    rng, cover = np.random.default_rng(0), shape.astype(np.float32)
    quirk = Quirk(cover, cover * panels(SIZE, rng), 0)
    return [quirk(image, rng) for image in images]


@pytest.fixture(scope="module")
def matcher():
    return Matcher("fast")


@pytest.mark.parametrize("name", QUIRKS)
def test_two_places_through_one_camera_close_no_loop(matcher, name):
    assert not estimate_pose(matcher.match(*through(name, HERE, ELSEWHERE)), CAMERA).accepted


@pytest.mark.parametrize("name", QUIRKS)
@pytest.mark.parametrize("other", [ELSEWHERE, view(x=0.12)[0]], ids=["elsewhere", "a step aside"])
def test_matches_that_all_stayed_are_refused_if_the_scene_changed(name, other):
    matches = pictured(*through(name, HERE, other), POINTS)
    result = estimate_pose(matches, CAMERA)
    assert result.status == Status.FIXED_TO_CAMERA and "min_agreement" in result.reason
    assert estimate_pose(matches, CAMERA, gates=Gates(min_agreement=0)).kind == PoseKind.ROTATION_ONLY


def test_a_part_does_not_speak_for_a_blank_view():
    blank = np.full_like(HERE, 90)
    matches = pictured(*covered(Y > 0.75, blank, blank), np.where(on(Y > 0.75), POINTS, np.nan))
    assert estimate_pose(matches, CAMERA).status == Status.FIXED_TO_CAMERA


def test_a_barrel_over_most_of_the_view_does_not_speak_for_its_middle():
    rim = np.hypot(X - 0.5, Y - 0.5) > 0.31
    matches = pictured(*covered(rim, HERE, ELSEWHERE), np.where(on(rim), POINTS, np.nan))
    assert estimate_pose(matches, CAMERA).status == Status.FIXED_TO_CAMERA


def test_parts_that_flex_each_in_its_own_way_give_no_direction():
    shape = np.abs(X - 0.5) > 0.3
    points = np.where(
        on(shape), POINTS + (POINTS - np.divide(SIZE, 2)) * 0.03 * (1 + np.sin(POINTS[:, 1:] / 40)), np.nan
    )
    matches = pictured(*covered(shape, HERE, ELSEWHERE), points)
    assert estimate_pose(matches, CAMERA).status == Status.FIXED_TO_CAMERA
    assert estimate_pose(matches, CAMERA, gates=Gates(min_agreement=0)).kind == PoseKind.DIRECTION_ONLY


@pytest.mark.parametrize("name", ["deck", "writing", "mesh", "projector", "mud"])
def test_a_standing_camera_gets_its_answer_whatever_else_it_sees(name):
    assert estimate_pose(pictured(*through(name, HERE, HERE), POINTS), CAMERA).kind == PoseKind.ROTATION_ONLY


def test_a_standing_camera_gets_its_answer_in_noise_and_changing_light():
    rng = np.random.default_rng(0)
    images = with_noise(0.35 * HERE, rng, 6), with_noise(0.5 * HERE, rng, 6)
    assert estimate_pose(pictured(*images, POINTS), CAMERA).kind == PoseKind.ROTATION_ONLY


@pytest.mark.parametrize("step", [6, 40])
def test_someone_who_passes_does_not_move_a_standing_camera_however_well_they_match(step):
    images = passing(HERE, 0.2, [0.1, 0.1 + step / SIZE[0]], np.random.default_rng(0))
    crowd = np.random.default_rng(0).uniform((48, 0), (144, 359), (700, 2))
    clear = POINTS[(POINTS[:, 0] < 48) | (POINTS[:, 0] > 144 + step)]
    result = estimate_pose(pictured(*images, np.r_[crowd + np.array([step, 0]), clear], np.r_[crowd, clear]), CAMERA)
    assert result.kind == PoseKind.ROTATION_ONLY and not result.inliers[:700].any()


@pytest.mark.parametrize("background", [POINTS, np.nan], ids=["both matched", "only the vehicle matched"])
def test_a_vehicle_over_most_of_the_view_is_a_second_motion(background):
    images = passing(HERE, 0.6, [0.1, 0.2], np.random.default_rng(0))
    points = np.where(on((X > 0.1) & (X < 0.7)), POINTS + np.array([48, 0]), background)
    result = estimate_pose(pictured(*images, points), CAMERA)
    assert result.status == Status.TWO_MOTIONS and "min_dominance" in result.reason
    assert estimate_pose(pictured(*images, points), CAMERA, gates=Gates(min_dominance=0)).accepted


@pytest.mark.parametrize(("edge", "status"), [(0.9, Status.OK), (0.6, Status.TWO_MOTIONS)])
def test_a_flat_scene_gives_the_pose_only_where_it_clearly_prevails(edge, status):
    place = {"z": 0.4, "x": 0.1, "yaw": 4}
    points = np.where(on(edge < Y), POINTS, moved_points(**place))
    matches = pictured(*covered(edge < Y, HERE, view(**place)[0]), points)
    result = estimate_pose(matches, CAMERA)
    assert result.status == status and errors(result.candidate, room.pose(**place)).direction < 2
    assert not result.inliers[matches.points0[:, 1] > edge * SIZE[1]].any()


@pytest.mark.parametrize(
    "place", [{"z": 0.01}, {"z": 0.04}, {"z": 0.15}, {"x": 0.015}, {"x": 0.08}, {"yaw": 0.5}, {"yaw": 2.5}], ids=str
)
def test_a_camera_that_creeps_keeps_its_pose(place):
    result = estimate_pose(pictured(HERE, view(**place)[0], moved_points(**place)), CAMERA, depth0=view()[1])
    assert result.kind == PoseKind.METRIC and errors(result.pose_1_in_0, room.pose(**place)).distance < 0.003


def test_matches_that_slipped_along_a_mesh_are_refused():
    wires = ((X * SIZE[0]).round() % 24 < 4) | ((Y * SIZE[1]).round() % 24 < 4)
    images = [np.where(wires, 255, each // 2).astype(np.uint8) for each in (HERE, ELSEWHERE)]
    result = estimate_pose(pictured(*images, POINTS + np.array([48.0, 0])), CAMERA)
    assert result.status == Status.FIXED_TO_CAMERA and "mesh" in result.reason


RIMS = {
    "thin": (np.abs(X - 0.5) > 0.496) | (np.abs(Y - 0.5) > 0.494),
    "wide": (np.abs(X - 0.5) > 0.475) | (np.abs(Y - 0.5) > 0.47),
    "bowed": (np.abs(X - 0.5) > 0.44 + 0.24 * (Y - 0.5) ** 2) | (np.abs(Y - 0.5) > 0.42 + 0.3 * (X - 0.5) ** 2),
}


@pytest.mark.parametrize("rim", RIMS)
def test_the_black_rim_of_an_undistorted_image_is_neither_a_mesh_nor_a_second_motion(rim):
    place = {"x": 0.1, "yaw": 8}
    images = [~RIMS[rim] * (130 + each // 3) for each in (HERE, view(**place)[0])]
    result = estimate_pose(pictured(*images, moved_points(**place)), CAMERA, depth0=view()[1])
    assert result.kind == PoseKind.METRIC and errors(result.pose_1_in_0, room.pose(**place)).distance < 0.003


@pytest.mark.parametrize("rim", RIMS)
def test_a_vehicle_that_leaves_background_only_beside_a_rim_is_a_second_motion(rim):
    images = [~RIMS[rim] * each for each in passing(HERE, 0.7, [0.1, 0.2], np.random.default_rng(0))]
    points = np.where(on((X > 0.1) & (X < 0.8) & ~RIMS[rim]), POINTS + np.array([48, 0]), np.nan)
    assert estimate_pose(pictured(*images, points), CAMERA).status == Status.TWO_MOTIONS


def test_black_on_one_side_alone_is_no_rim():
    assert black_rim((Y > 0.3) * HERE.clip(20), (120, 90)) is None
    assert black_rim(np.zeros_like(HERE), (120, 90)) is None
    rim = black_rim(~RIMS["thin"] * HERE.clip(20), (120, 90))
    assert rim[[0, -1]].all() and rim[:, [0, -1]].all() and not rim[2:-2, 2:-2].any()


@pytest.mark.parametrize("rim", RIMS)
def test_a_standing_camera_with_a_rim_gets_its_answer(rim):
    rng = np.random.default_rng(0)
    images = [~RIMS[rim] * with_noise(HERE, rng) for _ in range(2)]
    assert estimate_pose(pictured(*images, POINTS), CAMERA).kind == PoseKind.ROTATION_ONLY


@pytest.mark.parametrize(("column", "status"), [(100, Status.OK), (260, Status.TWO_MOTIONS)])
def test_two_things_that_both_move_need_no_pictures(column, status):
    scene, thing = observe(count=1500, outliers=0), observe(pose((0, 0, -9), (0, 0.6, 0)), count=1500, outliers=0)
    parts = scene[scene.points0[:, 0] > column], thing[thing.points0[:, 0] < column]
    matches = as_matches(*(np.concatenate([getattr(each, name) for each in parts]) for name in ("points0", "points1")))
    assert estimate_pose(matches, PINHOLE).status == status
    assert errors(estimate_pose(matches, PINHOLE, gates=Gates(min_dominance=0)).pose_1_in_0, MOTION).direction < 2


def test_a_few_matches_on_a_nearly_blank_background_do_not_pass_for_a_far_scene():
    background = np.where(X < 0.1, HERE, 90).astype(np.uint8)
    images = passing(background, 0.6, [0.1, 0.2], np.random.default_rng(0))
    points = np.where(on((X > 0.1) & (X < 0.7)), POINTS + np.array([48, 0]), np.nan)
    edge = np.flatnonzero(on(X < 0.1)[:, 0])[::8]
    points[edge] = POINTS[edge]
    assert estimate_pose(pictured(*images, points), CAMERA).status == Status.TWO_MOTIONS


def test_shading_that_slopes_alike_in_two_views_has_not_stayed_in_place():
    def wall(image, gain):
        return np.where(X < 0.3, gain * (60 + 150 * Y), image).astype(np.uint8)

    points = np.where(on(X > 0.45), moved_points(x=0.3), np.nan)
    matches = pictured(wall(HERE, 1.0), wall(view(x=0.3)[0], 0.85), points)
    assert estimate_pose(matches, CAMERA).accepted


CORNER = {"z": 0.3, "x": 0.2, "yaw": 38}
FAR_ON = CORNER | {"z": 1.0, "x": 0.6}


def in_the_corner(shape, shift=(0, 0), place=CORNER):
    """Two views into the room's corner, past a part that has moved by `shift` between them."""
    (first, depth), second = view(yaw=35), view(**place)[0]
    motion = np.linalg.inv(room.pose(yaw=35)) @ room.pose(**place)
    xyz = CAMERA.unproject(POINTS) * depth[POINTS[:, 1], POINTS[:, 0], None]
    points, part = CAMERA.project((xyz - motion[:3, 3]) @ motion[:3, :3]), panels(SIZE, np.random.default_rng(0))
    points = np.where(on(shape), POINTS + np.array(shift), points)
    points[~((points >= 0) & (points <= np.subtract(SIZE, 1))).all(1)] = np.nan
    later, moved = (np.roll(each, shift[::-1], (0, 1)) for each in (shape, part))
    images = np.where(shape, part, first).astype(np.uint8), np.where(later, moved, second).astype(np.uint8)
    return pictured(*images, points), motion


@pytest.mark.parametrize("shift", [(0, 0), (3, 0), (20, 0), (-70, 0)], ids=str)
@pytest.mark.parametrize("shape", [Y > 0.7, (np.abs(X - 0.5) < 0.17) & (Y > 0.15)], ids=["deck", "lorry"])
def test_a_deep_scene_gives_its_pose_past_a_part_wherever_that_has_moved(shape, shift):
    matches, motion = in_the_corner(shape, shift)
    result = estimate_pose(matches, CAMERA)
    assert errors(result.pose_1_in_0, motion).direction < 2
    assert result.inliers[shape[tuple(matches.points0.astype(int).T[::-1])]].mean() < 0.1


@pytest.mark.parametrize("shift", [(9, 0), (30, 0), (-120, 0)], ids=str)
def test_a_part_that_has_moved_closes_no_loop(shift):
    first, second = covered(Y > 0.6, HERE, np.roll(ELSEWHERE, -shift[0], 1))
    points = np.where(on((Y > 0.6) & (np.abs(X + shift[0] / SIZE[0] - 0.5) < 0.49)), POINTS + np.array(shift), np.nan)
    matches, gates = pictured(first, np.roll(second, shift[0], 1), points), Gates(max_uncertainty=180)
    assert estimate_pose(matches, CAMERA, gates=gates).status == Status.FIXED_TO_CAMERA
    assert estimate_pose(matches, CAMERA, gates=replace(gates, min_agreement=0)).accepted


def test_a_deep_scene_accounts_for_what_it_moves_out_of_sight():
    matches, motion = in_the_corner(Y > 0.68, place=FAR_ON)
    assert errors(estimate_pose(matches, CAMERA).pose_1_in_0, motion).direction < 2


def test_matches_to_a_scene_that_looks_different_do_not_outdo_a_part_that_stayed():
    matches, _ = in_the_corner(Y > 0.68, place=FAR_ON)
    first, second = matches.images
    other = second.grey.copy()
    scene = other[: round(0.68 * len(other))]
    scene[:] = 0.4 * scene + 0.6 * scene[::-1, ::-1]
    result = estimate_pose(replace(matches, images=(first, replace(second, grey=other))), CAMERA)
    assert result.status == Status.TWO_MOTIONS


def test_a_deep_motion_that_explains_less_than_what_stayed_is_a_second_motion():
    matches, _ = in_the_corner(Y < 0.52)
    assert estimate_pose(matches, CAMERA).status == Status.TWO_MOTIONS


@pytest.mark.parametrize(("place", "accepted"), [({"x": 0.25}, False), ({"z": 0.4}, True)], ids=["sideways", "ahead"])
def test_a_straight_move_across_the_view_may_be_a_passer_by_however_little_has_stayed(place, accepted):
    points = np.where(on(Y > 0.88), np.nan, moved_points(**place))
    result = estimate_pose(pictured(*covered(Y > 0.88, HERE, view(**place)[0]), points), CAMERA)
    assert result.accepted if accepted else result.status == Status.TWO_MOTIONS


def test_a_scene_that_is_seen_through_a_pattern_gives_no_pose_without_a_mask():
    place = {"z": 0.3, "yaw": 9}
    points = np.where(np.arange(len(POINTS))[:, None] % 4, moved_points(**place), POINTS)
    result = estimate_pose(pictured(*through("mud", HERE, view(**place)[0]), points), CAMERA)
    assert result.status == Status.FIXED_TO_CAMERA and errors(result.candidate, room.pose(**place)).direction < 2


def test_a_passer_by_with_nearly_all_the_matches_does_not_move_a_camera_that_the_images_show_standing():
    images = passing(HERE, 0.2, [0.1, 0.2], np.random.default_rng(0))
    crowd = np.random.default_rng(0).uniform((48, 0), (144, 359), (2500, 2))
    clear = POINTS[(POINTS[:, 0] < 48) | (POINTS[:, 0] > 192)]
    result = estimate_pose(pictured(*images, np.r_[crowd + np.array([48, 0]), clear], np.r_[crowd, clear]), CAMERA)
    assert result.status == Status.TWO_MOTIONS


def test_a_small_piece_that_agrees_does_not_vouch_for_larger_ones_that_do_not():
    second = np.where(X < 0.25, np.roll(HERE, -360, 1), ELSEWHERE)
    points = POINTS - np.select([on(X > 0.75), on(X > 0.4)], [360, 150], 60) * np.array([1.0, 0])
    matches = pictured(HERE, second, np.where(points[:, :1] > 0, points, np.nan))
    gates = Gates(max_uncertainty=180, check_repetition=False)
    assert estimate_pose(matches, CAMERA, gates=gates).status == Status.FIXED_TO_CAMERA
    assert estimate_pose(matches, CAMERA, gates=replace(gates, min_agreement=0)).accepted


def test_a_few_strays_do_not_turn_the_images_against_a_piece():
    points = np.where(on(X < 0.25), POINTS + np.array([60, 0]), np.nan)
    strays = np.flatnonzero(on(X > 0.6)[:, 0])[:3]
    points[strays] = POINTS[strays] - np.array([150, 0])
    matches = pictured(HERE, np.roll(HERE, 60, 1), points)
    flow = Flow.of(matches.images, np.stack([matches.points0, matches.points1]).astype(float), np.array(SIZE))
    assert flow.agreement(np.ones(len(matches), bool)) > 0.9


@pytest.mark.parametrize(("period", "distinct"), [(480, True), (96, False)], ids=["one of a kind", "copies"])
def test_matches_are_distinct_unless_their_picture_holds_as_good_a_partner(period, distinct):
    paper = np.tile(texture(size=(period, SIZE[1])), 5)[:, : SIZE[0]]
    rng, points = np.random.default_rng(0), POINTS[POINTS[:, 0] < 400]
    sketches = Sketch.of(paper), Sketch.of(with_noise(np.roll(paper, 60, 1), rng, 10))
    matches = np.stack([points, points + np.array([60, 0])]) / SIZE
    assert is_distinct(*sketches, alignment(*sketches, matches), matches[0, :: len(points) // 48]) == distinct


def test_a_pose_that_much_of_the_view_contradicts_does_not_outdo_a_small_part():
    matches, _ = in_the_corner(Y > 0.85)
    assert estimate_pose(matches, CAMERA).accepted
    first, second = matches.images
    changed = np.where((Y > 0.35) & (Y < 0.85), ELSEWHERE, second.grey)
    matches = replace(matches[matches.points1[:, 1] < 0.35 * SIZE[1]], images=(first, replace(second, grey=changed)))
    assert estimate_pose(matches, CAMERA).status == Status.TWO_MOTIONS
    assert estimate_pose(matches, CAMERA, gates=Gates(min_dominance=0)).accepted


def test_a_motion_that_a_still_background_surrounds_is_a_second_motion():
    frame, deck = (np.abs(X - 0.5) > 0.43) | (np.abs(Y - 0.5) > 0.41), Y > 0.7
    assert frame.mean() < deck.mean() and estimate_pose(in_the_corner(deck)[0], CAMERA).accepted
    assert estimate_pose(in_the_corner(frame)[0], CAMERA).status == Status.TWO_MOTIONS


def test_a_part_in_the_middle_of_the_view_needs_a_larger_lead_than_one_at_its_edge():
    lorry, deck = (np.abs(X - 0.5) < 0.23) & (Y > 0.1) & (Y < 0.92), Y > 0.62
    assert lorry.mean() < deck.mean() and estimate_pose(in_the_corner(deck)[0], CAMERA).accepted
    assert estimate_pose(in_the_corner(lorry)[0], CAMERA).status == Status.TWO_MOTIONS


def test_a_blank_background_that_has_not_changed_counts_for_a_standing_camera():
    plain = (Y <= 0.8) & ((Y < 0.1) | (np.abs(X - 0.5) > 0.43))
    matches, _ = in_the_corner(Y > 0.8)
    clear = ~np.any([plain[tuple(each.astype(int).T[::-1])] for each in (matches.points0, matches.points1)], 0)

    def status(*levels):
        greys = (np.where(plain, level, each.grey) for each, level in zip(matches.images, levels, strict=True))
        return estimate_pose(pictured(*greys, matches.points1[clear], matches.points0[clear]), CAMERA).status

    assert status(90, 110) == Status.OK and status(90, 90) == Status.TWO_MOTIONS
