from pathlib import Path

import cv2
import numpy as np
import pytest
from skimage import data

from pats_ros import InputError
from pats_ros.training import views
from pats_ros.training.sources import open_sources


def test_real_photographs_are_labelled_once_and_only_where_they_overlap(tmp_path, monkeypatch):
    left, right, disparity = data.stereo_motorcycle()
    (tmp_path / "scene").mkdir()
    for name, image in (("a", left), ("b", right), ("c", data.coffee())):
        cv2.imwrite(str(tmp_path / f"scene/{name}.png"), image)
    (pair,) = views.read_views(tmp_path / "scene", tmp_path / "labels")

    field, true = np.load(pair.labels), cv2.resize(disparity[:, :740], (185, 125))
    errors = np.abs(field[..., 0] - (np.arange(185) * 4 + 1.5 - true))
    assert np.isfinite(errors).mean() > 0.15 and np.nanmedian(errors) < 0.5

    def agreement(sample, shift):
        back = cv2.remap(sample.image1, sample.target + np.float32(shift), None, cv2.INTER_LINEAR)
        return np.corrcoef(back[sample.visible], sample.image0[sample.visible])[0, 1]

    monkeypatch.setattr(views, "photograph", lambda rng, image, harshness: (255 * image).astype(np.uint8))
    drawn = views.ViewSource([pair]).sample(np.random.default_rng(3), (256, 192))
    for sample in (drawn, views._mirrored(drawn)):
        assert agreement(sample, 0) > max(0.9, agreement(sample, 0.7), agreement(sample, -0.7))

    monkeypatch.setattr(views, "UNRELATED", 1)
    stranger = views.ViewSource([pair]).sample(np.random.default_rng(3), (256, 192))
    assert stranger.known.all() and not stranger.visible.any()

    monkeypatch.setattr(views, "label", None)
    assert views.read_views(tmp_path / "scene", tmp_path / "labels") == [pair]
    (tmp_path / "scene/a.png").unlink()
    with pytest.raises(InputError, match="scene: no two photographs"):
        views.read_views(tmp_path / "scene", tmp_path / "labels")


@pytest.mark.parametrize(("count", "weight"), [(181, 0.3), (900, 0.6), (4000, 1.0)])
def test_model_labelled_pairs_are_drawn_more_often_when_there_are_more(photos, count, weight):
    training, _ = open_sources([photos], [], [], [], [[views.LabelledPair(Path(), Path(), Path())] * count])
    assert [each for _, each in training.sources] == [1.0, weight]
