import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from pats_ros.errors import InputError
from pats_ros.frontend.odometry.fields import odometry_fields, path_fields, transform_fields
from pats_ros.frontend.odometry.odometer import UNKNOWN, Odometer
from pats_ros.geometry import inverse, pose_error
from pats_ros.geometry.conventions import rigid, skew
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.extrinsics import FORWARD, StaticFrames, parse_mount
from support.bags import tf
from support.room import errors, pose
from support.tour import PERIOD, tracked, where

MOUNT = parse_mount("0.4 -0.1 0.7 0 0.2 0.5")


def drive(results, odometer):
    return [reading for result in results for reading in odometer.add(result)]


def base(stop, origin=0):
    return MOUNT @ inverse(where(origin)) @ where(stop) @ inverse(MOUNT)


def is_break(reading):
    """As RTAB-Map tests it."""
    return reading.pose_covariance[0, 0] >= UNKNOWN and reading.twist_covariance[0, 0] >= UNKNOWN


def test_the_base_is_tracked_within_its_growing_covariance():
    readings = drive(tracked((0, 1, 2, 3, 4, 5)), Odometer(MOUNT))
    assert [each.stamp for each in readings] == [stop * PERIOD for stop in range(6)]
    for stop, reading in enumerate(readings):
        error = pose_error(reading.pose, base(stop))
        assert np.abs(error).max() < 0.05 and error @ np.linalg.solve(reading.pose_covariance, error) < 22.5
        assert not is_break(reading)
    assert (np.diff([np.trace(each.pose_covariance[3:, 3:]) for each in readings]) > 0).all()


def test_the_twist_is_in_the_base_frame_and_leads_from_each_pose_to_the_next():
    first, second = tracked((0, 1, 2))
    readings = drive([first, second], Odometer(MOUNT))
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = skew(readings[2].twist[3:]), readings[2].twist[:3]
    assert readings[1].pose @ expm(0.1 * generator) == pytest.approx(readings[2].pose, abs=3e-3)
    assert np.trace(readings[2].twist_covariance[3:, 3:]) == pytest.approx(
        100 * np.trace(second.estimates[-1].step.covariance[3:, 3:])
    )


def test_a_standing_camera_has_no_speed_and_does_not_drift():
    readings = drive(tracked((0, 0, 0, 0)), Odometer())[1:]
    assert all(np.abs(each.twist).max() < 0.05 and each.twist_covariance.max() < 1 for each in readings)
    assert readings[-1].pose_covariance == pytest.approx(readings[0].pose_covariance, rel=0.2, abs=1e-5)


def test_without_a_scale_there_is_no_reading_but_a_reason():
    odometer = Odometer()
    assert drive(tracked((0, 1), depth=False), odometer) == [] == odometer.path()
    assert odometer.reason == "no scale: there is neither a depth image nor a right image"


def test_a_covered_lens_gives_no_reading_and_the_chain_goes_on():
    odometer, results = Odometer(MOUNT), tracked((0, 1, None, 2))
    assert len(drive(results[:2], odometer)) == 2 and odometer.reason.startswith("no pose: ")
    (reading,) = odometer.add(results[2])
    assert errors(reading.pose, base(2))[2] < 0.03 and not is_break(reading) and not odometer.reason


def test_after_a_loss_the_pose_goes_on_from_where_it_was_and_is_marked_unknown():
    odometer, results = Odometer(MOUNT), tracked((0, 1, 2, 8, 9, 10))
    *_, before, first, second, third = drive(results, odometer)
    assert (before.stamp, first.stamp) == (2 * PERIOD, 3 * PERIOD)
    assert is_break(first) and not is_break(second) and first.pose == pytest.approx(before.pose)
    assert second.pose_covariance[0, 0] >= UNKNOWN > 100 * second.twist_covariance.max()
    assert errors(inverse(first.pose) @ third.pose, base(10, origin=8))[2] < 0.03


def test_a_correction_is_spread_over_the_frames_that_follow():
    def moved(result):
        return replace(result, estimates=tuple(replace(e, pose=pose(0.3, yaw=5) @ e.pose) for e in result.estimates))

    results = tracked((0,) * 30)
    poses = [each.pose for each in drive([*results[:3], *map(moved, results[3:])], Odometer(np.eye(4)))]
    steps = np.array([errors(a, b) for a, b in itertools.pairwise(poses)])
    assert steps[:, 0].max() < 1.01 and steps[:, 2].max() < 0.021
    assert poses[-1] == pytest.approx(pose(0.3, yaw=5), abs=1e-3)


