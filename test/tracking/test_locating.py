"""One image against a local map of one keyframe."""

from functools import cache
from itertools import count

import cv2
import numpy as np
import pytest

from pats_ros.geometry import pose_error
from pats_ros.sensors.frame import Frame
from pats_ros.tracking import search
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images import flow
from pats_ros.tracking.images.image import TrackedImage
from pats_ros.tracking.landmarks import Observations
from pats_ros.tracking.local_map import LocalMap
from pats_ros.tracking.locating import Locator
from pats_ros.tracking.self_calibration import SelfCalibration, Velocity
from support.room import CAMERA, errors, on_lap, pose, render

HERE = np.eye(4)
DECK = 280  # The row from which there is no depth.


@cache
def shot(x=0.0, z=0.0, yaw=0.0):
    return render(on_lap(0) @ pose(x, 0, z, yaw))


def tracked(image, depth=None, id=0):
    return TrackedImage(Frame(image, CAMERA, depth, id=id, stamp=id * 10**8))


def started(image=None, deck=False):
    """The local map, and its keyframe's image."""
    depth = shot()[1].copy()
    depth[DECK:] *= not deck
    local_map, first = LocalMap(count(), True, SelfCalibration()), tracked(shot()[0] if image is None else image, depth)
    local_map.add(first, Fix(HERE, np.zeros((6, 6)), Observations.none(first)))
    return local_map, first


def located(local_map, image, camera, deck_distance):
    """The fix from exact pixels, and how many of the points on the deck it keeps, of how many."""
    seen = local_map.keyframes[0].seen
    on_deck, points = seen.pixels[:, 1] > DECK, local_map.landmarks.in_camera(camera, seen.slots)
    pixels = CAMERA.project(points[:, :3])
    pixels[on_deck] = seen.pixels[on_deck] - CAMERA.focal * camera[:2, 3] / deck_distance
    local_map.landmarks.proven[seen.slots[~on_deck]] = True
    shown = Observations.alike(image, seen.slots, pixels, 0.25)
    fix = Locator(local_map, image, camera, lambda _: Velocity()).fix(shown, camera)
    return fix, *(np.isin(each.slots, seen.slots[on_deck]).sum() for each in (fix.seen, shown))


@pytest.mark.parametrize(("aside", "kept"), [(0.1, False), (0.005, True)])
def test_points_that_stand_in_the_image_go_once_the_scene_has_moved(aside, kept):
    _, found, sought = located(*started(deck=True), pose(aside), np.inf)
    assert sought > 20 and found == kept * sought


def test_a_point_without_a_depth_may_be_nearer_than_the_camera_measures():
    fix, found, sought = located(*started(deck=True), pose(0.03), 0.2)
    assert found == sought > 20 and errors(fix.pose, pose(0.03))[2] < 1e-3


def test_a_patch_is_renewed_before_it_must_be_stretched_far():
    (local_map, _), ahead = started(), pose(z=0.9)
    landmarks, slots, near = local_map.landmarks, local_map.keyframes[0].seen.slots, tracked(*shot(z=0.9), 1)
    seen = Observations.alike(near, slots, near.project(landmarks.in_camera(ahead, slots)[:, :3]), 0.25)

    def stretched():
        return (np.linalg.svd(landmarks.warps(near, ahead, seen.slots), compute_uv=False)[:, 1] < 1 / 1.35).sum()

    assert stretched() > 20
    local_map.add(near, Fix(ahead, 1e-6 * np.eye(6), seen))
    assert stretched() == 0


def doubted(before, now):
    local_map, first = started(before)
    standing = Fix(HERE, np.zeros((6, 6)), local_map.keyframes[0].seen)
    return search.is_doubtful(local_map, search.Placed(tracked(now, id=1), standing), first)


@pytest.mark.parametrize(("yaw", "expected"), [(0, False), (4, True)])
def test_standing_tracks_are_doubted_if_the_scene_moves_behind_them(yaw, expected):
    rng = np.random.default_rng(0)
    dots = cv2.GaussianBlur(np.float32(rng.random((360, 480)) < 0.012), (0, 0), 1.1)[..., None]
    images = (0.55 * shot(yaw=each)[0] + 1100 * dots + rng.normal(0, 2, dots.shape) for each in (0, yaw))
    assert doubted(*(each.clip(0, 255).astype(np.uint8) for each in images)) == expected


