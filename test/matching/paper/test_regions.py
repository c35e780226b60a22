import numpy as np
import pytest
import torch
from scipy import ndimage

from pats_ros.matching.paper.regions import bounding_box, find_regions, flood_fill, scale_factor


@pytest.mark.parametrize("side", [3, 5, 9])
def test_flood_fill_and_its_box_agree_with_scipy(side):
    feasible = np.random.default_rng(side).random((side, side, 200)) < 0.6
    feasible[side // 2, side // 2] = True
    region = flood_fill(torch.from_numpy(feasible), side * side)
    box = bounding_box(region)
    for index in range(200):
        labels, _ = ndimage.label(feasible[..., index])
        expected = labels == labels[side // 2, side // 2]
        expected_box = np.zeros_like(expected)
        expected_box[ndimage.find_objects(expected.astype(int))[0]] = True
        np.testing.assert_array_equal(region[..., index], expected)
        np.testing.assert_array_equal(box[..., index], expected_box)


def test_expectations_match_a_case_worked_by_hand():
    plan, areas = torch.zeros(1, 1, 4, 5), torch.ones(1, 4, 5)
    plan[0, 0, 1, 1], areas[0, 1, 1] = 0.36, 4.0  # weight sqrt(0.36 / 4) = 0.3
    plan[0, 0, 1, 2], areas[0, 1, 2] = 0.16, 1.0  # 0.4
    plan[0, 0, 2, 1], areas[0, 2, 1] = 0.04, 4.0  # 0.1
    plan[0, 0, 3, 3] = 0.3  # not connected, so outside the box

    found = find_regions(plan, areas, 2)

    x, y = (0.3 * 1 + 0.4 * 2 + 0.1 * 1) / 0.8, (0.3 * 1 + 0.4 * 1 + 0.1 * 2) / 0.8
    np.testing.assert_allclose(found.position[0, 0], [x, y], atol=1e-4)
    assert found.area.item() == pytest.approx((0.36 * 4 + 0.16 * 1 + 0.04 * 4) / 0.56)
    assert found.mass.item() == pytest.approx(0.56)


def test_a_source_patch_spread_over_four_quarter_patches_is_twice_as_long():
    plan = torch.zeros(1, 1, 3, 3)
    plan[0, 0, :2, 1:] = 0.25
    found = find_regions(plan, torch.full((1, 3, 3), 0.25), 2)
    np.testing.assert_allclose(found.position[0, 0], [1.5, 0.5], atol=1e-5)
    assert scale_factor(found.area).item() == pytest.approx(2)


def test_an_empty_plan_gives_finite_values_and_gradients():
    plan = torch.zeros(1, 2, 3, 3, requires_grad=True)
    found = find_regions(plan, torch.ones(1, 3, 3), 1)
    (found.position.sum() + found.area.sum()).backward()
    assert found.mass.sum() == 0
    assert all(part.isfinite().all() for part in (*found, plan.grad))
