"""The record of a search, giving up, and the time limit."""

from dataclasses import FrozenInstanceError
from itertools import pairwise

import cv2
import numpy as np
import pytest
from skimage import data

from pats_ros import InputError, Matcher
from pats_ros.matching import matcher as module
from pats_ros.matching.search.effort import Effort


class WorkClock(Effort):
    """A machine that does 5,000 units of work a second, and takes no time for anything else."""

    def __init__(self, limit):
        super().__init__(limit, clock=lambda: getattr(self, "_work", 0.0) / 5000)


@pytest.fixture(scope="module")
def accurate():
    return Matcher(device="cpu", size=384)


@pytest.fixture(scope="module")
def narrow(motorcycle):
    return motorcycle[0][:288, :384, 1], motorcycle[0][100:388, 270:654, 1]


def actions(found):
    return [attempt.action for attempt in found.search.attempts]


def test_an_easy_pairs_record_is_one_poll_and_one_match(accurate, motorcycle):
    found = accurate.match(*motorcycle[:2])
    record = found.search
    assert actions(found) == ["poll", "match"] and record.outcome == "complete"
    assert record.attempts[1].found == pytest.approx(len(found), rel=0.02) and min(record.attempts[1].windows) > 0
    assert 0 < sum(attempt.seconds for attempt in record.attempts) < record.seconds
    assert found[:5].search is record
    with pytest.raises(FrozenInstanceError):
        record.outcome = "hopeless"


def test_the_record_names_the_roll_that_was_matched(fast, motorcycle):
    found = fast.match(motorcycle[0], np.rot90(motorcycle[1], -1))
    assert "probe" in actions(found) and found.search.attempts[-1].roll == pytest.approx(90, abs=10)


def test_most_unrelated_photographs_are_given_up_before_any_window(fast):
    photos = [data.astronaut(), data.coffee(), data.rocket(), data.chelsea()]
    results = [fast.with_preset("accurate").match(*pair) for pair in pairwise(photos)]
    assert all(len(found) == 0 and found.search.outcome == "hopeless" for found in results)
    assert sum("match" in actions(found) for found in results) <= 1


def test_more_time_buys_more_work_and_no_limit_is_overrun(accurate, narrow, monkeypatch):
    monkeypatch.setattr(module, "Effort", WorkClock)
    views = [accurate.encode(image) for image in narrow]
    whole = accurate.match(*views)
    limits = np.array([0.25, 0.5, 0.8]) * whole.search.seconds
    cut = [accurate.match(*views, time_limit=limit) for limit in limits]
    seconds = [each.search.seconds for each in cut]
    assert (seconds <= limits).all() and seconds == sorted(seconds) and seconds[0] < seconds[2]
    for found in cut:
        assert found.search.outcome == "time limit" and len(found) > 100
        assert np.mean(np.linalg.norm(found.points0 - found.points1 - [270, 100], axis=1) < 1) > 0.9
    ample = accurate.match(*views, time_limit=2 * whole.search.seconds)
    assert ample.search.outcome == "complete"
    np.testing.assert_array_equal(ample.points1, whole.points1)


@pytest.mark.parametrize("preset", ["fast", "accurate", "dense"])
def test_with_no_time_a_pair_gets_one_poll_and_a_few_windows(accurate, motorcycle, preset):
    matcher, (left, right, disparity) = accurate.with_preset(preset), motorcycle
    found = matcher.match(left, right, time_limit=0)
    x, y = np.rint(found.points0).astype(int).T
    errors = np.linalg.norm(found.points1 - found.points0 + np.c_[disparity[y, x], 0 * x], axis=1)
    assert actions(found) == ["poll", "match"] and found.search.attempts[1].windows == (0, 64)
    assert found.search.outcome == "time limit" and len(found) > 100 and np.median(errors[np.isfinite(errors)]) < 0.8
    assert "probe" not in actions(matcher.match(left, right[::-1, ::-1], time_limit=0))


def test_a_pair_repeats_exactly_whatever_came_between(accurate, narrow):
    first = accurate.match(*narrow)
    accurate.match(data.coffee(), cv2.flip(data.rocket(), 0), time_limit=0.01)
    np.testing.assert_array_equal(accurate.match(*narrow).points1, first.points1)


@pytest.mark.parametrize("limit", [-1, float("nan"), "1"])
def test_a_bad_time_limit_is_refused_by_name(fast, motorcycle, limit):
    with pytest.raises(InputError, match="time_limit"):
        fast.match(*motorcycle[:2], time_limit=limit)


def test_a_zoom_beyond_the_first_poll_is_not_taken_for_an_unrelated_pair(fast, motorcycle):
    wide, warp = motorcycle[0], cv2.getRotationMatrix2D((370.5, 250), 0, 5.6)
    found = fast.match(wide, cv2.warpAffine(wide, warp, wide.shape[1::-1], flags=cv2.INTER_CUBIC))
    assert found.search.attempts[0].found < 30 and found.search.attempts[-1].zoom == pytest.approx(5.6, rel=0.05)
    assert np.median(np.linalg.norm(cv2.transform(found.points0[None], warp)[0] - found.points1, axis=1)) < 1.5
