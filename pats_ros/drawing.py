"""The picture of a pair's matches, shared by the node, the reports and the commands."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from pats_ros.matching.matches import Matches

_BACKGROUND, _TEXT, _REJECTED = (24, 26, 30), (235, 235, 235), (150, 150, 150)
_MASKED = (190, 30, 60)
_TONES = (200 * np.linspace(0, 1, 256) ** 0.75).astype(np.uint8)  # dims highlights and lifts shadows
_GAP, _CAPTION_HEIGHT = 8, 30
_DOT_SPACING = 4  # px of the picture; closer dots would only hide each other
_SHIFT = 4  # OpenCV's fractional bits, for sub-pixel drawing


@dataclass(frozen=True)
class _Panel:
    """Where one image lies in the picture."""

    corner: tuple[int, int]
    size: tuple[int, int]

    def paste(self, canvas: NDArray[np.uint8], image: NDArray[np.uint8], usable: NDArray[np.bool_] | None) -> None:
        """Draw the image grey and dimmed, so that the only colours are the matches' and the mask's."""
        small = cv2.resize(np.ascontiguousarray(image), self.size, interpolation=cv2.INTER_AREA)
        grey = small if small.ndim == 2 else cv2.cvtColor(small, cv2.COLOR_RGB2GRAY)
        (left, top), (width, height) = self.corner, self.size
        area = canvas[top : top + height, left : left + width]
        area[:] = _TONES[np.asarray(grey, np.uint8)][..., None]
        if usable is not None:
            hidden = cv2.resize(np.logical_not(usable).astype(np.float32), self.size, interpolation=cv2.INTER_AREA)
            area[:] = area + 0.6 * hidden[..., None] * (np.array(_MASKED, np.float32) - area)

    def place(self, points: NDArray[np.float32], image: NDArray[np.uint8]) -> NDArray[np.float64]:
        return np.asarray((points + 0.5) * np.divide(self.size, image.shape[1::-1]) - 0.5 + self.corner)


def draw_matches(
    image0: NDArray[np.uint8],
    image1: NDArray[np.uint8],
    matches: Matches,
    inliers: NDArray[np.bool_] | None = None,
    *,
    caption: str = "",
    lines: int = 16,
    size: int = 640,
    masks: tuple[NDArray[np.bool_] | None, NDArray[np.bool_] | None] | None = None,
) -> NDArray[np.uint8]:
    """An RGB picture of two grey or RGB images, in which both ends of a match have the same colour.

    Matches outside the mask `inliers` are small grey crosses. Up to `lines` well-spread inliers are joined by a
    line. Each image is fitted into `size` pixels, and wide images are stacked. What `masks` hide is tinted red;
    without them, it is what the matcher was told to hide.
    """
    panel0, panel1 = _lay_out(image0, image1, size)
    width, height = np.maximum(np.add(panel0.corner, panel0.size), np.add(panel1.corner, panel1.size)).tolist()
    canvas = np.full((height + (_CAPTION_HEIGHT if caption else 0), width, 3), _BACKGROUND, np.uint8)
    if masks is None:
        masks = (matches.images[0].usable, matches.images[1].usable) if matches.images else (None, None)
    panel0.paste(canvas, image0, masks[0])
    panel1.paste(canvas, image1, masks[1])

    ends = np.stack([panel0.place(matches.points0, image0), panel1.place(matches.points1, image1)], axis=1)
    visible = (np.abs(ends) < 4 * size).all(axis=(1, 2))  # also leaves out NaN
    good = np.ones(len(matches), bool) if inliers is None else np.asarray(inliers, bool)
    for point in np.rint(_thin(ends[visible & ~good])).astype(int).reshape(-1, 2).tolist():
        cv2.drawMarker(canvas, point, _REJECTED, cv2.MARKER_TILTED_CROSS, 4)
    _draw_inliers(canvas, _thin(ends[visible & good]), lines)
    if caption:
        _write(canvas[height:], caption)
    return canvas


def draw_mask(image: NDArray[np.uint8], usable: NDArray[np.bool_], size: int = 640) -> NDArray[np.uint8]:
    """An RGB picture of an image, fitted into `size` pixels, in which what the mask hides is tinted red."""
    width, height = _lay_out(image, image, size)[0].size
    canvas = np.empty((height, width, 3), np.uint8)
    _Panel((0, 0), (width, height)).paste(canvas, image, usable)
    return canvas


def _lay_out(image0: NDArray[np.uint8], image1: NDArray[np.uint8], size: int) -> tuple[_Panel, _Panel]:
    (width0, height0), (width1, height1) = (
        [max(1, round(side * size / max(image.shape[:2]))) for side in image.shape[1::-1]] for image in (image0, image1)
    )
    if width0 + width1 > 4 * max(height0, height1):
        return _Panel((0, 0), (width0, height0)), _Panel((0, height0 + _GAP), (width1, height1))
    height = max(height0, height1)
    return (
        _Panel((0, (height - height0) // 2), (width0, height0)),
        _Panel((width0 + _GAP, (height - height1) // 2), (width1, height1)),
    )


def _thin(ends: NDArray[np.float64]) -> NDArray[np.float64]:
    """One match for each small cell of image 0, which bounds the work for dense matches."""
    cells = np.floor(ends[:, 0] / _DOT_SPACING).astype(np.int64)
    return ends[np.unique(cells[:, 1] * 2**20 + cells[:, 0], return_index=True)[1]]


def _draw_inliers(canvas: NDArray[np.uint8], ends: NDArray[np.float64], lines: int) -> None:
    if not len(ends):
        return
    colours = _colour_wheel(ends[:, 0]).tolist()
    fixed = np.rint(ends * 2**_SHIFT).astype(int).tolist()
    radius = round(float(np.clip(80 / np.sqrt(len(ends)), 1.0, 2.5)) * 2**_SHIFT)
    for pair, colour in zip(fixed, colours, strict=True):
        for point in pair:
            cv2.circle(canvas, point, radius, colour, cv2.FILLED, cv2.LINE_AA, _SHIFT)
    for index in _spread(ends[:, 0], lines):
        cv2.line(canvas, fixed[index][0], fixed[index][1], colours[index], 1, cv2.LINE_AA, _SHIFT)
        for point in fixed[index]:
            cv2.circle(canvas, point, 5 << _SHIFT, _TEXT, cv2.FILLED, cv2.LINE_AA, _SHIFT)
            cv2.circle(canvas, point, 4 << _SHIFT, colours[index], cv2.FILLED, cv2.LINE_AA, _SHIFT)


def _colour_wheel(points: NDArray[np.float64]) -> NDArray[np.uint8]:
    """A colour that changes smoothly over the points, so that a wrong match stands out among its neighbours."""
    x, y = ((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-6)).T
    hue = np.degrees(np.arctan2(y, x)) % 360 / 2
    saturation = np.clip(90 + 130 * np.hypot(x, y), 0, 235)
    hsv = np.stack([hue, saturation, np.full_like(hue, 255)], axis=1).astype(np.uint8)
    return np.asarray(cv2.cvtColor(hsv[None], cv2.COLOR_HSV2RGB)[0], np.uint8)


def _spread(points: NDArray[np.float64], count: int) -> list[int]:
    """Indices of up to `count` points, each the farthest from those before it."""
    chosen: list[int] = []
    distance = np.full(len(points), np.inf)
    for _ in range(min(count, len(points))):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen


def _write(strip: NDArray[np.uint8], caption: str) -> None:
    text = caption.replace("°", " deg").encode("ascii", "replace").decode()  # OpenCV 4 draws only ASCII
    natural_width = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, 1.0, 1)[0][0]
    scale = float(np.clip((strip.shape[1] - 2 * _GAP) / max(natural_width, 1), 0.35, 0.55))
    cv2.putText(strip, text, (_GAP, _CAPTION_HEIGHT - 10), cv2.FONT_HERSHEY_SIMPLEX, scale, _TEXT, 1, cv2.LINE_AA)
