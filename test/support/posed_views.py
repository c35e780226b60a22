"""A small data set with exact poses: three boards at different depths, papered with real photographs."""

from functools import cache
from itertools import combinations

import cv2
import numpy as np
from scipy.spatial.transform import Rotation
from skimage import data

from pats_ros.files import write_image

SIZE = (320, 240)
K = np.array([[300.0, 0, 159.5], [0, 300, 119.5], [0, 0, 1]])
_BOARDS = ((4.5, -99, -99), (3.2, 0.2, -99), (2.3, -99, 0.3))  # far to near: each one's z, left edge and top edge


def camera_to_world(index):
    """Unevenly spaced along a bent path, turning as it goes."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("yxz", [22 - 4 * index, -4, 2 * index], degrees=True).as_matrix()
    pose[:3, 3] = [-1.2 + 0.2 * index + 0.03 * index**2, -0.15 * (index % 2), 0.08 * index]
    return pose


def motion(index0, index1):
    return np.linalg.inv(camera_to_world(index1)) @ camera_to_world(index0)


@cache
def render(index):
    pose = camera_to_world(index)
    x, y = np.meshgrid(*map(np.arange, SIZE))
    rays = np.dstack([x, y, np.ones_like(x)]) @ np.linalg.inv(K).T @ pose[:3, :3].T
    image = np.zeros(x.shape, np.uint8)
    for (distance, left, top), photograph in zip(_BOARDS, (data.astronaut, data.coffee, data.chelsea), strict=True):
        place = (pose[:3, 3] + (distance - pose[2, 3]) * rays / rays[..., 2:])[..., :2]
        paper = cv2.resize(photograph()[..., 1], (256, 256), interpolation=cv2.INTER_AREA)
        texels = (place * 350 / distance + 120).astype(np.float32)
        colour = cv2.remap(paper, texels, None, cv2.INTER_LINEAR, None, cv2.BORDER_WRAP)
        image = np.where((place > (left, top)).all(axis=2), colour, image)
    return image


def pair_line(name0, name1, t_0to1, turns=(0, 0), k0=K, k1=K):
    return " ".join([name0, name1, *(f"{value:.10g}" for value in np.r_[turns, k0.flat, k1.flat, t_0to1.flat])])


def write_set(folder, count=3, reach=2):
    """`images/0.png` and so on, and `pairs.txt` with each pair up to `reach` apart."""
    for index in range(count):
        write_image(folder / "images" / f"{index}.png", render(index))
    pairs = [(i, j) for i, j in combinations(range(count), 2) if j - i <= reach]
    (folder / "pairs.txt").write_text("".join(pair_line(f"{i}.png", f"{j}.png", motion(i, j)) + "\n" for i, j in pairs))
    return folder
