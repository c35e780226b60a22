"""Wrong set-ups of a camera that leave the matches in good order: K of another resolution, and a mirrored image."""

from __future__ import annotations

import numpy as np

from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.cameras.camera import Camera
from pats_ros.geometry.checks.rims import OFF_CENTRE
from pats_ros.geometry.conventions import pose_error
from pats_ros.geometry.two_view import monocular, residuals, solvers
from pats_ros.geometry.two_view.covariance import NOISE_FLOOR
from pats_ros.geometry.two_view.gates import FEWEST_PLACES, Refusal
from pats_ros.geometry.two_view.pose import RelativePose
from pats_ros.geometry.two_view.problem import Problem
from pats_ros.geometry.two_view.rays import Rays, lift
from pats_ros.status import Status

MIRRORED: Refusal = (Status.MIRRORED, "one image is mirrored: turn off its driver's flip (check_mirror)")

_CLEARLY = 1.15  # The ratio of two fits' costs. Noise alone gives less.
_SAME_POSE = np.radians(0.5)  # About a pose's own error.


def mirrored(problem: Problem, result: RelativePose) -> Refusal | None:
    """A mirrored plane fits a camera that sees it from behind, but the order of its points is reversed."""
    if not problem.gates.check_mirror or result.evidence.support < max(problem.gates.min_support, FEWEST_PLACES):
        return None
    points = problem.shares[:, problem.inliers(result)]
    # Triangles of neighbours, since near and far things may change places.
    order = np.argsort(problem.cells[0, problem.inliers(result)], kind="stable")
    sides = np.diff(points[:, order], axis=1)
    areas = sides[:, :-1, 0] * sides[:, 1:, 1] - sides[:, :-1, 1] * sides[:, 1:, 0]
    return MIRRORED if np.sum(areas[0] * areas[1] < 0) > 2 * np.sum(areas[0] * areas[1] >= 0) else None


def wrong_intrinsics(problem: Problem, result: RelativePose) -> Refusal | None:
    """A principal point far off centre is a crop, or K of another resolution. The matches decide which.

    Where they cannot, as in a straight move, K is refused if it is centred in a larger or smaller image of this shape.
    """
    cameras, gates = problem.cameras, problem.gates
    factors, suspects = [_factors(each) for each in cameras], [view for view in (0, 1) if is_off_centre(cameras[view])]
    if not (gates.check_intrinsics and suspects) or result.evidence.support < gates.min_support / 2:
        return None
    scaled = any(
        np.abs(factors[view] - 1).min() > 2 * OFF_CENTRE and np.ptp(np.log(factors[view])) < OFF_CENTRE
        for view in suspects
    )
    first, second = (_centred(cameras[view], factors[view]) if view in suspects else cameras[view] for view in (0, 1))
    sample = problem.rays.sample(solvers.SAMPLE)
    (own, pose), (other, rival) = (
        _fit(rays, len(sample), gates.inlier_threshold)
        for rays in (sample, lift(sample.pixels, sample.confidence, (first, second)))
    )
    harmless = pose is not None and rival is not None and np.abs(pose_error(pose, rival)).max() < _SAME_POSE
    # The further into a corner a crop would have to be, the more the matches must speak for it.
    doubt = max(_CLEARLY, 1 + np.log(factors[suspects[0]]).prod())
    if harmless or not (own > _CLEARLY * other or (scaled and other < doubt * own)):
        return None
    camera, (width, height) = cameras[suspects[0]], factors[suspects[0]] * cameras[suspects[0]].size
    return Status.WRONG_INTRINSICS, (
        f"view {suspects[0]}'s K seems to be for an image of about {width:.0f}x{height:.0f}, not "
        f"{camera.width}x{camera.height}; if the image is really cropped off centre, set check_intrinsics to false"
    )


def is_off_centre(camera: Camera) -> bool:
    """Whether the principal point is so far out that K may be that of another resolution."""
    factors = _factors(camera)
    return bool(np.abs(factors - 1).max() > 2 * OFF_CENTRE and factors.min() > 0)


def _factors(camera: Camera) -> Floats:
    return np.asarray((camera.K[:2, 2] + 0.5) * 2 / camera.size)


def _centred(camera: Camera, factors: Floats) -> Camera:
    """The camera if K were for an image `factors` times as large. Modes of another shape share their height's view."""
    matrix = camera.K.copy()
    matrix[:2, :2] /= max(factors[1], OFF_CENTRE)
    matrix[:2, 2] = (np.array(camera.size) - 1) / 2
    return Camera(matrix, *camera.size, camera.distortion, camera.model)


def _fit(matches: Rays, count: int, threshold: float) -> tuple[float, Floats | None]:
    """The least mean cost over `count` matches, from 0 to 1, and the pose that would be given."""
    solution = monocular.solve(matches, threshold) if len(matches) >= monocular.FEWEST else None
    if solution is None:
        return 1.0, None
    # A rotation is given where it explains most matches. Its cost would say nothing of K.
    full = None if solution.pose[:3, 3].any() else solvers.relative(matches, threshold)
    poses = [solution.pose] if full is None else [solution.pose, full]
    cost = min(
        float((residuals.errors(pose, matches).clip(NOISE_FLOOR, threshold) / threshold).sum()) for pose in poses
    )
    return (cost + count - len(matches)) / count, solution.pose
