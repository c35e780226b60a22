"""Matches and two cameras in, a gated pose with its covariance out."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.geometry import covariance, metric, monocular, residuals
from pats_ros.geometry.camera import Camera
from pats_ros.geometry.depth import DepthImage, DepthSource
from pats_ros.geometry.gates import Gates
from pats_ros.geometry.monocular import FEWEST, Solution
from pats_ros.geometry.pose import Evidence, PoseKind, RelativePose
from pats_ros.geometry.rays import Correspondences, Rays, lift, unpack
from pats_ros.status import Status

FITTED = 3000
"""The most matches that a pose is fitted to. All of them are then sorted into inliers and outliers."""

_SPREAD_CELLS = 12  # Along each side of an image.
_CONVINCING = 0.6  # A metric pose that explains this share of the matches needs no second opinion.
_MOST = 0.8  # Otherwise it must explain this share of what a pose without depth does.

Depth = NDArray[Any] | DepthSource | None


def estimate_pose(
    matches: Correspondences,
    camera0: Camera,
    camera1: Camera | None = None,
    *,
    depth0: Depth = None,
    depth1: Depth = None,
    gates: Gates | None = None,
) -> RelativePose:
    """The pose of camera 1 in camera 0's optical frame. The same input gives the same result.

    Views that give no trustworthy pose are no error: the result's `accepted` is false and its `reason` says why.

    Args:
        matches: `Matches`, or a tuple of two (N, 2) arrays, in the pixels of the images as the cameras took them.
        camera0, camera1: their calibration. Without `camera1`, both images are from `camera0`.
        depth0, depth1: for either view or both, a registered depth image in metres or a `StereoDepth`. With one the
            pose is metric.
        gates: the thresholds that the evidence must pass.
    """
    cameras, gates = (camera0, camera0 if camera1 is None else camera1), gates or Gates()
    for camera in cameras:
        if not isinstance(camera, Camera):
            raise InputError(f"a camera must be a Camera(K, width, height), not {type(camera).__name__}")
    sources = {
        view: depth if isinstance(depth, DepthSource) else DepthImage(depth, cameras[view].size)
        for view, depth in enumerate((depth0, depth1))
        if depth is not None
    }
    pixels, confidence = unpack(matches)
    rays, count = lift(pixels, confidence, cameras), len(confidence)
    if len(rays) < FEWEST:
        usable = "" if len(rays) == count else f", of which {len(rays)} lie where the calibration has a ray"
        return RelativePose.failure(Status.TOO_FEW_MATCHES, f"too few matches: {count}{usable}", count)

    solution, remark = _solve(rays.thinned(FITTED), sources, gates.inlier_threshold)
    if solution is None:
        return RelativePose.failure(Status.TOO_FEW_INLIERS, "too few inliers: no pose fits the matches", count)
    mask, evidence = _weigh(solution, rays, count, cameras, gates.inlier_threshold)
    if refusal := gates.unrelated(evidence) or _imprecise(solution, evidence, gates):
        return RelativePose(PoseKind.NONE, *refusal, None, None, mask, evidence, solution.pose)
    pose = solution.pose
    return RelativePose(solution.kind, Status.OK, remark, pose, solution.covariance, mask, evidence, pose)


def _solve(matches: Rays, sources: dict[int, DepthSource], threshold: float) -> tuple[Solution | None, str]:
    """The best solution, and why it is not metric if it should have been."""
    if not sources:
        return monocular.solve(matches, threshold), ""
    scaled = metric.solve(matches, sources, threshold)
    if isinstance(scaled, str):
        return monocular.solve(matches, threshold), f"not metric: {scaled}"
    explained = monocular.agreeing(scaled.pose, matches, threshold)
    free = monocular.solve(matches, threshold) if explained < _CONVINCING * len(matches) else None
    if free is not None and explained < _MOST * monocular.agreeing(free.pose, matches, threshold):
        return free, "not metric: the depth does not agree with the matches"
    return scaled, ""


def _weigh(
    solution: Solution, rays: Rays, count: int, cameras: tuple[Camera, Camera], threshold: float
) -> tuple[NDArray[np.bool_], Evidence]:
    """The inliers among the caller's `count` matches, and the evidence."""
    errors = residuals.errors(solution.pose, rays)
    inliers, mask = rays[errors < threshold], np.zeros(count, bool)
    mask[inliers.index] = True
    if not len(inliers):
        return mask, Evidence(count)
    return mask, Evidence(
        matches=count,
        inliers=len(inliers),
        metric_inliers=solution.metric_inliers,
        support=inliers.support(),
        spread=max(_spread(points, camera) for points, camera in zip(inliers.vga, cameras, strict=True)),
        parallax=float(np.degrees(np.median(residuals.parallax(solution.pose, inliers)))),
        residual=float(np.sqrt(np.mean(errors[errors < threshold] ** 2))),
        confidence=float(inliers.confidence.mean()),
        uncertainty=covariance.uncertainty(solution.kind, solution.pose, solution.covariance),
    )


def _spread(points: NDArray[np.float64], camera: Camera) -> float:
    cells = (points * (_SPREAD_CELLS * camera.vga_pixel) / camera.size).astype(np.intp)
    return len(np.unique(cells[:, 1] * _SPREAD_CELLS + cells[:, 0])) / _SPREAD_CELLS**2


def _imprecise(solution: Solution, evidence: Evidence, gates: Gates) -> tuple[Status, str] | None:
    if solution.rival > gates.max_uncertainty:
        return Status.AMBIGUOUS, f"ambiguous: two poses {solution.rival:.0f} degrees apart fit, as on a flat scene"
    if evidence.uncertainty > gates.max_uncertainty:
        found = f"{evidence.uncertainty:.3g} degrees"
        return Status.UNCERTAIN, f"the pose is uncertain by {found}, above max_uncertainty {gates.max_uncertainty:g}"
    return None
