"""How far matches are from agreeing with a pose of camera 1 in camera 0, in VGA pixels."""

from __future__ import annotations

import numpy as np

from pats_ros.geometry.arrays import Floats, lengths
from pats_ros.geometry.conventions import inverse, skew
from pats_ros.geometry.depth import InverseDepths
from pats_ros.geometry.rays import Rays

POINT_TO_LINE = 1.4
"""A distance from a point has two dimensions to err in, so it may be this much longer than one from a line."""

_MATCH_NOISE = 0.5  # VGA pixels. Sets how a match's error weighs against its depth's.
_TINY = 1e-30


def epipolar(pose: Floats, matches: Rays) -> Floats:
    """(N,) signed Sampson distances, with each image's pixels at their own size."""
    essential = skew(pose[:3, 3]) @ pose[:3, :3]
    ray0, ray1 = matches.rays
    line0, line1 = ray1 @ essential.T, ray0 @ essential
    slope0, slope1 = (line[:, 0] ** 2 + line[:, 1] ** 2 for line in (line0, line1))
    gradient = np.sqrt(slope0 * matches.sizes[0] ** 2 + slope1 * matches.sizes[1] ** 2 + _TINY)
    return np.einsum("ij,ij->i", ray0, line0) / gradient


def reprojection(pose: Floats, matches: Rays, depths: InverseDepths | None = None, source: int = 1) -> Floats:
    """(N, 2) the miss when image `source`'s points are placed at `depths` and projected into the other image.

    Without depths they lie at infinity, which tests the rotation alone. An uncertain depth excuses a miss along the
    epipolar line, in proportion.
    """
    motion, target = (pose if source else inverse(pose)), 1 - source
    translation = motion[:3, 3]
    x, y, z = motion[:3, :3] @ matches.rays[source].T + (0 if depths is None else np.outer(translation, depths.value))
    z = np.maximum(z, 1e-6)
    seen = np.stack([x, y]) / z
    pixel = np.hypot(matches.sizes[target], matches.sizes[source] / np.maximum(z, 0.1))
    miss = (seen - matches.rays[target, :, :2].T) / pixel
    if depths is not None:
        slide = (translation[:2, None] - seen * translation[2]) * (depths.sigma / (z * pixel * _MATCH_NOISE))
        stretch = np.sqrt(1 + (slide * slide).sum(0))
        miss -= slide * ((slide * miss).sum(0) / (stretch * (stretch + 1)))
    return np.where(z > 1e-6, miss, 1e3).T


def depths_along_rays(pose: Floats, matches: Rays) -> tuple[Floats, Floats]:
    """(N,) each: z in camera 0 and in camera 1 where the two rays pass closest. Zero for parallel rays."""
    a, b, baseline = matches.rays[0], matches.rays[1] @ pose[:3, :3].T, pose[:3, 3]
    aa, ab, bb = (np.einsum("ij,ij->i", u, v) for u, v in ((a, a), (a, b), (b, b)))
    at, bt, crossing = a @ baseline, b @ baseline, aa * bb - ab * ab
    crossing = np.where(crossing > 1e-14, crossing, np.inf)
    return (bb * at - ab * bt) / crossing, (ab * at - aa * bt) / crossing


def errors(pose: Floats, matches: Rays) -> Floats:
    """(N,) the distance from any point in front of both cameras, be it at infinity."""
    at_infinity = lengths(reprojection(pose, matches)) / POINT_TO_LINE
    depth0, depth1 = depths_along_rays(pose, matches)
    return np.where((depth0 > 0) & (depth1 > 0), np.abs(epipolar(pose, matches)), at_infinity)


def parallax(pose: Floats, matches: Rays) -> Floats:
    """(N,) radians between each match's two rays."""
    a, b = matches.rays[0], matches.rays[1] @ pose[:3, :3].T
    return 2 * np.arcsin((lengths(a / lengths(a)[:, None] - b / lengths(b)[:, None]) / 2).clip(max=1))
