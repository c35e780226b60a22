"""Masks on their way through the pipeline."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.quirks import QUIRKS
from pats_ros import InputError, Matcher
from pats_ros.files import read_mask, write_image
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import Status
from pats_ros.masking.masks import MOST_CAMERAS
from pats_ros.matching.matches import Matches
from pats_ros.sensors.frame import Frame
from support import room
from support.pictured import SIZE, view
from support.room import CAMERA

RNG = np.random.default_rng(0)
DECK = QUIRKS["deck"](SIZE, RNG)
BARE = [view(yaw=40 * step, pitch=5 * (step % 3))[0] for step in range(6)]
TOUR = [DECK(image, RNG) for image in BARE]


class Recorder:
    """Finds nothing, and notes the mask of each image that it encodes."""

    preset = "accurate"

    def __init__(self):
        self.masks = []

    def encode(self, image, mask=None):
        self.masks.append(mask)
        return SimpleNamespace(nbytes=0)

    def match(self, first, second):
        return Matches.empty()


@pytest.fixture
def mask_file(tmp_path):
    def write(rows, shape=(36, 48), name="mask.png"):
        write_image(tmp_path / name, np.broadcast_to(np.uint8(255) * (np.arange(shape[0]) < rows)[:, None], shape))
        return str(tmp_path / name)

    return write


def test_each_stream_has_its_file_and_keyframes_have_their_cameras(mask_file):
    pipeline = Pipeline(matcher := Recorder(), Settings(mask0=mask_file(18), mask1=mask_file(27, name="right.png")))
    left, right = (Frame(TOUR[0], CAMERA, frame_id=name) for name in ("left", "right"))
    assert [mask.mean() for mask in pipeline.match_pair(left, right).masks] == [0.5, 0.75]
    pipeline.match_keyframes(right, Frame(TOUR[0], CAMERA, frame_id="another"))
    assert [mask.mean() for mask in matcher.masks] == [0.5, 0.75, 0.75, 0.5]


def test_a_bad_file_is_named(mask_file, tmp_path):
    for path in (str(tmp_path / "none.png"), mask_file(0)):
        with pytest.raises(InputError, match=path):
            Pipeline(Recorder(), Settings(mask0=path))
    pipeline, frame = Pipeline(Recorder(), Settings(mask1=mask_file(5, (40, 40)))), Frame(TOUR[0], CAMERA)
    pose = pipeline.match_pair(frame, frame).pose
    assert pose.status == Status.BAD_INPUT and "mask1 (" in pose.reason and "mask.png) is 40x40" in pose.reason


def test_keyframes_teach_their_own_camera_and_are_encoded_again_with_its_mask():
    pipeline = Pipeline(matcher := Recorder())
    for number, images in enumerate(zip(TOUR, BARE, strict=True)):
        for offset, image in enumerate(images):
            pipeline.keyframes.add(Frame(image, CAMERA, id=2 * number + offset, frame_id=f"robot{offset}"))
        pipeline.match_keyframes(0, 1)
    assert [mask is None for mask in matcher.masks] == [True, True, False]
    assert list(pipeline.masks.figures()) == ["mask0_robot0_480x360"]
    pipeline.configure(Settings(auto_mask=False))
    assert pipeline.match_keyframes(0, 1).masks == (None, None) and pipeline.masks.figures() == {"masks": "none"}


def test_nothing_is_learned_without_auto_mask():
    pipeline = Pipeline(Recorder(), Settings(auto_mask=False))
    assert [pipeline.track(Frame(image, CAMERA)) for image in TOUR][-1].masks == (None, None)


def test_a_saved_mask_holds_the_file_and_what_was_learned_and_serves_the_next_start(mask_file, tmp_path):
    given = np.full((36, 48), 255, np.uint8)
    given[:6] = 0
    write_image(tmp_path / "roof.png", given)
    pipeline = Pipeline(Recorder(), Settings(mask0=str(tmp_path / "roof.png")))
    for image in TOUR:
        pipeline.track(Frame(image, CAMERA))
    (path,) = pipeline.masks.save(tmp_path / "saved")
    saved = read_mask(path)
    assert path.name == "mask0.png" and saved[:55].mean() == 0 and saved[-60:].mean() < 0.1 < saved[70:220].mean()
    frame = Frame(TOUR[0], CAMERA)
    assert np.array_equal(Pipeline(Recorder(), Settings(mask0=str(path))).match_pair(frame, frame).masks[0], saved)


def test_cameras_are_bounded_and_their_names_stay_in_the_folder(mask_file, tmp_path):
    pipeline = Pipeline(Recorder(), Settings(mask0=mask_file(18)))
    for number in range(2 * MOST_CAMERAS):
        pipeline.keyframes.add(Frame(TOUR[0], id=number, frame_id="../" * (number + 1)))
    paths = pipeline.masks.save(tmp_path / "saved")
    assert len(paths) == MOST_CAMERAS and sorted(paths) == sorted((tmp_path / "saved").iterdir())


@pytest.fixture(scope="module")
def matcher():
    return Matcher("fast")


@pytest.mark.parametrize("name", ["deck", "projector"])
def test_with_history_the_pose_is_the_scenes(matcher, name):
    rng = np.random.default_rng(0)
    pipeline, quirk, place = Pipeline(matcher), QUIRKS[name](SIZE, rng), {"x": 0.3, "yaw": 36}
    start, depth = room.pose(yaw=40, pitch=5), view(yaw=40, pitch=5)[1]
    for number, image in enumerate([*BARE, view(**place)[0]]):
        pipeline.keyframes.add(Frame(quirk(image, rng), CAMERA, depth if number == 1 else None, id=number))
    result = pipeline.match_keyframes(1, 6).pose
    assert result.accepted, result.reason
    assert room.errors(start @ result.pose_1_in_0, room.pose(**place))[2] < 0.04


def test_a_mirrored_camera_is_named_until_it_is_put_right(matcher):
    pipeline, left, right = Pipeline(matcher), Frame(view()[0], CAMERA, view()[1]), view(x=0.1)[0]
    mirrored = Frame(right[:, ::-1].copy(), CAMERA)
    assert pipeline.match_pair(left, mirrored).pose.status == Status.MIRRORED
    assert pipeline.match_pair(left, Frame(right, CAMERA)).pose.accepted
    assert pipeline.match_pair(left, mirrored).pose.status != Status.MIRRORED, "sound cameras are not tried again"
    elsewhere = Frame(view(yaw=180)[0], CAMERA)
    assert pipeline.match_pair(left, elsewhere).pose.status in range(Status.TOO_FEW_MATCHES, Status.AMBIGUOUS)


def test_a_mirrored_camera_is_named_although_a_symmetric_part_of_the_scene_gives_a_pose(matcher):
    left, right = view()[0], view(x=0.1)[0]
    mirrored, part = right[:, ::-1].copy(), np.s_[80:280, 140:340]
    mirrored[part] = right[part]
    lenient, frames = Settings(min_agreement=0, min_dominance=0), (Frame(left, CAMERA), Frame(mirrored, CAMERA))
    assert Pipeline(matcher, lenient.updated(check_mirror=False)).match_pair(*frames).pose.accepted
    assert Pipeline(matcher, lenient).match_pair(*frames).pose.status == Status.MIRRORED
