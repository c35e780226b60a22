import pytest
import torch

from pats_ros.matching.additions.passes import Offer, spaced, towards_gaps


def test_a_few_windows_reach_beyond_the_best_wall():
    priority = torch.zeros(15, 20)
    priority[1:6, 1:6], priority[10:12, 14:16] = 0.95 + 0.001 * torch.arange(25).view(5, 5), 0.5
    assert 0.5 in priority.flatten()[spaced(priority, 8)]


@pytest.mark.parametrize("count", [1, 7, 40, 63])
def test_no_patch_gets_two_windows_and_none_that_promises_nothing_while_others_do(count):
    priority = torch.rand(7, 9, generator=torch.Generator().manual_seed(count)) + 0.1
    priority[:2] = 0
    chosen = spaced(priority, count)
    assert len(chosen.unique()) == count and (priority.flatten()[chosen] > 0).sum() == min(count, 45)


def test_a_textured_gap_outranks_both_a_surer_place_that_is_matched_and_a_plain_gap():
    priority, placed, texture = torch.ones(9, 15), torch.ones(36, 60), torch.full((36, 60), 0.7)
    priority[3:6, 2:5] = priority[3:6, 10:13] = 0.5
    placed[12:24, 8:20] = placed[12:24, 40:52] = 0
    texture[12:24, 40:52] = 0.05
    ranked = towards_gaps(Offer(None, priority), placed, texture).priority
    assert divmod(int(ranked.argmax()), 15) == (4, 3) and ranked[4, 11] < ranked[0, 7]
