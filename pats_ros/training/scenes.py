"""Pairs made from single photographs: walls, rooms and streets papered with them, seen by a camera that moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from pats_ros.training import rendering
from pats_ros.training.lighting import photograph, smooth_noise
from pats_ros.training.pairs import UNRELATED, TrainingPair
from pats_ros.training.rendering import Array, Plane

Photos = Callable[[np.random.Generator], Array]
"""Gives a random grey photograph."""

_OUTLINE = 96


def render_pair(rng: np.random.Generator, photos: Photos, size: tuple[int, int], zoom: float) -> TrainingPair:
    """Two views of `size` (width, height), up to 75 degrees of orbit and 45 of roll apart.

    The second is enlarged by up to `zoom`, or shrunk if that is below 1.
    """
    x, y = np.meshgrid(np.arange(size[0], dtype=np.float32), np.arange(size[1], dtype=np.float32))
    camera = _intrinsics(size, size[0] * rng.uniform(0.55, 1.3))
    planes = _scene(rng, photos, camera, size)
    homographies = _second_view(rng, planes, camera, size, zoom)
    moved = [plane.seen_from(homography) for plane, homography in zip(planes, homographies, strict=True)]
    related = rng.random() > UNRELATED
    if not related and rng.random() < 0.5:
        moved = _scene(rng, photos, camera, size)
    elif not related:  # the same scene at a wrong turn, which must not match either
        spin = np.vstack([cv2.getRotationMatrix2D((size[0] / 2, size[1] / 2), rng.uniform(110, 250), 1), [0, 0, 1]])
        moved = [plane.seen_from(spin) for plane in moved]

    # Bending image 0's rays a little stands in for relief on the planes.
    relief = rng.uniform(0, 1) ** 2
    x0, y0 = (
        grid + np.float32(relief) * (2.5 * smooth_noise(rng, size, 56) + 0.5 * smooth_noise(rng, size, 18))
        for grid in (x, y)
    )
    if rng.random() < 0.3:  # ledges and recesses, whose parallax all points one way
        ledges = np.tanh(2.5 * smooth_noise(rng, size, rng.uniform(24, 64)))
        x0, y0 = (grid + np.float32(rng.normal(0, spread)) * ledges for grid, spread in ((x0, 2.0), (y0, 1.0)))
    owner0, owner1 = rendering.nearest_planes(planes, x0, y0), rendering.nearest_planes(moved, x, y)
    harshness = rng.uniform(0.2, 1)
    image0, image1 = (
        photograph(rng, rendering.paint(scene, np.exp(rng.normal(0, 0.15 * harshness, len(scene))), *view), harshness)
        for scene, view in ((planes, (owner0, x0, y0)), (moved, (owner1, x, y)))
    )

    if rng.random() < 0.08:  # black borders, as rectified and turned images have
        frame = cv2.getRotationMatrix2D((size[0] / 2, size[1] / 2), rng.uniform(-45, 45), rng.uniform(0.85, 1.1))
        outside = cv2.warpAffine(np.ones_like(image1), frame, size) == 0
        image1[outside], owner1[outside] = 0, len(moved) + len(planes)

    u, v, ahead = (np.zeros_like(x) for _ in range(3))
    for index, box, mask in rendering.regions(owner0, len(planes)):
        for whole, part in zip((u, v, ahead), rendering.project(homographies[index], x0[box], y0[box]), strict=True):
            np.copyto(whole[box], part, where=mask)
    shown = cv2.remap(owner1 + 1, u, v, cv2.INTER_NEAREST)
    facing = np.array([np.linalg.det(homography) > 0 for homography in homographies])
    visible = (shown == owner0 + 1) & (ahead > 0) & facing[owner0] & related
    return TrainingPair(image0, image1, np.dstack([u, v]), visible, np.ones_like(visible))


def _intrinsics(size: tuple[int, int], focal: float) -> Array:
    return np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1]])


def _turn(axes: str, *degrees: float) -> Array:
    return np.asarray(Rotation.from_euler(axes, degrees, degrees=True).as_matrix()).reshape(3, 3)


def _texture(rng: np.random.Generator, photos: Photos) -> list[Array]:
    """A photograph, at times made repetitive or faint, as walls are."""
    photo = photos(rng)
    photo = photo[: (photo.shape[0] - 1) // 8 * 8 + 1, : (photo.shape[1] - 1) // 8 * 8 + 1]
    if rng.random() < 0.15:
        height, width = (int(rng.integers(min(24, side - 1), min(160, side))) for side in photo.shape)
        top, left = rng.integers(photo.shape[0] - height), rng.integers(photo.shape[1] - width)
        tiles = np.tile(
            photo[top : top + height, left : left + width], (-(-photo.shape[0] // height), -(-photo.shape[1] // width))
        )
        share = rng.uniform(0.6, 0.9)
        photo = cv2.addWeighted(tiles[: photo.shape[0], : photo.shape[1]], share, photo, 1 - share, 0)
    if rng.random() < 0.25:
        contrast = rng.uniform(0.08, 0.5)
        photo = cv2.convertScaleAbs(photo, alpha=contrast, beta=rng.uniform(0.1, 0.9) * 255 * (1 - contrast))
    return rendering.mipmaps(np.ascontiguousarray(photo))


def _scene(rng: np.random.Generator, photos: Photos, camera: Array, size: tuple[int, int]) -> list[Plane]:
    """A background that fills the view of a `camera` at the origin, and cut-outs in front of it."""
    rays = np.linalg.inv(camera)
    # One photograph projected from the camera onto every surface looks like a real scene with depth.
    whole = _texture(rng, photos) if rng.random() < 0.45 else None
    zoom = rng.uniform(0.9, 1.5)
    slide = np.array([[zoom, 0, rng.uniform(-60, 60)], [0, zoom, rng.uniform(-60, 60)], [0, 0, 1]])

    def surface(axes: Array, point: Array, depth: float) -> tuple[Plane, Array]:
        """The plane through `point` along `axes`' first two columns, and the map to lengths on it at `depth`."""
        nearness = axes[:, 2] / (axes[:, 2] @ point) @ rays
        flat = np.vstack([axes.T[:2] @ (rays - np.outer(point, nearness)) * camera[0, 0] / depth, nearness])
        if whole is not None and rng.random() < 0.85:
            return Plane(nearness, slide, whole), flat
        density = rng.uniform(0.8, 2.0)
        placed = np.array([[density, 0, rng.uniform(0, 1200)], [0, density, rng.uniform(100, 400)], [0, 0, 1]])
        return Plane(nearness, placed @ flat, _texture(rng, photos)), flat

    ahead = np.array([0.0, 0, 1])
    if rng.random() < 0.3:
        planes = [surface(_turn("yx", rng.uniform(-35, 35), rng.uniform(-25, 25)), ahead, 1)[0]]
    else:
        street = rng.random() < 0.3
        room = _turn("yx", rng.uniform(-1, 1) * (15 if street else 45), rng.uniform(-12, 8 if street else 35))
        walls = [
            ((0, 0), rng.uniform(3, 6) if street else 1.0),
            ((90, 0), rng.uniform(0.3, 1)),
            ((-90, 0), rng.uniform(0.3, 1)),
            ((0, -90), rng.uniform(0.12, 0.25) if street else rng.uniform(0.2, 0.6)),
            ((0, 90), rng.uniform(0.5, 1.5)),
        ]
        planes = []
        for angles, distance in walls:
            axes = room @ _turn("yx", *angles)
            planes.append(surface(axes, axes[:, 2] * distance, max(distance, 1.0))[0])

    background = np.array([plane.nearness for plane in planes])
    for _ in range(rng.integers(0, 7)):
        pixel = np.append(rng.uniform(0, 1, 2) * size, 1)
        depth = rng.uniform(0.55, 0.97) / max((background @ pixel).max(), 0.1)
        axes = _turn("yx", rng.uniform(-50, 50), rng.uniform(-35, 35))
        plane, flat = surface(axes, rays @ pixel * depth, depth)
        x, y = _OUTLINE / (size[0] * np.exp(rng.uniform(np.log(0.07), np.log(0.6), 2)))
        to_outline = np.array([[x, 0, _OUTLINE / 2], [0, y, _OUTLINE / 2], [0, 0, 1]]) @ flat
        planes.append(replace(plane, to_outline=to_outline, outline=_outline(rng)))
    return planes


