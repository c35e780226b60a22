import cv2
import numpy as np
import pytest
from skimage import data


def frame(image, step, gain=1.0):
    """What a camera that pans, rolls and closes in sees after some steps, and the map from the image to that."""
    warp = cv2.getRotationMatrix2D((370, 250), 1.5 * step, 1.1 + 0.02 * step)
    warp[:, 2] += 9 * step, -4 * step
    return cv2.convertScaleAbs(cv2.warpAffine(image, warp, (741, 500), flags=cv2.INTER_CUBIC), alpha=gain), warp


def errors(found, warp0, warp1):
    back = [
        cv2.transform(p[None], cv2.invertAffineTransform(w))[0]
        for p, w in ((found.points0, warp0), (found.points1, warp1))
    ]
    return np.linalg.norm(back[0] - back[1], axis=1)


def test_a_stream_is_tracked_across_keyframes_and_exposures_without_the_encoder(fast, motorcycle):
    frames = [frame(motorcycle[0], step, 1 - 0.3 * (step % 2)) for step in range(7)]
    prior, key = fast.match(frames[0][0], frames[1][0]), 0
    calls = []
    hook = fast.network.encoder.register_forward_hook(lambda *_: calls.append(1))
    for step in range(2, 7):
        key = 4 if step == 5 else key
        prior = fast.track(frames[key][0], frames[step][0], prior)
        assert len(prior) > 400
        assert np.median(errors(prior, frames[key][1], frames[step][1])) < 0.4
    hook.remove()
    assert not calls


def test_a_rigs_next_pair_is_tracked_from_its_last(fast, motorcycle):
    left, right, disparity = motorcycle
    found = fast.track(left[6:, 9:], right[6:, 9:], fast.match(left[:-6, :-9], right[:-6, :-9]))
    x, y = np.rint(np.add(found.points0, [9, 6])).astype(int).T
    assert len(found) > 400
    assert np.nanmedian(np.linalg.norm(found.points1 - found.points0 + np.c_[disparity[y, x], 0 * x], axis=1)) < 0.8


@pytest.mark.parametrize("change", ["cut", "jolt", "size"])
def test_a_prior_that_fails_costs_no_match(fast, motorcycle, change):
    (first, _), (second, _) = frame(motorcycle[0], 0), frame(motorcycle[0], 1)
    prior = fast.match(first, second)
    third = {"cut": cv2.resize(data.coffee(), (741, 500)), "jolt": second[::-1, ::-1], "size": second[:, 200:]}[change]
    assert fast.track(first, third, prior) is None
    np.testing.assert_array_equal(fast.match(first, third, prior=prior).points1, fast.match(first, third).points1)


def test_tracking_keeps_off_masked_pixels(fast, motorcycle):
    mask = np.ones((500, 741), bool)
    mask[330:] = False
    first, second, third = (fast.prepare(frame(motorcycle[0], step)[0], mask) for step in range(3))
    found = fast.track(first, third, fast.match(first, second))
    assert len(found) > 400 and max(found.points0[:, 1].max(), found.points1[:, 1].max()) < 330
