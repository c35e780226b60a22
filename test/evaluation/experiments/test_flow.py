import cv2
import numpy as np
import pytest

from pats_ros.errors import InputError
from pats_ros.evaluation.experiments.flow import interpolate, read_flow
from pats_ros.matching.matches import Matches


def test_flow_is_linear_between_matches_and_constant_beyond():
    points = np.float32([[0, 0], [10, 0], [0, 10]])
    matches = Matches(points, 1.5 * points, np.ones(3), np.ones(3))
    pixels = np.array([[2.0, 4], [50, 0]])
    np.testing.assert_allclose(interpolate(matches, pixels), [[1, 2], [5, 0]])
    np.testing.assert_allclose(interpolate(matches[1:2], pixels), [[5, 0], [5, 0]])
    np.testing.assert_allclose(interpolate(matches[:0], pixels), 0)


def test_both_encodings_give_pixels_and_mark_the_unknown(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), np.uint16([[[1, 2**15 - 128, 2**15 + 96], [0, 7, 7]]]))
    cv2.writeOpticalFlow(str(tmp_path / "a.flo"), np.float32([[[1.5, -2], [1e10, 1e10]]]))
    for name in ("a.png", "a.flo"):
        np.testing.assert_array_equal(read_flow(tmp_path / name, (2, 1)), [[[1.5, -2], [np.nan, np.nan]]])
        with pytest.raises(InputError, match="size"):
            read_flow(tmp_path / name, (1, 2))
