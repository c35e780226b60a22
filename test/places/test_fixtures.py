import numpy as np
import pytest

from benchmarks.quirks import Quirk, barrel
from pats_ros import LoopDetector
from pats_ros.geometry import inverse
from support.room import CAMERA, errors
from support.tour import LAP, matcher, view, where

LENS = barrel(CAMERA.size, np.random.default_rng(0))


def through(stop, shift=0):
    lens = Quirk(*(np.roll(each, shift, 1) for each in (LENS.cover, LENS.paint)))
    return lens(view(stop)[0], np.random.default_rng(stop))


def filled(**options):
    detector = LoopDetector(matcher(), any_roll=False, **options)
    for stop in range(0, LAP, 2):
        detector.add(stop, through(stop), CAMERA, view(stop)[1])
    return detector


@pytest.fixture(scope="module")
def detector():
    return filled()


def hidden(detector, image, camera=CAMERA, mask=None):
    usable = detector.sighting(image, camera, mask=mask, query=True).looks.picture.usable
    return 0 if usable is None else 1 - usable.mean()


def test_a_barrel_that_has_shifted_since_takes_no_part_in_a_loop(detector):
    (loop,) = detector.query(through(LAP + 2, shift=12), CAMERA)
    degrees, _, metres = errors(loop.pose.pose_1_in_0, inverse(where(2)) @ where(LAP + 2))
    assert loop.id == 2 and degrees < 1 and metres < 0.05
    x, y = loop.matches.points1.astype(int).T
    assert np.roll(LENS.cover, 12, 1)[y, x].mean() < 0.02
    assert all(picture.usable.mean() < 1 - LENS.cover.mean() for picture in loop.matches.images)


def test_a_stored_map_hides_it_too_and_keeps_its_keyframes_whole(detector, tmp_path):
    detector.save(tmp_path / "site.map")
    loaded = LoopDetector.load(tmp_path / "site.map", matcher())
    assert hidden(loaded, through(3)) > LENS.cover.mean() and loaded.recall(2).looks.picture.usable is None


def test_a_given_mask_another_camera_and_the_switch_each_turn_it_off(detector):
    mask = np.ones(CAMERA.size[::-1], bool)
    mask[:36] = False
    assert hidden(detector, through(3), mask=mask) == pytest.approx(0.1, abs=0.01)
    assert hidden(detector, through(3)[::2, ::2], CAMERA.resized(240, 180)) == 0
    assert hidden(filled(auto_mask=False), through(3)) == 0
