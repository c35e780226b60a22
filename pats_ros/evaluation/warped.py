"""Images that an experiment has resized, turned, tilted or cropped, with the way back to the pixels they came from."""

from __future__ import annotations

from dataclasses import dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.evaluation.metrics import Array, transfer


@dataclass(frozen=True, eq=False)
class Warped:
    image: NDArray[np.uint8]
    from_source: Array = field(default_factory=lambda: np.eye(3))
    """(3, 3) takes the first image's pixels to this one's."""

    @property
    def size(self) -> tuple[int, int]:
        return self.image.shape[1], self.image.shape[0]

    def to_source(self, points: Array) -> Array:
        return transfer(np.linalg.inv(self.from_source), points)

    def resized(self, long_side: int | None) -> Warped:
        if long_side is None or long_side == max(self.size):
            return self
        width, height = (max(1, round(side * long_side / max(self.size))) for side in self.size)
        x, y = width / self.size[0], height / self.size[1]
        method = cv2.INTER_AREA if long_side < max(self.size) else cv2.INTER_CUBIC
        image = cv2.resize(self.image, (width, height), interpolation=method)
        return self._then(image, [[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2]])

    def cropped(self, zoom: float) -> Warped:
        """The middle part, as a lens `zoom` times as long would see it."""
        width, height = (max(1, round(side / zoom)) for side in self.size)
        left, top = (self.size[0] - width) // 2, (self.size[1] - height) // 2
        return self._then(self.image[top : top + height, left : left + width], [[1, 0, -left], [0, 1, -top]])

    def turned(self, quarters: int) -> Warped:
        """Turned anticlockwise without loss."""
        if quarters == 0:
            return self
        return self._then(np.rot90(self.image), [[0, 1, 0], [-1, 0, self.size[0] - 1]]).turned(quarters - 1)

    def rolled(self, degrees: float) -> Warped:
        """Turned anticlockwise about its centre within the same frame, as by a camera that rolls."""
        if degrees == 0:
            return self
        affine = cv2.getRotationMatrix2D(((self.size[0] - 1) / 2, (self.size[1] - 1) / 2), degrees, 1.0)
        return self._then(cv2.warpAffine(self.image, affine, self.size, flags=cv2.INTER_CUBIC), affine.tolist())

    def tilted(self, degrees: float) -> Warped:
        """A print of it, swung about its upright middle line, as seen from twice its width away."""
        if degrees == 0:
            return self
        (width, height), angle = self.size, np.radians(degrees)
        centred = np.array([[1, 0, -(width - 1) / 2], [0, 1, -(height - 1) / 2], [0, 0, 1]])
        swung = (
            np.linalg.inv(centred) @ [[np.cos(angle), 0, 0], [0, 1, 0], [np.sin(angle) / (2 * width), 0, 1]] @ centred
        )
        smooth = cv2.GaussianBlur(self.image, (0, 1), 0.4 * abs(np.tan(angle)) + 1e-3)  # or it would alias
        return self._then(cv2.warpPerspective(smooth, swung, self.size, flags=cv2.INTER_CUBIC), swung.tolist())

    def _then(self, image: NDArray[np.generic], rows: list[list[float]]) -> Warped:
        return Warped(np.ascontiguousarray(image, np.uint8), np.array([*rows, [0, 0, 1]][:3]) @ self.from_source)
