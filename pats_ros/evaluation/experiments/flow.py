"""Optical flow from matches: interpolated to every pixel, with no filtering, as in the paper."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from pats_ros.errors import InputError
from pats_ros.evaluation import metrics
from pats_ros.evaluation.experiments.scoring import Score, mean_of, median_of
from pats_ros.evaluation.matchers import PairMatcher
from pats_ros.evaluation.metrics import Array
from pats_ros.evaluation.tables import Column
from pats_ros.files import image_size, read_image
from pats_ros.files.pair_lists import FlowPair
from pats_ros.matching.matches import Matches

COLUMNS = (
    Column("pairs", "Pairs", 0),
    Column("end_point_error", "End-point error (px)", 2),
    Column("fl_all", "Fl-all (%)"),
    Column("matches", "Matches", 0),
)


def score_pair(matcher: PairMatcher, pair: FlowPair) -> Score:
    image0, image1 = (read_image(path) for path in pair.paths)
    truth = read_flow(pair.flow, (image0.shape[1], image0.shape[0]))
    rows, columns = np.nonzero(np.isfinite(truth).all(axis=2))
    if not len(rows):
        raise InputError(f"{pair.flow} has no valid pixel")
    matches = matcher.match(image0, image1)
    flow = interpolate(matches, np.column_stack([columns, rows]).astype(float))
    end_point_error, fl_all = metrics.flow_errors(flow, truth[rows, columns])
    return {"matches": len(matches), "pixels": len(rows), "end_point_error": end_point_error, "fl_all": fl_all}


def summarize(scores: Sequence[Score]) -> Score:
    """The end-point error is a mean over pairs, and Fl-all a share of all pixels, as KITTI figures are reported."""
    return {
        "pairs": len(scores),
        "end_point_error": mean_of(scores, "end_point_error"),
        "fl_all": float(np.average([s["fl_all"] for s in scores], weights=[s["pixels"] for s in scores])),
        "matches": median_of(scores, "matches"),
    }


def interpolate(matches: Matches, pixels: Array) -> Array:
    """(N, 2) flow at `pixels`: linear within the matches' Delaunay triangles, and the nearest match's outside."""
    if not len(matches):
        return np.zeros_like(pixels)
    vectors = matches.points1.astype(float) - matches.points0
    flow = np.full_like(pixels, np.nan)
    with suppress(QhullError):  # fewer than three matches, or all on a line
        flow = LinearNDInterpolator(matches.points0, vectors)(pixels)
    outside = np.isnan(flow[:, 0])
    flow[outside] = vectors[KDTree(matches.points0).query(pixels[outside])[1]]
    return flow


def read_flow(path: Path, size: tuple[int, int]) -> Array:
    """(H, W, 2) from KITTI's 16-bit PNG or Middlebury's `.flo`, with NaN where it is unknown."""
    if path.suffix.lower() == ".flo":
        data = path.read_bytes()
        if data[:12] != b"PIEH" + np.array(size, "<i4").tobytes() or len(data) != 12 + 8 * size[0] * size[1]:
            raise InputError(f"{path} is not a .flo file of its image's size, {size[0]}x{size[1]}")
        flow = np.frombuffer(data, "<f4", offset=12).reshape(size[1], size[0], 2).astype(float)
        return np.where(np.abs(flow) < 1e9, flow, np.nan)
    if image_size(path) != size:
        raise InputError(f"{path} does not have its image's size, {size[0]}x{size[1]}")
    coded = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if coded is None or coded.dtype != np.uint16 or coded.shape[2:] != (3,):
        raise InputError(f"{path} is not flow in KITTI's encoding, a 16-bit PNG of u, v and a valid flag")
    return np.where(coded[..., :1] > 0, (coded[..., :0:-1].astype(float) - 2**15) / 64, np.nan)
