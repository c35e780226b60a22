import cv2
import numpy as np
import pytest
import torch

from pats_ros import Matcher
from pats_ros.matching.additions import second_look
from pats_ros.matching.additions.slants import tilt, turn
from pats_ros.matching.features import build_pyramid
from pats_ros.matching.grids import centres
from pats_ros.matching.steps import Output

GRID = centres(30, 40, 16, torch.device("cpu"))


def blank(usable=None):
    return build_pyramid(255 * torch.rand(480, 640, generator=torch.Generator().manual_seed(0)), usable)


def moved(points, linear=((1, 0), (0, 1)), shift=(0, 0), confidence=0.9):
    linear, ones = torch.tensor(linear, dtype=torch.float32), torch.ones(len(points))
    return Output(points, points @ linear.T + torch.tensor(shift), confidence * ones, linear.det().abs().sqrt() * ones)


def test_matches_are_narrow_unless_they_cover_what_is_usable_of_one_image():
    corner = GRID[(torch.tensor([256, 192]) > GRID).all(1)]
    mask = torch.zeros(480, 640, dtype=torch.bool)
    mask[:200, :300] = True
    assert not second_look.is_narrow(moved(GRID), blank(), blank())
    assert second_look.is_narrow(moved(GRID, confidence=0.3), blank(), blank())
    assert second_look.is_narrow(moved(corner), blank(), blank())
    assert not second_look.is_narrow(moved(corner, 2 * np.eye(2)), blank(), blank())
    assert not second_look.is_narrow(moved(corner), blank(mask), blank())


@pytest.mark.parametrize("linear", [np.eye(2), 4 * turn(30), 0.3 * turn(-120), 1.5 * tilt(40)])
def test_the_canvases_show_the_overlap_alike_and_lead_back_to_the_images(linear):
    shift = tuple((np.array([400, 200]) - linear @ [320, 240]).astype(np.float32))
    first = moved(GRID, linear, shift)
    first.points1[::5] = GRID.flip(0)[::5]
    canvas0, canvas1 = second_look.align(first, blank(), blank())
    assert (canvas0.rows, canvas0.columns) == (canvas1.rows, canvas1.columns)
    assert canvas0.rows * canvas0.columns < 1.8 * 480 * 640
    assert min(each.linear.det().sqrt() for each in (canvas0, canvas1)) > 0.33
    assert (linear @ canvas0.linear.numpy()) == pytest.approx(canvas1.linear.numpy(), abs=0.02)
    found = second_look.in_images(moved(GRID), canvas0, canvas1)
    assert found.scale.numpy() == pytest.approx(np.linalg.det(linear) ** 0.5, rel=0.01)


@pytest.mark.parametrize(
    "first",
    [
        moved(GRID[:5]),
        moved(GRID[:40]),
        moved(GRID, ((-1, 0), (0, 1)), (640, 0)),
        moved(GRID, ((1, 0), (0, 0.05))),
        moved(GRID, shift=(700, 0)),
    ],
    ids=["few", "on a line", "mirrored", "flattened", "no overlap"],
)
def test_matches_that_say_nothing_of_an_overlap_give_no_canvases(first):
    assert second_look.align(first, blank(), blank()) is None


def test_where_two_searches_differ_neither_counts():
    first, second = moved(GRID[:400]), moved(GRID[200:600])
    second.points1[:100] += 8
    found = second_look.reconciled(first, second, None)
    assert torch.equal(found.points0, torch.cat([GRID[:200], GRID[300:400], GRID[300:600]]))
    assert torch.equal(second_look.reconciled(first, second, 100).points0, torch.cat([GRID[:50], GRID[300:350]]))
    assert second_look.reconciled(first, second.confident(1.0), 100) is first


def test_a_zoomed_and_masked_pair_keeps_its_places_scale_and_mask(motorcycle):
    wide = motorcycle[0][:480, :640, 1]
    close = cv2.resize(wide[160:320, 240:456], None, fx=3, fy=3, interpolation=cv2.INTER_CUBIC)
    mask = np.ones_like(close)
    mask[:, :200] = 0
    found = Matcher(device="cpu").match(wide, close, mask1=mask)
    error = np.linalg.norm((found.points1 + 0.5) / 3 - 0.5 + [240, 160] - found.points0, axis=1)
    assert len(found) > 2000 and np.median(error) < 0.15 and found.points1[:, 0].min() >= 199.5
    assert np.percentile(found.scale, [10, 90]) == pytest.approx(3, rel=0.15)


def test_one_plane_or_a_small_patch_leaves_the_epipolar_geometry_slack_and_relief_fixes_it():
    def slack(points, relief):
        found, rng = moved(points), torch.Generator().manual_seed(0)
        found.points1[:, 0] += relief * torch.rand(len(points), generator=rng)
        found.points1.add_(0.3 * torch.randn(len(points), 2, generator=rng))
        return second_look.slack(found, blank(), blank())

    patch = GRID[(torch.tensor([128, 128]) > GRID).all(1)]
    assert slack(GRID, 40) < 1 < 2.5 < min(slack(GRID, 0), slack(patch, 40))
    assert slack(GRID[:5], 40) == np.inf
