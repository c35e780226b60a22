"""What the tracker says about one frame. Odometry, the map and the `tracks` topic are all made from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry.arrays import Floats, Mask
from pats_ros.geometry.motion import Motion
from pats_ros.sensors.frame import Frame


class TrackingState(IntEnum):
    """Where a frame's pose comes from."""

    LOST = 0
    """There is no pose."""
    TRACKING = 1
    """The images gave it."""
    PREDICTED = 2
    """The images gave none, and an IMU or the wheels carry it."""


@dataclass(frozen=True, eq=False)
class Tracks:
    """The scene's points in one frame. An id names one point for as long as the tracker runs."""

    ids: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    pixels: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """(N, 2) in the image as it was given."""
    sigmas: Floats = field(default_factory=lambda: np.zeros(0))
    """The standard deviation of each pixel."""
    depths: Floats = field(default_factory=lambda: np.zeros(0))
    """Metres along the optical axis, as the depth image or the stereo pair measured them. NaN where it did not."""
    depth_sigmas: Floats = field(default_factory=lambda: np.zeros(0))
    landmarks: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """(N, 3) in this frame's optical frame, from all views of the point. NaN while its distance is unknown."""
    rays: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """(N, 2) the pixels without the lens and the rolling shutter, on the plane z = 1."""

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class Link:
    """The motion between two keyframes that share landmarks. It replaces any earlier link between the two."""

    start: int
    end: int
    motion: Motion
    """The pose of keyframe `end` in keyframe `start`."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One frame's pose and tracks. Poses are those of the camera's optical frame, and keyframes go by their frame's id.

    A segment is a run of frames that are placed in one coordinate frame with one scale. Its first frame is a keyframe.
    """

    frame: Frame
    state: TrackingState
    reason: str = ""
    """Why the images gave no pose, or no scale."""
    segment: int = 0
    metric: bool = False
    """Whether lengths are in metres. Otherwise they are in one unknown unit for the whole segment."""
    pose: Floats | None = None
    """4x4 in the segment's frame. It follows the local map, so it may move by what an adjustment corrects."""
    step: Motion | None = None
    """The pose in the previous placed frame, free of such corrections. A segment's first has at most a rotation."""
    keyframe: int | None = None
    """The keyframe that the frame hangs on. A new keyframe hangs on itself."""
    in_keyframe: Motion | None = None
    """The pose in that keyframe."""
    tracks: Tracks = field(default_factory=Tracks)
    mask: Mask | None = None
    """False where the image shows no scene, at any scale."""
    adjusted: Mapping[int, Floats] = field(default_factory=dict)
    """The keyframes that were made or moved with this frame, with their poses in the segment's frame."""
    links: tuple[Link, ...] = ()
    """New and renewed links. Each keyframe but a segment's first comes with at least one."""
    readout: float = 0.0
    """The seconds that a rolling shutter takes from the top row to the bottom one, as far as they are known."""

    @property
    def is_keyframe(self) -> bool:
        """Whether the frame became a keyframe."""
        return self.keyframe == self.frame.id
