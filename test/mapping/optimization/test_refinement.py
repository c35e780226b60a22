"""The adjustment at the end of a run, on exact tracks and a drifting odometry."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from pats_ros.geometry import inverse
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.exchange import MapOptions
from pats_ros.mapping.follower import Follower
from pats_ros.mapping.map import Edge, Kind, Map
from pats_ros.mapping.optimization import refinement
from pats_ros.mapping.optimization.pose_graph import PoseGraph
from pats_ros.mapping.optimization.recording import Recording
from pats_ros.mapping.sessions import Sessions
from pats_ros.sensors.frame import Frame
from pats_ros.tracking.estimate import Estimate, Link, TrackingState, Tracks
from pats_ros.tracking.solvers.projection import step_between, stepped
from support.estimates import NOISE
from support.room import CAMERA, errors, pose

POINTS = np.random.default_rng(0).uniform((-2, -1.2, 2), (3, 1.2, 5), (200, 3))
IMAGE = np.zeros((360, 480), np.uint8)
DRIFT, FRAMES, PERIOD = pose(0.01, 0.005, yaw=0.2), 13, 0.1


def truth(k):
    return pose(0.06 * k, 0, 0.02 * k, yaw=2.0 * k - 0.12 * k**2, pitch=0.2 * k**2 - 2.5 * k)


def tracks(k, readout, first_id):
    sweep = readout * step_between(truth(k - 0.5), truth(k + 0.5)) / PERIOD
    local = exposed = (POINTS - truth(k)[:3, 3]) @ truth(k)[:3, :3]
    for _ in range(2 * bool(readout)):
        cameras = np.array([stepped(truth(k), (y / 360 - 0.5) * sweep) for y in CAMERA.project(exposed)[:, 1]])
        exposed = np.einsum("ni,nij->nj", POINTS - cameras[:, :3, 3], cameras[:, :3, :3])
    pixels = CAMERA.project(exposed)
    ids = np.flatnonzero(((pixels > 0) & (pixels < CAMERA.size)).all(1))
    return Tracks(ids + first_id, pixels[ids], np.full(len(ids), 0.3), local[ids, 2], 0.01 * local[ids, 2], local[ids])


def errors_after(readout=0.0, seen=tracks, loop=None):
    """Every third frame is a keyframe. The odometry has each link and each other frame off by `DRIFT`."""
    map, follower, keyframe = Map(), Follower(True), np.eye(4)
    sessions = Sessions(map, MapOptions(offline=True, session="run"))
    with closing(Recording()) as recording:
        for k in range(FRAMES):
            last = max(k - 1, 0) // 3 * 3
            own, links = Motion(inverse(truth(last)) @ truth(k) @ DRIFT, NOISE) if k else Motion(), ()
            if k and k % 3 == 0:
                keyframe, own, links = keyframe @ own.pose, Motion(), (Link(last, k, own),)
            frame = Frame(IMAGE, CAMERA, id=k, stamp=round(k * PERIOD * 1e9))
            placed = keyframe @ own.pose, Motion(), k // 3 * 3, own, seen(k, readout, 0)
            estimate = Estimate(frame, TrackingState.TRACKING, "", 0, True, *placed, links=links, readout=readout)
            recording.add(estimate)
            if update := follower.follow(estimate, np.eye(4))[0]:
                sessions.enter(update, "content")
        if loop is not None:
            map.connect(Edge(map[0], map[12], Motion(loop, NOISE / 100), Kind.LOOP))
            graph = PoseGraph(map, list(map.keyframes.values()))
            graph.solve()
            graph.apply()
        poses = {frame.view.id: each for frame, each in refinement.refined(map, sessions, recording).items()}
    assert list(poses) == list(range(FRAMES))
    np.testing.assert_allclose(poses[12], map[12].pose)
    return np.array([errors(each, truth(k))[2] for k, each in poses.items()])


@pytest.mark.parametrize("readout", [0, 0.03])
def test_landmarks_take_the_drift_out_of_the_keyframes_and_of_the_frames_between(readout):
    assert errors_after(readout).max() < 0.003


def test_a_run_that_is_too_long_keeps_the_pose_graphs_solution(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_KEYFRAMES", 4)
    assert 0.03 < errors_after().max() < 0.06


def test_a_false_loop_that_the_pose_graph_has_let_go_of_bends_nothing():
    assert errors_after(loop=truth(12) @ pose(1.5)).max() < 0.004


def test_a_loop_stays_closed_where_no_landmark_spans_it():
    assert errors_after(seen=lambda k, readout, _: tracks(k, readout, 1000 * (k // 6)), loop=truth(12))[12] < 0.003


@pytest.mark.parametrize("unknown", ["all", "depths"])
def test_frames_without_tracks_or_depths_are_placed_all_the_same(unknown):
    def seen(*arguments):
        found = tracks(*arguments)
        nothing = dict.fromkeys(("depths", "depth_sigmas"), np.full(len(found), np.nan))
        return Tracks() if unknown == "all" else replace(found, **nothing)

    assert errors_after(seen=seen).max() < 0.06
