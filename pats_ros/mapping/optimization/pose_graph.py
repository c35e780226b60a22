"""The poses that fit the edges best, from GTSAM."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from pats_ros.geometry import gtsam_covariance
from pats_ros.geometry.arrays import Floats
from pats_ros.mapping.map import Edge, Keyframe, Kind, Map

_FLOOR = np.diag([1e-4] * 6) ** 2  # Radians and metres. No edge is surer than this.
_OUTLIER = 4.7  # Standard deviations: the 99.9% bound with six degrees of freedom.
_ITERATIONS, _CONVERGED = 15, 0.01


class PoseGraph:
    """The edges that touch the `free` keyframes of one part. The others stay, and so does the part's first keyframe.

    It is a copy: `solve` does not look at the map, so another thread may add to that meanwhile.

    Args:
        trial: a loop that is not in the map yet. It gets no robust kernel, or a large drift would pass for an outlier.
    """

    def __init__(self, map: Map, free: Sequence[Keyframe], trial: Edge | None = None) -> None:
        self._map, self._trial = map, trial
        first = map[next(iter(free[0].part.keys))]
        self._free = [each for each in free if each is not first]
        self._edges = [edge for edge in map.edges(self._free) if edge.rigid and edge.motion.metric]
        ends = (end for edge in [*self._edges, *filter(None, [trial])] for end in (edge.start, edge.end))
        self._poses: dict[int, Floats] = {end.number: end.pose for end in ends}

    def solve(self) -> float:
        """Optimize. Returns the squared Mahalanobis distance by which the trial makes the graph fit worse."""
        free = {each.number for each in self._free}
        if not free & self._poses.keys():
            return 0.0
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        held = gtsam.noiseModel.Isotropic.Sigma(6, 1e-6)
        for number, pose in self._poses.items():
            values.insert(number, gtsam.Pose3(pose))
            if number not in free:
                graph.addPriorPose3(number, gtsam.Pose3(pose), held)
        kernels = gtsam.noiseModel.mEstimator
        convex = kernels.Huber.Create(_OUTLIER)
        # Cauchy's kernel lets go of a false loop. Under trial it would also let a false one push a true one out.
        redescending = convex if self._trial else kernels.Cauchy.Create(_OUTLIER)
        for edge in self._edges:
            graph.add(between(edge, convex if edge.kind == Kind.ODOMETRY else redescending))
        before = graph.error(values)
        if self._trial:
            graph.add(between(self._trial))
        values = minimized(graph, values)
        self._poses = {number: values.atPose3(number).matrix() for number in self._poses if number in free}
        return 2 * float(graph.error(values) - before)

    def apply(self) -> None:
        """Move the keyframes to where `solve` put them."""
        for keyframe in self._free:
            pose = self._poses.get(keyframe.number)
            if pose is not None and np.abs(pose - keyframe.pose).max() > 1e-6:
                self._map.move(keyframe, pose)


def between(edge: Edge, kernel: Any = None, inflation: float = 1.0) -> Any:
    """An edge as a factor between its keyframes' numbers. `inflation` multiplies its standard deviations."""
    pose = edge.motion.pose
    covariance = inflation**2 * (gtsam_covariance(pose, edge.motion.covariance) + _FLOOR)
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
    robust = noise if kernel is None else gtsam.noiseModel.Robust.Create(kernel, noise)
    return gtsam.BetweenFactorPose3(edge.start.number, edge.end.number, gtsam.Pose3(pose), robust)


def minimized(graph: Any, values: Any, iterations: int = _ITERATIONS, converged: float = _CONVERGED) -> Any:
    """Levenberg-Marquardt, one iteration a call: GTSAM holds the GIL, and the thread that stores must get its turns."""
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, values)
    for _ in range(iterations):
        before = optimizer.error()
        optimizer.iterate()
        if before - optimizer.error() <= converged * max(before, 1.0):
            break
    return optimizer.values()