def _outline(rng: np.random.Generator) -> Array:
    """A board, or a ragged shape like a tree."""
    across = np.abs(np.linspace(-1, 1, _OUTLINE, dtype=np.float32))
    if rng.random() < 0.5:
        inside = 0.9 - np.maximum(across[:, None], across)
    else:
        ragged = 0.25 * smooth_noise(rng, (_OUTLINE, _OUTLINE), rng.uniform(5, 30))
        inside = 0.65 - np.hypot(across[:, None], across) + ragged
    return np.asarray((128 + 1000 * inside).clip(0, 255), np.uint8)


def _second_view(
    rng: np.random.Generator, planes: list[Plane], camera: Array, size: tuple[int, int], zoom: float
) -> list[Array]:
    """Each plane's homography to a second camera, which stands in the room and looks at part of the same scene."""
    normals = np.array([plane.nearness @ camera for plane in planes])
    walls = normals[[plane.outline is None for plane in planes]]
    rays = np.linalg.inv(camera)
    while True:
        ray = rays @ np.append(rng.uniform(0.1, 0.9, 2) * size, 1)
        point = ray / max((walls @ ray).max(), 0.3)
        scale = zoom ** rng.random() if rng.random() < 0.45 else np.exp(np.sign(zoom - 1) * rng.uniform(-0.1, 0.35))
        if rng.random() < 0.15:  # driving forward
            lens, centre = (
                1.0,
                np.array([rng.normal(0, 0.04), rng.normal(0, 0.01), np.sign(zoom - 1) * rng.uniform(0.05, 0.8)]),
            )
            rotation = _turn("yxz", *rng.normal(0, (6, 2, 2)))
        else:
            lens = scale ** rng.choice([0.0, rng.random(), 1.0])
            orbit = _turn("yx", rng.uniform(-75, 75) * rng.random() ** 0.4, rng.normal(0, 13))
            centre = point - orbit @ point * (lens / scale)
            gaze = point - centre
            yaw, pitch = np.degrees([np.arctan2(gaze[0], gaze[2]), -np.arctan2(gaze[1], np.hypot(gaze[0], gaze[2]))])
            astray = rng.normal(0, (0.22, 0.12)) * np.degrees(size[0] / (camera[0, 0] * lens))
            roll = rng.uniform(-45, 45) if rng.random() < 0.25 else rng.normal(0, 9)
            rotation = _turn("YXZ", yaw + astray[0], pitch + astray[1], roll).T
        if (walls @ centre).max() < 0.85 and np.abs(normals @ centre - 1).min() > 1e-3:
            second = _intrinsics(size, camera[0, 0] * lens)
            return [second @ rotation @ (np.eye(3) - np.outer(centre, normal)) @ rays for normal in normals]
