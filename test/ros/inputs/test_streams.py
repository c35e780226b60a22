"""Cameras as they come: any QoS, compressed or not, with stamps that are off or jump."""

import cv2
import numpy as np
import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from pats_ros.ros.client import picture, stamped
from pats_ros.ros.conversion import camera_info_message, pose_matrix
from support import room
from support.live import PLACES, TRUTH, assert_true_pose, compressed, running, view

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@pytest.fixture(scope="module")
def remapped(tmp_path_factory):
    file = tmp_path_factory.mktemp("remapped") / "bare.yaml"
    file.write_text("matcher:\n  ros__parameters:\n    mode: sequence\n")
    with running(arguments=["-r", "image0:=cam/raw", "--params-file", str(file)]) as rig:
        yield rig


def send(rig, *frames):
    """Tiny blank images, in order. Each frame is a topic and its seconds."""
    for topic, seconds in frames:
        rig.send(**{topic: picture(np.zeros((8, 8), np.uint8), stamped(seconds))})
        rig.spin(0.03)


def stamps(rig):
    return [(pose.view0.header.stamp.sec, pose.view1.header.stamp.sec) for pose in rig.poses]


def reliabilities(rig, topic):
    found = rig.node.get_subscriptions_info_by_topic(rig.node.resolve_topic_name(topic))
    return [each.qos_profile.reliability for each in found]


def test_a_parameter_file_that_is_for_another_name_is_warned_of(remapped):
    assert remapped.status()[1]["mode"] == "pair"
    assert f"bare.yaml sets nothing for {remapped.server.namespace}/matcher" in remapped.server.output


@pytest.mark.parametrize(
    ("topic", "kind", "named"),
    [("/cam/raw/compressed", CompressedImage, "/cam/raw"), ("/camera_info1", CameraInfo, "/camera_info1")],
)
def test_a_relative_topic_that_is_published_outside_the_namespace_is_named(remapped, topic, kind, named):
    node = remapped.node
    publishers = [node.create_publisher(kind, topic, 1), node.create_publisher(CameraInfo, "/keyframes", 1)]
    words = f"nobody publishes {remapped.server.namespace}{named}, but {named} is published"
    status, _ = remapped.status(lambda status, _: words in status.message)
    for publisher in publishers:
        node.destroy_publisher(publisher)
    assert words in remapped.server.output
    assert "/keyframes" not in status.message, "a topic of another type cannot have been meant"


def test_log_and_diagnostics_name_the_silent_topic_and_then_the_stamp_gap(remapped):
    rig = remapped

    def told(words, *frames):
        rig.status(lambda status, _: send(rig, *frames) or words in status.message)

    told(f"no messages on {rig.server.namespace}/image1", ("cam/raw", 1))
    told("are zero", ("cam/raw", 1), ("image1", 0))
    told("is 250.0 ms", ("cam/raw", 1), ("image1", 1.25))
    assert all(words in rig.server.output for words in ("no pairs: no messages on", "are zero", "is 250.0 ms"))
    assert not rig.poses


def test_a_best_effort_camera_with_latched_calibration_works(remapped):
    rig = remapped
    for name in ("camera_info0", "camera_info1"):
        rig.node.create_publisher(CameraInfo, name, LATCHED).publish(camera_info_message(room.CAMERA, stamped(7)))
    for topic in ("cam/raw", "image1"):
        rig.connect(topic, Image)
        assert reliabilities(rig, topic) == [ReliabilityPolicy.RELIABLE]
        rig.disconnect(topic)
        rig.connect(topic, Image, qos_profile_sensor_data)

    def posed():
        messages = rig.pair(view(0)[0][..., 1], view(1)[0][..., 1])
        rig.send(**{"cam/raw": messages["image0"], "image1": messages["image1"]})
        rig.spin(0.5)
        return [pose for pose in rig.poses if pose.kind]

    assert_true_pose(rig.wait(posed)[0])
    for topic in ("cam/raw", "image1"):
        rig.disconnect(topic)


def test_the_compressed_topic_follows_a_remapping(remapped):
    header = stamped(next(remapped.clock))
    topics = ("cam/raw/compressed", "image1/compressed")
    remapped.send(**{topic: compressed(view(index)[0], header, ".jpg") for index, topic in enumerate(topics)})
    assert_true_pose(remapped.wait(lambda: [pose for pose in remapped.poses if pose.header.stamp == header.stamp])[0])


