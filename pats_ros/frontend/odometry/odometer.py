"""The tracker's poses as the odometry of the robot's base, by REP 103 and 105: it may drift, and it never jumps."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pats_ros.frontend.odometry.pair_chain import PairChain
from pats_ros.frontend.result import Result
from pats_ros.geometry import PoseKind, inverse
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.conventions import checked_pose, levelled, rigid
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.extrinsics import FORWARD
from pats_ros.tracking.estimate import Estimate
from pats_ros.tracking.solvers.projection import motion_between, orthonormal, step_between, stepped

UNKNOWN = 9999.0
"""The variance of what was not measured. RTAB-Map knows it by this very number."""
KEPT = 10_000
"""Keyframes that the path holds."""
NO_SCALE = "no scale: there is neither a depth image nor a right image"

MountAt = Callable[[str, int], Floats]
"""The pose of an optical frame in the base frame, by its name and a stamp."""
UpAt = Callable[[int], Floats | None]
"""The unit vector against gravity in the optical frame at a stamp, if it is known."""

_LEAST_VARIANCE = 1e-9
# A correction is paid off at these metres and radians a second, plus this share of the motion itself.
_CATCH_UP, _CATCH_UP_SHARE = (0.2, np.radians(10)), 0.25
_TILT = np.radians(0.4)  # Is left alone, so that the noise of gravity's direction does not bend the path.


@dataclass(frozen=True, eq=False)
class OdometryReading:
    """What a nav_msgs/Odometry carries."""

    stamp: int
    pose: Floats
    """4x4, the base in the odometry frame."""
    pose_covariance: Floats
    """6x6 in the odometry frame: all that has accumulated since its origin."""
    twist: Floats
    """(6,) metres and radians a second, in the base frame."""
    twist_covariance: Floats
    camera: Floats = field(default_factory=lambda: np.eye(4))
    """4x4, the camera's optical frame in the first odometry frame, which a reset or new extrinsics do not move."""


@dataclass(frozen=True, eq=False)
class _Waypoint:
    stamp: int
    camera: Floats
    mount: Floats


