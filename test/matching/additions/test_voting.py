"""Turned, tilted and repeating images."""

import cv2
import numpy as np
import pytest
import torch
from skimage import data

from pats_ros import Camera, Matcher, estimate_pose
from pats_ros.matching.additions import candidates, voting


@pytest.fixture(scope="module")
def accurate():
    return Matcher(device="cpu", size=384)


def warped(image, linear):
    """The image through a linear map about its centre, and that map."""
    middle = (np.array(image.shape[1::-1]) - 1) / 2
    warp = np.column_stack([linear, middle - linear @ middle])
    return cv2.warpAffine(cv2.GaussianBlur(image, (0, 0), 0.8), warp, image.shape[1::-1]), warp


def turn(degrees):
    return cv2.getRotationMatrix2D((0, 0), degrees, 1)[:, :2]


@pytest.mark.parametrize(
    ("degrees", "turned_first"), [(50, False), (90, True), (135, False), (180, False), (250, True)]
)
def test_a_stereo_pair_matches_at_any_roll_of_either_image(fast, motorcycle, degrees, turned_first):
    left, right, disparity = motorcycle
    turned, warp = warped(right, turn(degrees))
    found = fast.match(turned, left) if turned_first else fast.match(left, turned)
    here, there = (found.points1, found.points0) if turned_first else (found.points0, found.points1)
    x, y = np.rint(here).astype(int).T
    errors = cv2.transform(there[None], cv2.invertAffineTransform(warp))[0] - here + np.c_[disparity[y, x], 0 * x]
    assert len(found) > 500 and not found.ambiguous
    assert np.nanmedian(np.linalg.norm(errors, axis=1)) < 1.0


@pytest.mark.parametrize("direction", [0, 60])
def test_a_plane_matches_at_a_tilt_of_73_degrees(accurate, direction):
    photo = data.astronaut()
    tilted, warp = warped(photo, turn(direction) @ np.diag([0.29, 1]) @ turn(-direction))
    found = accurate.match(photo, tilted)
    errors = np.linalg.norm(cv2.transform(found.points0[None], warp)[0] - found.points1, axis=1)
    assert (errors < 2).sum() > 300 and (errors < 2).mean() > 0.7


def floor(degrees, shift, seed):
    """Tiles that look the same after a quarter turn."""
    quarter = cv2.resize(data.gravel()[:40, :40], (32, 32))
    tiles = np.tile(np.block([[quarter, np.rot90(quarter, -1)], [np.rot90(quarter), np.rot90(quarter, 2)]]), (20, 20))
    warp = cv2.getRotationMatrix2D((640, 640), degrees, 1.3) - [[0, 0, 320 + shift], [0, 0, 400]]
    noise = np.random.default_rng(seed).normal(0, 2, (480, 640))
    return (cv2.warpAffine(tiles, warp, (640, 480)) + noise).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("degrees", [3, 97])
@pytest.mark.parametrize("preset", ["fast", "accurate"])
def test_a_tiled_floor_that_fits_several_turns_gives_no_pose(accurate, preset, degrees):
    found = accurate.with_preset(preset).match(floor(0, 0, 0), floor(degrees, 30, 1))
    camera = Camera.pinhole(500, 500, 319.5, 239.5, 640, 480)
    assert found.ambiguous or len(found) == 0
    assert not estimate_pose(found, camera, camera).accepted


def test_a_small_image_tries_every_turn_since_chance_can_look_clear_in_it(motorcycle):
    left, right = motorcycle[0], motorcycle[1][::-1, 499:99:-1]
    found = Matcher("fast", device="cpu", size=256).match(left, right)
    assert len(found) > 200 and np.median(np.abs(found.points0[:, 1] + found.points1[:, 1] - len(left) + 1)) < 2


def test_a_faint_likeness_the_wrong_way_up_does_not_end_the_search_for_the_roll(fast, motorcycle, monkeypatch):
    monkeypatch.setattr(voting, "settles_the_turn", lambda *_: True)  # As when the few votes spread over a facade.
    left, right, _ = motorcycle
    found = fast.match(left, (0.15 * np.roll(left, 60, 1) + 0.85 * right[::-1, ::-1]).astype(np.uint8))
    assert found.search.attempts[0].found > 10
    assert len(found) > 500 and np.median(np.abs(found.points0[:, 1] + found.points1[:, 1] - len(left) + 1)) < 2


def test_a_stereo_pair_needs_no_other_turn_however_large_it_is(motorcycle):
    large = [cv2.resize(image, (1600, 1200)) for image in motorcycle[:2]]
    found = Matcher("fast", device="cpu", size=1600).match(*large)
    assert len(found) > 900 and all(attempt.action != "probe" for attempt in found.search.attempts)


def test_the_quick_maximum_in_bf16_is_exact_where_it_is_positive():
    values = torch.randn(50, 4, 30, generator=torch.Generator().manual_seed(0)).bfloat16()
    true, quick = values.amax(1), candidates._largest(values, 1)
    assert torch.equal(quick[true > 0], true[true > 0]) and (quick[true < 0] < 0).all()
