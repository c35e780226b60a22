"""One camera's frame that the matcher relates to a keyframe, but in which no landmark is found."""

from itertools import count

import numpy as np
import pytest

from pats_ros import Matches, estimate_pose
from pats_ros.sensors.frame import Frame
from pats_ros.tracking import search
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images.image import TrackedImage
from pats_ros.tracking.landmarks import Observations
from pats_ros.tracking.local_map import LocalMap
from pats_ros.tracking.options import TwoViews
from pats_ros.tracking.self_calibration import SelfCalibration
from support.room import CAMERA, on_lap, pose, render

MOVED = pose(0.3, 0, 0.1)


def placed(proven, metric=False, keyframes=1):
    """Against the first keyframe, whose landmarks all have a depth."""
    picture, depth = render(on_lap(0))
    local_map = LocalMap(count(), True, SelfCalibration())
    for number in range(keyframes):
        image = TrackedImage(Frame(picture, CAMERA, depth, id=number, stamp=number * 10**8))
        fix = Fix(pose(0.1 * number), 1e-6 * np.eye(6), Observations.none(image))
        local_map.add(image, fix)
    keyframe, local_map.metric = local_map.keyframes[0], metric
    seen = keyframe.seen
    local_map.landmarks.proven[seen.slots[:proven]] = True
    ends, ones = CAMERA.project(local_map.landmarks.in_camera(MOVED, seen.slots)[:, :3]), np.ones(len(seen), "f4")
    matches = Matches(seen.pixels.astype("f4"), ends.astype("f4"), ones, ones)
    views = TwoViews(keyframe.frame, matches, estimate_pose(matches, CAMERA))
    assert views.pose.kind.name == "DIRECTION_ONLY"
    noise = np.random.default_rng(0).integers(0, 256, picture.shape, np.uint8)
    unknown = TrackedImage(Frame(noise, CAMERA, id=9, stamp=9 * 10**8))
    return search.by_matches(local_map, search.Placed(image, fix), keyframe, unknown, views)


def test_a_direction_stands_when_too_few_landmarks_are_left_to_wait_for():
    found = placed(proven=10)
    direction = found.fix.pose[:3, 3] / np.linalg.norm(found.fix.pose[:3, 3])
    assert found.guessed and direction == pytest.approx(MOVED[:3, 3] / np.linalg.norm(MOVED[:3, 3]), abs=0.01)


@pytest.mark.parametrize(("proven", "metric"), [(100, False), (10, True)])
def test_many_landmarks_and_metres_are_worth_waiting_for(proven, metric):
    assert placed(proven, metric) is None


def test_a_guessed_length_from_an_older_keyframe_places_nothing():
    assert placed(proven=0, keyframes=2) is None
