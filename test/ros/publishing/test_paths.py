import numpy as np
import pytest
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message

from pats_ros.ros.conversion import pose_matrix
from pats_ros.ros.publishing.paths import serialized_path
from pats_ros.sensors.messages import stamp_ns
from support.room import on_lap


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("frame", ["m", "map", "odom", "robot/o", "robot/map", "kartå"])
def test_rclpy_reads_the_path(frame, count):
    stamps, poses = [10**18 + 7 * n for n in range(count)], np.array([on_lap(n) for n in range(count)])
    path = deserialize_message(serialized_path(stamps, poses, frame), Path)
    assert (path.header.frame_id, stamp_ns(path.header)) == (frame, max(stamps, default=0))
    assert [(stamp_ns(each.header), each.header.frame_id) for each in path.poses] == [(each, frame) for each in stamps]
    np.testing.assert_allclose([pose_matrix(each.pose) for each in path.poses], poses, atol=1e-12)
