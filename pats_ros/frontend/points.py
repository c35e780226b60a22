"""A result's two-view reconstruction, in colour."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pats_ros.frontend.result import Result
from pats_ros.geometry import triangulate


def coloured_points(result: Result) -> tuple[NDArray[np.float32], NDArray[np.uint8]]:
    """The inliers as (M, 3) points in camera 0's optical frame, and their (M, 3) RGB colours in image 0.

    The unit is metres for a metric pose, and the distance between the cameras for a direction. Without a translation
    there are no points.
    """
    pose = result.pose.pose_1_in_0
    camera0, camera1 = (frame.camera for frame in result.frames) if result.frames else (None, None)
    if pose is None or result.frames is None or camera0 is None or camera1 is None:
        return np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8)
    inliers = result.matches[result.pose.inliers]
    points = triangulate(inliers, camera0, camera1, pose)
    placed = np.isfinite(points).all(1)
    columns, rows = np.rint(inliers.points0[placed]).astype(np.intp).clip(0, np.array(camera0.size) - 1).T
    colours = result.frames[0].image[rows, columns]
    return points[placed].astype(np.float32), colours if colours.ndim == 2 else np.repeat(colours[:, None], 3, 1)
