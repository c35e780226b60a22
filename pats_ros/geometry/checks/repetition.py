"""A flat scene that repeats itself, such as a tiled floor, fits a shift or a turn by a tile as well as the truth."""

from __future__ import annotations

import cv2
import numpy as np

from pats_ros.geometry.arrays import Floats, Indices, homogeneous, lengths
from pats_ros.geometry.checks.pictures import ALIKE, CELL, NEARLY_ALL, ROUND, Plane, sketch_of, structure
from pats_ros.geometry.checks.pieces import NEAR
from pats_ros.geometry.two_view import residuals
from pats_ros.geometry.two_view.gates import Refusal
from pats_ros.geometry.two_view.pose import RelativePose
from pats_ros.geometry.two_view.problem import Problem
from pats_ros.geometry.two_view.rays import Rays
from pats_ros.geometry.two_view.refinement import REWEIGHTINGS, across
from pats_ros.geometry.two_view.solvers import SAMPLE
from pats_ros.status import Status

_PATCH = 48  # Pixels of the plane, seen from above, that are looked for: about as many as the sketch has there.
_REACH = 1.6  # Half of the view around them, in interquartile ranges of the inliers. That holds nearly all.
_AS_GOOD = 0.85  # Of the correlation that the matches reach. Real tiles differ by this much.


def repetition(problem: Problem, result: RelativePose) -> Refusal | None:
    """A refusal if the inliers lie on one plane, and it looks as much like itself after a shift or a turn.

    A step of under half a tile is taken as the shortest that fits, so that a camera can stand or creep.
    """
    pose, inliers = result.pose_1_in_0, problem.inliers(result)
    if not problem.gates.check_repetition or problem.pictures is None or pose is None:
        return None
    matches = problem.rays[inliers].sample(SAMPLE)
    plane = common_plane(pose, matches, problem.gates.inlier_threshold)
    if plane is None or np.median(lengths(matches.vga[1] - matches.vga[0])) < NEAR:
        return None
    first, second = _from_above(problem, pose, plane, matches)
    margin = (len(first) - _PATCH) // 2
    patch = first[margin:-margin, margin:-margin]
    scores = cv2.matchTemplate(second, patch, cv2.TM_CCOEFF_NORMED)
    around = np.s_[margin - 2 : margin + 3, margin - 2 : margin + 3]
    matched = max(float(scores[around].max()), 0.5)
    # Another fit lies beyond a dip. A ridge along an edge has none.
    labels = cv2.connectedComponents((scores > ALIKE * _AS_GOOD * matched).astype(np.uint8))[1]
    others = np.setdiff1d(labels[scores > _AS_GOOD * matched], labels[around])
    peaks = (np.argwhere(labels == each)[scores[labels == each].argmax()] for each in others)
    shifted = sum(_fits_throughout(first, second, peak - margin) for peak in peaks)
    turned = (cv2.matchTemplate(second, np.rot90(patch, turns).copy(), cv2.TM_CCOEFF_NORMED) for turns in (1, 2))
    fits_turned = any(each.max() > _AS_GOOD * matched for each in turned)
    # One straight edge fits the next, as a door's two do. Only stripes have more.
    least, total = structure(patch, np.mean)
    if patch.std() < 0.5 or not (shifted > 1 or (least > 2 * ROUND * total and (shifted or fits_turned))):
        return None
    return Status.AMBIGUOUS, "ambiguous: the scene is flat and repeats itself, as tiles do (check_repetition)"


def _fits_throughout(first: Plane, second: Plane, step: Indices) -> bool:
    """Whether all that both pictures see fits about as well after this step. A facade's doors and roof do not."""
    here, there = (tuple(slice(max(each, 0), len(first) + min(each, 0)) for each in sign * step) for sign in (-1, 1))
    views = np.stack([first[here], second[here], second[there]]).reshape(3, -1)
    seen, own, other = views[:, views.all(0)]
    return bool(seen @ other * np.linalg.norm(own) >= _AS_GOOD * (seen @ own) * np.linalg.norm(other))


def common_plane(pose: Floats, matches: Rays, threshold: float) -> Floats | None:
    """n with n . X = 1 in camera 0, if nearly all matches lie there. A mere turn faces a plane at any distance."""
    if not pose[:3, 3].any():
        return np.array([0.0, 0.0, 1.0])
    depths = residuals.depths_along_rays(pose, matches)[0]
    inverse = np.where(depths > 0, 1 / np.where(depths > 0, depths, 1), 0)
    lever = np.median(residuals.parallax(pose, matches) / matches.sizes[0]) / max(np.median(inverse), 1e-12)
    misses = np.zeros(len(matches))
    for _ in range(REWEIGHTINGS + 1):
        weights = 1 / np.sqrt(1 + misses**2)
        plane = np.linalg.lstsq(matches.rays[0] * weights[:, None], inverse * weights, rcond=None)[0]
        misses = lever * (matches.rays[0] @ plane - inverse) / threshold
    return plane if min(np.mean(np.abs(misses) < 2), np.mean(matches.rays[0] @ plane > 0)) > NEARLY_ALL else None


def _from_above(problem: Problem, pose: Floats, plane: Floats, matches: Rays) -> list[Plane]:
    """Both pictures' detail on the plane, in one square around the matches. It is 0 outside a picture."""
    rays = matches.rays[0, matches.rays[0] @ plane > 0]
    points, axes = rays / (rays @ plane)[:, None], across(plane)
    (low, middle, high), side = np.percentile(points @ axes, (25, 50, 75), axis=0), 2 * (_PATCH + CELL)
    grid = np.mgrid[-1 : 1 : side // 2 * 1j, -1 : 1 : side // 2 * 1j].reshape(2, -1).T
    frame = np.column_stack([axes * _REACH * np.sqrt(np.prod(high - low)), axes @ middle + plane / (plane @ plane)])
    square, views = homogeneous(grid) @ frame.T, []
    for camera, picture, seen in zip(
        problem.cameras, problem.pictures or (), (square, (square - pose[:3, 3]) @ pose[:3, :3]), strict=True
    ):
        fine = sketch_of(picture).fine
        where = np.nan_to_num((camera.project(seen) + 0.5) / camera.size).clip(-1, 2) * fine.shape[::-1] - 0.5
        where = cv2.resize(where.astype(np.float32).reshape(side // 2, -1, 2), (side, side))
        view = cv2.remap(fine, where, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        inside = cv2.inRange(where, (0, 0), fine.shape[::-1]) > 0
        views.append(inside * (cv2.GaussianBlur(view, (0, 0), 1) - cv2.GaussianBlur(view, (0, 0), CELL / 2)))
    return views
