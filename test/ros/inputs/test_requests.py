"""Keyframes by id, the service, and shards. Every request gets exactly one answer."""

from collections import Counter

import numpy as np
from geometry_msgs.msg import Point

from pats_ros.msg import Keyframe, MatchRequest, RelativePose
from pats_ros.ros.client import keyframe, stamped
from pats_ros.ros.conversion import camera_info_message
from pats_ros.srv import MatchPair
from support import room
from support.live import PLACES, TRUTH, Rig, assert_true_pose, compressed, start, view


def test_keyframes_sent_once_are_matched_by_id_both_ways(rig):
    first, second = rig.store(0, depth=True), rig.store(1, depth=True)
    matches, pose = rig.answer(requests=MatchRequest(request_id=2**64 - 1, id0=first, id1=second))
    assert_true_pose(pose, metric=True)
    for result in (matches, pose):
        assert (result.request_id, result.view0.id, result.view1.id) == (2**64 - 1, first, second)
        assert result.source == RelativePose.SOURCE_REQUEST
    assert_true_pose(rig.request(second, first)[1], np.linalg.inv(TRUTH), metric=True)


def test_a_request_that_overtakes_its_keyframe_waits_and_holds_up_no_other(rig):
    assert rig.set("keyframe_wait", 60).successful
    first, second, late = rig.store(0), rig.store(1), next(rig.ids)
    rig.send(requests=MatchRequest(request_id=1, id0=first, id1=late))
    assert rig.request(first, second)[1].view1.id == second
    _, pose = rig.answer(keyframes=keyframe(late, view(1)[0], room.CAMERA))
    assert pose.request_id == 1
    assert_true_pose(pose)


def test_unknown_broken_oversized_and_evicted_keyframes_are_answered_with_the_cause(rig):
    good, broken, large, unknown = rig.store(0), next(rig.ids), next(rig.ids), next(rig.ids)
    message = keyframe(broken, view(1)[0], room.CAMERA)
    message.image.encoding = "rgb9"
    rig.send(keyframes=message)
    pose = rig.request(good, broken)[1]
    assert (pose.status, "rgb9" in pose.reason) == (pose.STATUS_BAD_INPUT, True)

    rig.set("keyframe_store_mb", 1)
    rig.send(keyframes=keyframe(large, np.zeros((1200, 1200), np.uint8), room.CAMERA.resized(1200, 1200)))
    assert "keyframe_store_mb" in rig.request(large, large)[1].reason
    newer = rig.store(1), rig.store(1)
    rig.request(*newer)
    rig.set("keyframe_wait", 0.1)
    pose = rig.request(good, newer[1])[1]
    assert (pose.status, "evicted" in pose.reason) == (pose.STATUS_UNKNOWN_KEYFRAME, True)
    pose = rig.request(newer[1], unknown)[1]
    assert (pose.status, pose.reason) == (pose.STATUS_UNKNOWN_KEYFRAME, f"unknown keyframe {unknown}")


def test_a_request_waits_for_an_evicted_keyframe_that_is_sent_again(rig):
    rig.set("keyframe_store_mb", 1)
    evicted, _, kept = rig.store(0), rig.store(1), rig.store(1)
    rig.request(kept, kept)
    rig.set("keyframe_store_mb", 512)
    rig.set("keyframe_wait", 60)
    rig.send(requests=MatchRequest(request_id=1, id0=evicted, id1=kept))
    assert rig.request(kept, kept)[1].view0.id == kept
    assert_true_pose(rig.answer(keyframes=keyframe(evicted, view(0)[0], room.CAMERA))[1])


def test_a_request_gets_a_replacement_that_waits_behind_other_keyframes_and_says_so(rig):
    rig.set("keyframe_wait", 60)
    first, second = rig.store(0), rig.store(0)
    assert rig.request(first, second)[1].kind == RelativePose.ROTATION_ONLY
    rig.forget()
    with rig.paused():
        for _ in range(40):
            rig.send(keyframes=keyframe(next(rig.ids), view(0)[0][::10, ::10], room.CAMERA.resized(48, 36)))
        rig.send(keyframes=keyframe(second, view(1)[0], room.CAMERA))
        rig.send(requests=MatchRequest(request_id=1, id0=first, id1=second))
    (pose,) = rig.wait(lambda: rig.matches and rig.poses)
    assert_true_pose(pose)
    extras = dict(zip(pose.extra_names, pose.extra_values, strict=True))
    assert (extras["keyframe0_revision"], extras["keyframe1_revision"]) == (1, 2)


def test_a_burst_gets_one_answer_each_and_the_stream_is_served_meanwhile(rig):
    rig.set("request_queue_size", 5)
    first, second, messages = rig.store(0), rig.store(1), rig.pair()
    rig.answer(**rig.pair())
    rig.forget()
    for request_id in range(1, 601):
        rig.send(requests=MatchRequest(request_id=request_id, id0=first, id1=second))
    rig.send(**messages)
    rig.wait(lambda: len(rig.poses) >= 601 and len(rig.matches) >= 601)
    rig.spin(0.3)
    for results in (rig.matches, rig.poses):
        assert sorted(result.request_id for result in results) == list(range(601))
    assert set(Counter(pose.status for pose in rig.poses)) == {RelativePose.STATUS_OK, RelativePose.STATUS_QUEUE_FULL}
    assert rig.poses[-1].source == RelativePose.SOURCE_REQUEST


def test_the_service_takes_compressed_stereo_keyframes_and_stored_ones(rig):
    header = stamped(3)
    stereo = Keyframe(id=2**63, compressed_image=compressed(view(0)[0], header))
    stereo.compressed_right_image = compressed(room.render(PLACES[0] @ room.pose(x=0.2))[0], header)
    stereo.camera_info = stereo.right_camera_info = camera_info_message(room.CAMERA, header)
    stereo.right_in_left.position = Point(x=0.2)
    request = MatchPair.Request(keyframe0=stereo, keyframe1=Keyframe(id=rig.store(1)), request_id=77)
    response = rig.call("match_pair", MatchPair, request)
    assert_true_pose(response.relative_pose, metric=True)
    assert (response.matches.request_id, response.matches.view0.id) == (77, 2**63)
    assert rig.wait(lambda: rig.matches and rig.poses) == [response.relative_pose]

    stereo.compressed_image.data = stereo.compressed_image.data[:500]
    pose = rig.call("match_pair", MatchPair, request).relative_pose
    assert (pose.status, pose.reason[:9]) == (pose.STATUS_BAD_INPUT, "keyframe0")
    rig.wait(lambda: len(rig.poses) == len(rig.matches) == 2)


def test_two_shards_share_the_requests():
    with (
        start(shard_count=2) as even,
        start(even.namespace, arguments=["-r", "__node:=odd"], shard_count=2, shard_index=1),
        Rig(even) as rig,
    ):
        rig.connect("keyframes", Keyframe, subscribers=2)
        rig.connect("requests", MatchRequest, subscribers=2)
        rig.status(lambda status, _: status.name.endswith("odd"))
        first, second = rig.store(0), rig.store(1)
        for request_id in (10, 11, 12):
            rig.send(requests=MatchRequest(request_id=request_id, id0=first, id1=second))
        rig.wait(lambda: len(rig.poses) >= 3)
        rig.status(lambda status, values: status.name.endswith("matcher") and values["results"] == "2")
        assert sorted(pose.request_id for pose in rig.poses) == [10, 11, 12]
        for pose in rig.poses:
            assert_true_pose(pose)
        assert rig.node.count_subscribers(f"{even.namespace}/image0") == 1
