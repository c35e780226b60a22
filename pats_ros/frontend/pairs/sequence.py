"""Which frame of a stream the next ones are matched against."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.frontend.pairs.prepared import Prepared
from pats_ros.frontend.result import Result
from pats_ros.frontend.settings import Settings
from pats_ros.geometry import PoseKind, RelativePose, Status, inverse
from pats_ros.geometry.arrays import Floats
from pats_ros.matching.matches import Matches
from pats_ros.sensors.frame import Frame

_GRID = np.mgrid[0.025:0.975:20j, 0.025:0.975:20j].reshape(2, -1).T
_FADED, _SLIPPING, _NEAR_GATE = 0.5, 0.85, 1.7
_LEAST_CONTRAST = 2.0  # Grey levels, in a thumbnail.


class Sequence:
    """A keyframe stays while it can, so that a standing or slow camera does not drift."""

    def __init__(self, first: Prepared) -> None:
        self.keyframe = first
        self.prior: Matches | None = None
        """Of the last frame that was joined to its keyframe."""
        self._failures = 0
        self._best_support = 0
        self._tracked = False
        self._last: Floats | None = np.eye(4)  # The last frame's pose in the keyframe.
        self._step: Floats | None = None  # And in the frame before it.

    @property
    def guess(self) -> Floats | None:
        """The next frame's pose in the keyframe, if the camera goes on as it did."""
        return None if self._last is None or self._step is None else self._last @ self._step

    def advance(self, frame: Prepared, result: Result, settings: Settings) -> bool:
        """Take the result of `frame` against the keyframe, and say whether it is the keyframe from now on."""
        if joined(result, settings):
            was_tracked, self._tracked, self.prior = self._tracked, result.tracked, result.matches
            support = result.pose.evidence.support if result.pose.accepted else len(result.matches)
            self._failures, self._best_support = 0, max(self._best_support, support)
            # Replace a keyframe that is fading, as the light changes, while the frame can still be joined to it.
            fading = support < max(_FADED * self._best_support, _NEAR_GATE * settings.min_support)
            # Near points leave first, so the parallax of those that are still tracked understates the move.
            slipping = was_tracked and (not result.tracked or support < _SLIPPING * self._best_support)
            moved_on = _moved_on(result, settings, 0.5 if slipping else 1.0)
            replace = fading or moved_on or _better_equipped(frame.frame, self.keyframe.frame)
        else:
            # One blurred frame or a covered lens should not break the chain.
            self._failures += 1
            lost = self._failures > settings.keyframe_patience or _blank(self.keyframe.frame)
            replace = lost and not _blank(frame.frame)
            self.prior = None if replace else self.prior
        self._follow(result.pose, replace)
        if replace:
            self.keyframe, self._failures, self._best_support = frame, 0, 0
        return replace

    def _follow(self, result: RelativePose, new_keyframe: bool) -> None:
        pose = result.pose_1_in_0
        self._step = None if pose is None or self._last is None else inverse(self._last) @ pose
        if self._step is not None and pose is not None and result.kind != PoseKind.METRIC:
            self._step[:3, 3] = pose[:3, 3] @ pose[:3, :3]  # Directions have no lengths to subtract.
        self._last = np.eye(4) if new_keyframe else pose


def overlap(points0: NDArray[np.float32], points1: NDArray[np.float32], result: Result) -> float:
    """The share of one image that the other sees, whichever is smaller.

    It is judged by the matches' affine map and not by where they lie, so a bare wall or the sky does not lower it.
    """
    sizes = [(view.width, view.height) for view in (result.view0, result.view1)]
    first, second = (points0 + 0.5) / sizes[0], (points1 + 0.5) / sizes[1]
    shares = []
    for source, target in ((first, second), (second, first)):
        affine = np.linalg.lstsq(np.column_stack([source, np.ones(len(source))]), target, rcond=None)[0]
        shares.append((np.abs(_GRID @ affine[:2] + affine[2] - 0.5) < 0.5).all(1).mean())
    return float(min(shares))


def joined(result: Result, settings: Settings) -> bool:
    """Whether a pair's views are shown to overlap. Without calibration, the matches alone must tell."""
    if result.pose.status == Status.UNCALIBRATED:
        matches = result.matches
        return len(matches) >= max(settings.min_support, 3) and matches.confidence.mean() >= settings.min_confidence
    return result.pose.accepted


def _moved_on(result: Result, settings: Settings, share: float) -> bool:
    pose, parallax = result.pose, share * settings.keyframe_parallax
    # What a rotation leaves unexplained is noise, not parallax.
    if pose.kind in (PoseKind.DIRECTION_ONLY, PoseKind.METRIC) and pose.evidence.parallax >= parallax:
        return True
    matches = result.matches[pose.inliers] if pose.accepted else result.matches
    return overlap(matches.points0, matches.points1, result) < settings.keyframe_overlap


def _better_equipped(frame: Frame, keyframe: Frame) -> bool:
    """As when CameraInfo arrives after the first image."""
    return frame.camera is not None and keyframe.camera is None


def _blank(frame: Frame) -> bool:
    thumbnail = cv2.resize(frame.image, (64, 48), interpolation=cv2.INTER_AREA)
    return bool(thumbnail.std((0, 1)).max() < _LEAST_CONTRAST)
