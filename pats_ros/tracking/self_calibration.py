"""What bundle adjustment learns about the camera: its shutter's readout time, and a stereo rig's yaw.

A rolling shutter takes an image's rows one after another. An image's sweep is the camera's step from the first row to
the last, which is the readout time times the velocity, and its pose is that of the middle row.

A knock turns one camera of a rig against the other. That adds one offset to every disparity and inverse depth.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pats_ros.geometry.arrays import Floats

_MOST = np.array([0.07, np.radians(1)])
# A window counts each keyframe many times, so this is slacker than it looks.
_FIRST_INFORMATION = np.array([0.004, np.radians(0.03)]) ** -2
_HELD, _GLOBAL = np.radians(1e-3) ** -2, 1e-6**-2
_KNOCK = np.radians(0.1)  # A smaller yaw is within the errors of its estimate.
_MEMORY = 0.95  # For each keyframe. Landmarks hold on to the values that they were made with.
_UNSURE = 0.002  # Seconds.
_JITTER = 0.003  # Seconds by which a stamp misses the middle of its exposure.


@dataclass(frozen=True, eq=False)
class Velocity:
    """The camera's at one image, from the poses of its neighbours."""

    twist: Floats = field(default_factory=lambda: np.zeros(6))
    """(6,) a step of the pose for each second."""
    sigma: float = 0.0
    """Of each angular component. Between distant frames the camera may have done much else."""

    def then(self, twist: Floats) -> Velocity:
        """That of the next image, given the mean twist on the way to it."""
        return Velocity(twist, float(np.linalg.norm(twist[3:] - self.twist[3:]) / 2 + np.linalg.norm(twist[3:]) / 10))

    def centred(self, after: Velocity) -> Velocity:
        """This one once the way to the next image is known too."""
        return Velocity((self.twist + after.twist) / 2, after.sigma)

    @property
    def jitter(self) -> Floats:
        """(6, 6) the covariance that the stamp's error adds to the image's pose."""
        return np.diag(np.repeat(_JITTER**2 * np.square(self.twist).reshape(2, 3).sum(1), 3))


class SelfCalibration:
    """What is known of one camera. Both values are zero for a global shutter and a sound rig."""

    def __init__(self) -> None:
        self.readout = 0.0
        """Seconds from the top row to the bottom one. It is negative if the image is upside down."""
        self.yaw = 0.0
        """Radians by which each disparity is too large."""
        self.information = np.array([_FIRST_INFORMATION[0], _HELD])
        """(2,) on those two. The yaw is held at zero until two adjustments in a row have shown a knock."""
        self._knocks, self._rolls = 0, True

    def expect_rolling_shutter(self, rolls: bool) -> None:
        """If not, the readout time is held at zero."""
        if rolls != self._rolls:
            self._rolls, self.readout = rolls, 0.0
            self.information[0] = _FIRST_INFORMATION[0] if rolls else _GLOBAL

    def slack(self, velocity: Velocity) -> float:
        """The standard deviation of a sweep's rotation about what the velocity predicts."""
        return self._rolls * (abs(self.readout) + _UNSURE) * velocity.sigma + 1e-6

    def learn(self, change: Floats, variances: Floats) -> None:
        """Take the (2,) results of an adjustment that had this object as its prior."""
        held, information = self._knocks < 2, np.maximum(_MEMORY / variances, _FIRST_INFORMATION)
        readout, yaw = np.clip(np.add(change, (self.readout, self.yaw)), -_MOST, _MOST).tolist()
        if held:
            own = max(1 / variances[1] - _HELD, 0.0)  # What the images alone know, and the yaw that they would give.
            free = change[1] / variances[1] / (own + _FIRST_INFORMATION[1])
            self._knocks = self._knocks + 1 if abs(free) > _KNOCK else 0
            yaw, information[1] = (0.0, _HELD) if self._knocks < 2 else (float(free), _FIRST_INFORMATION[1])
        if not self._rolls:
            readout, information[0] = 0.0, _GLOBAL
        self.readout, self.yaw, self.information = readout, yaw, information
