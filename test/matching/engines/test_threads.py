import pytest
import torch

from pats_ros.matching.engines.threads import Load, Threads, read_load


def counts(loads, most=4, fixed=None):
    readings = iter(loads)
    threads = Threads(fixed, lambda: next(readings))
    threads._quota = float("inf")
    return [threads.count(most) for _ in loads]


def test_threads_follow_the_cores_that_others_leave_free():
    others = [0, 0.1, 2.1, 6.0, 6.1]
    assert counts([Load(second, 4, used, 0) for second, used in enumerate(others)]) == [4, 4, 2, 1, 4]


def test_at_first_and_after_a_pause_the_threads_that_are_waiting_decide():
    assert counts([Load(0, 4, 0, 3), Load(0.01, 4, 0, 0), Load(100, 4, 0, 2)]) == [1, 1, 2]


def test_torchs_number_is_the_most_and_a_fixed_one_overrides_everything():
    assert counts([Load(0, 8, 0, 0)], most=2) == counts([None], most=2) == [2]
    assert counts([Load(0, 4, 0, 4)], fixed=3) == [3]


def test_torchs_setting_is_left_as_it_was():
    before = torch.get_num_threads()
    with pytest.raises(KeyError), Threads(before + 1).applied():
        raise KeyError(torch.get_num_threads()) if torch.get_num_threads() == before + 1 else AssertionError
    assert torch.get_num_threads() == before


def test_this_machines_load_is_read():
    first, second = read_load(), read_load()
    assert first.cores >= 1 and second.clock > first.clock and second.others == pytest.approx(first.others, abs=1)
