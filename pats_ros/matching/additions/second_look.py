"""A second search for a hard pair, on the part that both images show: enlarged, and aligned by the first's matches.

The first search often finds only the plainest surface, which does not fix a pose. Aligned, the others look alike too.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pats_ros.matching import affine
from pats_ros.matching.additions.candidates import MASKED
from pats_ros.matching.additions.consensus import Votes
from pats_ros.matching.additions.slants import Slant
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.features import CELL
from pats_ros.matching.grids import occupied
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.steps import Output

_SQUARES, _SURE, _NARROW = 300, 0.4, 0.33
"""Of an image cut into this many squares, matches with this confidence should reach this share."""
_FEWEST = 8
_TOLERANCE = 25.0
"""Pixels by which relief may move a match off the affine map that aligns the images."""
_MOST_ZOOM, _MOST_TILT = 7.0, 6.0
_MARGIN = 0.25
"""The share of the overlap that is added on each side, since nearer and further surfaces lie elsewhere."""
_MOST_GAIN = 3.0
"""The most that either image is enlarged."""
_STEPS = 6
"""Canvases' sides grow in steps of which about so many make a square one's, so that kernels meet few shapes."""
_SAME_PLACE, _SLACK = 4.0, 2.0
"""Pixels, midway between the two images' scales."""

_Array = NDArray[Any]


def is_narrow(found: Output, pyramid0: Pyramid, pyramid1: Pyramid) -> bool:
    """Whether the sure matches leave most of both images open."""
    sure = found.confidence > _SURE
    for points, pyramid in ((found.points0, pyramid0), (found.points1, pyramid1)):
        side = CELL * (pyramid.usable.numel() / _SQUARES) ** 0.5
        if occupied(points[sure], side) >= _NARROW * _SQUARES * float(pyramid.usable.mean()):
            return False
    return True


