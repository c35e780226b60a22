"""Corner error of the estimated homography, and the error of each match's own scale estimate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import poselib

from pats_ros.evaluation import metrics
from pats_ros.evaluation.experiments.scoring import RANSAC_LIMITS, Score, draw_sample, mean_of, median_of
from pats_ros.evaluation.matchers import PairMatcher
from pats_ros.evaluation.metrics import Array
from pats_ros.evaluation.tables import Column
from pats_ros.evaluation.warped import Warped
from pats_ros.files import read_image
from pats_ros.files.pair_lists import HomographyPair

UPRIGHT_WITHIN = 45.0  # degrees of roll
_LIMITS = (3, 5, 10)
COLUMNS = (
    Column("pairs", "Pairs", 0),
    *(Column(f"auc{limit}", f"AUC@{limit} px") for limit in _LIMITS),
    Column("corner_error", "Corner error (px)", 2),
    Column("precision", "Precision"),
    Column("scale_error", "Scale error (%)"),
    Column("matches", "Matches", 0),
)


def score_pair(
    matcher: PairMatcher, pair: HomographyPair, *, threshold: float, max_matches: int, resize: int | None
) -> Score:
    view0, view1 = (Warped(read_image(path)).resized(resize) for path in pair.paths)
    truth = np.asarray(view1.from_source @ pair.h_0to1 @ np.linalg.inv(view0.from_source), float)
    matches = matcher.match(view0.image, view1.image)
    sample = matches[draw_sample(len(matches), max_matches, seed=0)]
    estimate = _estimate(sample.points0.astype(float), sample.points1.astype(float), threshold)
    distance = np.linalg.norm(metrics.transfer(truth, matches.points0) - matches.points1, axis=1)
    scale_error = 100 * np.abs(matches.scale / metrics.local_scale(truth, matches.points0) - 1)
    return {
        "matches": len(matches),
        "roll": metrics.local_roll(truth, np.subtract(view0.size, 1) / 2),
        "corner_error": np.inf if estimate is None else metrics.corner_error(estimate, truth, view0.size),
        "precision": metrics.percent(distance < metrics.CORRECT_WITHIN),
        # Wrong matches count too, and a pair without matches counts as a failure.
        "scale_error": float(np.median(scale_error)) if len(matches) else np.inf,
    }


def summarize(scores: Sequence[Score]) -> Score:
    errors = [score["corner_error"] for score in scores]
    return {
        "pairs": len(scores),
        **{f"auc{limit}": metrics.error_auc(errors, limit) for limit in _LIMITS},
        **{key: median_of(scores, key) for key in ("corner_error", "scale_error", "matches")},
        "precision": mean_of(scores, "precision"),
    }


def _estimate(points0: Array, points1: Array, threshold: float) -> Array | None:
    if len(points0) < 4:
        return None
    homography, report = poselib.estimate_homography(points0, points1, {**RANSAC_LIMITS, "max_reproj_error": threshold})
    return np.asarray(homography) if report["num_inliers"] >= 4 else None
