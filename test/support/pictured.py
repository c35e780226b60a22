"""Exact matches that carry their pictures, as a matcher's do."""

from dataclasses import replace
from functools import cache

import numpy as np

from pats_ros.matching.images import to_grey
from pats_ros.matching.matches import WorkingImage
from support import room
from support.room import CAMERA
from support.two_views import as_matches

SIZE = CAMERA.size
POINTS = np.random.default_rng(0).integers((8, 8), np.subtract(SIZE, 8), (900, 2))


@cache
def view(**place):
    """The room in grey, and its depth."""
    image, depth = room.render(room.pose(**place))
    return to_grey(image), depth


def moved_points(**place):
    """Where POINTS of `view()` lie in `view(**place)`; NaN outside it."""
    motion = room.pose(**place)
    xyz = CAMERA.unproject(POINTS) * view()[1][POINTS[:, 1], POINTS[:, 0], None]
    points = CAMERA.project((xyz - motion[:3, 3]) @ motion[:3, :3])
    return np.where(((points >= 0) & (points <= np.subtract(SIZE, 1))).all(1)[:, None], points, np.nan)


def pictured(image0, image1, points1, points0=POINTS):
    """With a little noise, and without the rows of `points1` that are NaN."""
    seen, rng = np.isfinite(points1).all(1), np.random.default_rng(1)
    matches = as_matches(points0[seen], points1[seen] + rng.normal(0, 0.15, (seen.sum(), 2)))
    return replace(matches, images=tuple(WorkingImage(each, None, each.shape[::-1]) for each in (image0, image1)))


def on(layer):
    """(N, 1) whether each of POINTS lies where a picture-sized map is set."""
    return layer[POINTS[:, 1], POINTS[:, 0], None]