@pytest.mark.parametrize("known_from", [0, 5])
def test_gravity_levels_the_odometry_frame(known_from):
    up, odometer = pose(pitch=12, roll=-7)[:3, :3] @ (0, -1, 0), Odometer()
    for result in tracked((0,) * 30):
        readings = odometer.add(result, up_at=lambda stamp: up if stamp >= known_from * PERIOD else None)
    assert np.degrees(np.arccos((readings[-1].camera[:3, :3] @ up)[2].clip(-1, 1))) < 0.5
    assert np.abs(readings[-1].pose[:3, 3]).max() < 1e-3


@pytest.mark.parametrize("rest", [lambda: tracked((0, 1, 2, 3))[2:], lambda: tracked((2, 3), first_id=10)])
def test_a_reset_moves_the_origin_whether_or_not_the_sequence_starts_afresh(rest):
    odometer = Odometer(MOUNT)
    drive(tracked((0, 1, 2)), odometer)
    odometer.reset()
    readings = drive(rest(), odometer)
    assert is_break(readings[0]) and errors(readings[-1].pose, base(3, origin=2))[2] < 0.03
    assert len(odometer.path()) == 2


def test_chained_covariances_are_those_of_sampled_errors():
    rng = np.random.default_rng(0)
    roots = 0.003 * rng.standard_normal((2, 6, 6))
    motions = [
        Motion(at, root @ root.T) for at, root in zip((pose(1, 2, 0, 40), pose(0, 1, 3, 0, 70)), roots, strict=True)
    ]
    chained, samples = motions[0].then(motions[1]), []
    for noise in np.einsum("mij,nmj->nmi", roots, rng.standard_normal((1500, 2, 6))):
        first, second = (
            rigid(Rotation.from_rotvec(step[3:]).as_matrix() @ each.pose[:3, :3], each.pose[:3, 3] + step[:3])
            for each, step in zip(motions, noise, strict=True)
        )
        samples.append(pose_error(chained.pose, first @ second))
    assert np.linalg.eigvals(np.linalg.solve(chained.covariance, np.cov(np.transpose(samples)))) == pytest.approx(
        1, abs=0.2
    )


def test_both_forms_of_a_mount_mean_the_optical_frame():
    assert parse_mount(" ") is None
    assert parse_mount("0 0 0 0 0 0") == pytest.approx(FORWARD)
    assert parse_mount("[0, 0, 0, -0.5, 0.5, -0.5, 0.5]") == pytest.approx(FORWARD)
    assert parse_mount("1 2 3 0 1.5708 0") @ (0, 0, 1, 1) == pytest.approx((1, 2, 2, 1), abs=1e-4)  # It looks down.


@pytest.mark.parametrize("text", ["1 2 3", "a b c d e f", "0 0 0 0 0 nan", "0 0 0 0 0 90", "0 0 0 0 0 0 0"])
def test_a_bad_mount_is_named(text):
    with pytest.raises(InputError, match="camera_mount"):
        parse_mount(text)


def test_the_fields_fill_the_standard_messages():
    messages = pytest.importorskip("nav_msgs.msg")
    from geometry_msgs.msg import PoseStamped, TransformStamped

    from pats_ros.ros.conversion import filled

    odometer = Odometer()
    reading = drive(tracked((0, 1)), odometer)[-1]
    odometry = filled(messages.Odometry(), odometry_fields(reading, "odom", "base_link"))
    transform = filled(TransformStamped(), transform_fields(reading, "odom", "base_link"))
    fields = path_fields(odometer.path(), "odom")
    path = filled(messages.Path(), fields | {"poses": [filled(PoseStamped(), each) for each in fields["poses"]]})
    assert odometry.header == transform.header == path.header and odometry.header.stamp.nanosec == PERIOD
    assert odometry.pose.pose == path.poses[-1].pose and odometry.child_frame_id == "base_link"
    assert transform.transform.rotation == odometry.pose.pose.orientation
    assert odometry.twist.twist.angular.z < -4  # It turns right.


def test_the_mount_is_found_through_any_chain_of_static_frames():
    frames, base, link, optical = StaticFrames(), pose(0, 0, 0.1, 5), pose(0.3, 0.1, 0.5, 20, 5), FORWARD
    frames.add(tf(0, optical, "camera_link", "optical"))
    frames.add(tf(0, base, "/footprint", "base_link"))
    assert frames.pose("optical", "base_link") is None
    frames.add(tf(0, link, "footprint", "/camera_link"))
    np.testing.assert_allclose(frames.pose("/optical", "base_link"), inverse(base) @ link @ optical, atol=1e-9)
    frames.add(tf(0, base, "optical", "footprint"))  # A cycle must not hang it.
    assert frames.pose("optical", "elsewhere") is None
