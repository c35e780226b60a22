import cv2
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


def test_flow_that_does_not_lead_back_to_its_start_is_dropped():
    """Of two equal spots one is gone, so flow from it ends on the other, and flow from there stays."""
    spots, images = np.mgrid[60:400:80, 60:320:80].reshape(2, -1).T, []
    for offsets in ((0, 22), (22,)):
        image = np.full((360, 480), 60, np.uint8)
        for x, y in spots.tolist():
            for offset in offsets:
                cv2.circle(image, (x + offset, y), 5, 220, -1)
        images.append(decoded(cv2.GaussianBlur(image, (0, 0), 1.5)))
    stayed = spots + np.array([22.0, 0])
    assert np.isfinite(follow(*images, stayed, stayed + 1)).all()
    assert np.isnan(follow(*images, spots.astype(float), spots + np.array([8.0, 0]))).all()
