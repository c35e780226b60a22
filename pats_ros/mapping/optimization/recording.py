"""Every frame's observations, kept for the adjustment at the end of a run."""

from __future__ import annotations

import os
import tempfile
from dataclasses import dataclass
from typing import IO

import numpy as np

from pats_ros.geometry import Camera
from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.content import OBSERVATION, observations_of
from pats_ros.sensors.frame import View
from pats_ros.tracking.estimate import Estimate
from pats_ros.tracking.solvers.adjustment import Measurements

_SHARED_ERRORS = 4.0  # A depth's standard deviation is widened so much, since an image's depths err together.


@dataclass(frozen=True, eq=False)
class RecordedFrame:
    """A frame with a metric pose."""

    view: View
    camera: Camera
    segment: int
    keyframe: int
    in_keyframe: Motion
    span: tuple[int, int]
    """The offset and the length of its observations."""


class Recording:
    """The observations take 10 kB a frame, so they go to a temporary file. Close it afterwards."""

    def __init__(self) -> None:
        self.frames: list[RecordedFrame] = []
        self.readout = 0.0
        """The tracker's latest."""
        self._file: IO[bytes] | None = None

    def add(self, estimate: Estimate) -> None:
        """Take the tracker's next estimate."""
        frame, keyframe, motion = estimate.frame, estimate.keyframe, estimate.in_keyframe
        if not estimate.metric or frame.camera is None or keyframe is None or motion is None:
            return
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        span = self._file.seek(0, os.SEEK_END), self._file.write(observations_of(estimate.tracks).tobytes())
        camera = self.frames[-1].camera if self.frames and self.frames[-1].camera == frame.camera else frame.camera
        self.frames.append(RecordedFrame(frame.view, camera, estimate.segment, keyframe, motion, span))
        self.readout = estimate.readout or self.readout

    def read(self, frame: RecordedFrame) -> tuple[Measurements, Floats]:
        """What a frame measured, by the landmarks' ids, and their inverse depths by the tracker. NaN where unknown."""
        assert self._file is not None
        self._file.seek(frame.span[0])
        table = np.frombuffer(self._file.read(frame.span[1]), OBSERVATION)
        rays = frame.camera.unproject(table["pixel"])
        table, rays = table[np.isfinite(rays[:, 0])], rays[np.isfinite(rays[:, 0])]
        sigmas = table["sigma"] * frame.camera.pixel_sizes(rays) / frame.camera.vga_pixel
        depths, whitening = table["depth"].astype(np.float64), np.zeros((len(table), 3, 3))
        whitening[:, 0, 0] = whitening[:, 1, 1] = 1 / sigmas
        whitening[:, 2, 2] = np.nan_to_num(depths**2 / (_SHARED_ERRORS * table["depth_sigma"].clip(1e-9)))
        values = np.column_stack([rays[:, :2], np.nan_to_num(1 / depths)])
        rows = table["pixel"][:, 1].astype(np.float64) / frame.camera.height - 0.5
        return Measurements(table["landmark"], values, whitening, rows), 1 / table["point"][:, 2].astype(np.float64)

    def close(self) -> None:
        """Delete the file."""
        if self._file is not None:
            self._file.close()
