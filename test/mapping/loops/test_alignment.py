import numpy as np

from pats_ros.geometry import Gates, inverse
from pats_ros.mapping.content import OBSERVATION, Content
from pats_ros.mapping.loops.alignment import FlowImage, align, follow
from pats_ros.sensors.frame import Frame
from support.room import CAMERA, errors, on_lap, pose
from support.tour import view


def decoded(image, depth=None):
    return FlowImage(Content.of(Frame(image, CAMERA, depth), None, np.zeros(0, OBSERVATION), 480, Gates()).place)


def test_two_keyframes_are_aligned_from_a_rough_pose_unless_they_show_different_places():
    first, true = decoded(*view(0)), inverse(on_lap(0)) @ on_lap(0.4)
    assert errors(align(first, decoded(*view(0.4)), true @ pose(0.04, yaw=1), Gates()).pose, true)[2] < 0.01
    assert align(first, decoded(*view(7)), true, Gates()) is None


def test_flow_must_lead_back_to_its_start_so_that_nothing_is_found_in_another_place():
    pixels, first = np.mgrid[40:440:25, 40:320:25].reshape(2, -1).T.astype(float), decoded(view(0)[0])
    assert np.isfinite(follow(first, first, pixels, pixels + 2)[:, 0]).mean() > 0.9
    assert sum(np.isfinite(follow(first, decoded(view(stop)[0]), pixels, pixels)[:, 0]).sum() for stop in (3, 7)) < 5
