"""The end of a run: bundle adjustment of all its keyframes, and then each frame placed among the final landmarks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry import inverse
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.map import Keyframe, Kind, Map
from pats_ros.mapping.optimization.bundle import Shot, adjust_all
from pats_ros.mapping.optimization.recording import RecordedFrame, Recording
from pats_ros.mapping.sessions import Sessions
from pats_ros.tracking.local_map import CORRELATED
from pats_ros.tracking.locating import FEWEST
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.pose import Sightings, fit_pose

MOST_KEYFRAMES = 3000
"""A longer run keeps the pose graph's solution. The adjustment takes about 0.5 MB for each keyframe."""

_FITS = 22.5  # The squared Mahalanobis distance that 99.9% of sound edges stay within.
_SHARED = 40  # Landmarks that tie two keyframes better than their edge does.
_LOOSE = 10.0  # How much wider than its covariance the tracker's pose holds a frame.


@dataclass(frozen=True, eq=False)
class _Landmarks:
    ids: NDArray[np.int64]
    """Sorted."""
    anchors: Floats
    points: Floats
    covariances: Floats


def refined(map: Map, sessions: Sessions, recording: Recording) -> dict[RecordedFrame, Floats]:
    """The poses of the frames that are in the map's frame. The map's keyframes move too.

    The pose graph must have been solved: this starts from there, and keeps its loops closed.
    """

    def hung() -> dict[RecordedFrame, Floats]:
        found = ((frame, sessions.in_map(sessions.tracked.get(frame.keyframe))) for frame in recording.frames)
        return {
            each: at[0].pose @ at[1].pose @ each.in_keyframe.pose for each, at in found if at and at[0].part.anchored
        }

    poses = hung()
    sweeps, own = _sweeps(poses, recording.readout), {}
    for frame in poses:
        if (
            frame.view.id == frame.keyframe
            and map.keyframes.get((keyframe := sessions.tracked[frame.keyframe].keyframe).key) is keyframe
        ):
            own[keyframe] = frame
    if not 1 < len(own) <= MOST_KEYFRAMES or (landmarks := _adjust(map, own, recording, sweeps)) is None:
        return poses
    adjusted = set(own.values())
    return {
        frame: pose if frame in adjusted else _placed(frame, pose, landmarks, recording, sweeps[frame])
        for frame, pose in hung().items()
    }


def _sweeps(poses: dict[RecordedFrame, Floats], readout: float) -> dict[RecordedFrame, tuple[Floats, float]]:
    """Each frame's sweep and the standard deviation of its rotation. Unlike the tracker, this knows the next frame."""
    frames, twists = list(poses), dict[RecordedFrame, list[Floats]]()
    for first, second in pairwise(frames):
        if first.segment == second.segment and (seconds := (second.view.stamp - first.view.stamp) / 1e9) > 1e-3:
            for each in (first, second):
                twists.setdefault(each, []).append(projection.step_between(poses[first], poses[second]) / seconds)
    sweeps = {frame: readout * np.array(twists.get(frame, [np.zeros(6)])) for frame in frames}
    return {
        frame: (each.mean(0), float(np.linalg.norm(each[0, 3:] - each[-1, 3:])) / 4 + 1e-6)
        for frame, each in sweeps.items()
    }


def _adjust(
    map: Map,
    own: dict[Keyframe, RecordedFrame],
    recording: Recording,
    sweeps: dict[RecordedFrame, tuple[Floats, float]],
) -> _Landmarks | None:
    """Each landmark is anchored in the last keyframe that saw it, where the tracker knew it best."""
    seen, inverse_depths = zip(*(recording.read(frame) for frame in own.values()), strict=True)
    counts = [len(each.landmarks) for each in seen]
    ids, last = np.unique(np.concatenate([each.landmarks for each in seen])[::-1], return_index=True)
    if not len(ids):
        return None
    last = sum(counts) - 1 - last
    anchors = np.array([each.pose for each in own])[np.repeat(np.arange(len(own)), counts)[last]]
    points, known = np.concatenate([each.values for each in seen])[last], np.concatenate(inverse_depths)[last]
    points[:, 2] = np.where(np.isfinite(known), known, points[:, 2])

    shots = {
        keyframe: Shot(
            keyframe.pose,
            replace(each, landmarks=np.searchsorted(ids, each.landmarks)),
            *sweeps[frame],
            held=keyframe.key == next(iter(keyframe.part.keys)),
        )
        for (keyframe, frame), each in zip(own.items(), seen, strict=True)
    }
    edges = [edge for edge in map.edges(own) if edge.rigid and edge.motion.metric]
    shots |= {end: Shot(end.pose, held=True) for edge in edges for end in (edge.start, edge.end) if end not in own}
    index, motions = {keyframe: k for k, keyframe in enumerate(shots)}, []
    for edge in edges:
        first, second = shots[edge.start].seen, shots[edge.end].seen
        if first and second and len(np.intersect1d(first.landmarks, second.landmarks)) >= _SHARED:
            continue
        solved = Motion(inverse(edge.start.pose) @ edge.end.pose, 1e-8 * np.eye(6))
        if edge.kind == Kind.ODOMETRY or edge.motion.surprise(solved) < _FITS:  # Or the pose graph has let go of it.
            # Landmarks count as independent here, so an edge's allowance for correlated errors is taken back.
            motion = replace(edge.motion, covariance=edge.motion.covariance / CORRELATED)
            motions.append((index[edge.start], index[edge.end], motion))

    if (bundle := adjust_all(list(shots.values()), anchors, points, motions)) is None:
        return None
    for (keyframe, shot), pose in zip(shots.items(), bundle.poses, strict=True):
        if not shot.held:
            map.move(keyframe, pose)
    return _Landmarks(ids, anchors, bundle.points, bundle.point_covariances)


def _placed(
    frame: RecordedFrame, pose: Floats, landmarks: _Landmarks, recording: Recording, sweep: tuple[Floats, float]
) -> Floats:
    """The pose that the landmarks give, or else this one."""
    seen = recording.read(frame)[0]
    rows = np.searchsorted(landmarks.ids, seen.landmarks).clip(max=len(landmarks.ids) - 1)
    known = landmarks.ids[rows] == seen.landmarks
    if known.sum() < FEWEST:
        return pose
    seen, rows = seen[known], rows[known]
    structure = landmarks.anchors[rows], landmarks.points[rows], landmarks.covariances[rows]
    covariances = np.eye(2) / seen.whitening[:, :1, :1] ** 2
    sightings = Sightings(*structure, seen.values[:, :2], covariances, np.ones(len(rows), bool), seen.rows)
    fit = fit_pose(sightings, pose, projection.step_information(frame.in_keyframe) / _LOOSE, *sweep)
    return fit.pose if fit.inliers.sum() >= FEWEST else pose
