"""Pose graphs in g2o's text format, which GTSAM reads too."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from pats_ros.files import atomic_file
from pats_ros.geometry import g2o_edge, to_quaternion
from pats_ros.geometry.arrays import Floats

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Edge:
    """The pose of view 1 in view 0, with its covariance in ROS's convention."""

    view0: str
    view1: str
    pose: Floats
    covariance: Floats

    def with_length(self, length: float, relative_sigma: float) -> Edge:
        """Give a direction-only edge its length, known to within `relative_sigma` of itself."""
        pose, direction = self.pose.copy(), self.pose[:3, 3] / np.linalg.norm(self.pose[:3, 3])
        pose[:3, 3] = length * direction
        along = np.outer(direction, direction)
        jacobian = block_diag(length * (np.eye(3) - along), np.eye(3))
        covariance = jacobian @ self.covariance @ jacobian.T
        covariance[:3, :3] += (relative_sigma * length) ** 2 * along
        return replace(self, pose=pose, covariance=covariance)


@dataclass(frozen=True, eq=False)
class PoseGraph:
    poses: dict[str, Floats]
    """A first guess of each view's pose in the first view's frame, in the order of the vertices."""
    edges: Sequence[Edge]
    unit: str
    left_out: int
    """Pairs that gave no edge."""


def write_g2o(path: Path, graph: PoseGraph, reader: str) -> None:
    """`reader` is `gtsam` or `g2o`: the two take an edge's rotation weights differently."""
    ids = {view: number for number, view in enumerate(graph.poses)}
    lines = [f"# pats pose graph, format {FORMAT_VERSION}; reader: {reader}; unit: {graph.unit}"]
    lines += [f"# vertex {number} {json.dumps(view)}" for view, number in ids.items()]
    for view, pose in graph.poses.items():
        lines.append(f"VERTEX_SE3:QUAT {ids[view]} " + " ".join(map(str, np.concatenate(to_quaternion(pose)).tolist())))
    lines += [g2o_edge(ids[edge.view0], ids[edge.view1], edge.pose, edge.covariance, reader) for edge in graph.edges]
    if reader == "g2o":
        lines.append("FIX 0")
    with atomic_file(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
