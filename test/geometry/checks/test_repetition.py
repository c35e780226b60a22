from dataclasses import replace

import cv2
import numpy as np
import pytest

from pats_ros import estimate_pose
from pats_ros.geometry import Gates, Status
from support.pictured import POINTS, SIZE, pictured
from support.room import CAMERA
from support.two_views import PINHOLE, observe, pose, texture

STAINS = texture(size=(800, 800))
TILES = np.tile(STAINS[:48, :48], (17, 17))[:800, :800]
SLANT = pose((35, 0, 0))


def floor(paper, motion):
    """Exact matches of a papered floor that lies 3 m before camera 0, at a slant."""
    to_paper = np.array([[100, 0, 400], [0, 100, 400], [0, 0, 1.0]])
    in_0 = np.c_[SLANT[:3, :2], (0, 0, 3)]
    in_1 = motion[:3, :3].T @ (in_0 - np.outer(motion[:3, 3], (0, 0, 1)))
    first, second = (CAMERA.K @ each @ np.linalg.inv(to_paper) for each in (in_0, in_1))
    points = cv2.perspectiveTransform(POINTS[None].astype(float), second @ np.linalg.inv(first))[0]
    points[~((points > 0) & (points < SIZE)).all(1)] = np.nan
    return pictured(*(cv2.warpPerspective(paper, each, SIZE) for each in (first, second)), points)


@pytest.mark.parametrize(
    "motion", [pose((0, 0, 10), (0.8, 0, 0)), pose((0, 0, 80), (0.6, 0, 0))], ids=["along", "turned"]
)
def test_a_tiled_floor_is_refused_and_one_that_does_not_repeat_is_not(motion):
    result = estimate_pose(floor(TILES, motion), CAMERA)
    assert result.status == Status.AMBIGUOUS and "check_repetition" in result.reason
    assert estimate_pose(floor(TILES, motion), CAMERA, gates=Gates(check_repetition=False)).accepted
    assert estimate_pose(floor(STAINS, motion), CAMERA).accepted


def test_a_pattern_that_fits_a_quarter_turn_is_refused():
    quarter = np.triu(STAINS) // 4 + np.tril(STAINS, -1) // 4
    rosette = (2 * sum(np.rot90(quarter, turns).astype(int) for turns in range(4)) - 128).clip(0, 255).astype(np.uint8)
    assert estimate_pose(floor(rosette, pose((0, 0, 80), (0.3, 0, 0))), CAMERA).status == Status.AMBIGUOUS


def test_a_camera_may_stand_on_tiles():
    assert estimate_pose(floor(TILES, pose()), CAMERA).accepted


def test_matches_that_the_matcher_calls_ambiguous_are_refused():
    result = estimate_pose(replace(observe(), ambiguous=True)[:700], PINHOLE)
    assert result.status == Status.AMBIGUOUS and "another turn" in result.reason


@pytest.mark.parametrize(("edges", "accepted"), [([385, 440], True), (range(5, 800, 40), False)], ids=["two", "many"])
def test_two_straight_edges_are_no_pattern_and_stripes_are(edges, accepted):
    steps = np.zeros(STAINS.shape[1])
    for edge in edges:
        steps[edge : edge + 15] = 150
    paper = (50 + steps + 0.02 * STAINS).astype(np.uint8)
    assert estimate_pose(floor(paper, pose((0, 0, 10), (0.8, 0, 0))), CAMERA).accepted == accepted


def test_a_facade_whose_windows_repeat_is_told_by_the_rest_of_it():
    facade, motion = STAINS.copy(), pose((0, 0, 10), (0.8, 0, 0))
    facade[270:530] = TILES[270:530]
    matches = floor(facade, motion)
    assert estimate_pose(matches, CAMERA).accepted
    next_window = replace(floor(facade, pose((0, 0, 10), (0.8 + 0.48, 0, 0))), images=matches.images)
    assert estimate_pose(next_window, CAMERA).status == Status.AMBIGUOUS
