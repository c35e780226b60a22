"""Streams start from their last pair, and lose nothing when they cannot."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pats_ros import Matcher
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import inverse
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.frame import Frame
from support.room import CAMERA, errors, on_lap, pose, render
from support.tour import frame, matcher


def follow(stops, using=None, **settings):
    pipeline = Pipeline(using or matcher(), Settings(mode="sequence", preset="fast", **settings))
    results = [pipeline.track(frame(number, stop)) for number, stop in enumerate(stops)][1:]
    for result in results:
        truth = inverse(on_lap(stops[result.view0.id])) @ on_lap(stops[result.view1.id])
        degrees, _, metres = errors(result.pose.pose_1_in_0, truth)
        assert degrees < 0.5 and metres < 0.03
    return [result.tracked for result in results]


def test_a_sequence_is_tracked_across_keyframes_and_searched_after_a_jolt():
    stops = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 2, 2.1)
    assert follow(stops, keyframe_parallax=0.5) == [True, True, True, True, True, False, True]


def test_tracking_can_be_turned_off():
    assert follow((0, 0.1, 0.2), tracking=False) == [False, False]


def test_tracked_matches_that_give_no_pose_are_searched_for_in_the_same_frame(monkeypatch):
    scrambling = matcher().with_preset("fast")
    monkeypatch.setattr(scrambling, "track", lambda _, __, prior: replace(prior, points1=prior.points1[::-1].copy()))
    pipeline, rig = Pipeline(scrambling, Settings(preset="fast")), pose(0.3, yaw=-4)
    for stop in (0, 0.1):
        result = pipeline.match_pair(frame(0, stop), Frame(render(on_lap(stop) @ rig)[0], CAMERA))
        assert not result.tracked and errors(result.pose.pose_1_in_0, rig)[2] < 0.03


def test_a_rigs_pairs_are_tracked_until_a_cut():
    pipeline, rig, tracked = Pipeline(matcher(), Settings(preset="fast")), pose(0.3, yaw=-4), []
    for stop in (0, 0.1, 0.2, 5, 5.1):
        result = pipeline.match_pair(frame(0, stop), Frame(render(on_lap(stop) @ rig)[0], CAMERA))
        tracked.append(result.tracked)
        assert errors(result.pose.pose_1_in_0, rig)[2] < 0.03
    assert tracked == [False, True, True, False, True]


@pytest.mark.parametrize(("parallax_needed", "replaced"), [(0.35, True), (3, False)])
def test_a_frame_with_enough_parallax_becomes_a_keyframe(parallax_needed, replaced):
    pipeline = Pipeline(matcher(), Settings(mode="sequence", preset="fast", keyframe_parallax=80))
    last = [pipeline.track(frame(number, stop)) for number, stop in enumerate((0, 0.1, 0.2))][-1]
    assert last.tracked and not last.new_keyframe
    pipeline.configure(replace(pipeline.settings, keyframe_parallax=parallax_needed * last.pose.evidence.parallax))
    assert pipeline.track(frame(3, 0.21)).new_keyframe == replaced


def test_a_gyroscope_spares_the_matcher_its_search_for_the_roll(monkeypatch):
    turned = np.diag([-1.0, -1, 1, 1])
    gyroscope = SimpleNamespace(
        between=lambda start, end: Motion(turned, 1e-4 * np.eye(6), False), observe=lambda *_: None, up=lambda _: None
    )
    own, records = Matcher("fast", device="cpu"), []
    search = own.match

    def recorded(*views, **options):
        records.append((found := search(*views, **options)).search)
        return found

    monkeypatch.setattr(own, "match", recorded)
    monkeypatch.setattr("pats_ros.tracking.search.by_flow", lambda *_: None)
    pipeline = Pipeline(own, Settings(mode="sequence", preset="fast", auto_mask=False))
    pipeline.motion_prior = gyroscope
    first, second = frame(0, 0), frame(1, 0)
    pipeline.track(first)
    result = pipeline.track(
        replace(second, image=second.image[::-1, ::-1].copy(), depth=second.depth[::-1, ::-1].copy())
    )
    assert result.pose.accepted and result.pose.pose_1_in_0 == pytest.approx(turned, abs=0.02)
    assert records and all(attempt.action != "probe" for record in records for attempt in record.attempts)
