"""A calibrated camera: pixels to rays and back."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pats_ros.errors import InputError
from pats_ros.geometry.arrays import Floats, as_floats, finite_matrix, homogeneous, lengths
from pats_ros.geometry.cameras import lenses

VGA_AREA = 640 * 480
_SMALLEST_PIXEL = 0.5  # Enlarging an image further shows no more.


@dataclass(frozen=True, eq=False, init=False)
class Camera:
    """Intrinsics and lens of an image. (0, 0) is the first pixel's centre; x is right, y down and z forward.

    Args:
        K: the 3x3 camera matrix, or its nine numbers row by row.
        width, height: of the image that `K` describes.
        distortion: the lens model's coefficients in ROS's order. Missing ones are zero. None at all means a pinhole.
        model: `plumb_bob`, `rational_polynomial` or `equidistant`.
    """

    K: Floats
    width: int
    height: int
    distortion: Floats
    """Empty for a pinhole."""
    model: str

    def __init__(
        self, K: ArrayLike, width: int, height: int, distortion: ArrayLike = (), model: str = "plumb_bob"
    ) -> None:
        if not all(isinstance(side, Real) and 1 <= side < 2**31 and side == int(side) for side in (width, height)):
            raise InputError(f"a camera's width and height must be whole and positive, not {width!r} and {height!r}")
        values = (_intrinsics(K), int(width), int(height), *_lens(distortion, model))
        for name, value in zip(("K", "width", "height", "distortion", "model"), values, strict=True):
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
            object.__setattr__(self, name, value)

    @classmethod
    def pinhole(cls, fx: float, fy: float, cx: float, cy: float, width: int, height: int) -> Camera:
        """A camera without distortion."""
        return cls([fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0], width, height)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Camera) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return (*self.K.flat, self.width, self.height, self.model, *self.distortion)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.width, self.height

    @property
    def focal(self) -> float:
        """The mean focal length in pixels."""
        return float(np.sqrt(self.K[0, 0] * self.K[1, 1]))

    @property
    def vga_pixel(self) -> float:
        """Pixels to a pixel of this image resized to VGA's area, as the matcher's errors and all thresholds are."""
        return max(_SMALLEST_PIXEL, (self.width * self.height / VGA_AREA) ** 0.5)

    def resized(self, width: int, height: int) -> Camera:
        """The camera of this image after resizing."""
        sx, sy = width / self.width, height / self.height
        resize = np.array([[sx, 0, (sx - 1) / 2], [0, sy, (sy - 1) / 2], [0, 0, 1]])
        return Camera(resize @ self.K, width, height, self.distortion, self.model)

    def unproject(self, pixels: ArrayLike) -> Floats:
        """(N, 2) pixels to (N, 3) rays with z = 1. NaN where the lens has no ray within 85° of the axis."""
        centred: Floats = np.asarray(pixels, np.float64).reshape(-1, 2) - self.K[:2, 2]
        points: Floats = centred @ np.linalg.inv(self.K[:2, :2]).T
        if self.distortion.size:
            points = lenses.undistort(points, self.model, self.distortion)
        points[~(lengths(points) < lenses.MAX_RADIUS)] = np.nan
        return homogeneous(points)

    def project(self, points: ArrayLike) -> Floats:
        """(N, 3) points in the camera's frame to (N, 2) pixels. NaN for points that are not in front."""
        xyz = np.asarray(points, np.float64).reshape(-1, 3)
        plane = xyz[:, :2] / np.where(xyz[:, 2:] > 0, xyz[:, 2:], np.nan)
        if self.distortion.size:
            plane = lenses.distort(plane, self.model, self.distortion)
        return plane @ self.K[:2, :2].T + self.K[:2, 2]

    def pixel_sizes(self, rays: Floats) -> Floats:
        """(N,) the length that a VGA pixel covers on the plane z = 1, at each of these rays."""
        sizes = np.full(len(rays), self.vga_pixel / self.focal)
        if self.distortion.size:
            _, by_x, by_y = lenses.derivatives(rays[:, :2], self.model, self.distortion)
            sizes /= np.sqrt(lenses.determinant(by_x, by_y).clip(1e-6))
        return sizes


def _intrinsics(values: ArrayLike) -> Floats:
    matrix = finite_matrix(values, 3, "the camera matrix K")
    if not (1e-3 < matrix[0, 0] < 1e9 and 1e-3 < matrix[1, 1] < 1e9):
        raise InputError(f"focal lengths must be positive numbers of pixels, not {matrix[0, 0]:g} and {matrix[1, 1]:g}")
    if np.abs(matrix[[1, 2, 2, 2], [0, 0, 1, 2]] - (0, 0, 0, 1)).max() > 1e-6:
        raise InputError("the camera matrix K must be [fx s cx; 0 fy cy; 0 0 1]; is it transposed?")
    return matrix


def _lens(distortion: ArrayLike, model: str) -> tuple[Floats, str]:
    values = as_floats(() if distortion is None else distortion, "the distortion").ravel()
    if not np.isfinite(values).all():
        raise InputError("the distortion coefficients hold NaN or infinity")
    if model not in lenses.COEFFICIENTS and (model or values.any()):
        raise InputError(f"unknown distortion model {model!r}; choose from {', '.join(lenses.COEFFICIENTS)}")
    # An equidistant lens with zero coefficients is still a fisheye.
    if not values.size or (model != "equidistant" and not values.any()):
        return np.zeros(0), "plumb_bob"
    count = lenses.COEFFICIENTS[model]
    if values[count:].any():
        raise InputError(f"the {model} model has {count} distortion coefficients, not {len(values)}")
    return np.pad(values[:count], (0, max(0, count - len(values)))), model
