"""A part of the robot does not take the scene's share of the matches."""

import numpy as np
import pytest

from benchmarks.quirks import panels
from pats_ros import Matcher, estimate_pose
from support import room
from support.pictured import SIZE, view
from support.room import CAMERA
from support.two_views import errors

DECK = np.mgrid[: SIZE[1], : SIZE[0]][0] > 0.7 * SIZE[1]
HERE, THERE = {"yaw": 35}, {"z": 0.5, "x": 0.3, "yaw": 50}


@pytest.fixture(scope="module")
def matcher():
    return Matcher("fast", threads=1)


def with_deck(*places, shape=DECK):
    part = panels(SIZE, np.random.default_rng(0))
    return [np.where(shape, part, view(**place)[0]).astype(np.uint8) for place in places]


def on_deck(matches):
    return DECK[tuple(matches.points0.astype(int).T[::-1])].mean()


def searches(matches):
    return sum(each.action == "match" for each in matches.search.attempts)


def test_the_scene_is_searched_again_without_a_deck(matcher):
    images = with_deck(HERE, THERE)
    matches, once = matcher.match(*images), matcher.match(*images, time_limit=1e3)
    assert 0.15 < on_deck(matches) < 0.4 < on_deck(once) and searches(matches) > searches(once)
    truth = np.linalg.inv(room.pose(**HERE)) @ room.pose(**THERE)
    assert errors(estimate_pose(matches, CAMERA).pose_1_in_0, truth).direction < 2


def test_a_deck_in_two_places_keeps_its_matches_for_the_checks(matcher):
    matches = matcher.match(*with_deck(HERE, {"yaw": 215}))
    assert on_deck(matches) > 0.25 and matches.search.outcome == "complete"
    assert not estimate_pose(matches, CAMERA).accepted


def test_a_standing_camera_is_searched_once(matcher):
    assert searches(matcher.match(*with_deck(HERE, HERE))) == 1


def test_a_part_that_hides_the_middle_of_the_view_is_searched_past_too(matcher):
    lorry = np.broadcast_to(np.abs(np.linspace(-1, 1, SIZE[0])) < 0.35, DECK.shape)
    matches = matcher.match(*with_deck(HERE, THERE, shape=lorry))
    assert lorry[tuple(matches.points0.astype(int).T[::-1])].mean() < 0.4


def test_the_search_past_a_part_gets_more_windows_and_keeps_the_limit_on_matches(matcher):
    budget, matches = matcher.budget, matcher.match(*with_deck(HERE, THERE))
    assert max(each.windows[1] for each in matches.search.attempts if each.action == "match") > budget.fine_windows
    assert 0.9 * budget.matches < len(matches) <= budget.matches and matcher.budget is budget
