"""What two views say about their relative pose, and the evidence for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pats_ros.geometry.arrays import Floats, Mask
from pats_ros.status import Status

UNOBSERVED = 1e6
"""The variance along whatever the images say nothing about."""


class PoseKind(IntEnum):
    """How much of the pose is known. The numbers are those of the RelativePose message."""

    NONE = 0
    ROTATION_ONLY = 1
    """A turning or standing camera. The translation is zero, and unobserved."""
    DIRECTION_ONLY = 2
    """The translation has unit length, and its true length is unobserved."""
    METRIC = 3


@dataclass(frozen=True)
class Evidence:
    """What the gates judged. Every number is finite; those that were not reached are zero."""

    matches: int = 0
    inliers: int = 0
    """Matches that agree with the pose and lie in front of both cameras."""
    metric_inliers: int = 0
    """Inliers whose measured depth agrees too."""
    support: int = 0
    """Separate places with an inlier: cells of 8 VGA pixels, in the image that has fewer. Alike for all presets.

    Below 320x240 it is scaled up, by half at most.
    """
    spread: float = 0.0
    """The share of the image's area that has inliers, from 0 to 1, in the image where it is larger."""
    parallax: float = 0.0
    """Degrees: the median angle between an inlier's two rays."""
    residual: float = 0.0
    """VGA pixels: the inliers' root mean square error."""
    confidence: float = 0.0
    """The matcher's mean confidence in the inliers."""
    uncertainty: float = 0.0
    """Degrees: the largest standard deviation of the rotation or, for a direction, of that too."""


@dataclass(frozen=True, eq=False)
class RelativePose:
    """The pose of camera 1 in camera 0's optical frame, or the reason why there is none."""

    kind: PoseKind
    status: Status
    reason: str
    """Why there is no pose, or why it is not metric although there was depth. Otherwise empty."""
    pose_1_in_0: Floats | None
    """4x4, with X0 = pose_1_in_0 @ X1. None unless accepted."""
    covariance: Floats | None
    """6x6 as in ROS: x, y, z, then rotations about camera 0's fixed axes. None unless accepted."""
    inliers: Mask
    """(N,) over the matches, also for a pose that was refused."""
    evidence: Evidence
    candidate: Floats | None = None
    """The best `pose_1_in_0` found, even if the gates refused it. For evaluation: never give it to a back end."""

    @property
    def accepted(self) -> bool:
        """Whether there is a pose."""
        return self.kind != PoseKind.NONE

    @property
    def depth_refused(self) -> bool:
        """Whether there is a pose, but the depth that came with the views gave it no scale. `reason` says why."""
        return self.accepted and bool(self.reason)

    def refused(self, status: Status, reason: str) -> RelativePose:
        """The same evidence and candidate, without the pose."""
        return replace(self, kind=PoseKind.NONE, status=status, reason=reason, pose_1_in_0=None, covariance=None)

    @classmethod
    def failure(cls, status: Status, reason: str, matches: int = 0) -> RelativePose:
        """No pose, for a pair with this many matches."""
        return cls(PoseKind.NONE, status, reason, None, None, np.zeros(matches, bool), Evidence(matches))
