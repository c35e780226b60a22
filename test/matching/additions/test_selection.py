import torch

from pats_ros.matching.additions.selection import cornerness, crowding
from pats_ros.matching.affine import LocalMaps


def test_a_corner_fixes_a_point_and_an_edge_does_so_no_better_than_a_blank():
    image = torch.zeros(32, 32)
    image[12:, 12:] = 2
    found = cornerness(image)
    assert found[1, 1] > 0.8
    assert found[1, 2] == found[2, 1] == found[0, 0] < 0.03


def test_windows_crowd_each_other_only_if_they_are_near_in_both_images():
    source = torch.tensor([[600.0, 400], [600, 400], [632, 400], [600, 400], [100, 100]])
    target = torch.tensor([[50.0, 50], [50, 50], [50, 50], [400, 300], [50, 50]])
    found = crowding(LocalMaps(source, target, torch.eye(2).expand(5, 2, 2)), torch.tensor([1, 0.5, 1, 1, 0]))
    torch.testing.assert_close(found, torch.tensor([2.868, 2.868, 2.552, 2, 1]), atol=0.002, rtol=0)
