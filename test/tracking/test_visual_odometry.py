"""Whole runs in the rendered room, through the public class."""

from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pats_ros import Camera, InputError, VisualOdometry
from pats_ros.frontend import pipeline, visual_odometry
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import Status, inverse, pose_error
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.extrinsics import FORWARD
from pats_ros.sensors.frame import Frame, RightView
from pats_ros.sensors.motion.fusion import MotionSensors
from pats_ros.tracking.estimate import TrackingState
from pats_ros.tracking.local_map import LocalMap
from pats_ros.tracking.locating import Locator
from support.room import CAMERA, errors, on_lap, pose, render
from support.tour import matcher

PERIOD = 0.1
BLACK = np.zeros((360, 480, 3), np.uint8)


@pytest.fixture(autouse=True)
def one_matcher(monkeypatch):
    monkeypatch.setattr(visual_odometry, "load_matcher", lambda settings: matcher())


def place(k):
    """There and back, with a sway."""
    out = np.sin(k / 13)
    return pose(1.1 * out - 0.5, 0.1 * np.sin(k / 4), 0.5 * out, 20 * out + 7 * np.sin(k / 2.5), -8 + 4 * np.cos(k / 3))


@cache
def shot(k, aside=0.0, yaw=0.0):
    image, depth = render(place(k) @ pose(aside, yaw=yaw))
    return (image + np.random.default_rng(round(10 * k)).normal(0, 2, image.shape)).clip(0, 255).astype(np.uint8), depth


def truth(k):
    return inverse(place(0)) @ place(k)


def worst(frames, base=None, scale=1.0):
    """Degrees and metres."""
    base = np.eye(4) if base is None else base
    found = [each.pose * np.where(np.arange(4) == 3, scale, 1) for each in frames]
    return np.max([errors(each, base @ truth(k) @ inverse(base)) for k, each in enumerate(found)], axis=0)[::2]


def run(inputs, **options):
    odometry = VisualOdometry(CAMERA, **options)
    return [odometry.track(*each, stamp=k * PERIOD) for k, each in enumerate(inputs)]


def learned(odometry):
    return odometry._pipeline._stream.tracker._calibration


@cache
def there_and_back():
    return run(map(shot, range(42)))


def test_a_depth_camera_is_tracked_within_its_covariance():
    frames = there_and_back()
    assert {(each.state, each.metric, each.segment) for each in frames} == {(TrackingState.TRACKING, True, 0)}
    assert (worst(frames) < (0.15, 0.008)).all() and 5 < sum(each.is_keyframe for each in frames) < 25
    for k, each in enumerate(frames[1:], 1):
        error = pose_error(each.pose, truth(k))
        assert error @ np.linalg.solve(each.covariance, error) < 22.5 and each.covariance.max() < 0.05**2


def test_an_id_stays_on_its_point_and_comes_back_with_it():
    frames, first_seen, misses = there_and_back(), {}, []
    for k, each in enumerate(frames):
        points = each.tracks.landmarks @ truth(k)[:3, :3].T + truth(k)[:3, 3]
        for id, point, pixel in zip(each.tracks.ids, points, each.tracks.pixels, strict=True):
            if np.isfinite(first_seen.setdefault(id, point)).all():
                misses.append(CAMERA.project((first_seen[id] - truth(k)[:3, 3]) @ truth(k)[:3, :3])[0] - pixel)
    assert np.percentile(np.linalg.norm(misses, axis=1), 90) < 1
    start, middle, end = (set(frames[k].tracks.ids) for k in (1, 21, 41))
    assert len(start & end - middle) > 15


def test_one_camera_keeps_one_scale():
    frames = run((shot(k)[0],) for k in range(30))
    assert {(each.metric, each.segment) for each in frames} == {(False, 0)} and "no scale" in frames[-1].reason
    scale = np.linalg.norm(truth(20)[:3, 3]) / np.linalg.norm(frames[20].pose[:3, 3])
    assert max(np.linalg.norm(scale * frames[k].pose[:3, 3] - truth(k)[:3, 3]) for k in range(5, 30)) < 0.04


