"""Floors on real images that no weights were trained on. They fail if the weights or the pipeline get worse."""

import cv2
import numpy as np
import pytest
from skimage import data


def disparity_errors(found, disparity):
    x, y = np.rint(found.points0).astype(int).T
    errors = np.linalg.norm(found.points1 - found.points0 + np.c_[disparity[y, x], 0 * x], axis=1)
    return errors[np.isfinite(errors)]


@pytest.mark.parametrize(
    ("preset", "count", "median", "within_3px"),
    [("fast", 900, 0.55, 0.85), ("accurate", 1800, 0.29, 0.95), ("dense", 60000, 0.36, 0.89)],
)
def test_a_real_stereo_pair_matches_its_true_disparity(fast, motorcycle, preset, count, median, within_3px):
    found = fast.with_preset(preset).match(*motorcycle[:2])
    errors = disparity_errors(found, motorcycle[2])
    assert len(found) > count
    assert np.median(errors) < median
    assert (errors < 3).mean() > within_3px


@pytest.mark.parametrize(("zoom", "roll", "zoomed_first"), [(1, 35, False), (2, 0, True), (3, 15, False), (4, 0, True)])
def test_a_stereo_pair_with_one_view_zoomed_gives_the_points_and_the_scale(fast, motorcycle, zoom, roll, zoomed_first):
    left, right, disparity = motorcycle
    warp = cv2.getRotationMatrix2D((370, 250), roll, zoom)
    zoomed = cv2.warpAffine(right, warp, (741, 500), flags=cv2.INTER_CUBIC)
    found = fast.with_preset("accurate").match(*((zoomed, left) if zoomed_first else (left, zoomed)))

    wide, close = (found.points1, found.points0) if zoomed_first else (found.points0, found.points1)
    back = cv2.transform(close[None], cv2.invertAffineTransform(warp))[0]
    errors = disparity_errors(type(found)(wide, back, found.confidence, found.scale), disparity)
    assert len(found) > 1500
    assert np.median(errors) < 0.35
    assert (errors < 3).mean() > 0.88
    assert np.median(found.scale) == pytest.approx(1 / zoom if zoomed_first else zoom, rel=0.05)


def test_points_are_in_the_pixels_of_the_images_as_given(fast):
    photo = data.astronaut()
    found = fast.match(cv2.resize(photo, (1536, 1280)), cv2.resize(photo, (256, 256), interpolation=cv2.INTER_AREA))
    bias = np.median(found.points1 - ((found.points0 + 0.5) / [6, 5] - 0.5), 0)
    np.testing.assert_allclose(bias, 0, atol=0.06)
    assert np.median(found.scale) == pytest.approx(30**-0.5, rel=0.05)


def test_unrelated_photographs_give_few_matches(fast, motorcycle):
    accurate = fast.with_preset("accurate")
    assert len(accurate.match(motorcycle[0], data.coffee())) < 150
    assert len(accurate.match(data.astronaut(), data.rocket())) < 150
