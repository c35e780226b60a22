from dataclasses import replace

import numpy as np
import pytest

from pats_ros import Camera, InputError, estimate_pose
from pats_ros.geometry import Evidence, Gates, Status
from support.two_views import PINHOLE, observe

GATES = Gates(min_support=100, min_inlier_ratio=0.5, min_spread=0.25, min_confidence=0.4)
JUST_ENOUGH = Evidence(matches=1000, inliers=500, support=100, spread=0.25, confidence=0.4)


@pytest.mark.parametrize(
    ("less", "status"),
    [
        ({"support": 99}, Status.TOO_FEW_INLIERS),
        ({"inliers": 499}, Status.LOW_INLIER_RATIO),
        ({"matches": 1001}, Status.LOW_INLIER_RATIO),
        ({"spread": 0.249}, Status.LOW_SPREAD),
        ({"confidence": 0.399}, Status.LOW_CONFIDENCE),
    ],
)
def test_each_gate_judges_its_own_figure_and_lets_its_limit_pass(less, status):
    assert GATES.unrelated(JUST_ENOUGH) is None
    assert GATES.unrelated(replace(JUST_ENOUGH, **less))[0] == status


def test_many_inliers_in_few_places_are_little_support():
    result = estimate_pose(observe(count=100, outliers=0)[np.arange(1000) % 100], PINHOLE)
    assert result.status == Status.TOO_FEW_INLIERS and result.evidence.inliers > 950


@pytest.mark.parametrize(
    "bad", [{"inlier_threshold": 0}, {"min_support": -1}, {"max_depth": np.inf}, {"min_spread": "1"}]
)
def test_a_threshold_that_means_nothing_is_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Gates(**bad)


@pytest.mark.parametrize(("width", "accepted"), [(160, True), (320, False)])
def test_a_tiny_image_needs_fewer_places_since_it_has_fewer(width, accepted):
    camera = Camera.pinhole(0.8 * width, 0.8 * width, width / 2, width * 3 / 8, width, width * 3 // 4)
    result = estimate_pose(observe(camera0=camera, count=110, noise=0.05, outliers=0), camera)
    assert result.accepted == accepted and result.evidence.inliers > 100