def test_standing_tracks_are_not_doubted_for_a_few_specks():
    specks = shot()[0].copy()
    for x, y in np.mgrid[20:480:80, 20:360:80].reshape(2, -1).T:
        specks[y : y + 10, x : x + 10] = 255 - specks[y : y + 10, x : x + 10]
    assert not doubted(shot()[0], specks)


def test_a_track_ends_where_the_image_no_longer_shows_its_patch():
    (local_map, _), image = started(), shot()[0].copy()
    image[:, 240:] = 0.3 * image[:, 240:] + 0.7 * render(on_lap(7))[0][:, 240:]
    seen = local_map.keyframes[0].seen
    fix = Locator(local_map, tracked(image, id=1), HERE, lambda _: Velocity()).from_pixels(
        seen.slots, seen.pixels, seen
    )
    assert (fix.seen.pixels[:, 0] > 250).sum() < (
        seen.pixels[:, 0] > 250
    ).sum() / 3 and fix.seen.correlations.min() > 0.6
    assert errors(fix.pose, HERE)[2] < 0.003


def test_lost_landmarks_are_found_again_under_their_ids():
    (local_map, _), moved = started(), pose(0.1, yaw=3)
    image, slots = tracked(*shot(0.1, yaw=3), 1), local_map.keyframes[0].seen.slots
    seen = Observations.alike(image, slots, image.project(local_map.landmarks.in_camera(moved, slots)[:, :3]), 0.25)
    locator = Locator(local_map, image, moved, lambda _: Velocity())
    fix = locator.with_lost_landmarks(locator.fix(seen[np.arange(0, len(seen), 4)], moved))
    assert np.isin(seen.slots, fix.seen.slots).mean() > 0.7


def test_a_patch_that_is_found_far_from_where_the_flow_put_it_is_not_believed():
    (local_map, _), rough = started(), np.array([3.4, 0])
    seen = local_map.keyframes[0].seen
    off = np.arange(len(seen)) % 4 == 0
    locator = Locator(local_map, tracked(shot()[0], id=1), HERE, lambda _: Velocity())
    fix = locator.from_pixels(seen.slots, seen.pixels + off[:, None] * rough, seen)
    assert (
        np.isin(seen.slots[off], fix.seen.slots).mean() < 0.1 < 0.9 < np.isin(seen.slots[~off], fix.seen.slots).mean()
    )


def test_of_two_landmarks_at_one_place_the_older_stays():
    local_map, first = started()
    old = local_map.keyframes[0].seen
    local_map.add(tracked(*shot(), 1), Fix(HERE, 1e-6 * np.eye(6), Observations.none(first)))
    young, locator = local_map.keyframes[1].seen, Locator(local_map, tracked(*shot(), 2), HERE, lambda _: Velocity())
    fix = locator.with_lost_landmarks(locator.fix(young, HERE))
    assert np.isin(fix.seen.slots, old.slots).mean() > 0.8


def test_flow_follows_through_a_change_of_exposure():
    (local_map, first), darker = started(), tracked((0.4 * np.roll(shot()[0], 6, 1)).astype(np.uint8), id=1)
    pixels = local_map.keyframes[0].seen.pixels
    assert np.mean(np.abs(flow.follow(first, darker, pixels, pixels) - pixels - (6, 0)).max(1) < 1) > 0.9


def test_a_fixs_covariance_holds_errors_that_neighbouring_points_share():
    (local_map, first), rng, distances = started(), np.random.default_rng(0), []
    seen = local_map.keyframes[0].seen
    for _ in range(30):
        shared = rng.normal(0, 0.25, (12, 9, 2))[tuple((seen.pixels // 40).astype(int).T)]
        fix = Locator(local_map, first, HERE, lambda _: Velocity()).fix(
            Observations.alike(first, seen.slots, seen.pixels + shared, 0.25), HERE
        )
        step = pose_error(fix.pose, HERE)
        distances.append(step @ np.linalg.solve(fix.covariance, step))
    assert 2 < np.mean(distances) < 8
