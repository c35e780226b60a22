import cv2
import numpy as np
import pytest
from skimage import data

from pats_ros.cli.main import main
from pats_ros.training.footage import read_frames, spaced


def pan(shifts):
    return [data.gravel()[:240, shift : shift + 320].copy() for shift in shifts]


def chosen(frames):
    kept = {id(frame) for frame in spaced(frames)}
    return [index for index, frame in enumerate(frames) if id(frame) in kept]


def write_video(path, frames):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 10, (320, 240))
    for frame in frames:
        writer.write(cv2.cvtColor(frame, cv2.COLOR_GRAY2BGR))
    writer.release()


def test_frames_are_chosen_by_motion_and_not_by_time():
    assert chosen(pan([0] * 10 + [6, 12, 18, 24, 30, 36, 56])) == [0, 12, 15, 16]


def test_a_cut_or_another_size_is_chosen_and_a_blank_frame_is_not():
    other, blank = data.camera()[:240, :320], np.zeros((240, 320), np.uint8)
    assert chosen([*pan([0, 1]), other, blank, *pan([2]), data.camera(), np.zeros((1, 900), np.uint8)]) == [0, 2, 4, 5]


def test_a_folder_is_read_in_the_order_of_its_numbers(tmp_path):
    for number in (10, 2, 1):
        cv2.imwrite(str(tmp_path / f"frame_{number}.png"), np.full((4, 4), number, np.uint8))
    assert [frame[0, 0] for frame in read_frames(tmp_path)] == [1, 2, 10]


def test_a_video_is_labelled_and_trained_on(tmp_path):
    write_video(tmp_path / "pan.avi", pan(range(0, 60, 6)))
    settings = [f"--set={each}" for each in ("level1.steps=1", "validation_pairs=1", "width=128", "height=96")]
    assert main(["train", f"--video={tmp_path}/pan.avi", f"--out={tmp_path}/run", "--levels=1", *settings]) == 0
    fields = [np.load(path) for path in (tmp_path / "run/labels").glob("*.npy")]
    assert len(fields) == 2
    for field in fields:
        assert np.nanmedian(np.arange(80) * 4 + 1.5 - field[..., 0]) == pytest.approx(36, abs=0.3)


@pytest.mark.parametrize(
    ("name", "cause"), [("still.avi", "hardly moves"), ("text.mp4", "not a video"), ("gone.mp4", "no such video")]
)
def test_a_useless_video_is_named(tmp_path, capsys, name, cause):
    write_video(tmp_path / "still.avi", pan([0] * 8))
    (tmp_path / "text.mp4").write_text("no pictures")
    assert main(["train", f"--video={tmp_path / name}", f"--out={tmp_path}/run"]) == 1
    error = capsys.readouterr().err
    assert name in error and cause in error
