"""Best-effort images on one machine, with config/fastdds.xml as all tests have it."""

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import qos_profile_sensor_data
from rclpy.utilities import get_rmw_implementation_identifier
from sensor_msgs.msg import Image

from pats_ros.ros.client import picture, stamped
from pats_ros.ros.conversion import camera_info_message
from support import room
from support.live import running

pytestmark = pytest.mark.skipif("fastrtps" not in get_rmw_implementation_identifier(), reason="is about Fast DDS")
VGA = np.zeros((480, 640, 3), np.uint8)


@pytest.fixture(scope="module")
def camera():
    with running() as rig:
        for topic in ("image0", "image1"):
            rig.connect(topic, Image, qos_profile_sensor_data)
        yield rig


def shoot(rig, pixels, count=1):
    for _ in range(count):
        image = picture(pixels, stamped(next(rig.clock)))
        rig.send(image0=image, image1=image)
    return image.header.stamp


def until_a_pair_arrives(rig):
    stamps = []

    def arrived():
        stamps.append(shoot(rig, VGA[:8, :8]))
        rig.spin(0.2)
        return any(pose.header.stamp in stamps for pose in rig.poses)

    rig.wait(arrived)


def test_images_that_never_come_while_their_camera_info_does_are_named_as_lost(camera):
    def told(status, _):
        for name in ("camera_info0", "camera_info1") * 3:
            camera.send(**{name: camera_info_message(room.CAMERA, stamped(1))})
            camera.spin(0.02)
        return "lost in transport" in status.message

    status, _ = camera.status(told)
    assert f"{camera.server.namespace}/image0" in status.message and "fastdds.xml" in status.message


def test_vga_pairs_wait_for_a_node_that_is_busy(camera):
    def arrives_whole():
        until_a_pair_arrives(camera)
        before = camera.status()[1]["lost images"]
        with camera.paused():
            shoot(camera, VGA, 4)
        until_a_pair_arrives(camera)
        return camera.status()[1]["lost images"] == before

    # Best effort may lose a burst for other causes, as when the pause lasts a second. A small segment loses every one.
    assert any(arrives_whole() for _ in range(4))


def test_images_that_overflow_the_segment_are_counted_and_named_as_lost(camera):
    until_a_pair_arrives(camera)
    before, first = int(camera.status()[1]["lost images"]), next(camera.clock)  # Other tests may have lost some.
    with camera.paused():
        shoot(camera, VGA, 30)  # Three times the segment.
    until_a_pair_arrives(camera)
    sent = 2 * (next(camera.clock) - first - 1)

    def told(status, values):
        return int(values["lost images"]) > before and "are lost in transport" in status.message

    status, values = camera.status(told)
    assert status.level == DiagnosticStatus.WARN and int(values["lost images"]) - before < sent
