import pytest
import torch

from pats_ros.matching.additions.passes import spaced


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
