from dataclasses import replace

import cv2
import numpy as np
import pytest
from skimage import data

from pats_ros import Camera, InputError, LoopDetector, Matcher, estimate_pose
from pats_ros.geometry import PoseKind, Status, inverse
from pats_ros.places.ranking import Candidate
from support.room import CAMERA, errors
from support.tour import LAP, matcher, view, where
from support.two_views import observe

STOPS = range(0, LAP, 2)


@pytest.fixture(scope="module")
def detector():
    detector = LoopDetector(matcher())
    for stop in STOPS:
        detector.add(f"stop {stop}", view(stop)[0], CAMERA, view(stop)[1])
    return detector


def test_a_revisit_gives_the_metric_pose_of_the_query_in_the_keyframe(detector):
    (loop,) = detector.query(view(LAP + 2)[0], CAMERA)
    degrees, _, metres = errors(loop.pose.pose_1_in_0, inverse(where(2)) @ where(LAP + 2))
    assert (loop.id, loop.pose.kind) == ("stop 2", PoseKind.METRIC)
    assert degrees < 0.5 and metres < 0.03
    assert len(loop.matches) == len(loop.pose.inliers)


def test_candidates_are_sorted_and_match_nothing(detector):
    before = len(matcher().pairs)
    found = detector.candidates(view(LAP + 2)[0], count=3)
    assert [each.score for each in found] == sorted((each.score for each in found), reverse=True)
    assert (found[0].id, len(found), len(matcher().pairs)) == ("stop 2", 3, before)


@pytest.mark.parametrize("degrees", [67, 180])
def test_a_turned_view_is_ranked_first(detector, degrees):
    image = cv2.warpAffine(view(LAP + 2)[0], cv2.getRotationMatrix2D((240, 180), degrees, 1), CAMERA.size)
    assert detector.candidates(image)[0].id == "stop 2"


def test_a_new_place_has_no_loop_and_costs_one_pair_at_most(detector):
    before = len(matcher().pairs)
    assert detector.query(cv2.resize(data.rocket(), CAMERA.size), CAMERA) == []
    assert len(matcher().pairs) <= before + 1


def test_excluded_keyframes_are_no_loops(detector):
    assert detector.query(view(LAP + 2)[0], CAMERA, exclude=list(detector)) == []


def test_what_a_mask_hides_plays_no_part(detector):
    mask = np.zeros((360, 480), bool)
    mask[:, :200] = True
    mixed = [np.where(mask[..., None], view(2)[0], view(other)[0]) for other in (8, 10)]
    first, second = (detector.candidates(image, mask=mask) for image in mixed)
    assert first == second and first[0].id == "stop 2"


def test_features_will_do_for_an_image(detector):
    assert detector.candidates(matcher().encode(view(LAP + 2)[0]))[0].id == "stop 2"


def test_matches_are_in_the_pixels_of_a_large_keyframe():
    detector, large = LoopDetector(matcher()), CAMERA.resized(1440, 1080)
    detector.add(0, cv2.resize(view(0)[0], large.size), large)
    (loop,) = detector.query(view(0)[0], CAMERA)
    assert np.median(np.abs((loop.matches.points0 + 0.5) / 3 - 0.5 - loop.matches.points1)) < 0.5


def test_depth_in_millimetres_is_named_and_gives_no_scale():
    detector = LoopDetector(matcher())
    detector.add(0, view(2)[0], CAMERA, 1000 * view(2)[1])
    (loop,) = detector.query(view(LAP + 2)[0], CAMERA)
    assert loop.pose.kind != PoseKind.METRIC and "millimetres" in loop.pose.reason


def test_an_empty_detector_and_blank_or_tiny_images_find_nothing():
    detector, camera = LoopDetector(matcher(), any_roll=False), Camera.pinhole(9, 9, 4, 1, 9, 3)
    blank = np.zeros((3, 9), np.uint8)
    assert detector.candidates(blank) == detector.query(blank, camera) == []
    detector.add(1, blank, camera, np.full((3, 9), np.nan))
    assert detector.query(blank, camera) == []


def test_an_id_that_comes_again_replaces_its_keyframe():
    detector = LoopDetector(matcher())
    for id, stop in ((1, 0), (2, 4), (1, 8)):
        detector.add(id, view(stop)[0], CAMERA)
    assert list(detector) == [2, 1] and detector.candidates(view(8)[0])[0].id == 1


def test_at_the_bound_the_keyframes_that_add_least_go():
    detector = LoopDetector(matcher())
    for stop in (0, 4, 8):
        detector.add(stop, view(stop)[0], CAMERA)
    bounded = LoopDetector(matcher(), memory_mb=1.2 * detector.nbytes / 2**20)
    dropped = [bounded.add(id, view(stop)[0], CAMERA) for id, stop in enumerate((0, 4, 4, 4, 8))]
    assert dropped == [[], [], [], [2], [3]]
    assert bounded.nbytes == detector.nbytes and bounded.candidates(view(8)[0])[0].id == 4


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"id": None}, "id must be"),
        ({"id": float("nan")}, "id must be"),
        ({"image": "a.png"}, "NumPy array"),
        ({"camera": None}, "must be a Camera"),
        ({"camera": CAMERA.resized(640, 480)}, "calibration is for 640x480"),
        ({"depth": np.ones((360, 480), np.uint16)}, "floats in metres"),
        ({"mask": np.zeros((360, 480))}, "all black"),
    ],
)
def test_bad_input_is_named_and_replaces_nothing(detector, changes, words):
    with pytest.raises(InputError, match=words):
        detector.add(**{"id": "stop 0", "image": view(0)[0], "camera": CAMERA} | changes)
    assert list(detector) == [f"stop {stop}" for stop in STOPS]


@pytest.mark.parametrize(("support", "score", "again"), [(400, 6, True), (200, 20, True), (200, 6, False)])
def test_a_sure_place_with_an_open_pose_is_matched_again_densely(monkeypatch, support, score, again):
    detector, presets = LoopDetector(Matcher(device="cpu", size=256)), []
    detector.add(0, view(2)[0], CAMERA)

    def match(matcher, *_, prior):
        presets.append(matcher.preset)
        return observe(camera0=CAMERA)

    def estimate(*arguments, **options):
        pose = estimate_pose(*arguments, **options)
        pose = replace(pose, evidence=replace(pose.evidence, support=support, uncertainty=20))
        return pose if presets[-1] == "dense" else pose.refused(Status.AMBIGUOUS, "two poses fit")

    monkeypatch.setattr(Matcher, "match", match)
    monkeypatch.setattr("pats_ros.places.detector.estimate_pose", estimate)
    loop = detector.verify(Candidate(0, score), detector.sighting(view(2)[0], CAMERA))
    assert (loop.pose.accepted, presets) == (again, ["accurate"] + ["dense"] * again)
