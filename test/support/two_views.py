"""Synthetic two-view problems whose answers are known."""

from types import SimpleNamespace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from pats_ros.geometry import Camera, pose_error
from pats_ros.matching.matches import Matches

PINHOLE = Camera.pinhole(500, 505, 322, 236, 640, 480)
BARREL = Camera([[458, 0, 327], [0, 457, 248], [0, 0, 1]], 640, 480, [-0.283, 0.074, 2e-4, -3e-4, 0])
RATIONAL = Camera(PINHOLE.K, 640, 480, [0.5, -2.6, 6e-4, -2e-4, 1.5, 0.38, -2.4, 1.45], "rational_polynomial")
FISHEYE = Camera([[310, 0, 318], [0, 311, 242], [0, 0, 1]], 640, 480, [-0.01, 0.04, -0.04, 0.007], "equidistant")
LENSES = {"pinhole": PINHOLE, "plumb_bob": BARREL, "rational_polynomial": RATIONAL, "equidistant": FISHEYE}


def pose(degrees=(0, 0, 0), translation=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), translation
    return matrix


MOTION = pose((4, -12, 7), (0.7, -0.15, 0.3))


def hills(rays):
    """The depth of a rolling surface along camera 0's rays."""
    return 4 + 1.2 * np.sin(5 * rays[:, 0]) + 0.8 * np.cos(6 * rays[:, 1])


def wall(normal=(0, 0, 1), distance=4.0):
    return lambda rays: distance / (rays @ (np.array(normal) / np.linalg.norm(normal)))


def pixel_grid(camera):
    return np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T.astype(float)


def depth_image(camera=PINHOLE, surface=hills):
    return surface(camera.unproject(pixel_grid(camera))).reshape(camera.height, camera.width).astype(np.float32)


def as_matches(points0, points1, confidence=0.9):
    ones = np.ones(len(points0), np.float32)
    return Matches(points0.astype(np.float32), points1.astype(np.float32), np.float32(confidence) * ones, ones)


def observe(motion=MOTION, camera0=PINHOLE, camera1=None, surface=hills, count=800, noise=0.3, outliers=0.2, seed=0):
    """Matches of a surface from a camera 1 whose pose in camera 0 is `motion`. The outliers come first."""
    camera1, rng = camera1 or camera0, np.random.default_rng(seed)
    points0 = rng.uniform(0, np.array(camera0.size) - 1, (20 * count, 2))
    rays = camera0.unproject(points0)
    xyz = rays * surface(rays)[:, None]
    points1 = camera1.project((xyz - motion[:3, 3]) @ motion[:3, :3])
    seen = np.flatnonzero(((points1 > 0) & (points1 < np.array(camera1.size) - 1)).all(1) & (xyz[:, 2] > 0))
    seen = seen[
        np.linalg.norm(np.cross(camera1.unproject(points1[seen]), (xyz[seen] - motion[:3, 3]) @ motion[:3, :3]), axis=1)
        < 1e-4
    ][:count]
    points0, points1 = (points[seen] + rng.normal(0, noise, (len(seen), 2)) for points in (points0, points1))
    wrong = int(outliers * len(seen))
    points1[:wrong] = rng.uniform(0, np.array(camera1.size) - 1, (wrong, 2))
    return as_matches(points0, points1)


def errors(found, truth):
    """Degrees of rotation, degrees of direction, and the distance between the translations."""
    a, b, step = found[:3, 3], truth[:3, 3], pose_error(found, truth)
    direction = np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b))
    return SimpleNamespace(
        rotation=np.degrees(np.linalg.norm(step[3:])), direction=direction, distance=np.linalg.norm(step[:3])
    )


def texture(seed=0, size=(640, 480)):
    noise = np.random.default_rng(seed).normal(size=size[::-1]).astype(np.float32)
    layers = sum(sigma * cv2.GaussianBlur(noise, (0, 0), sigma) for sigma in (1.5, 4, 10))
    return np.clip(128 + 40 * layers / layers.std(), 0, 255).astype(np.uint8)


def photograph(camera, camera_in_0, normal, distance):
    """A textured plane, given in camera 0's frame, as another camera sees it."""
    rays = camera.unproject(pixel_grid(camera)) @ camera_in_0[:3, :3].T
    normal, centre = np.array(normal) / np.linalg.norm(normal), camera_in_0[:3, 3]
    xyz = centre + rays * ((distance - centre @ normal) / (rays @ normal))[:, None]
    where = np.nan_to_num(xyz[:, :2] * 100).clip(-9e3, 9e3).reshape(camera.height, camera.width, 2)
    return cv2.remap(texture(), where.astype(np.float32), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
