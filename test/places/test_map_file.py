from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch

from pats_ros import InputError, LoopDetector, Matcher
from pats_ros.files import write_image
from pats_ros.geometry import PoseKind
from pats_ros.matching.storage import SHIPPED as WEIGHTS
from pats_ros.places import fitting
from pats_ros.places.cells import CellReader
from pats_ros.places.vocabulary import SHIPPED, Vocabulary
from support.room import CAMERA
from support.tour import LAP, matcher, view

IDS = {2**64 - 1: 0, "zwei ü": 2, ("robot", np.int64(3), 0.5): 6, Path("a/b.png"): 10}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    detector, path = LoopDetector(matcher()), tmp_path_factory.mktemp("maps") / "room.map"
    for id, stop in IDS.items():
        detector.add(id, view(stop)[0], CAMERA, view(stop)[1], np.tri(360, 480, 400) if stop == 6 else None)
    detector.notes["site"] = "attic"
    detector.save(path)
    return detector, path


def test_a_map_comes_back_whole(saved):
    detector, loaded = saved[0], LoopDetector.load(saved[1], matcher())
    assert (list(loaded), loaded.notes, loaded.nbytes) == (list(IDS), {"site": "attic"}, detector.nbytes)
    assert loaded.candidates(view(6)[0]) == detector.candidates(view(6)[0])
    (loop,) = loaded.query(view(LAP + 2)[0], CAMERA)
    assert (loop.id, loop.pose.kind) == ("zwei ü", PoseKind.METRIC)


def test_an_empty_map_comes_back_empty(tmp_path):
    LoopDetector(matcher()).save(tmp_path / "new" / "empty")
    assert len(LoopDetector.load(tmp_path / "new" / "empty", matcher())) == 0


def test_the_shipped_vocabulary_is_that_of_the_shipped_weights():
    """If this fails, fit it again as docs/loops.md says."""
    assert Vocabulary.load(SHIPPED).suits(CellReader(matcher()).fingerprint())


def test_other_weights_describe_a_map_again(saved, monkeypatch):
    other = Matcher("fast", device="cpu", precision="fp32")
    with torch.no_grad():
        last = other.network.encoder.fuse[-1]
        last.weight.copy_(last.weight.flip(0))
        last.bias.copy_(last.bias.flip(0))
    monkeypatch.setattr(fitting, "_DRAWINGS", 4)
    best, second = LoopDetector.load(saved[1], other).candidates(view(LAP + 2)[0], 2)
    assert best.id == "zwei ü" and best.score > 3 * second.score
    with pytest.raises(InputError, match="another encoder"):
        LoopDetector(other, vocabulary=SHIPPED)


def test_the_command_fits_a_vocabulary_that_a_detector_takes(tmp_path):
    with pytest.raises(SystemExit, match="holds no photographs"):
        fitting.main([str(tmp_path), "--out", str(tmp_path / "words")])
    write_image(tmp_path / "photo.png", view(8)[0])
    fitting.main([str(tmp_path), "--out", str(tmp_path / "words")])
    detector = LoopDetector(matcher(), vocabulary=tmp_path / "words")
    for stop in (2, 6):
        detector.add(stop, view(stop)[0], CAMERA)
    assert detector.candidates(view(LAP + 2)[0])[0].id == 2


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[:-100], "truncated"),
        (lambda data: data[:5], "truncated"),
        (lambda data: b"my notes\n" * 9, "not a pats_ros map"),
        (lambda data: WEIGHTS.read_bytes(), "not a pats_ros map: it holds 'pats_ros weights'"),
        (lambda data: data.replace(b'"format_version":"1"', b'"format_version":"2"'), "newer format version 2"),
    ],
)
def test_another_file_is_refused_by_name_and_left_as_it_is(saved, tmp_path, spoil, words):
    (path := tmp_path / "spoilt.map").write_bytes(content := spoil(saved[1].read_bytes()))
    for use in (LoopDetector.load, saved[0].save):
        with pytest.raises(InputError, match=f"spoilt.map .*{words}"):
            use(path)
    assert path.read_bytes() == content


def test_a_flipped_bit_and_a_missing_file_are_named(saved, tmp_path):
    content = bytearray(saved[1].read_bytes())
    content[-5000] ^= 1
    (tmp_path / "flipped").write_bytes(content)
    for name, words in (("flipped", "checksum"), ("missing", "no such")):
        with pytest.raises(InputError, match=f"{name}.*{words}"):
            LoopDetector.load(tmp_path / name)


def test_a_save_that_fails_leaves_the_old_map(saved, monkeypatch):
    def fill_the_disk(arrays, name, metadata):
        Path(name).write_bytes(b"half")
        raise OSError("No space left on device")

    before = saved[1].read_bytes()
    monkeypatch.setattr(safetensors.numpy, "save_file", fill_the_disk)
    with pytest.raises(InputError, match="No space"):
        saved[0].save(saved[1])
    assert saved[1].read_bytes() == before and list(saved[1].parent.iterdir()) == [saved[1]]
