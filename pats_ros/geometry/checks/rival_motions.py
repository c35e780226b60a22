"""Which motion is the scene's.

A motion claims that two images show one scene. The pictures test that claim, and rival motions contest it.

1. Matches that moved as one flat piece may be the scene, or a thing: the robot's body, dirt, a passer-by. Such a
   motion predicts the whole view, so the pictures must agree on most of the textured area that they should share.
   If they do not, the piece is set aside, and the other matches must give the pose.
2. A pose must explain more of the view than any rival. The rivals are the motion of its outliers and "fixed to the
   camera", which explains each cell that is the same in place. The more a pose looks like that of a passing thing,
   the larger its lead must be. If part of the view stayed, the area that contradicts the pose is a rival too.
   A pose explains what it moves out of sight, unless its matches may be to a copy, such as a facade's next window.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pats_ros.geometry.arrays import Floats, Mask
from pats_ros.geometry.checks import pictures
from pats_ros.geometry.checks.pictures import ALIKE, SAME, Likeness, compare
from pats_ros.geometry.checks.pieces import DRAWN, LOOSE, NEAR, TIGHT, Flow, Piece
from pats_ros.geometry.checks.repetition import common_plane
from pats_ros.geometry.checks.rims import grown
from pats_ros.geometry.conventions import pose_error
from pats_ros.geometry.two_view import monocular, residuals, solvers
from pats_ros.geometry.two_view.gates import FEWEST_PLACES, Refusal
from pats_ros.geometry.two_view.pose import RelativePose
from pats_ros.geometry.two_view.problem import Problem
from pats_ros.status import Status

_NOTICEABLE = 0.04  # Of the view. Fewer cells are the same in place by chance.
_STRAIGHT = np.radians(2)  # A vehicle or a person turns by less while passing.


def scene_pose(problem: Problem, guess: Floats | None) -> RelativePose:
    """The pose of the scene, or why it cannot be told from that of something else."""
    (first, second), least = problem.cameras, problem.gates.min_agreement
    if problem.pictures is None or first.size != second.size or not least:
        return _unrivalled(problem, problem.pose(guess=guess))
    flow = Flow(problem.pictures, problem.shares, np.divide(first.size, first.vga_pixel))
    pieces, rest = flow.pieces()
    refuted = sum(each.members.sum() for each in pieces if each.agreement < least)
    for piece in pieces:
        # Of the many shifts that fit a mesh, one agrees by chance. So a piece that moved must outnumber the refuted.
        if piece.agreement < least or (piece.step >= LOOSE and piece.members.sum() < refuted):
            continue
        if piece.step >= LOOSE:
            return _tested(problem, flow, problem.pose(guess=guess), piece.around)
        if (result := problem.pose(piece.around, guess)).accepted:
            return _tested(problem, flow, result, piece.around)
        # The pictures show a standing camera, so a pose from the other matches must outdo that.
        return _tested(problem, flow, problem.pose(guess=guess), ~piece.around)
    result = _without(problem, pieces, rest, guess)
    if (~rest).sum() > rest.sum() / 2 and problem.gates.unrelated(result.evidence):
        return result.refused(*_fixed(problem, pieces[0].agreement))
    return _tested(problem, flow, result, rest)


def _without(problem: Problem, pieces: list[Piece], rest: Mask, guess: Floats | None) -> RelativePose:
    """The pose of the `rest`, if need be with the pieces that fit it. A far or flat part of the scene is one too."""
    result = problem.pose(rest, guess)
    if not pieces or result.accepted or result.candidate is None or result.evidence.support < FEWEST_PLACES:
        return result
    errors = residuals.errors(result.candidate, problem.rays)
    fitting = [each.around for each in pieces if np.median(errors[each.members]) < TIGHT / 2]
    return problem.pose(np.any([rest, *fitting], 0), result.candidate) if fitting else result


def _tested(problem: Problem, flow: Flow, result: RelativePose, moving: Mask) -> RelativePose:
    """The pose, if the pictures bear it out, and if its `moving` inliers explain more than a standing camera does."""
    if (pose := result.pose_1_in_0) is None or not (inliers := problem.inliers(result)).any():
        return result
    if (agreement := flow.agreement(inliers)) < problem.gates.min_agreement:
        return result.refused(*_fixed(problem, agreement))
    inliers = inliers & moving if (inliers & moving).any() else inliers
    fixed, moved = compare(*flow.sketches), flow.likeness(inliers)
    if _fits_in_place(flow, inliers & (flow.steps > NEAR), flow.cells(inliers), fixed, moved):
        reason = "dirt or a mesh may be fixed to the camera: what matched fits in place too (min_agreement)"
        return result.refused(Status.FIXED_TO_CAMERA, reason)
    refusal = _outdone(problem, flow, pose, inliers, fixed, moved)
    return result.refused(*refusal) if refusal else _unrivalled(problem, result, moving)


def _outdone(problem: Problem, flow: Flow, pose: Floats, own: Mask, fixed: Likeness, moved: Likeness) -> Refusal | None:
    """A refusal if part of the view stayed in place, and the pose, with its `own` matches, lacks the lead it needs."""
    (first, second), unchanged = flow.sketches, pictures.unchanged(*flow.sketches)
    better = (1 - fixed.fine < (1 - moved.fine) / 2) & (moved.fine < SAME)
    # Cells beside a mask are the rest of a part that is known to be no scene.
    certain = fixed.same & better & (pictures.edged(first) | unchanged) & ~grown(~fixed.shared, 1)
    if not problem.gates.min_dominance or certain.mean() <= _NOTICEABLE:
        return None
    still, either = fixed.shared & (fixed.same | unchanged), moved.shared & (~moved.textured | (moved.fine > SAME))
    stayed = max(float(np.mean(still & ~either)), pictures.on_border(still) / 2)  # A scene surrounds a passer-by.
    explained = (moved.alike | (flow.cells(own) & (moved.fine > ALIKE))) & ~fixed.same
    rest, places = fixed.textured & ~fixed.alike & ~explained, flow.shares[0, own][:: max(own.sum() // DRAWN, 1)]
    seen = compare(first, replace(second, usable=second.usable & ~fixed.same), moved.where).shared
    needed = _lead(problem, pose, own, fixed.same) * max(stayed, float(np.mean(rest & seen)))
    if explained.mean() < needed and pictures.is_distinct(first, second, moved.where, places):
        explained |= rest & ~seen
    return _two_motions(problem, float(explained.mean()), stayed) if explained.mean() < needed else None


def _lead(problem: Problem, pose: Floats, inliers: Mask, stayed: Mask) -> float:
    """How many times its rival's area a pose must explain, given the cells that `stayed`."""
    turn, (x, y, z) = np.linalg.norm(pose_error(np.eye(4), pose)[3:]), pose[:3, 3]
    if not pose[:3, 3].any() or (turn < _STRAIGHT and np.hypot(x, y) > abs(z)):
        return np.inf  # A thing that crosses a standing camera's view gives a mere turn, or a move sideways.
    if common_plane(pose, problem.rays[inliers].sample(solvers.SAMPLE), problem.gates.inlier_threshold) is not None:
        return problem.gates.min_dominance  # A flat thing can mimic any pose, and a deep one hardly.
    # A part in the middle hides true partners, whose copies then match instead.
    return problem.gates.min_dominance * (2 / 3 if pictures.in_middle(stayed) > 0.5 else 0.5)