@pytest.mark.parametrize("knock", [0, 0.25])
def test_a_stereo_rig_is_metric_and_a_knock_is_measured(knock):
    odometry = VisualOdometry(CAMERA, baseline=0.12)
    frames = [
        odometry.track(shot(k)[0], right=shot(k, 0.12, knock)[0], stamp=k * PERIOD) for k in range(40 if knock else 12)
    ]
    assert np.degrees(learned(odometry).yaw) == pytest.approx(knock, abs=0.06)
    assert worst(frames)[1] < (0.1 if knock else 0.02)


def rolled(k, readout):
    """Through a rolling shutter."""
    step, pixels = inverse(place(k - 0.05)) @ place(k + 0.05), np.mgrid[:360, :480][::-1].reshape(2, -1).T
    points = CAMERA.unproject(pixels) * shot(k)[1].reshape(-1, 1)
    moves = np.cross(Rotation.from_matrix(step[:3, :3]).as_rotvec(), points) + step[:3, 3]
    rays = points + moves / (0.1 * PERIOD) * readout * (pixels[:, 1:] / 360 - 0.5)
    sources = CAMERA.project(rays).reshape(360, 480, 2).astype(np.float32)
    return [cv2.remap(each, sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for each in shot(k)]


@pytest.mark.parametrize("readout", [0, 0.03])
def test_a_rolling_shutter_is_measured_and_corrected(readout):
    odometry = VisualOdometry(CAMERA)
    frames = [odometry.track(*rolled(k, readout), stamp=k * PERIOD) for k in range(28)]
    assert learned(odometry).readout == pytest.approx(readout, abs=0.008)
    assert errors(inverse(frames[14].pose) @ frames[27].pose, inverse(truth(14)) @ truth(27))[2] < 0.012


def test_a_shutter_that_is_said_to_be_global_gets_no_readout_time():
    odometry = VisualOdometry(CAMERA, rolling_shutter=False)
    frames = [odometry.track(*rolled(k, 0.03), stamp=k * PERIOD) for k in range(9)]
    assert sum(each.is_keyframe for each in frames) > 2 and learned(odometry).readout == 0


def test_landmarks_carry_the_scale_while_the_depth_is_empty():
    frames = run((shot(k)[0], shot(k)[1] * (not 4 <= k < 14)) for k in range(18))
    assert all(each.metric for each in frames) and worst(frames)[1] < 0.015


def test_a_frozen_driver_gives_no_leap_and_a_gap_no_break():
    frames = run([*map(shot, (0, 1, 2, 2, 2, 2, 6, 7)), (BLACK, shot(0)[1]), *map(shot, range(13, 22))])
    assert frames[8].state == TrackingState.LOST and frames[8].pose is None and "blank" in frames[8].reason
    assert errors(frames[5].pose, frames[6].pose)[2] < errors(truth(2), truth(6))[2] / 2
    assert frames[-1].segment == 0 and errors(frames[-1].pose, truth(21))[2] < 0.02


def test_a_scene_that_moves_behind_dots_is_no_standstill():
    dots = cv2.GaussianBlur(np.float32(np.random.default_rng(0).random((360, 480)) < 0.012), (0, 0), 1.1)[..., None]
    frames = run(((0.55 * shot(k)[0] + 1100 * dots).clip(0, 255).astype(np.uint8), shot(k)[1]) for k in (0, 0.5, 1))
    assert all(each.pose is None or errors(each.pose, truth(k / 2))[2] < 0.02 for k, each in enumerate(frames))


@pytest.mark.parametrize(("history", "placed"), [(1, False), (8, True)])
def test_landmarks_with_a_history_overrule_a_check_that_is_meant_for_strangers(monkeypatch, history, placed):
    judge = pipeline.estimate_pose
    monkeypatch.setattr(pipeline, "estimate_pose", lambda *a, **k: judge(*a, **k).refused(Status.FIXED_TO_CAMERA, ""))
    jolted = place(history) @ pose(yaw=22, roll=30)
    last = run([*map(shot, range(history)), render(jolted)])[-1]
    assert last.pose is None if not placed else errors(last.pose, inverse(place(0)) @ jolted)[2] < 0.01


@pytest.mark.parametrize("depth", [True, False])
def test_wheels_carry_the_pose_through_the_dark_and_give_one_camera_metres(depth):
    sensors, frames = MotionSensors(), []
    odometry = VisualOdometry(CAMERA, motion_prior=sensors)
    for k in range(26):
        sensors.add_wheels(round(k * PERIOD * 1e9), FORWARD @ truth(k) @ inverse(FORWARD))
        image, metres = shot(k)
        frames.append(odometry.track(BLACK if 12 <= k < 18 else image, metres if depth else None, stamp=k * PERIOD))
    assert [each.state == TrackingState.PREDICTED for each in frames] == [12 <= k < 18 for k in range(26)]
    assert {(each.metric, each.segment) for each in frames[1:]} == {(True, 0)} and worst(frames, FORWARD)[1] < 0.04
    assert frames[17].covariance.trace() > frames[11].covariance.trace()


def test_the_next_day_finds_itself_in_the_map(tmp_path):
    options = {"map_file": tmp_path / "room.map", "loop_preset": "fast", "loop_any_roll": False}
    with VisualOdometry(CAMERA, **options) as odometry:
        assert [odometry.track(*render(on_lap(stop))) for stop in range(5)][-1].map_pose is not None
    saved = options["map_file"].read_bytes()
    with VisualOdometry(CAMERA, map_update=False, **options) as odometry:
        _, second, third = (odometry.track(*render(on_lap(stop))) for stop in (2.4, 2.5, 2.6))
    assert second.map_pose is None and second.loops[0].earlier and options["map_file"].read_bytes() == saved
    assert errors(third.map_pose, inverse(on_lap(0)) @ on_lap(2.6))[2] < 0.03


def test_a_bad_frame_is_named_and_changes_nothing():
    odometry, (image, depth) = VisualOdometry(CAMERA), shot(0)
    for arguments, options, words in (
        ((image[:100],), {}, "calibration is for 480x360"),
        ((image, np.uint16(1000 * depth)), {}, "floats in metres"),
        ((image,), {"right": image}, "needs baseline"),
        ((image,), {"stamp": float("nan")}, "number of seconds"),
    ):
        with pytest.raises(InputError, match=words):
            odometry.track(*arguments, **options)
    assert worst([odometry.track(*shot(k)) for k in range(3)])[1] < 0.01
    with pytest.raises(InputError, match="unknown setting 'presett'"):
        VisualOdometry(CAMERA, presett="fast")


def follow(frames, camera=CAMERA):
    """Each frame's last estimate."""
    line = pipeline.Pipeline(matcher(), Settings(mode="sequence", preset="fast", auto_mask=False))
    results = [
        line.track(Frame(image, camera, depth, id=k, stamp=k * 10**8)) for k, (image, depth) in enumerate(frames)
    ]
    return [each.estimates[-1] for each in results[1:]]


def test_a_steps_covariance_fits_its_error():
    steps = [each.step for each in follow(map(shot, range(25)))]
    surprises = [step.surprise(Motion(inverse(truth(k)) @ truth(k + 1))) for k, step in enumerate(steps)]
    assert 0.005 < np.mean(surprises) < 0.08  # The rendered room is more exact than any camera.


@pytest.mark.parametrize(("stereo", "rate", "spacing"), [(False, 30, 2), (True, 20, 1)])
def test_a_fast_camera_spreads_each_keyframes_work_over_three_frames(monkeypatch, stereo, rate, spacing):
    calls, line = [], pipeline.Pipeline(matcher(), Settings(mode="sequence", preset="fast", auto_mask=False))
    for owner, name in ((Locator, "with_lost_landmarks"), (LocalMap, "add"), (LocalMap, "_adjust")):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, name=name, work=work: calls[-1].append(name) or work(*a))
    estimates = []
    for k in range(10):
        calls.append([])
        right = RightView(shot(k, 0.12)[0], CAMERA, pose(-0.12)) if stereo else None
        result = line.track(Frame(shot(k)[0], CAMERA, None if stereo else shot(k)[1], right, k, k * 10**9 // rate))
        estimates.append(result and result.estimates[-1])
    k = calls.index(["with_lost_landmarks"]) + spacing
    keyframe, last, later = estimates[k], estimates[k + spacing - 1], estimates[k + spacing]
    assert (calls[k], calls[k + spacing]) == (["add"], ["_adjust"]) and keyframe.is_keyframe
    assert np.isfinite(keyframe.tracks.depths).mean() > 0.5
    assert 0 < errors(keyframe.pose, later.adjusted[k])[2] < 0.01 and later.links[0].end == k
    # That frame's step starts from where the last frame is now, so that it holds no correction.
    np.testing.assert_allclose(later.adjusted[k] @ last.in_keyframe.pose @ later.step.pose, later.pose, atol=1e-9)
    assert errors(estimates[-1].pose, truth(9))[2] < 0.015


def test_the_covariances_allow_for_a_stamp_that_is_3_ms_off_and_for_a_rolling_shutter():
    line = pipeline.Pipeline(matcher(), Settings(mode="sequence", preset="fast", auto_mask=False))
    line._stream.tracker._calibration.readout = 0.03
    results = [line.track(Frame(*rolled(k, 0.03)[:1], CAMERA, shot(k)[1], id=k, stamp=k * 10**8)) for k in range(3)]
    assert results[2].estimates[-1].step.surprise(Motion(inverse(truth(1)) @ truth(2.03))) < 3
    sweep = np.radians(errors(truth(1), truth(2))[0]) * 0.03 / PERIOD
    assert np.sqrt(np.linalg.eigvalsh(results[2].pose.covariance[3:, 3:])[0]) > sweep / 5


def test_a_sensors_own_pattern_in_the_dark_is_no_standstill_after_a_refusal():
    rng = np.random.default_rng(0)
    pattern = cv2.GaussianBlur(rng.normal(0, 13, (360, 480)), (0, 0), 0.9)
    scenes = [gain * shot(k)[0].mean(2) for k, gain in zip((0, 2, 4, 6, 7, 8), (0.1,) * 3 + (0.035,) * 3, strict=True)]
    estimates = follow(
        ((20 + each + pattern + rng.normal(0, 1.5, each.shape)).astype(np.uint8), None) for each in scenes
    )
    assert all(each.pose is None for each in estimates)


def test_after_a_glance_elsewhere_the_old_segment_goes_on():
    elsewhere = render(on_lap(7))
    estimates = follow([*map(shot, range(6)), elsewhere, elsewhere, shot(7), shot(8)])
    assert estimates[-1].segment == 0 and errors(estimates[-1].pose, truth(8))[2] < 0.01


def test_a_patch_that_appears_on_the_lens_gets_no_lasting_track():
    sticker = render(on_lap(7))[0][100:220, 100:260]
    frames = [(shot(k)[0].copy(), shot(k)[1]) for k in range(18)]
    for image, _ in frames[6:]:
        image[230:350, 10:170] = sticker
    estimates = follow(frames)
    between = [each.tracks.pixels for each in estimates[8:] if not each.is_keyframe]
    assert np.median([((each > (20, 240)) & (each < (160, 340))).all(1).sum() for each in between]) < 3
    assert errors(estimates[-1].pose, truth(17))[2] < 0.01


@pytest.mark.parametrize("size", [(240, 180), (960, 720)])
def test_intrinsics_of_another_resolution_are_named_from_the_start(size):
    estimates = follow(map(shot, range(6)), Camera(CAMERA.resized(*size).K, *CAMERA.size))
    assert all(each.pose is None and "K seems to be for an image" in each.reason for each in estimates)


def test_an_image_that_is_really_cropped_is_tracked():
    cropped = Camera.pinhole(300, 300, 239.5 - 130, 179.5, 350, 360)
    estimates = follow(([each[:, 130:] for each in shot(k)] for k in range(10)), cropped)
    assert max(errors(each.pose, truth(k))[2] for k, each in enumerate(estimates, 1)) < 0.01


@pytest.mark.parametrize(("driven", "width"), [(0, 144), (6, 144), (6, 312)])
def test_a_standing_camera_does_not_follow_what_passes_before_it(driven, width):
    bus, frames = cv2.resize(render(on_lap(7))[0], (900, 360)), [shot(k) for k in range(driven)]
    for k in range(18):
        (image, depth), right = (each.copy() for each in shot(driven)), 25 * k + 1
        left = max(right - width, 0)
        image[:, left:right], depth[:, left:right] = bus[:, 600 - (right - left) : 600], 1.2
        frames.append(((image + np.random.default_rng(k).normal(0, 1.5, image.shape)).clip(0, 255).astype("u1"), depth))
    poses = [each.pose for each in follow(frames)[driven:] if each.pose is not None]
    assert len(poses) > (16 if driven else 8) and max(errors(each, truth(driven))[2] for each in poses) < 0.02
