"""What a known motion says of a pair before it is matched: its roll, foreshortening and zoom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pats_ros.errors import InputError

_Array = NDArray[Any]
_SAMPLES = 12
"""Points along each side of image 0 that are carried into image 1."""
_BEARABLE = np.radians(30)
_STEEPEST = np.radians(70)
"""A camera that looks further up or down than this can roll about the vertical, which gravity does not show."""


class Lens(Protocol):
    """What is needed of a `Camera`."""

    @property
    def size(self) -> tuple[int, int]: ...

    def project(self, points: _Array) -> _Array: ...

    def unproject(self, pixels: _Array) -> _Array: ...


@dataclass(frozen=True, eq=False)
class ViewPrior:
    """How image 1 is expected to differ from image 0. It says where to look, and adds no match of its own."""

    linear: NDArray[np.float64] | None = None
    """(2, 2) what a step in image 0 is in image 1, in the pixels as given. With None, nothing is known."""
    scaled: bool = True
    """Whether its change of scale is known too."""

    def __post_init__(self) -> None:
        if self.linear is not None:
            object.__setattr__(self, "linear", linear := _numbers(self.linear, (2, 2), "a prior's linear map"))
            if np.linalg.det(linear) <= 0:
                raise InputError("a prior's linear map must have a positive determinant: a motion does not mirror")

    @classmethod
    def from_gravity(cls, down0: ArrayLike, down1: ArrayLike) -> ViewPrior:
        """From the direction of gravity (3,) in each camera's optical frame: x right, y down, z forward."""
        downs = _numbers(down0, (3,), "down0"), _numbers(down1, (3,), "down1")
        if not all(each.any() for each in downs):
            raise InputError("a direction of gravity must not be zero")
        if any(np.arctan2(abs(z), np.hypot(x, y)) > _STEEPEST for x, y, z in downs):
            return cls()
        roll = np.arctan2(downs[1][1], downs[1][0]) - np.arctan2(downs[0][1], downs[0][0])
        return cls(np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]]), scaled=False)

    @classmethod
    def from_pose(
        cls, pose_1_in_0: ArrayLike, camera0: Lens, camera1: Lens | None = None, depth0: ArrayLike | None = None
    ) -> ViewPrior:
        """From the predicted pose (4, 4) of camera 1 in camera 0's optical frame.

        `depth0` is image 0's depth image at any resolution, or one typical depth, in the pose's unit. Without it, only
        the rotation counts. Views that are predicted to share nothing give a prior that knows nothing.
        """
        pose, camera1 = _numbers(pose_1_in_0, (4, 4), "pose_1_in_0"), camera1 or camera0
        if not np.allclose(pose[:3, :3] @ pose[:3, :3].T, np.eye(3), atol=1e-3) or np.linalg.det(pose[:3, :3]) < 0:
            raise InputError("pose_1_in_0 must be a rigid motion, but its upper left 3x3 is no rotation")
        fractions = (np.mgrid[:_SAMPLES, :_SAMPLES].reshape(2, -1).T + 0.5) / _SAMPLES
        depths = _depths_at(fractions, depth0)
        known = np.isfinite(depths) & (depths > 0)
        scaled = bool(known.any())
        nearness = 1 / np.where(known, depths, np.median(depths[known])) if scaled else np.zeros(len(depths))

        def carried(pixels: _Array) -> _Array:
            return camera1.project((camera0.unproject(pixels) - nearness[:, None] * pose[:3, 3]) @ pose[:3, :3])

        here = fractions * camera0.size - 0.5
        there = carried(here)
        slopes = np.stack([carried(here + step) - there for step in np.eye(2)], -1)
        seen = np.isfinite(slopes).all((1, 2)) & ((there > -0.5) & (there < np.subtract(camera1.size, 0.5))).all(1)
        linear = np.median(slopes[seen], 0) if seen.any() else None
        return cls(linear, scaled) if linear is not None and np.linalg.det(linear) > 0 else cls()


def is_usable(covariance: _Array) -> bool:
    """Whether a pose with this covariance (6, 6), rotation last, has a roll that the descriptors will bear."""
    return bool(3 * np.sqrt(np.trace(covariance[3:, 3:]) / 3) < _BEARABLE)


def _depths_at(fractions: _Array, depth: ArrayLike | None) -> _Array:
    values = np.asarray(np.nan if depth is None else depth)
    if values.dtype.kind not in ("f" if values.ndim else "fiu") or values.ndim not in (0, 2) or not values.size:
        raise InputError(f"depth0 must be a number or an (H, W) array of floats, not {values.dtype} {values.shape}")
    values = np.atleast_2d(values)
    x, y = (fractions * values.shape[::-1]).astype(int).T
    return values[y, x].astype(float)


def _numbers(given: ArrayLike, shape: tuple[int, ...], name: str) -> NDArray[np.float64]:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers of shape {shape}, not {type(given).__name__}") from None
    if values.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must not hold NaN or infinity")
    return values
