import cv2
import numpy as np
import pytest
from skimage import data

from pats_ros import InputError


@pytest.fixture(scope="module")
def bonnet():
    mask = np.ones((500, 741), bool)
    mask[300:] = False
    return mask


def covered(image, mask, cover):
    return np.where(mask[..., None], image, cv2.resize(cover, image.shape[1::-1]))


def test_what_lies_under_a_mask_changes_nothing_and_the_scene_gets_the_whole_budget(fast, motorcycle, bonnet):
    one, other = (
        fast.match(*(covered(image, bonnet, cover) for image in motorcycle[:2]), bonnet, bonnet)
        for cover in (data.coffee(), data.astronaut())
    )
    np.testing.assert_array_equal(one.points1, other.points1)
    assert max(one.points0[:, 1].max(), one.points1[:, 1].max()) < 299.5
    assert len(one) > 0.9 * len(fast.match(*motorcycle[:2]))


def test_a_mask_of_another_size_is_scaled_and_may_be_for_one_image_only(fast, motorcycle, bonnet):
    found = fast.match(*motorcycle[:2], mask1=cv2.resize(bonnet.astype(np.uint8), (148, 100)))
    assert len(found) > 600 and 280 < found.points1[:, 1].max() < 301


def test_a_fine_pattern_is_seen_through(fast, motorcycle):
    dots = cv2.dilate((np.random.default_rng(0).random((500, 741)) < 0.012).astype(np.uint8), np.ones((3, 3))) > 0
    left, right = (np.where(dots[..., None], np.uint8(255), image // 3) for image in motorcycle[:2])
    found = fast.match(left, right, ~dots, ~dots)
    x, y = np.rint(found.points0).astype(int).T
    errors = np.linalg.norm(found.points1 - found.points0 + np.c_[motorcycle[2][y, x], 0 * x], axis=1)
    assert len(found) > 400 and np.nanmedian(errors) < 1


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (np.zeros((500, 741)), "mask1 is all black"),
        (np.ones((741, 500)), "mask1 is 500x741, which is not the shape of the 741x500 image"),
        ("mask.png", "mask1 must be a NumPy array"),
        (np.full((500, 741), np.nan), "mask1 must not hold NaN"),
    ],
)
def test_a_bad_mask_is_named(fast, motorcycle, mask, cause):
    with pytest.raises(InputError, match=cause):
        fast.match(*motorcycle[:2], mask1=mask)
