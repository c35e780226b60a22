"""Draws scenes of textured planes, with occlusion."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
MIP_LEVELS = 4


@dataclass(frozen=True, eq=False)
class Plane:
    """A surface as one camera sees it. Each matrix acts on a pixel (x, y, 1) of that camera."""

    nearness: Array
    """(3,) gives the inverse depth."""
    to_texture: Array
    """(3, 3)"""
    texture: list[Array]
    """Halved again and again."""
    to_outline: Array | None = None
    """(3, 3), for a plane that is cut out."""
    outline: Array | None = None
    """Above 127 where the plane exists."""

    def seen_from(self, homography: Array) -> Plane:
        """The same plane for a camera to which `homography` carries its pixels, scaled by the ratio of depths."""
        back = np.linalg.inv(homography)
        to_outline = None if self.to_outline is None else self.to_outline @ back
        return replace(self, nearness=self.nearness @ back, to_texture=self.to_texture @ back, to_outline=to_outline)


def mipmaps(texture: Array) -> list[Array]:
    """`Plane.texture` of an image."""
    levels = [texture]
    while len(levels) < MIP_LEVELS:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def project(matrix: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Apply a homography to the pixels `x`, `y`. Returns x, y and the divisor; all are finite."""
    u, v, w = (row[0] * x + (row[1] * y + row[2]) for row in matrix.astype(np.float32))
    w[np.abs(w) < 1e-6] = 1e-6
    return (u / w).clip(-2e4, 2e4), (v / w).clip(-2e4, 2e4), w


def nearest_planes(planes: list[Plane], x: Array, y: Array) -> Array:
    """(H, W) the index of the plane that each pixel shows."""
    owner, nearest = np.zeros(x.shape, np.uint8), np.full(x.shape, -np.inf, np.float32)
    for index, plane in enumerate(planes):
        a, b, c = plane.nearness.astype(np.float32)
        nearness = a * x + (b * y + c)
        wins = nearness > nearest
        if plane.outline is not None and plane.to_outline is not None:
            u, v, _ = project(plane.to_outline, x, y)
            wins &= (cv2.remap(plane.outline, u, v, cv2.INTER_LINEAR) > 127) & (nearness > 0)
        np.copyto(nearest, nearness, where=wins)
        np.copyto(owner, index, where=wins)
    return owner


def regions(owner: Array, count: int) -> list[tuple[int, tuple[slice, slice], Array]]:
    """For each plane that shows: its index, its bounding box and its mask in that box."""
    found = []
    for index in range(count):
        mask = owner == index
        left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
        if width:
            box = (slice(top, top + height), slice(left, left + width))
            found.append((index, box, mask[box]))
    return found


def paint(planes: list[Plane], gains: Array, owner: Array, x: Array, y: Array) -> Array:
    """(H, W) radiance from 0 to about 1, with trilinear filtering, and each plane as bright as its gain."""
    image = np.zeros(x.shape, np.float32)
    for index, box, mask in regions(owner, len(planes)):
        plane = planes[index]
        u, v, w = project(plane.to_texture, x[box], y[box])
        footprint = np.float32(0.5 * np.log2(abs(np.linalg.det(plane.to_texture)) + 1e-30)) - 1.5 * np.log2(np.abs(w))
        level = (footprint - 0.3).clip(0, MIP_LEVELS - 1)
        shown = level[mask]
        colour = np.zeros(u.shape, np.float32)
        for mip in range(int(shown.min()), int(np.ceil(shown.max())) + 1):
            texture = plane.texture[mip]
            us, vs = (_mirrored(each / 2**mip, side) for each, side in ((u, texture.shape[1]), (v, texture.shape[0])))
            colour += (1 - np.abs(level - mip)).clip(0, 1) * cv2.remap(texture, us, vs, cv2.INTER_LINEAR)
        np.copyto(image[box], colour * np.float32(gains[index] / 255), where=mask)
    rim = cv2.morphologyEx(owner, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    np.copyto(image, cv2.GaussianBlur(image, (3, 3), 0.7), where=rim)
    return image


def _mirrored(coordinate: Array, side: int) -> Array:
    """Fold into a texture `side` texels long, which is 1 more than a multiple of 8 at full size."""
    turns = coordinate / (2 * (side - 1))
    return np.asarray(np.abs(turns - np.rint(turns)) * (2 * (side - 1)))
