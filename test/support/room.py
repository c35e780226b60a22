"""The demo's rendered room, and a pose's errors."""

import numpy as np
from scipy.spatial.transform import Rotation

from pats_ros.ros.demo.room import CAMERA, LAP, on_lap, pose, render

__all__ = ["CAMERA", "LAP", "errors", "on_lap", "pose", "render"]


def errors(estimate, truth):
    """Degrees of rotation, degrees of direction with its sign, and metres."""
    a, b = estimate[:3, 3], truth[:3, 3]
    turn = Rotation.from_matrix(estimate[:3, :3].T @ truth[:3, :3]).magnitude()
    return np.degrees(turn), np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)), np.linalg.norm(a - b)
