"""`camera:=NAME` on the real node, with each driver's topics, encodings, frames and CameraInfo."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import pytest
from nav_msgs.msg import Odometry

from pats_ros.geometry import Camera, inverse
from pats_ros.ros.client import stamped
from pats_ros.ros.conversion import camera_info_message, plain_image, pose_matrix
from pats_ros.sensors.drivers import DRIVERS
from pats_ros.sensors.extrinsics import FORWARD
from support import room
from support.live import PLACES, running, unique_namespace

RATIONAL = (0.52, -2.7, 4e-4, -2e-4, 1.6, 0.3, -2.5, 1.5)
STOPS = [PLACES[0] @ room.pose(z=0.1 * step) for step in range(3)]


class Sent(NamedTuple):
    camera: str
    topics: str
    """The namespace, and below it the image, its CameraInfo and the depth."""
    frame: str
    encoding: str
    depth_encoding: str
    model: str = "plumb_bob"
    d: tuple = (0.0,) * 5
    distorted: bool = False


ZED = "zed_left_camera_optical_frame", "bgra8", "32FC1"
COLOR = "camera_color_optical_frame", "rgb8", "16UC1"
OAK = "oak_rgb_camera_optical_frame", "bgr8", "16UC1", "rational_polynomial", RATIONAL
SENT = [
    Sent("realsense", "camera/camera color/image_raw color/camera_info aligned_depth_to_color/image_raw", *COLOR),
    Sent("zed", "zed/zed_node rgb/color/rect/image rgb/color/rect/camera_info depth/depth_registered", *ZED),
    Sent("zed", "zed/zed_node rgb/image_rect_color rgb/camera_info depth/depth_registered", *ZED),
    Sent("oak", "oak rgb/image_rect rgb/camera_info stereo/image_raw", *OAK),
    Sent("orbbec", "camera color/image_raw color/camera_info depth/image_raw", *COLOR, "plumb_bob", RATIONAL, True),
    Sent("gazebo", "rgbd_camera image camera_info depth_image", "rgbd_camera/link/rgbd_camera", "rgb8", "32FC1"),
]


def through_lens(pixels, d):
    lens = Camera(room.CAMERA.K, *room.CAMERA.size, d, "rational_polynomial")
    rays = lens.unproject(np.indices(room.CAMERA.size).reshape(2, -1).T.astype(float))
    source = (rays @ room.CAMERA.K.T)[:, :2].reshape(*room.CAMERA.size, 2).swapaxes(0, 1)
    return cv2.remap(pixels, np.ascontiguousarray(source, np.float32), None, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)


def messages(sent, robot, stop, seconds, depth_frame=None):
    image, depth = (through_lens(each, sent.d) if sent.distorted else each for each in room.render(stop))
    if sent.encoding != "rgb8":
        image = cv2.cvtColor(image, cv2.COLOR_RGB2BGRA if sent.encoding == "bgra8" else cv2.COLOR_RGB2BGR)
    if sent.depth_encoding == "16UC1":
        depth = np.rint(1000 * depth).astype(np.uint16)
    header = stamped(seconds, sent.frame)
    info = camera_info_message(room.CAMERA, header)
    info.distortion_model, info.d = sent.model, list(sent.d)
    namespace, *names = sent.topics.split()
    depth = plain_image(depth, sent.depth_encoding, stamped(seconds, depth_frame or sent.frame))
    contents = plain_image(image, sent.encoding, header), info, depth
    return {f"{robot}/{namespace}/{name}": content for name, content in zip(names, contents, strict=True)}


@pytest.mark.parametrize("sent", SENT, ids=lambda sent: sent.camera)
def test_the_drivers_name_is_enough_for_metric_odometry(sent):
    robot = unique_namespace()
    with running(namespace=f"{robot}/pats", camera=sent.camera) as rig:
        odometry = rig.listen("odometry", Odometry)
        rig.send(**messages(sent, robot, STOPS[0], 1))
        rig.status(lambda _, values: float(values["input rate (Hz)"]) > 0)
        for seconds, stop in enumerate(STOPS[1:], 2):
            rig.answer(**messages(sent, robot, stop, seconds))
        rig.wait(lambda: odometry and odometry[-1].header.stamp.sec == 3, "odometry")
        truth = FORWARD @ inverse(STOPS[0]) @ STOPS[-1] @ inverse(FORWARD)
        degrees, _, metres = room.errors(pose_matrix(odometry[-1].pose.pose), truth)
        assert degrees < 0.3 and metres < 0.01 and "not registered" not in rig.server.output


def test_unregistered_depth_is_named_with_the_drivers_line_and_given_values_go_first():
    robot, sent = unique_namespace(), SENT[4]._replace(topics="front own color/camera_info depth/image_raw")
    options = {"camera": "orbbec", "camera_namespace": "front", "mode": "sequence"}
    with running(namespace=f"{robot}/pats", arguments=["-r", f"image0:={robot}/front/own"], **options) as rig:
        rig.status(lambda status, _: f"{robot}/front/own" in status.message and "ros2 launch" in status.message)
        rig.send(**messages(sent, robot, STOPS[0], 1, "camera_depth_optical_frame"))
        status, _ = rig.status(lambda status, _: "not registered" in status.message)
        assert "depth_registration:=true" in status.message


def test_the_manual_gives_each_drivers_line():
    manual = (Path(__file__).parents[3] / "docs" / "cameras.md").read_text()
    assert [name for name, driver in DRIVERS.items() if f"`{driver.command}`" not in manual] == []
