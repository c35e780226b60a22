"""A pose graph through GTSAM, which is optional."""

from __future__ import annotations

from pats_ros.export.g2o import PoseGraph
from pats_ros.extras import require
from pats_ros.geometry import gtsam_covariance
from pats_ros.geometry.arrays import Floats

_HUBER = 3.0  # Standard deviations.


def optimized(graph: PoseGraph) -> dict[str, Floats]:
    """Each view's pose, with the first one held where it is."""
    gtsam = require("gtsam", "optimizing a pose graph")
    keys, models = {view: number for number, view in enumerate(graph.poses)}, gtsam.noiseModel
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for view, pose in graph.poses.items():
        values.insert(keys[view], gtsam.Pose3(pose))
    factors.addPriorPose3(0, values.atPose3(0), models.Isotropic.Sigma(6, 1e-4))
    for edge in graph.edges:
        noise = models.Gaussian.Covariance(gtsam_covariance(edge.pose, edge.covariance))
        robust = models.Robust.Create(models.mEstimator.Huber.Create(_HUBER), noise)
        factors.add(gtsam.BetweenFactorPose3(keys[edge.view0], keys[edge.view1], gtsam.Pose3(edge.pose), robust))
    values = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    return {view: values.atPose3(key).matrix() for view, key in keys.items()}