class Odometer:
    """The odometry frame is where the base was at the first metric pose, or at the last `reset`.

    Each frame adds its own step. What the local map corrects is spread over the next frames. After a break the pose
    goes on from where it was, with an unknown covariance.

    Args:
        camera_in_base: the pose of the camera's optical frame in the base frame. None assumes `FORWARD`.
    """

    def __init__(self, camera_in_base: ArrayLike | None = None) -> None:
        self.reason = "no pair of frames has been matched yet"
        """Why the last result gave no reading, or empty."""
        self._mount = FORWARD if camera_in_base is None else checked_pose(camera_in_base, "camera_in_base")
        self._chain = PairChain()
        self._path: deque[_Waypoint] = deque(maxlen=KEPT)
        self._latest: _Waypoint | None = None  # Of the last reading.
        self._since = Motion()  # The steps since then.
        self._camera = np.eye(4)
        self._first_frame = np.eye(4)  # The pose of the odometry frame in the first one.
        self._up: Floats | None = None
        self._segment: tuple[bool, int] | None = None
        self._anchor = np.eye(4)  # The segment's frame in the odometry frame.
        self._keyframe, self._in_keyframe = Motion(), Motion()  # They carry the covariance.
        self._broken = self._restated = self._at_origin = False

    def mount(self, camera_in_base: ArrayLike) -> None:
        """Take the camera to have been fixed here all along. The whole path is stated anew."""
        mount, before = checked_pose(camera_in_base, "camera_in_base"), self._mount
        self._mount = mount
        if self._latest is not None and not np.allclose(mount, before):
            self._restate(mount @ inverse(before), mount)

    def add(self, result: Result, mount_at: MountAt | None = None, up_at: UpAt | None = None) -> list[OdometryReading]:
        """The reading for a sequence's next result, after that of view 0 if a segment starts there. None without a
        metric pose, since to repeat the last one would say that the robot stands, and none for a late frame.

        Args:
            mount_at: for a camera that moves on the base.
            up_at: to keep the odometry frame level.
        """
        readings = []
        for estimate in result.estimates or self._chain.add(result):
            frame = estimate.frame
            self._mount = self._mount if mount_at is None else mount_at(frame.frame_id, frame.stamp)
            self.reason = "" if estimate.metric else _why_not(result)
            self._up = up_at(frame.stamp) if up_at and estimate.metric else None
            if estimate.metric and (reading := self._follow(estimate, (not result.estimates, estimate.segment))):
                readings.append(reading)
            elif not estimate.metric and estimate.step is not None:  # A rotation needs no scale.
                self._camera = self._camera @ rigid(estimate.step.pose[:3, :3], 0.0)
        return readings

    def join(self, loop: Result) -> bool:
        """Always false: no loop moves the odometry. It corrects the transform from the map to the odometry frame."""
        return False

    def reset(self) -> None:
        """Clear the path, and make the latest pose the origin, or the next one if tracking breaks before it."""
        if (latest := self._latest) is not None:
            self._path.clear()
            self._restate(latest.mount @ inverse(latest.camera))
            self._keyframe = Motion(self._keyframe.pose)
            self._broken, self._at_origin = False, True

    def path(self) -> list[tuple[int, Floats]]:
        """The stamp and the base's pose of each keyframe, and of the latest frame."""
        waypoints = list(self._path)
        if self._latest is not None and not (waypoints and waypoints[-1].stamp == self._latest.stamp):
            waypoints.append(self._latest)
        cameras, mounts = (
            np.reshape([getattr(e, name) for e in waypoints], (-1, 4, 4)) for name in ("camera", "mount")
        )
        return list(zip((each.stamp for each in waypoints), cameras @ np.linalg.inv(mounts), strict=True))

    def _follow(self, estimate: Estimate, segment: tuple[bool, int]) -> OdometryReading | None:
        assert estimate.pose is not None and estimate.in_keyframe is not None
        stamp, latest = estimate.frame.stamp, self._latest
        if latest is None or segment != self._segment or estimate.step is None:
            self._start(estimate, segment)
            return self._reading(estimate, np.zeros(6), None)
        if self._at_origin:
            self._path.append(latest)
        self._at_origin = False
        step, seconds = estimate.step, max(stamp - latest.stamp, 0) / 1e9
        self._since, self._camera = self._since.then(step), self._camera @ step.pose
        if self._up is not None:
            self._anchor = levelled(self._anchor @ estimate.pose, self._up, _TILT) @ inverse(estimate.pose)
        behind, own = step_between(self._camera, self._anchor @ estimate.pose), step_between(np.eye(4), step.pose)
        sizes = np.linalg.norm(np.reshape([behind, own], (2, 2, 3)), axis=2)
        allowed = np.multiply(_CATCH_UP, seconds) + _CATCH_UP_SHARE * sizes[1]
        paid = behind * np.repeat(np.minimum(1, allowed / sizes[0].clip(1e-12)), 3)
        self._camera = orthonormal(stepped(self._camera, paid))
        if estimate.is_keyframe and estimate.links:
            self._keyframe = self._keyframe.then(estimate.links[0].motion)
        self._in_keyframe = estimate.in_keyframe
        if stamp < latest.stamp:
            return None
        return self._reading(estimate, behind - paid, latest if seconds else None)

    def _start(self, estimate: Estimate, segment: tuple[bool, int]) -> None:
        assert estimate.pose is not None
        if self._latest is None or self._at_origin:
            self._camera = self._mount if self._up is None else levelled(self._mount, self._up)
            self._at_origin = False
        else:
            self._broken = True
            self._camera = self._camera @ rigid((estimate.step or Motion()).pose[:3, :3], 0.0)
        self._segment, self._anchor = segment, self._camera @ inverse(estimate.pose)
        self._keyframe, self._in_keyframe = Motion(self._camera), Motion()

    def _reading(self, estimate: Estimate, behind: Floats, last: _Waypoint | None) -> OdometryReading:
        """Where there is no step, the twist's covariance is unknown: filters skip it, and RTAB-Map starts a new map."""
        base = Motion(inverse(self._mount))
        pending = motion_between(self._camera, self._camera, np.outer(behind, behind))
        covariance = self._keyframe.then(self._in_keyframe).then(pending).then(base).covariance
        covariance += (UNKNOWN if self._broken or self._restated else _LEAST_VARIANCE) * np.eye(6)
        twist, twist_covariance = np.zeros(6), UNKNOWN * np.eye(6)
        if last is not None:
            step, seconds = Motion(last.mount).then(self._since).then(base), (estimate.frame.stamp - last.stamp) / 1e9
            twist = step.twist() / seconds
            if not self._restated:
                # RTAB-Map takes this for the covariance of a whole step, so it must not shrink for steps of seconds.
                twist_covariance = step.covariance / min(seconds, 1.0) ** 2
                twist_covariance[:3, :3] += 0 if step.metric else UNKNOWN * np.eye(3)
        self._latest = _Waypoint(estimate.frame.stamp, self._camera, self._mount)
        self._since, self._restated = Motion(), False
        if estimate.is_keyframe:
            self._path.append(self._latest)
        pose = self._camera @ base.pose
        return OdometryReading(
            estimate.frame.stamp, pose, covariance, twist, twist_covariance, self._first_frame @ self._camera
        )

    def _restate(self, change: Floats, mount: Floats | None = None) -> None:
        """Move everything into another odometry frame, which the next reading marks by unknown covariances."""

        def moved(old: _Waypoint) -> _Waypoint:
            return _Waypoint(old.stamp, change @ old.camera, old.mount if mount is None else mount)

        assert self._latest is not None
        self._path, self._latest = deque(map(moved, self._path), KEPT), moved(self._latest)
        self._first_frame = self._first_frame @ inverse(change)
        self._camera, self._anchor = change @ self._camera, change @ self._anchor
        self._keyframe, self._restated = Motion(change).then(self._keyframe), True


def _why_not(result: Result) -> str:
    pose = result.pose
    if result.frames and all(frame.depth is None and frame.right is None for frame in result.frames):
        return NO_SCALE
    return f"{'no pose' if pose.kind == PoseKind.NONE else 'no scale'}: {pose.reason}"
