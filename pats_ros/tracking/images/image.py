"""A frame as the tracker sees it: grey, of a bounded size, and with its mask and depth at hand."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.geometry import Camera, StereoDepth
from pats_ros.geometry.arrays import Floats, Mask, lengths
from pats_ros.geometry.cameras import lenses
from pats_ros.geometry.cameras.depth import DepthImage, DepthSource, InverseDepths
from pats_ros.sensors.frame import Frame

Grey = NDArray[np.uint8]

COARSE = 4
"""How many times smaller the coarse image is."""

_SMALL, _MOST_PIXELS = 100_000, 500_000
_SMOOTHING = 0.8  # Pixels. Without it, bilinear interpolation pulls a patch towards whole pixels.
_LEAST_CONTRAST = 2.0  # Grey levels.
_PROBES = np.mgrid[0.03:0.97:20j, 0.03:0.97:20j].reshape(2, -1).T
_MARGIN = 4  # Pixels that a point keeps from the border.


class TrackedImage:
    """Pixels are those of the working size, unless they are called `given`."""

    def __init__(
        self, frame: Frame, mask: Mask | None = None, accepts: Callable[[DepthSource], bool] = lambda _: True
    ) -> None:
        assert frame.camera is not None
        self.frame, self.mask, self._accepts = frame, mask, accepts
        self.camera, self._reach = _working_camera(frame.camera)
        self._zoom = np.array(frame.camera.size) / self.camera.size
        grey = frame.image if frame.image.ndim == 2 else cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY)
        if self.camera.size != frame.camera.size:
            grey = cv2.resize(grey, self.camera.size, interpolation=cv2.INTER_AREA)
        self.grey: Grey = np.ascontiguousarray(grey, np.uint8)
        self._stereo: Future[StereoDepth] | None = None

    def expect_depth(self) -> None:
        """`depth` will be asked for. Stereo matching lets go of the interpreter's lock, so a thread starts on it."""
        if self.frame.depth is None and self.frame.right is not None:
            pool = ThreadPoolExecutor(1, "stereo")
            self._stereo = pool.submit(_stereo_depth, self.frame)
            pool.shutdown(wait=False)

    @cached_property
    def fine(self) -> NDArray[np.float32]:
        """Slightly smoothed, for patches."""
        return np.asarray(cv2.GaussianBlur(self.grey.astype(np.float32), (5, 5), _SMOOTHING), np.float32)

    @cached_property
    def half(self) -> Grey:
        """Pixel (x, y) here is pixel (2x, 2y) of the others."""
        return np.asarray(cv2.pyrDown(self.grey), np.uint8)

    @cached_property
    def reduced(self) -> tuple[Grey, int]:
        """For corners and flow, with how many times smaller it is. Half the size is quicker, and has less noise."""
        return (self.half, 2) if self.grey.size > _SMALL else (self.grey, 1)

    @cached_property
    def coarse(self) -> NDArray[np.float32]:
        """Pixel (x, y) here is pixel `COARSE` * (x, y) of the others."""
        return np.asarray(cv2.pyrDown(self.half), np.float32)

    @cached_property
    def brightness(self) -> tuple[float, float]:
        """The mean and the standard deviation of the grey levels, without most of the noise."""
        mean, deviation = cv2.meanStdDev(self.coarse)
        return float(mean[0, 0]), float(deviation[0, 0])

    @cached_property
    def noise(self) -> float:
        """The standard deviation of a pixel's noise in grey levels, by Immerkær's filter with a median."""
        kernel = np.outer([1, -2, 1], [1, -2, 1]).astype(np.float32) / 6
        response = cv2.filter2D(self.grey, cv2.CV_32F, kernel)[::7, ::7]
        return max(1.48 * float(np.median(np.abs(response))), 0.5)

    @cached_property
    def usable(self) -> Grey | None:
        """Zero where a patch would touch the mask."""
        if self.mask is None:
            return None
        resized = cv2.resize(self.mask.astype(np.uint8), self.camera.size, interpolation=cv2.INTER_NEAREST)
        return np.asarray(cv2.erode(resized, np.ones((11, 11), np.uint8)), np.uint8)

    @cached_property
    def depth(self) -> DepthSource | None:
        """The frame's source of depth, unless `accepts` refuses it. It takes given pixels."""
        frame = self.frame
        assert frame.camera is not None
        if frame.depth is not None:
            source: DepthSource = DepthImage(frame.depth, frame.camera.size)
        elif frame.right is not None:
            source = self._stereo.result() if self._stereo else _stereo_depth(frame)
        else:
            return None
        return source if self._accepts(source) else None

    @cached_property
    def has_depth(self) -> bool:
        """Whether depth is measured in a twentieth of the view."""
        depths = self.inverse_depths(_PROBES * self.camera.size)
        return bool(np.mean(depths.value > 3 * depths.sigma) >= 0.05)

    @cached_property
    def thumbnail(self) -> Floats:
        """A unit vector whose product with another is the correlation of two tiny images."""
        tiny = cv2.resize(self.coarse, (16, 12), interpolation=cv2.INTER_AREA).ravel().astype(np.float64)
        return np.asarray((tiny - tiny.mean()) / (np.linalg.norm(tiny - tiny.mean()) + 1e-9))

    @property
    def is_blank(self) -> bool:
        """Whether there is nothing to see, as under a lens cap."""
        return self.brightness[1] < _LEAST_CONTRAST

    def repeats(self, other: TrackedImage) -> bool:
        """Whether this is the other image again, bit for bit, under the same calibration and with depth if that had."""
        alike = self.camera == other.camera and (self.frame.depth is None) == (other.frame.depth is None)
        return alike and self.brightness == other.brightness and np.array_equal(self.grey, other.grey)

    def inverse_depths(self, pixels: Floats) -> InverseDepths:
        """What the depth image or the stereo pair measures at these pixels."""
        if self.depth is None or not len(pixels):
            return InverseDepths(*np.full((2, len(pixels)), np.nan))
        return self.depth.at(self.given(pixels))

    def given(self, pixels: Floats) -> Floats:
        """These pixels in the image as it was given."""
        return np.asarray((pixels + 0.5) * self._zoom - 0.5)

    def working(self, given: NDArray[np.floating]) -> Floats:
        """The inverse of `given`."""
        return np.asarray((given + 0.5) / self._zoom - 0.5)

    def shows(self, pixels: Floats) -> Mask:
        """(N,) whether each pixel is within the image and on the scene."""
        x, y = pixels.T
        inside = (x >= _MARGIN) & (y >= _MARGIN)
        inside &= (x < self.camera.width - 1 - _MARGIN) & (y < self.camera.height - 1 - _MARGIN)
        if self.usable is not None:
            inside[inside] = self.usable[y[inside].astype(np.intp), x[inside].astype(np.intp)] > 0
        return inside

    def project(self, points: Floats) -> Floats:
        """Pixels of (N, 3) points. NaN behind the camera, and where a lens polynomial would fold them back in."""
        ahead = lengths(points[:, :2]) < self._reach * points[:, 2]
        pixels = np.full((len(points), 2), np.nan)
        pixels[ahead] = self.camera.project(points[ahead])
        return pixels

    def slopes(self, plane: Floats) -> Floats:
        """(N, 2, 2) the derivatives of the pixels by these (N, 2) points of the plane z = 1."""
        camera = self.camera
        if not camera.distortion.size:
            return np.broadcast_to(camera.K[:2, :2], (len(plane), 2, 2))
        _, by_x, by_y = lenses.derivatives(plane, camera.model, camera.distortion)
        return camera.K[:2, :2] @ np.stack([by_x, by_y], 2)


def _stereo_depth(frame: Frame) -> StereoDepth:
    right = frame.right
    assert right is not None and frame.camera is not None
    return StereoDepth(frame.image, right.image, frame.camera, right.camera, right.left_to_right)


@lru_cache(maxsize=8)
def _working_camera(camera: Camera) -> tuple[Camera, float]:
    """The camera at the working size, and how far from the axis its rays reach on the plane z = 1."""
    factor = (_MOST_PIXELS / (camera.width * camera.height)) ** 0.5
    if factor < 1:
        camera = camera.resized(max(1, round(factor * camera.width)), max(1, round(factor * camera.height)))
    radii = lengths(camera.unproject(np.mgrid[0:1:33j, 0:1:33j].reshape(2, -1).T * camera.size)[:, :2])
    return camera, 1.05 * float(np.nanmax(radii, initial=0.0))
