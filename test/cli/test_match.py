import re

import numpy as np

from pats_ros.cli.main import main
from pats_ros.evaluation import metrics
from pats_ros.files import read_image, read_matches, write_image
from support.posed_views import K, motion, render


def match(folder, image1, *options):
    write_image(folder / "a.png", render(0))
    write_image(folder / "b.png", image1)
    outputs = ["--out", folder / "m.npz", "--picture", folder / "m.jpg"]
    return main(["match", *map(str, [folder / "a.png", folder / "b.png", *outputs, *options]), "--preset", "fast"])


def test_matches_picture_and_pose_are_those_of_the_scene(tmp_path, capsys):
    assert match(tmp_path, render(3), "--camera", 300, 300, 159.5, 119.5) == 0
    summary, matches = capsys.readouterr().out, read_matches(tmp_path / "m.npz")
    assert f"{len(matches)} in" in summary and len(matches) > 100
    assert np.median(metrics.epipolar_distance(matches.points0, matches.points1, K, K, motion(0, 3))) < 0.5
    direction = np.array(re.search(r"direction +\((.*)\)", summary)[1].split(","), float)
    assert metrics.direction_error(direction, motion(3, 0)[:3, 3]) < 3
    assert np.ptp(read_image(tmp_path / "m.jpg"), axis=2).max() > 150


def test_without_a_camera_inliers_fit_an_epipolar_geometry(tmp_path, capsys):
    assert match(tmp_path, render(1)) == 0
    assert "epipolar" in capsys.readouterr().out and np.load(tmp_path / "m.npz")["inliers"].mean() > 0.8


def test_a_blank_image_gives_no_pose_and_no_error(tmp_path, capsys):
    assert match(tmp_path, 0 * render(0), "--camera", 300, 300, 159.5, 119.5) == 0
    assert re.search(r"pose +none: ", capsys.readouterr().out)


def test_one_camera_is_refused_for_two_sizes(tmp_path, capsys):
    assert match(tmp_path, render(1)[:100], "--camera", 300, 300, 159.5, 119.5) == 1
    assert "--camera1" in capsys.readouterr().err


def test_no_match_lies_under_a_mask(tmp_path):
    write_image(tmp_path / "left.png", np.uint8(np.tile(np.arange(160) >= 50, (120, 1))))
    write_image(tmp_path / "low.jpg", np.uint8(np.tile(np.arange(240)[:, None] < 180, 320) * 255))
    assert match(tmp_path, render(1), "--mask0", tmp_path / "left.png", "--mask1", tmp_path / "low.jpg") == 0
    matches = read_matches(tmp_path / "m.npz")
    assert len(matches) > 100 and matches.points0[:, 0].min() > 99 and matches.points1[:, 1].max() < 180


def test_a_mask_of_another_shape_is_refused_by_name(tmp_path, capsys):
    write_image(tmp_path / "square.png", np.ones((50, 50), np.uint8))
    assert match(tmp_path, render(1), "--mask1", tmp_path / "square.png") == 1
    assert "square.png is 50x50" in capsys.readouterr().err


def test_a_time_limit_gives_the_best_so_far_and_says_so(tmp_path, capsys):
    assert match(tmp_path, render(1), "--time-limit", 0.001) == 0
    assert "time limit, after poll x1, match x1" in capsys.readouterr().out
    assert 100 < len(read_matches(tmp_path / "m.npz")) < 500