def test_an_input_may_be_remapped_straight_to_a_compressed_topic():
    with running(arguments=["-r", "image0:=cam/compressed"]) as rig:
        rig.status()
        messages = rig.pair()
        messages["cam/compressed"] = compressed(view(0)[0], messages.pop("image0").header)
        assert_true_pose(rig.answer(**messages)[1])
        assert "Traceback" not in rig.server.output


def test_frames_on_both_transports_count_once_and_the_compressed_topic_is_left(rig):
    twins = [rig.connect(f"image{index}/compressed", CompressedImage) for index in (0, 1)]
    messages = rig.pair()
    copies = {f"image{i}/compressed": compressed(view(i)[0], messages[f"image{i}"].header) for i in (0, 1)}
    rig.send(**messages | copies)
    rig.wait(lambda: not any(twin.get_subscription_count() for twin in twins))
    rig.wait(lambda: rig.poses and all(twin.get_subscription_count() for twin in twins))
    assert len(rig.poses) == 1


def test_the_first_calibration_and_that_of_a_new_size_are_waited_for():
    with running() as rig:
        for size in ((480, 360), (400, 300)):
            images = (cv2.resize(view(index)[0], size, interpolation=cv2.INTER_AREA) for index in (0, 1))
            messages = rig.pair(*images, camera=room.CAMERA.resized(*size))
            late = {name: messages.pop(name) for name in ("camera_info0", "camera_info1")}
            for name in late:
                rig.connect(name, CameraInfo)
            rig.send(**messages)
            rig.spin(1.2)
            assert not rig.poses
            assert_true_pose(rig.answer(**late)[1])
            rig.answer(**rig.pair())
            rig.forget()


def test_a_late_message_pairs_and_a_looping_bag_never_pairs_across_the_jump(rig):
    now = next(rig.clock)
    jumps = int(rig.status()[1]["time jumps"])
    for frames in (
        [("image0", now), ("image0", now + 1), ("image1", now + 1)],
        [("image1", now), ("image1", now + 2)],  # Late, and no jump.
        [("image1", now + 3), ("image0", 5), ("image1", 5)],  # The bag starts again.
        [("image0", now + 3), ("image0", now + 4), ("image1", now + 4)],  # The first had a partner before the jump.
    ):
        count = len(rig.poses)
        send(rig, *frames)
        rig.wait(lambda count=count: len(rig.poses) > count)
    for _ in range(5):
        next(rig.clock)
    assert stamps(rig) == [(now + 1, now + 1), (now, now), (5, 5), (now + 4, now + 4)]
    assert int(rig.status()[1]["time jumps"]) == jumps + 1


def test_a_sequence_is_metric_with_a_right_camera_or_with_depth_and_goes_on_without():
    with running(mode="sequence", rectified=True) as rig:

        def track(second_topic, second):
            rig.connect("camera_info0", CameraInfo)
            for index in (0, 1):
                header = stamped(next(rig.clock))
                rig.send(image0=picture(view(index)[0], header), **{second_topic: picture(second(index), header)})
                rig.spin(0.5)
            return rig.wait(lambda: [pose for pose in rig.poses if pose.header.stamp == header.stamp])[0]

        rig.send(
            camera_info0=camera_info_message(room.CAMERA, stamped(0)),
            camera_info1=camera_info_message(room.CAMERA, stamped(0), baseline=0.2),
        )
        pose = track("image1", lambda index: room.render(PLACES[index] @ room.pose(x=0.2))[0])
        assert_true_pose(pose, TRUTH, metric=True)
        assert pose.new_keyframe and len(rig.poses) == 1

        rig.disconnect("image1")
        pose = track("depth0", lambda index: 2 * view(index)[1])
        assert np.linalg.norm(pose_matrix(pose.pose_1_in_0.pose)[:3, 3] - 2 * TRUTH[:3, 3]) < 0.1

        def alone():
            rig.send(image0=picture(view(1)[0], stamped(next(rig.clock))))
            rig.spin(0.5)
            return rig.poses

        rig.forget()
        assert rig.wait(alone)[0].kind == pose.ROTATION_ONLY
        assert "depth0: going on without a metric scale" in rig.server.output
