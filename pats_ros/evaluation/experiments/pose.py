"""Relative pose, on pairs as they are and with the second image rescaled, zoomed, rolled or tilted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import poselib

from pats_ros.evaluation import metrics
from pats_ros.evaluation.experiments.scoring import RANSAC_LIMITS, Score, draw_sample, mean_of, median_of
from pats_ros.evaluation.matchers import PairMatcher
from pats_ros.evaluation.metrics import Array
from pats_ros.evaluation.tables import Column
from pats_ros.evaluation.warped import Warped
from pats_ros.files import read_image
from pats_ros.files.pair_lists import PosePair

_LIMITS = (5, 10, 20)
COLUMNS = (
    Column("pairs", "Pairs", 0),
    *(Column(f"auc{limit}", f"AUC@{limit}") for limit in _LIMITS),
    Column("unsigned_auc5", "Unsigned AUC@5"),
    Column("rotation_error", "Rotation (deg)", 2),
    Column("translation_error", "Translation (deg)", 2),
    Column("precision", "Precision"),
    Column("coverage", "Coverage"),
    Column("matches", "Matches", 0),
)


@dataclass(frozen=True)
class PoseProtocol:
    """The one estimator that every matcher's points go through."""

    threshold: float = 1.5
    """RANSAC's bound on the epipolar error, in pixels."""
    max_matches: int = 2000
    seeds: int = 3
    resize: int | None = None
    """The long side that both images are brought to, and at which pixels are counted."""


@dataclass(frozen=True)
class Change:
    """What is done to the second image."""

    zoom: float = 1.0
    """Crop its middle and enlarge that. This is another camera, so errors are counted in its pixels."""
    long_side: int | None = None
    """Resize it. Errors are counted in the pixels from before, so that all sizes are held to one standard."""
    roll: float = 0.0
    tilt: float = 0.0
    """Degrees. Errors are counted in the pixels from before."""


def score_pair(matcher: PairMatcher, pair: PosePair, protocol: PoseProtocol, change: Change) -> Score:
    stored0, stored1 = (Warped(read_image(path)) for path in pair.paths)
    view0 = stored0.resized(protocol.resize).turned(pair.turns[0])
    zoomed1 = stored1.cropped(change.zoom).turned(pair.turns[1])
    view1 = zoomed1.resized(protocol.resize or max(stored1.size))
    shown1 = (zoomed1.resized(change.long_side) if change.long_side else view1).rolled(change.roll).tilted(change.tilt)
    matches = matcher.match(view0.image, shown1.image)

    points0, points1 = view0.to_source(matches.points0), shown1.to_source(matches.points1)
    pixels0, pixels1 = metrics.transfer(view0.from_source, points0), metrics.transfer(view1.from_source, points1)
    k0, k1 = view0.from_source @ pair.k0, view1.from_source @ pair.k1
    correct = metrics.epipolar_distance(pixels0, pixels1, k0, k1, pair.t_0to1) < metrics.CORRECT_WITHIN

    rays0, rays1 = metrics.transfer(np.linalg.inv(k0), pixels0), metrics.transfer(np.linalg.inv(k1), pixels1)
    threshold = protocol.threshold * float(np.mean([1 / _focal_length(k0), 1 / _focal_length(k1)]))
    errors = []
    for seed in range(protocol.seeds):
        sample = draw_sample(len(matches), protocol.max_matches, seed)
        errors.append(_pose_errors(rays0[sample], rays1[sample], pair.t_0to1, threshold, seed))
    return {
        "matches": len(matches),
        "precision": metrics.percent(correct),
        "coverage": metrics.coverage(pixels0[correct], view0.size),
        "rotation_error": [rotation for rotation, _ in errors],
        "translation_error": [translation for _, translation in errors],
    }


def summarize(scores: Sequence[Score]) -> Score:
    """AUCs pool the seeds. `unsigned` ones forgive a reversed translation, as published tables do."""
    rotation, signed = (np.array([score[key] for score in scores]) for key in ("rotation_error", "translation_error"))
    summary: Score = {"pairs": len(scores)}
    for prefix, translation in (("", signed), ("unsigned_", np.minimum(signed, np.abs(180 - signed)))):
        for limit in _LIMITS:
            summary[f"{prefix}auc{limit}"] = metrics.error_auc(np.maximum(rotation, translation), limit)
    summary.update({key: median_of(scores, key) for key in ("rotation_error", "translation_error", "matches")})
    return summary | {key: mean_of(scores, key) for key in ("precision", "coverage")}


def zoom_of(pair: PosePair) -> int:
    """How many times longer one focal length is than the other, to the nearest whole number."""
    shorter, longer = sorted([_focal_length(pair.k0), _focal_length(pair.k1)])
    return round(longer / shorter)


def _focal_length(k: Array) -> float:
    return float(np.sqrt(np.linalg.det(k[:2, :2])))


def _pose_errors(rays0: Array, rays1: Array, truth: Array, threshold: float, seed: int) -> tuple[float, float]:
    """Rotation and signed translation error in degrees, from points on the planes z = 1."""
    if len(rays0) < 5:
        return np.inf, np.inf
    camera = {"model": "PINHOLE", "width": 1, "height": 1, "params": [1.0, 1.0, 0.0, 0.0]}
    options = {**RANSAC_LIMITS, "max_epipolar_error": threshold, "seed": seed}
    pose, report = poselib.estimate_relative_pose(rays0, rays1, camera, camera, options)
    if report["num_inliers"] < 5 or not np.isfinite(pose.Rt).all():
        return np.inf, np.inf
    return metrics.rotation_error(pose.R, truth[:3, :3]), metrics.direction_error(pose.t, truth[:3, 3])
