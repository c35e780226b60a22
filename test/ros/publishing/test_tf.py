"""The node's own use of TF, where ROS has tf2_msgs."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile

from pats_ros.geometry import to_quaternion
from pats_ros.ros.client import picture, stamped
from pats_ros.ros.conversion import camera_info_message, filled, pose_matrix
from pats_ros.ros.inputs.transforms import TFMessage
from pats_ros.sensors.messages import pose_from_message
from support import room
from support.live import DETECTING, PLACES, running, unique_namespace

pytestmark = pytest.mark.skipif(TFMessage is None, reason="needs tf2_msgs, which the wheels of ROS 2 lack")
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def link(seconds, parent, child, pose):
    position, rotation = (dict(zip("xyzw", each.tolist(), strict=False)) for each in to_quaternion(pose))
    transform = TransformStamped(header=stamped(seconds, parent), child_frame_id=child)
    return TFMessage(transforms=[filled(transform, {"transform": {"translation": position, "rotation": rotation}})])


def last_pose(rig, steps):
    """Each step is the pose of the images' frame, a body's, on the base, and the optical frame's pose in the room."""
    odometry = rig.listen("odometry", Odometry)
    for seconds, (on_base, in_room) in enumerate(steps, 1):
        rig.send(**{"/tf": link(seconds, "/base_link", "/camera_link", on_base)})
        rig.status()
        header, (image, depth) = stamped(seconds, "camera_link"), room.render(in_room)
        info = camera_info_message(room.CAMERA, header)
        rig.send(camera_info0=info, depth0=picture(depth, header), image0=picture(image, header))
        rig.status()
    rig.wait(lambda: odometry and odometry[-1].header.stamp.sec == len(steps), "odometry")
    return pose_matrix(odometry[-1].pose.pose)


def test_a_frame_on_tf_that_is_not_optical_drives_forward_and_does_not_rise():
    with running(mode="sequence", metric_source="depth") as rig:
        pose = last_pose(rig, [(room.pose(x=0.2), PLACES[0] @ room.pose(z=0.15 * step)) for step in range(3)])
        assert pose[:3, 3] == pytest.approx([0.3, 0, 0], abs=0.01) and "not an optical frame" in rig.server.output


def test_tf_in_a_namespace_is_pointed_out():
    robot = unique_namespace()
    with running(namespace=f"{robot}/pats", mode="sequence") as rig:
        rig.node.create_publisher(TFMessage, f"{robot}/tf_static", LATCHED)
        rig.status(lambda status, _: f"tf:={robot}/tf" in status.message)


@pytest.mark.parametrize("own_odometry", [True, False])
def test_the_maps_transform_leads_from_whoever_publishes_odometry_to_the_pose(own_odometry):
    options = {"mode": "sequence", "metric_source": "depth", "publish_tf": own_odometry, "publish_map_tf": True}
    with running(**options | DETECTING) as rig:
        heard, poses = rig.listen("/tf", TFMessage), rig.listen("pose", PoseWithCovarianceStamped)
        if not own_odometry:
            for seconds in (1, 2):
                rig.send(**{"/tf": link(seconds, "odom", "base_link", room.pose(5, seconds, 0, roll=30))})
        for seconds, place in enumerate(PLACES, 1):
            header, (image, depth) = stamped(seconds), room.render(place)
            rig.status()
            info = camera_info_message(room.CAMERA, header)
            rig.send(camera_info0=info, depth0=picture(depth, header), image0=picture(image, header))
            rig.status()
        rig.wait(lambda: len(poses) == 2, "the poses")
        rig.spin(0.5)
    latest = {each.child_frame_id: each for message in heard for each in message.transforms}
    to_odom, to_base = (latest[name].transform for name in ("odom", "base_link"))
    chained = np.matmul(*(pose_from_message(each.translation, each.rotation) for each in (to_odom, to_base)))
    np.testing.assert_allclose(chained, pose_matrix(poses[-1].pose.pose), atol=1e-6)
    assert latest["odom"].header.frame_id == "map" and latest["odom"].header.stamp.sec > 10**9
