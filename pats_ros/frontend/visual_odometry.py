"""The node's tracker, odometry and map for programs without ROS."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pats_ros.errors import InputError
from pats_ros.frontend.engines import load_matcher
from pats_ros.frontend.loops.client import MapClient, open_mapper
from pats_ros.frontend.odometry.state_estimator import StateEstimator
from pats_ros.frontend.pipeline import Pipeline
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import Camera
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.conventions import rigid
from pats_ros.mapping.exchange import FoundLoop
from pats_ros.sensors.frame import Frame, RightView
from pats_ros.tracking.estimate import TrackingState, Tracks
from pats_ros.tracking.priors import MotionPrior

_PERIOD = 10**9 // 30  # Of frames without stamps.
_CAMERA_AS_BASE = "0 0 0 0 0 0 1"
_BODY = "0 0 0 0 0 0"


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """What `VisualOdometry.track` says about a frame."""

    id: int
    state: TrackingState
    pose: Floats | None
    """4x4, the base in the odometry frame. None if the frame is lost."""
    metric: bool = False
    """Whether lengths are metres. Otherwise `pose` is the camera's in its segment, in one unknown unit."""
    covariance: Floats | None = None
    """6x6 of a metric pose, as in ROS."""
    segment: int = 0
    """It changes where the motion since the last pose is unknown."""
    is_keyframe: bool = False
    tracks: Tracks = Tracks()  # noqa: RUF009
    map_pose: Floats | None = None
    """4x4, the base in the map's frame, while it is localized."""
    loops: tuple[FoundLoop, ...] = ()
    reason: str = ""
    """Why there is no pose, or no scale."""


class VisualOdometry:
    """Images in, poses and tracks out. Use it from one thread. The same frames give the same results.

    Without `camera_mount` the base is the camera's optical frame, so the first pose is the identity. With an IMU the
    base is by default x ahead and z up, and the odometry frame is level.

    Args:
        camera: the calibration of the images, or of the left ones.
        baseline: in metres, for a rectified stereo pair.
        right_camera, left_to_right: for any other pair, with X_right = left_to_right @ X_left.
        loops: whether to keep a map and close loops. A keyframe then takes as long as its search does.
        map_file: the map to localize in and, with `map_update`, to store this run in as it goes. It implies `loops`.
        motion_prior: an IMU or wheels.
        settings: any of the node's parameters that `Settings` has. `preset` is `fast` by default.
    """

    def __init__(
        self,
        camera: Camera,
        *,
        baseline: float | None = None,
        right_camera: Camera | None = None,
        left_to_right: ArrayLike | None = None,
        loops: bool = False,
        map_file: str | os.PathLike[str] = "",
        map_update: bool = True,
        motion_prior: MotionPrior | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(camera, Camera) or not isinstance(right_camera, Camera | None):
            raise InputError("a camera must be a Camera(K, width, height)")
        if baseline is not None and (left_to_right is not None or not 0 < baseline < math.inf):
            raise InputError(f"baseline must be positive, and cannot be given with left_to_right; it is {baseline}")
        self._camera, self._right_camera = camera, right_camera or camera
        self._rig = left_to_right if baseline is None else rigid(np.eye(3), (-baseline, 0, 0))
        mount = _CAMERA_AS_BASE if motion_prior is None else _BODY
        own = {"mode": "sequence", "preset": "fast", "camera_mount": mount, "loop_detection": bool(loops or map_file)}
        self.settings = chosen = Settings().updated(**own | settings, map_file=os.fspath(map_file))
        matcher = load_matcher(chosen)
        self._pipeline = Pipeline(matcher, chosen)
        self._mapper = open_mapper(chosen, matcher, update=map_update) if chosen.loop_detection else None
        self._estimator = StateEstimator(chosen, MapClient(self._mapper) if self._mapper else None)
        self._pipeline.motion_prior = self._estimator.prior = motion_prior
        self._id, self._stamp = self._mapper.state().last_id if self._mapper else 0, 0

    def __enter__(self) -> VisualOdometry:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def track(
        self,
        image: NDArray[np.uint8],
        depth: NDArray[np.floating] | None = None,
        *,
        right: NDArray[np.uint8] | None = None,
        stamp: float | None = None,
    ) -> TrackedFrame:
        """Place the next frame. One that cannot be used raises InputError, and changes nothing.

        The first frame is the origin. Its tracks are not known until the second has come, so it has none.

        Args:
            image: grey or RGB. Arrays are copied.
            depth: metres along the optical axis, registered to the image; 0 or NaN where there is none.
            right: the other image of a stereo pair.
            stamp: seconds. By default, frames come at 30 Hz.
        """
        frame = self._frame(image, depth, right, stamp)
        self._id, self._stamp = frame.id, frame.stamp
        if (result := self._pipeline.track(frame)) is None:
            metric = depth is not None or right is not None
            return TrackedFrame(
                frame.id, TrackingState.TRACKING, self._estimator.origin(frame), metric, is_keyframe=True
            )
        readings, in_map, loops = self._estimator.follow(result), self._estimator.localize(result), []
        while self._mapper and self._mapper.pending:
            loops += self._mapper.step()
        if not result.estimates:
            return TrackedFrame(frame.id, TrackingState.LOST, None, reason=result.pose.reason)
        last, reading = result.estimates[-1], next((each for each in readings if each.stamp == frame.stamp), None)
        return TrackedFrame(
            frame.id,
            last.state,
            reading.pose if reading else None if last.metric else last.pose,
            last.metric,
            reading.pose_covariance if reading else None,
            last.segment,
            last.is_keyframe,
            last.tracks,
            next((each.pose for each in in_map if each.stamp == frame.stamp), None),
            tuple(loops),
            self._estimator.reason,
        )

    def save_map(self, path: str | os.PathLike[str]) -> None:
        """Write a copy of the map."""
        if self._mapper is None:
            raise InputError("there is no map without loops=True")
        self._mapper.save(Path(path).expanduser())

    def close(self) -> None:
        """Let go of `map_file`. Raises InputError if some of the run could not be stored."""
        mapper, self._mapper, self._estimator.map = self._mapper, None, None
        if mapper:
            mapper.close()

    def _frame(self, image: Any, depth: Any, right: Any, stamp: float | None) -> Frame:
        if right is not None and self._rig is None:
            raise InputError("a right image needs baseline or left_to_right")
        if stamp is not None and not (isinstance(stamp, Real) and math.isfinite(stamp)):
            raise InputError(f"stamp must be a number of seconds, not {stamp!r}")
        view = None if right is None else RightView(np.array(right), self._right_camera, np.asarray(self._rig, float))
        nanoseconds = self._stamp + _PERIOD if stamp is None else round(stamp * 1e9)
        metres = None if depth is None else np.array(depth)
        return Frame(np.array(image), self._camera, metres, view, self._id + 1, nanoseconds, "camera")