def _fits_in_place(flow: Flow, far: Mask, matched: Mask, fixed: Likeness, moved: Likeness) -> bool:
    """Whether what matched `far` away is alike in place too. A mesh shows only on some ground, so either end counts."""
    start, end = (flow.cells(far, view) & fixed.textured for view in (0, 1))
    if (start := start & moved.textured).sum() <= matched.sum() / 2:
        return False
    return any(each.any() and np.median(fixed.fine[each]) > np.median(moved.fine[start]) / 2 for each in (start, end))


def _unrivalled(problem: Problem, result: RelativePose, among: Mask | bool = True) -> RelativePose:
    """The pose, unless the outliers have a motion of their own in a part of the view that is not clearly smaller."""
    if result.pose_1_in_0 is None:
        return result
    gates, own = problem.gates, problem.tally(problem.inliers(result))

    def areas(others: Mask) -> tuple[float, float] | None:
        lead = own - problem.tally(others)
        first, second = float(np.mean(lead > 1)), float(np.mean(lead < -1))
        return (first, second) if second >= gates.min_spread and gates.min_dominance * second > first else None

    # Matches that just miss the pose, as in a poorly calibrated corner, are no second motion.
    others = among & (residuals.errors(result.pose_1_in_0, problem.rays) > LOOSE / TIGHT * gates.inlier_threshold)
    if not areas(others):
        return result
    if (other := monocular.solve(problem.rays[others].sample(solvers.SAMPLE), gates.inlier_threshold)) is None:
        return result
    others &= residuals.errors(other.pose, problem.rays) < gates.inlier_threshold
    if (both := areas(others)) and problem.rays.confidence[others].mean() >= gates.min_confidence:
        return result.refused(*_two_motions(problem, *both))
    return result


def _two_motions(problem: Problem, first: float, second: float) -> Refusal:
    return Status.TWO_MOTIONS, (
        f"two motions: {first:.0%} and {second:.0%} of the view move differently, and either may be the scene "
        f"(min_dominance {problem.gates.min_dominance:g}); mask what is not"
    )


def _fixed(problem: Problem, agreement: float) -> Refusal:
    return Status.FIXED_TO_CAMERA, (
        f"what matched may be fixed to the camera: it moved as one piece, but the images then agree in {agreement:.0%} "
        f"of the view, below min_agreement {problem.gates.min_agreement:g}"
    )
