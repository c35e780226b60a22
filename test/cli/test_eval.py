import json

import cv2
import numpy as np
import pytest

from pats_ros.cli.main import main
from pats_ros.files import write_image
from support.posed_views import SIZE, K, camera_to_world, motion, pair_line, render, write_set


@pytest.fixture
def evaluate(tmp_path):
    def run(*arguments, matchers="sift"):
        assert main(["eval", *map(str, arguments), "-m", matchers, "--out", str(tmp_path / "result.json")]) == 0
        result = json.loads((tmp_path / "result.json").read_text())
        assert result["format_version"] == 1
        return result["summary"]

    return run


def one_pair(folder, image1, t_0to1, **line):
    write_image(folder / "a.png", render(0))
    write_image(folder / "b.png", image1)
    (folder / "pairs.txt").write_text(pair_line("a.png", "b.png", t_0to1, **line))
    return folder


def test_pose_scores_each_set_and_their_mean(tmp_path, evaluate, capsys):
    blank = one_pair(tmp_path / "blank|wall", 0 * render(0), motion(0, 3))
    good, failed, mean = evaluate("pose", write_set(tmp_path / "room"), blank, "--seeds", 1)
    assert good["auc10"] > 80 and good["precision"] > 85 and good["coverage"] > 20
    assert failed["auc20"] == failed["precision"] == 0 and failed["rotation_error"] is None
    assert (mean["set"], mean["pairs"], mean["auc10"]) == ("mean", 4, good["auc10"] / 2)
    assert "blank\\|wall" in capsys.readouterr().out


def test_a_reversed_translation_passes_only_the_unsigned_measure(tmp_path, evaluate):
    reversed_motion = motion(0, 3)
    reversed_motion[:3, 3] *= -1
    (row,) = evaluate("pose", one_pair(tmp_path, render(3), reversed_motion))
    assert row["auc20"] == 0 and row["translation_error"] > 177 and row["unsigned_auc20"] > 85


def test_quarter_turns_bring_an_image_upright_and_keep_its_geometry(tmp_path, evaluate):
    turn = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    k1 = np.array([[300, 0, 119.5], [0, 300, 159.5], [0, 0, 1]])
    (stored,) = evaluate("pose", one_pair(tmp_path, np.rot90(render(3), -1), turn @ motion(0, 3), turns=(0, 1), k1=k1))
    (upright,) = evaluate("pose", one_pair(tmp_path, render(3), motion(0, 3)))
    assert stored["matches"] == upright["matches"]
    assert stored["auc5"] == pytest.approx(upright["auc5"], abs=1) and stored["auc20"] > 85


@pytest.mark.parametrize(
    ("arguments", "conditions"),
    [
        (["scale", "--sides", 240, 480], ["240 px", "480 px"]),
        (["roll", "--angles", -30, 180], ["-30 deg", "180 deg"]),
        (["tilt", "--angles", 30], ["30 deg"]),
        (["zoom", "--crop", 1.25], ["1.25x"]),
        (["zoom", "--resize", 400], ["1x"]),
    ],
)
def test_the_truth_follows_each_change_of_the_image(tmp_path, evaluate, arguments, conditions):
    rows = evaluate(arguments[0], one_pair(tmp_path, render(3), motion(0, 3)), *arguments[1:], "--seeds", 1)
    assert [row["condition"] for row in rows] == conditions
    assert all(row["precision"] > 75 and row["rotation_error"] < 2 for row in rows)


def test_the_sample_pair_needs_no_data(evaluate):
    (row,) = evaluate("pose", "sample", "--seeds", 1)
    assert row["precision"] > 90 and row["rotation_error"] < 0.5 and row["translation_error"] < 5


def test_homography_reports_scale_error_and_sets_rolled_pairs_apart(tmp_path, evaluate):
    lines = []
    for angle in (20, 100):
        warp = np.vstack([cv2.getRotationMatrix2D((160, 120), angle, 1.5), [1e-4, 0, 1]])
        write_image(tmp_path / f"{angle}.png", cv2.warpPerspective(render(0), warp, SIZE))
        lines.append(f"a.png {angle}.png {' '.join(map(str, warp.flat))}\n")
    write_image(tmp_path / "a.png", render(0))
    (tmp_path / "homographies.txt").write_text("".join(lines))
    every, upright = evaluate("homography", tmp_path)
    assert (every["pairs"], upright["pairs"]) == (2, 1)
    assert every["corner_error"] < 1.5 and every["scale_error"] < 10


def test_flow_of_a_shifted_image_is_found(tmp_path, evaluate):
    write_image(tmp_path / "a.png", render(0)[8:, 16:])
    write_image(tmp_path / "b.png", render(0))
    cv2.writeOpticalFlow(str(tmp_path / "a.flo"), np.full((232, 304, 2), (16, 8), np.float32))
    (tmp_path / "flows.txt").write_text("a.png b.png a.flo")
    (row,) = evaluate("flow", tmp_path)
    assert row["end_point_error"] < 1 and row["fl_all"] < 3


def test_every_third_image_is_localized_in_a_map_of_the_rest(tmp_path, evaluate):
    pytest.importorskip("pycolmap")
    (row,) = evaluate("localization", write_set(tmp_path, 6), "--neighbours", 3)
    assert row["queries"] == 2 and row["recall_0.25m_2deg"] == 100 and row["position_error"] < 0.03


def test_a_query_that_shows_nothing_fails_in_a_colmap_model(tmp_path, evaluate):
    pycolmap = pytest.importorskip("pycolmap")
    model = pycolmap.Reconstruction()
    params = [K[0, 0], 160, 120]
    model.add_camera_with_trivial_rig(pycolmap.Camera(camera_id=1, model=0, width=320, height=240, params=params))
    for index in range(5):
        write_image(tmp_path / "images" / f"{index}.png", render(index) * (index != 4))
        pose = pycolmap.Rigid3d(np.linalg.inv(camera_to_world(index))[:3])
        model.add_image_with_trivial_frame(pycolmap.Image(name=f"{index}.png", camera_id=1, image_id=index + 1), pose)
    model.write(tmp_path)
    (tmp_path / "queries").write_text("1.png\n4.png\n")
    (tmp_path / "retrieved").write_text("1.png 0.png\n1.png 2.png\n4.png 3.png\n")
    lists = ["--queries", tmp_path / "queries", "--retrieval", tmp_path / "retrieved"]
    (row,) = evaluate("localization", tmp_path, "--images", tmp_path / "images", *lists)
    assert row["recall_0.25m_2deg"] == row["recall_1m_10deg"] == 50


def test_a_failed_run_keeps_the_earlier_result(tmp_path, capsys):
    (write_set(tmp_path) / "images/2.png").write_text("not an image")
    (tmp_path / "result.json").write_text("earlier")
    assert main(["eval", "pose", str(tmp_path), "-m", "orb", "--out", str(tmp_path / "result.json")]) == 1
    assert "2.png is not an image" in capsys.readouterr().err
    assert (tmp_path / "result.json").read_text() == "earlier"
