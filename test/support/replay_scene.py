"""A stereo and depth camera that moves over textured hills, as the messages of a bag, and a quick matcher."""

from functools import cache
from types import SimpleNamespace

import cv2
import numpy as np

from pats_ros.matching.matches import Matches
from support.bags import pose, pose_stamped
from support.camera_messages import camera_info, image
from support.two_views import texture

SIZE = (320, 240)
K = np.array([[260.0, 0, 159.5], [0, 260, 119.5], [0, 0, 1]])
RIGHT_IN_LEFT = pose((0.3, 0, 0))
START, PERIOD = 1_700_000_000 * 10**9, 10**8
_PAPER = texture(size=(768, 768))


def stamp(index):
    return START + round(index * PERIOD)


def camera_pose(index):
    return pose((0.08 * index - 0.2, -0.02 * index, 0.1 * index), (0.5 * index, -1.5 * index, index))


@cache
def view(index, right=False):
    """The grey image and its depth in metres."""
    camera = camera_pose(index) @ (RIGHT_IN_LEFT if right else np.eye(4))
    pixels = np.dstack([*np.meshgrid(*map(np.arange, SIZE)), np.ones(SIZE[::-1])])
    rays = pixels @ np.linalg.inv(K).T @ camera[:3, :3].T
    depth = np.full(SIZE[::-1], 3.0, np.float32)
    for _ in range(12):
        x, y, z = np.moveaxis((camera[:3, 3] + depth[..., None] * rays).astype(np.float32), 2, 0)
        depth += 0.7 * (3 + 0.45 * np.sin(2.2 * x) + 0.4 * np.cos(2.5 * y) - z)
    return cv2.remap(_PAPER, 90 * x + 384, 90 * y + 384, cv2.INTER_LINEAR), depth


def recording(frames=range(5), *, right=False, depth=False, info=True, truth=True, frame="left"):
    """(topic, message, time) entries for `write_bag`."""
    for order, index in enumerate(frames):
        left_header, right_header = ({"stamp": stamp(index), "frame": name} for name in (frame, "right"))
        messages = {"/left/image_raw": image(view(index)[0], "mono8", **left_header)}
        if info:
            messages["/left/camera_info"] = camera_info(SIZE, K, **left_header)
        if right:
            messages["/right/image_raw"] = image(view(index, True)[0], "mono8", **right_header)
        if right and info:
            p = np.c_[K, -K @ RIGHT_IN_LEFT[:3, 3]]
            messages["/right/camera_info"] = camera_info(SIZE, K, p=p, **right_header)
        if depth:
            messages["/depth/image_raw"] = image(view(index)[1], "32FC1", **left_header)
        if truth:
            messages["/pose"] = pose_stamped(stamp(index), camera_pose(index))
        yield from ((topic, message, stamp(order)) for topic, message in messages.items())


class QuickMatcher:
    """Optical flow behind the matcher's interface, for tests of everything around the matcher."""

    def __init__(self, preset="accurate", **_):
        self.preset = preset

    def warm_up(self):
        pass

    def encode(self, pixels, mask=None):
        grey = np.ascontiguousarray(np.atleast_3d(pixels)[..., 0])
        usable = None if mask is None else cv2.resize(mask.astype(np.uint8), grey.shape[::-1])
        return SimpleNamespace(grey=grey, usable=usable, nbytes=pixels.nbytes)

    def match(self, first, second):
        corners = cv2.goodFeaturesToTrack(first.grey, 400, 0.01, 7, mask=first.usable)
        if corners is None:
            return Matches.empty()
        moved = cv2.calcOpticalFlowPyrLK(first.grey, second.grey, corners, None, winSize=(15, 15))[0]
        back = cv2.calcOpticalFlowPyrLK(second.grey, first.grey, moved, None, winSize=(15, 15))[0]
        ones = np.ones(len(corners), np.float32)
        return Matches(corners[:, 0], moved[:, 0], ones, ones)[np.abs(back - corners).max(axis=(1, 2)) < 0.3]
