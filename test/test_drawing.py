import numpy as np
import pytest

from pats_ros.drawing import draw_mask, draw_matches
from pats_ros.matching.matches import Matches

SMALL, LARGE = np.zeros((240, 320), np.uint8), np.zeros((960, 1280, 3), np.uint8)


def matches(points0, points1):
    return Matches(np.float32(points0), np.float32(points1), *np.ones((2, len(points0)), np.float32))


def test_both_ends_are_drawn_in_place_in_one_colour():
    picture = draw_matches(SMALL, LARGE, matches([[50, 100], [300, 20]], [[400, 800], [1000, 200]]), lines=0)
    assert picture.shape == (480, 1288, 3)
    first, second = picture[200, 100], picture[40, 600]
    assert first.max() == second.max() == 255 and (first != second).any()
    np.testing.assert_array_equal(picture[[400, 100], [648 + 200, 648 + 500]], [first, second])


def test_outliers_are_grey():
    picture = draw_matches(SMALL, SMALL, matches([[50, 100]], [[80, 100]]), np.array([False]))[:, :640]
    assert picture[195:205, 95:105].any() and (picture == picture[..., :1]).all()


def test_wide_images_are_stacked():
    wide = np.zeros((370, 1226), np.uint8)
    assert draw_matches(wide, wide, Matches.empty()).shape == (2 * 193 + 8, 640, 3)


@pytest.mark.parametrize("found", [Matches.empty(), matches([[np.nan, 0], [1e30, 2]], [[1, 1], [2, 2]])])
def test_nothing_to_draw_still_gives_the_images_and_caption(found):
    picture = draw_matches(SMALL, np.zeros((1, 1), np.uint8), found, caption="0 matches, 3°")
    assert not picture[:640, 648:].any() and picture[640:].max() > 150


def test_what_a_mask_of_any_scale_hides_is_tinted_red():
    usable = np.broadcast_to(np.arange(24)[:, None] < 18, (24, 32))
    pair = draw_matches(SMALL, LARGE, Matches.empty(), masks=(None, usable))
    for picture in (pair[:, 648:], draw_mask(LARGE, usable)):
        assert not picture[:350].any() and (picture[370:, :, 0] > 2 * picture[370:, :, 1]).all()
    assert not pair[:, :640].any()
