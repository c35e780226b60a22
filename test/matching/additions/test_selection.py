import torch

from pats_ros.matching.additions.selection import cornerness


def test_a_corner_fixes_a_point_and_an_edge_does_so_no_better_than_a_blank():
    image = torch.zeros(32, 32)
    image[12:, 12:] = 2
    found = cornerness(image)
    assert found[1, 1] > 0.8
    assert found[1, 2] == found[2, 1] == found[0, 0] < 0.03