def slack(found: Output, pyramid0: Pyramid, pyramid1: Pyramid) -> float:
    """About the degrees by which the epipolar geometry can change before the sure matches are a pixel off in all.

    It is large for few matches, a small patch or one plane. It only steers the effort: no match is judged by it.
    """
    sure = found.confidence > _SURE
    length = 0.86 * float(pyramid0.size.prod() * 4 / 3) ** 0.5  # The focal length of a usual camera, of 60 degrees.
    rays0, rays1 = (
        ((points[sure] - pyramid.size / 2) / length).double().cpu().numpy()
        for points, pyramid in ((found.points0, pyramid0), (found.points1, pyramid1))
    )
    # The sub-patches of a window share their error, so one match stands for each neighbourhood.
    apart = np.unique(rays0 * length // (1.5 * CELL), axis=0, return_index=True)[1]
    inliers: Any = None
    if len(apart) >= 2 * _FEWEST:
        with suppress(cv2.error):  # It raises for some degenerate sets.
            inliers = cv2.findFundamentalMat(rays0[apart], rays1[apart], cv2.USAC_FAST, 1.5 / length, 0.99, 200)[1]
    if inliers is None or inliers.sum() <= _FEWEST:
        return math.inf
    x0, x1 = (np.insert(each[apart[inliers[:, 0] > 0]], 2, 1, axis=1) for each in (rays0, rays1))
    # The eight-point system's last singular value is its residual, and the one before says how unique the solution is.
    runner_up = np.linalg.svd((x1[:, :, None] * x0[:, None]).reshape(-1, 9), compute_uv=False)[7]
    return math.degrees(1 / (length * runner_up + 1e-9))


def align(found: Output, pyramid0: Pyramid, pyramid1: Pyramid, area: float = 1.5) -> tuple[Slant, Slant] | None:
    """Two canvases of `area` times image 0's on which the overlap looks the same. None if no affine map fits."""
    if len(found.points0) < _FEWEST:
        return None
    points0, points1 = (each.cpu().numpy() for each in (found.points0, found.points1))
    forth: Any = cv2.estimateAffine2D(points0, points1, ransacReprojThreshold=_TOLERANCE)[0]
    if forth is None or not _is_plausible(forth[:, :2]):
        return None
    # On a plane between the two, each image takes half of the foreshortening.
    _, stretch, axes = np.linalg.svd(forth[:, :2])
    onto0 = np.column_stack([axes.T @ np.diag(stretch**0.5 / stretch.prod() ** 0.25) @ axes, (0, 0)])
    onto = (onto0, onto0 @ np.vstack([cv2.invertAffineTransform(forth), (0, 0, 1)]))
    frames = [_frame(pyramid, each) for pyramid, each in zip((pyramid0, pyramid1), onto, strict=True)]
    shared, overlap = cv2.intersectConvexConvex(frames[0], frames[1])
    if shared < 1:
        return None
    low, high = overlap.min((0, 1)), overlap.max((0, 1))
    wanted = np.array([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
    boxes = [wanted.clip(frame.min(0), frame.max(0)) for frame in frames]
    sides = np.max([box[1] - box[0] for box in boxes], 0)
    enlarged = max(np.linalg.det(each[:, :2]) for each in onto) ** 0.5
    square = CELL * (area * pyramid0.usable.numel()) ** 0.5
    gain, step = min(square / sides.prod() ** 0.5, _MOST_GAIN / enlarged), 32 * max(1, round(square / _STEPS / 32))
    columns, rows = (step * max(2, round(gain * side / step)) for side in sides)

    def canvas(onto_plane: _Array, box: _Array) -> Slant:
        back, tensor = cv2.invertAffineTransform(onto_plane), pyramid0.atlas.new_tensor
        return Slant(tensor(back[:, :2] / gain), rows, columns, tensor(back @ (*box.mean(0), 1)))

    return canvas(onto[0], boxes[0]), canvas(onto[1], boxes[1])


def _is_plausible(linear: _Array) -> bool:
    return bool(_MOST_ZOOM**-2 < np.linalg.det(linear) < _MOST_ZOOM**2 and np.linalg.cond(linear) < _MOST_TILT)


def _frame(pyramid: Pyramid, onto: _Array) -> _Array:
    corners = CELL * np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * pyramid.usable.shape[::-1]
    return np.asarray(corners @ onto[:, :2].T + onto[:, 2], np.float32)


def on_canvases(votes: Votes, canvas0: Slant, canvas1: Slant) -> Votes:
    """Votes between the images, as votes between the canvases. Those that leave a canvas count for nothing."""
    source, target = canvas0.from_image(votes.maps.source), canvas1.from_image(votes.maps.target)
    limit = source.new_tensor([canvas0.columns, canvas0.rows])
    inside = ((source > 0) & (source < limit) & (target > 0) & (target < limit)).all(1)
    linear = affine.compose(affine.inverse(canvas1.linear), affine.compose(votes.maps.linear, canvas0.linear))
    return Votes(LocalMaps(source, target, linear), torch.where(inside, votes.logit, MASKED))


def in_images(found: Output, canvas0: Slant, canvas1: Slant) -> Output:
    """Matches between the canvases, as matches between the images."""
    scale = found.scale * affine.scale_of(canvas1.linear) / affine.scale_of(canvas0.linear)
    return Output(canvas0.to_image(found.points0), canvas1.to_image(found.points1), found.confidence, scale)


def reconciled(first: Output, second: Output, count: int | None) -> Output:
    """`count` matches, half from each search, which puts its best first. Where the two differ, neither counts."""
    if not len(second.points0):
        return first
    root = first.scale.median().sqrt()
    places = [torch.cat([each.points0 * root, each.points1 / root], 1).cpu().numpy() for each in (first, second)]
    kept = [
        torch.from_numpy(np.flatnonzero(~_contradicted(*both))[: count and count // 2]).to(root.device)
        for both in (places, places[::-1])
    ]
    return Output(*(torch.cat([mine[kept[0]], theirs[kept[1]]]) for mine, theirs in zip(first, second, strict=True)))


def _contradicted(these: _Array, others: _Array) -> _Array:
    """(N,) which matches (N, 4) have one of the `others` at their place in one image, but none in both."""
    in0, in1, in_both = (
        KDTree(others[:, part]).query(these[:, part])[0] for part in (slice(0, 2), slice(2, 4), slice(0, 4))
    )
    nearest = np.minimum(in0, in1)
    return np.asarray((nearest <= _SAME_PLACE) & (in_both >= _SLACK + 2**0.5 * nearest))
