import numpy as np
import pytest

from pats_ros.evaluation.warped import Warped


@pytest.mark.parametrize(
    "change",
    [
        lambda view: view.resized(77),
        lambda view: view.resized(400),
        lambda view: view.turned(1),
        lambda view: view.turned(3).rolled(-40),
        lambda view: view.cropped(2.3).turned(2).resized(161),
    ],
)
def test_a_spot_is_traced_back_to_where_it_was(change):
    y, x = np.mgrid[:120, :161]
    view = change(Warped(np.uint8(250 * np.exp(-((x - 90) ** 2 + (y - 52) ** 2) / 32))))
    y, x = np.indices(view.image.shape)
    centre = [[np.average(x, weights=view.image), np.average(y, weights=view.image)]]
    np.testing.assert_allclose(view.to_source(np.array(centre)), [[90, 52]], atol=0.05)
