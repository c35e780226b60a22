import subprocess
import sys
import threading
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from pats_ros import Matcher
from pats_ros.matching.engines.lanes import lane_count, second_lane, side_by_side
from pats_ros.matching.engines.threads import Load, Threads
from pats_ros.matching.network import Network


def in_both_lanes(function, items):
    """The first two items wait for each other, so each lane must take one."""
    meeting = threading.Barrier(2, timeout=60)

    def met(item):
        if item in items[:2]:
            meeting.wait()
        return function(item)

    return side_by_side(met, items)


def test_without_a_second_lane_the_caller_does_everything():
    assert lane_count() == 1
    assert side_by_side(lambda _: threading.get_ident(), range(3)) == [threading.get_ident()] * 3


def test_results_keep_their_order_and_both_lanes_have_the_modes_and_cannot_split_again():
    with torch.inference_mode(), second_lane(torch.inference_mode):
        found = in_both_lanes(lambda item: (item, torch.is_inference_mode_enabled(), lane_count()), range(7))
        assert lane_count() == 2
    assert found == [(item, True, 1) for item in range(7)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_either_lane_reaches_the_caller_and_the_lanes_work_again(in_caller):
    def fail(item):
        if (threading.get_ident() == caller) == in_caller:
            raise MemoryError(item)

    caller = threading.get_ident()
    with second_lane(nullcontext):
        with pytest.raises(MemoryError):
            in_both_lanes(fail, range(4))
        assert in_both_lanes(str, range(2)) == ["0", "1"]


def test_a_thread_that_outlives_the_main_one_works_alone():
    program = """
import contextlib, threading
from pats_ros.matching.engines.lanes import second_lane, side_by_side

def late():
    threading.main_thread().join()
    with second_lane(contextlib.nullcontext):
        print(side_by_side(abs, [-1, -2]))

threading.Thread(target=late).start()
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[1, 2]\n"


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def loaded(waiting, fixed=None, quota=np.inf):
    threads = Threads(fixed, lambda: Load(0, 2, 0, waiting))
    threads._quota = quota
    return threads


@pytest.mark.parametrize(
    ("threads", "crowded"),
    [(loaded(2), True), (loaded(1), False), (loaded(2, fixed=1), False), (loaded(2, quota=1), False)],
)
def test_a_machine_is_crowded_if_others_want_every_core_and_nothing_limits_the_threads(two_threads, threads, crowded):
    with threads.applied() as found:
        assert found == crowded


@pytest.mark.parametrize("preset", ["fast", "accurate"])
def test_a_crowded_matcher_encodes_both_images_at_once_and_finds_the_same(two_threads, monkeypatch, motorcycle, preset):
    matcher = Matcher(preset, device="cpu", precision="fp32", size=320, threads=1)
    expected = matcher.match(*motorcycle[:2])
    meeting, encode = threading.Barrier(2, timeout=60), Network.encode

    def met(*arguments):
        meeting.wait()
        return encode(*arguments)

    monkeypatch.setattr(Network, "encode", met)
    matcher._threads = loaded(2)
    found = matcher.match(*motorcycle[:2])
    distance, _ = KDTree(np.c_[expected.points0, expected.points1]).query(np.c_[found.points0, found.points1])
    assert len(found) == pytest.approx(len(expected), rel=0.01) and (distance < 0.01).mean() > 0.98
    assert torch.get_num_threads() == 2
