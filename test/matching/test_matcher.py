from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from pats_ros import InputError, Matcher


def share_in_common(these, those, pixels):
    distance, _ = KDTree(np.c_[those.points0, those.points1]).query(np.c_[these.points0, these.points1])
    return (distance < pixels).mean()


@pytest.mark.parametrize(
    "shapes",
    [((1, 1), (1, 1)), ((7, 900), (900, 7)), ((33, 65, 3), (301, 127, 4)), ((2160, 3840), (100, 100, 1))],
)
def test_any_two_sizes_give_well_formed_matches(fast, shapes):
    images = [np.random.default_rng(0).integers(0, 256, shape, np.uint8) for shape in shapes]
    found = fast.match(*images)
    for points, image in zip((found.points0, found.points1), images, strict=True):
        assert (points.shape, points.dtype) == ((len(found), 2), np.float32)
        assert ((points >= 0) & (points <= np.array(image.shape[1::-1]) - 1)).all()
    assert found.confidence.shape == found.scale.shape == (len(found),)


@pytest.mark.parametrize("level", [0, 128, 255])
def test_a_blank_image_gives_no_matches(fast, motorcycle, level):
    blank = np.full((240, 320), level, np.uint8)
    assert len(fast.match(blank, blank)) == len(fast.match(motorcycle[0], blank)) == 0


def test_encoded_grey_and_float_images_give_the_same_matches(fast, motorcycle):
    left, right = (cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in motorcycle[:2])
    left[0, :2] = 0, 255
    expected = fast.match(left, right)
    for same in (fast.encode(left), fast.prepare(left), np.dstack([left] * 3)[..., ::-1]):
        np.testing.assert_array_equal(fast.match(same, right).points1, expected.points1)
    for stretched in (left / 255, left.astype(np.uint16) * 16):
        assert np.corrcoef(fast.prepare(stretched).image.grey.ravel(), expected.images[0].grey.ravel())[0, 1] > 0.999
    assert (np.diff(expected.confidence) <= 0).all()


def test_chunking_does_not_change_the_result(motorcycle):
    matcher = Matcher("fast", device="cpu", precision="fp32")
    whole = matcher.match(*motorcycle[:2])
    matcher.budget = replace(matcher.budget, chunk=50_000)
    assert share_in_common(matcher.match(*motorcycle[:2]), whole, 0.01) > 0.99


@pytest.mark.parametrize(
    ("device", "precision"),
    [
        ("cpu", "bf16"),
        *(
            pytest.param("cuda", each, marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"))
            for each in ("fp32", "fp16")
        ),
    ],
)
def test_the_tuned_paths_agree_with_plain_fp32(motorcycle, device, precision):
    # Rounding changes which sub-patches make the budget, so those that both chose are compared.
    plain = Matcher("fast", device="cpu", precision="fp32").match(*motorcycle[:2])
    tuned = Matcher("fast", device=device, precision=precision).match(*motorcycle[:2])
    distance, index = KDTree(plain.points0).query(tuned.points0)
    both = distance < 0.01
    assert both.mean() > 0.3
    assert np.median(np.linalg.norm(tuned.points1[both] - plain.points1[index[both]], axis=1)) < 0.15


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (None, "NoneType"),
        (np.zeros((0, 5), np.uint8), "not empty"),
        (np.zeros((3, 50, 50), np.uint8), r"\(3, 50, 50\)"),
        (np.full((50, 50), np.nan), "NaN"),
        (np.zeros((5, 5), complex), "complex"),
    ],
)
def test_a_bad_image_is_refused_by_name(fast, image, cause):
    with pytest.raises(InputError, match=cause):
        fast.encode(image)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"preset": "fats"}, "fast, accurate, dense"),
        ({"device": "tpu"}, "auto, cpu, cuda"),
        ({"device": "cuda:63"}, "CUDA devices"),
        ({"precision": "int8"}, "fp32, bf16"),
        ({"size": 10}, "from 128"),
    ],
)
def test_a_bad_argument_is_refused_with_the_choices(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Matcher(**arguments)


def test_features_of_another_preset_are_refused(fast, motorcycle):
    with pytest.raises(InputError, match="another preset"):
        fast.with_preset("accurate").match(fast.encode(motorcycle[0]), fast.encode(motorcycle[1]))


def test_running_out_of_memory_fails_one_pair_only(fast, motorcycle):
    hook = fast.network.level3.level.register_forward_pre_hook(lambda *_: torch.empty(1 << 60, dtype=torch.uint8))
    with pytest.raises(MemoryError, match="out of memory"):
        fast.match(*motorcycle[:2])
    hook.remove()
    assert len(fast.match(*motorcycle[:2])) > 500
