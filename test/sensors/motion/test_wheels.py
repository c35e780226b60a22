import threading

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pats_ros.errors import InputError
from pats_ros.geometry import inverse
from pats_ros.geometry.conventions import rigid
from pats_ros.sensors.extrinsics import FORWARD
from pats_ros.sensors.motion import MotionSensors
from pats_ros.sensors.motion.integral import KEPT
from support.motion import (
    CAMERA,
    are_honest,
    driving,
    during,
    follow,
    imu_samples,
    named,
    stamp,
    waving,
    wheel_samples,
    worst,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SAMPLES = wheel_samples(driving, 16)


def test_scale_and_drift_are_learned_and_carry_the_pose_through_the_dark():
    sensors, frames = follow(driving, 16, wheels=SAMPLES, dark=(12, 16))
    assert sensors.figures()["wheel odometry scale"] == pytest.approx(1.04, abs=0.01)
    dark = during(frames, 12)
    assert worst(dark, "metres") < 0.04 and worst(dark, "degrees") < 0.8  # Uncalibrated: 11 cm and 1.4°.
    assert are_honest(frames) and sensors.problems(ever=True) == []
    assert np.sqrt(np.trace(frames[-1].motion.covariance[:3, :3])) < 0.15


def test_one_camera_gets_the_wheels_metres_and_does_not_change_them():
    sensors, frames = follow(driving, 16, wheels=SAMPLES, unit=7)
    start, end = driving(np.array([10.0, 15.0])) @ CAMERA
    length = np.linalg.norm(sensors.between(stamp(10), stamp(15)).pose[:3, 3])
    assert length == pytest.approx(1.04 * np.linalg.norm(end[:3, 3] - start[:3, 3]), rel=0.01)
    assert are_honest(frames) and "wheel odometry scale" not in sensors.figures() and sensors.problems(ever=True) == []


@pytest.mark.parametrize("unit", [None, 7])
def test_slip_is_named_left_out_and_not_learned(unit):
    sensors, frames = follow(driving, 12, wheels=wheel_samples(driving, 12, 1.0, slip=(5, 6)), unit=unit)
    assert named(sensors, "slip") and all(each.motion is None for each in during(frames, 5.2, 6.4))
    assert worst(during(frames, 8), "metres") < 0.015


def test_slip_in_the_dark_is_caught_by_the_imu():
    wheels = wheel_samples(driving, 8, slip=(6.2, 6.8))
    _, frames = follow(driving, 7, imu_samples(driving, 7), wheels, dark=(6, 7))
    assert worst(during(frames, 6), "metres") < 0.1  # The wheels are 40 cm off.


@pytest.mark.parametrize("fault", ["reset", "one wild pose"])
def test_a_jump_is_left_out_even_in_the_dark(fault):
    origin = inverse(SAMPLES[300][1])
    moved = range(300, len(SAMPLES) if fault == "reset" else 301)
    samples = [(time, origin @ pose if index in moved else pose) for index, (time, pose) in enumerate(SAMPLES)]
    sensors, frames = follow(driving, 7, wheels=samples, dark=(5, 6))
    assert named(sensors, "reset") and worst(during(frames, 3), "metres") < 0.025 and are_honest(frames)


def test_stamps_that_come_in_bursts_are_no_jumps():
    samples = [(time + 0.019 * (index % 2), pose) for index, (time, pose) in enumerate(SAMPLES)]
    sensors, frames = follow(driving, 6, wheels=samples)
    assert not named(sensors, "reset") and worst(during(frames, 3), "metres") < 0.03


def test_a_stamp_offset_is_found():
    sensors, frames = follow(driving, 12, wheels=[(time + 0.1, pose) for time, pose in SAMPLES], lead=0.15)
    assert sensors.figures()["wheel odometry stamp offset (ms)"] == pytest.approx(100, abs=15)
    assert worst(during(frames, 9), "degrees") < 0.5


def test_a_slow_stream_is_extrapolated_and_one_that_stops_is_named():
    _, frames = follow(driving, 8, wheels=SAMPLES[:275:5], lead=0)
    assert are_honest(frames) and worst(during(frames, 2, 4.8), "metres") < 0.03
    assert all(each.motion is None for each in during(frames, 5.6)) and "stopped" in frames[-1].problems[0]


def test_a_camera_that_is_tilted_more_than_stated_is_allowed_for():
    tilted = rigid(Rotation.from_euler("y", 0.15).as_matrix(), 0.0) @ CAMERA
    _, frames = follow(driving, 10, wheels=SAMPLES, camera_in_base=tilted)
    assert worst(during(frames, 6), "metres") < 0.015 and are_honest(frames)


def test_a_camera_that_faces_backwards_unannounced_sets_the_wheels_aside():
    backwards = rigid(Rotation.from_euler("z", np.pi).as_matrix(), 0.0) @ FORWARD
    sensors, frames = follow(driving, 8, wheels=SAMPLES, camera=backwards, camera_in_base=None)
    assert named(sensors, "extrinsics") and all(each.motion is None for each in frames)


def test_a_planar_odometry_gets_wide_bounds_on_rough_ground():
    def rough(t):
        bumps = waving(3 * t)
        bumps[:, :3, :3] = Rotation.from_rotvec(Rotation.from_matrix(bumps[:, :3, :3]).as_rotvec() / 60).as_matrix()
        bumps[:, :3, 3] /= 60
        return driving(t) @ bumps

    _, frames = follow(rough, 12, wheels=SAMPLES)
    assert are_honest(during(frames, 4)) and all(each.motion is not None for each in during(frames, 4))


def test_a_head_that_pans_on_a_standing_base_moves_the_camera():
    def head(when):
        return rigid(Rotation.from_euler("z", (when - stamp(0)) / 1e9).as_matrix(), 0.0) @ FORWARD

    sensors = MotionSensors(head)
    for step in range(11):
        sensors.add_wheels(stamp(step / 10), (2.0, 3.0, 1.0))
    assert sensors.between(stamp(0), stamp(1)).pose == pytest.approx(inverse(head(stamp(0))) @ head(stamp(1)))


def test_a_clock_that_jumps_back_starts_anew():
    sensors, _ = follow(driving, 6, wheels=SAMPLES)
    for time, pose in SAMPLES[:100]:
        sensors.add_wheels(stamp(time), pose)
    sensors.observe(stamp(0), np.eye(4), 1, True)
    start, end = driving(np.array([0.0, 1.0])) @ CAMERA
    assert sensors.between(stamp(0), stamp(1)).pose == pytest.approx(inverse(start) @ end, abs=0.02)
    assert sensors.between(stamp(1), stamp(0)).pose == pytest.approx(inverse(end) @ start, abs=0.02)
    assert sensors.problems() == []


def test_samples_from_another_thread_are_all_taken_and_old_ones_forgotten():
    sensors, count = MotionSensors(), 2 * KEPT + 100

    def send(indices):
        for index in indices:
            sensors.add_wheels(stamp(index / 100), (index / 100, 0, 0))

    # Each batch is read before the next is sent. Of more than KEPT unread samples the oldest would be dropped.
    for batch in np.array_split(np.arange(count), 3):
        (sender := threading.Thread(target=send, args=(batch.tolist(),))).start()
        while sender.is_alive():
            sensors.between(stamp(0), stamp(1))
        sensors.between(stamp(0), stamp(1))
    assert sensors.between(stamp(count / 100 - 11), stamp(count / 100 - 1)).pose[2, 3] == pytest.approx(10)
    assert sensors.between(stamp(0), stamp(1)) is None


def test_without_samples_nothing_is_said():
    sensors = MotionSensors()
    sensors.observe(1, np.eye(4), 0, True)
    assert sensors.between(0, 1) is sensors.up(1) is None and sensors.problems() == [] and sensors.figures() == {}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MotionSensors(np.zeros((4, 4))), "camera_in_base"),
        (lambda: MotionSensors().add_imu(0, (1, 2)), "angular_velocity must be three numbers"),
        (lambda: MotionSensors().add_imu(0.5, (1, 2, 3)), "nanoseconds"),
        (lambda: MotionSensors().add_wheels(0, "ahead"), "the wheels' pose"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
