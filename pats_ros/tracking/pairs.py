"""A tracked frame against its keyframe, in the form in which the matcher and `estimate_pose` would give it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pats_ros.geometry import Gates, PoseKind, RelativePose, Status
from pats_ros.geometry.arrays import Floats, homogeneous, lengths
from pats_ros.geometry.conventions import rigid
from pats_ros.geometry.motion import Motion
from pats_ros.geometry.two_view.covariance import uncertainty
from pats_ros.geometry.two_view.pose import UNOBSERVED, Evidence
from pats_ros.matching.matches import Matches
from pats_ros.matching.prior import ViewPrior, is_usable
from pats_ros.sensors.frame import Frame
from pats_ros.tracking.local_map import Keyframe
from pats_ros.tracking.options import TwoViews
from pats_ros.tracking.search import LEAST_PARALLAX, Placed
from pats_ros.tracking.solvers.pose import median

_AREAS = 12
_JITTER = 0.003  # Seconds by which a stamp misses the middle of its exposure.


def two_views(keyframe: Keyframe, placed: Placed, motion: Motion, metric: bool, gates: Gates) -> TwoViews:
    """`motion` is the frame's pose in the keyframe, and `metric` says whether its length is in metres."""
    views = placed.views if placed.views and placed.views.keyframe is keyframe.frame else None
    if views and views.pose.accepted and placed.tie is not None:
        return views
    speeds = np.square([keyframe.velocity.twist, placed.fix.velocity.twist]).reshape(2, 2, 3).sum((0, 2))
    motion = replace(motion, covariance=motion.covariance + np.diag(np.repeat(_JITTER**2 * speeds, 3)))
    kind, pose, covariance = _known_part(motion, metric, placed.turned, gates)
    if views and views.pose.accepted:
        matches, inliers, evidence = views.matches, views.pose.inliers, views.pose.evidence
    else:
        matches, evidence = _shared_tracks(keyframe, placed, motion.pose)
        inliers = np.ones(len(matches), bool)
        evidence = replace(evidence, metric_inliers=evidence.metric_inliers if kind == PoseKind.METRIC else 0)
    evidence = replace(evidence, uncertainty=uncertainty(kind, pose, covariance))
    judged = RelativePose(kind, Status.OK, "", pose, covariance, inliers, evidence, pose)
    if kind == PoseKind.ROTATION_ONLY and not placed.turned and evidence.parallax >= LEAST_PARALLAX:
        judged = judged.refused(Status.UNCERTAIN, "uncertain: the camera has moved, but the direction is not known")
    return TwoViews(keyframe.frame, matches, judged, placed.views is not None)


def view_prior(keyframe: Frame, frame: Frame, sensed: Motion | None) -> ViewPrior | None:
    """For the matcher, from the frame's pose in the keyframe by an IMU or wheels, if its rotation is sure enough."""
    if sensed is None or keyframe.camera is None or not is_usable(sensed.covariance):
        return None
    return ViewPrior.from_pose(sensed.pose, keyframe.camera, frame.camera, keyframe.depth if sensed.metric else None)


def _known_part(motion: Motion, metric: bool, turned: bool, gates: Gates) -> tuple[PoseKind, Floats, Floats]:
    if metric and not turned:
        return PoseKind.METRIC, motion.pose, motion.covariance
    length = float(np.linalg.norm(motion.pose[:3, 3]))
    if not turned and length > 0:
        direction, shrink = motion.pose[:3, 3] / length, np.repeat([1 / length, 1.0], 3)
        pose, covariance = rigid(motion.pose[:3, :3], direction), motion.covariance * np.outer(shrink, shrink)
        covariance[:3, :3] += UNOBSERVED * np.outer(direction, direction)
        # The gate is meant for a lone pair, whose standard deviation is about twice its usual error.
        if 2 * uncertainty(PoseKind.DIRECTION_ONLY, pose, covariance) <= gates.max_uncertainty:
            return PoseKind.DIRECTION_ONLY, pose, covariance
    covariance = UNOBSERVED * np.diag([1.0, 1, 1, 0, 0, 0])
    covariance[3:, 3:] = motion.covariance[3:, 3:]
    return PoseKind.ROTATION_ONLY, rigid(motion.pose[:3, :3], 0.0), covariance


def _shared_tracks(keyframe: Keyframe, placed: Placed, pose: Floats) -> tuple[Matches, Evidence]:
    image, before, seen = placed.image, keyframe.seen, placed.fix.seen
    _, then, now = np.intersect1d(before.slots, seen.slots, assume_unique=True, return_indices=True)
    if not len(now):
        return Matches.empty(), Evidence()
    order = np.argsort(-seen.correlations[now], kind="stable")
    then, now = then[order], now[order]
    pixels, confidence = seen.pixels[now], seen.correlations[now]
    first, second = homogeneous(before.rays[then]), homogeneous(seen.rays[now]) @ pose[:3, :3].T
    parallax = lengths(first / lengths(first)[:, None] - second / lengths(second)[:, None])
    scale = 1 / (1 - keyframe.inverse_depths[then] * (pose[:3, 3] @ pose[:3, 2])).clip(0.1, 10)
    columns = image.given(before.pixels[then]), image.given(pixels), confidence, scale
    points0, points1, confidences, scales = (each.astype(np.float32) for each in columns)
    cells = ((pixels + 0.5) * _AREAS / image.camera.size).astype(np.intp) @ (1, _AREAS)
    return Matches(points0, points1, confidences, scales), Evidence(
        matches=len(now),
        inliers=len(now),
        metric_inliers=int(np.isfinite(keyframe.depths.value[then]).sum()),
        support=len(now),
        spread=int(np.count_nonzero(np.bincount(cells))) / _AREAS**2,
        parallax=float(np.degrees(median(parallax))),
        residual=placed.fix.residual / image.camera.vga_pixel,
        confidence=float(confidence.mean()),
    )
