"""The ways to place a frame, from the cheapest on: optical flow, and then the matcher."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from pats_ros.geometry import PoseKind, Status, inverse
from pats_ros.geometry.arrays import Floats, lengths
from pats_ros.geometry.conventions import rigid
from pats_ros.geometry.motion import Motion
from pats_ros.tracking.fix import Fix
from pats_ros.tracking.images import flow
from pats_ros.tracking.images.image import TrackedImage
from pats_ros.tracking.landmarks import Observations
from pats_ros.tracking.local_map import Keyframe, LocalMap
from pats_ros.tracking.locating import FEWEST, WITNESSES, Locator
from pats_ros.tracking.options import TwoViews
from pats_ros.tracking.self_calibration import Velocity
from pats_ros.tracking.solvers import projection
from pats_ros.tracking.solvers.pose import median

LEAST_PARALLAX = 1.0
"""Degrees that one camera needs to start its scale."""

_LEAST_FOUND = 0.25  # Of the landmarks that should be in view.
_DOMINANT = 0.75
_EXPECTED = 8.0  # Pixels. A pose that is off by this much still warps the patches well enough.
_UNSEEN_SHIFT = 2.0  # Pixels. A translation that shifts the scene by less goes unnoticed while no depth is known.
_SHOWS_THROUGH = 0.1
_SHIFTED = 3.0  # Pixels.
_VETOES = (Status.AMBIGUOUS, Status.WRONG_INTRINSICS, Status.MIRRORED, Status.BAD_INPUT)


@dataclass(frozen=True, eq=False)
class Placed:
    """An image with its fix."""

    image: TrackedImage
    fix: Fix
    views: TwoViews | None = None
    """What the matcher said, if it was asked."""
    tie: Motion | None = None
    """The pose in the newest keyframe, if the landmarks alone do not give it."""
    turned: bool = False
    """Whether only the rotation was measured. The position is then the keyframe's."""
    guessed: bool = False
    """Whether the translation has a direction and a guessed length, which is how one camera starts its scale."""

    def velocity_at(self, later: TrackedImage, pose: Floats) -> Velocity:
        """The camera's at another image, if that has this pose."""
        seconds = (later.frame.stamp - self.image.frame.stamp) / 1e9
        if abs(seconds) < 1e-3:
            return Velocity()
        return self.fix.velocity.then(projection.step_between(self.fix.pose, pose) / seconds)


def by_flow(
    local_map: LocalMap, last: Placed, image: TrackedImage, guess: Floats, sensed: Motion | None
) -> Placed | None:
    """Follow the last frame's tracks. `sensed` is the metric pose in the newest keyframe by other sensors, if any."""
    seen, keyframe = last.fix.seen, local_map.keyframes[-1]
    if sensed is None and not local_map.tells_translation(seen.slots):
        guess = rigid(guess[:3, :3], keyframe.pose[:3, 3])
    expected = image.project(local_map.landmarks.in_camera(guess, seen.slots)[:, :3])
    # Each point keeps its own offset from its landmark's projection, which is large while its depth is unknown.
    expected += seen.pixels - last.image.project(local_map.landmarks.in_camera(last.fix.pose, seen.slots)[:, :3])
    shown = image.shows(expected)
    found = flow.follow(last.image, image, seen.pixels[shown], expected[shown])
    as_expected = median(np.nan_to_num(lengths(found - expected[shown]), nan=np.inf)) < _EXPECTED
    locator = Locator(local_map, image, guess, partial(last.velocity_at, image))
    fix = locator.from_pixels(seen.slots[shown], found, seen, as_expected and local_map.measures_depth)
    if fix is None or not _finds_enough(local_map, fix, seen[shown]):
        return None
    return Placed(image, fix) if fix.translated else _held(local_map, image, fix, sensed)


def is_doubtful(local_map: LocalMap, placed: Placed, reference: TrackedImage | None) -> bool:
    """Whether the matcher and the two-view checks must judge a fix from flow.

    That is so if a rotation does not explain a camera without depth. It is also so while no landmark is proven, if
    the tracks disagree or are divided, or if they stand still although the picture has changed since `reference`.
    Without one, standing tracks are always in doubt.
    """
    fix, landmarks = placed.fix, local_map.landmarks
    if placed.turned and (fix.residual > _UNSEEN_SHIFT or fix.agreeing < _DOMINANT):
        return True
    if landmarks.proven[fix.seen.slots].sum() >= FEWEST or (_is_convincing(local_map, fix) and not fix.divided):
        return False
    still = median(lengths(fix.seen.pixels - landmarks.first_pixels[fix.seen.slots])) < _SHIFTED
    if fix.divided or fix.agreeing < _DOMINANT:
        return True
    return still and (reference is None or _unchanged_share(reference, placed.image) < _DOMINANT)


def by_matches(
    local_map: LocalMap,
    last: Placed,
    keyframe: Keyframe,
    image: TrackedImage,
    views: TwoViews,
    sensed: Motion | None = None,
) -> Placed | None:
    """Carry a keyframe's landmarks over by the matches. If too few are found, the two-view pose places the frame.

    `sensed` is the metric pose in that keyframe by other sensors, if any. It gives the length where the views do not.
    """
    pose, newest = views.pose, local_map.keyframes[-1]
    seen = keyframe.seen[local_map.alive(keyframe)]
    scaled = local_map.tells_translation(seen.slots)
    # Landmarks with a history need no two-view check against chance or against a second motion.
    trusted = keyframe is newest and scaled and local_map.landmarks.proven[seen.slots].sum() >= FEWEST
    if not pose.accepted and (pose.status in _VETOES or not trusted):
        return None
    best = pose.candidate if pose.pose_1_in_0 is None else pose.pose_1_in_0
    turned = keyframe.pose @ (np.eye(4) if best is None else rigid(best[:3, :3], 0.0))
    # One camera's scale is worth refusing a direction for only while enough landmarks could still show it.
    scaled = scaled and (local_map.metric or _expects_landmarks(local_map, seen, image, turned))
    measured = pose.kind == PoseKind.METRIC and local_map.metric
    motion = _in_map_units(local_map, views, scaled) if measured or sensed is None else _with_length(views, sensed)
    if sensed and motion and pose.kind == PoseKind.DIRECTION_ONLY and (length := np.linalg.norm(motion.pose[:3, 3])):
        # Motion along the view shows less parallax, since the points lie near the epipole.
        across = np.sqrt(1 - 0.9 * (motion.pose[2, 3] / length) ** 2)
        local_map.expect(float(np.radians(max(pose.evidence.parallax, 0.1)) / (across * length)))
    guess = keyframe.pose @ motion.pose if motion else turned
    matches = views.matches[pose.inliers] if pose.accepted else views.matches
    points = image.working(matches.points0), image.working(matches.points1)
    rough = flow.transfer(seen.pixels, *points, 2 * flow.spacing(image))
    fix = Locator(local_map, image, guess, partial(last.velocity_at, image)).from_pixels(
        seen.slots, rough, last.fix.seen
    )
    if fix is not None and fix.translated and (pose.accepted or _is_convincing(local_map, fix)):
        return Placed(image, fix, views)
    if motion is None or (not motion.metric and _expects_landmarks(local_map, seen, image, guess)):
        return None  # A rotation would hold the position, and that is known to be wrong.
    guessed = motion.metric and not measured and sensed is None
    if guessed and keyframe is not newest:
        return None  # The direction from the newest keyframe would depend on the guessed length.
    nothing = Observations.none(image)
    covariance = np.asarray(np.linalg.inv(projection.step_information(replace(motion, metric=True))), np.float64)
    fix = Fix(guess, covariance, nothing if fix is None else fix.seen, translated=False)
    tie = projection.motion_between(newest.pose, guess, covariance)
    return Placed(image, fix, views, tie, not motion.metric, guessed)


def _finds_enough(local_map: LocalMap, fix: Fix, sought: Observations) -> bool:
    """New points may all have been on a passer-by, so it also does if enough of the proven ones are found."""
    found, wanted = (int(local_map.landmarks.proven[each.slots].sum()) for each in (fix.seen, sought))
    return len(fix.seen) >= _LEAST_FOUND * len(sought) or (_is_convincing(local_map, fix) and 2 * found >= wanted)


def _is_convincing(local_map: LocalMap, fix: Fix) -> bool:
    """Whether a fix needs no two-view pose behind it: its points are many, and known to be of the scene."""
    return len(fix.seen) >= 2 * FEWEST and bool(local_map.landmarks.proven[fix.seen.slots].sum() >= WITNESSES)


def _expects_landmarks(local_map: LocalMap, seen: Observations, image: TrackedImage, pose: Floats) -> bool:
    """Whether a pose would show many proven landmarks. If none is found, the matches were of something else."""
    slots = seen.slots[local_map.landmarks.proven[seen.slots] & local_map.has_depth(seen.slots)]
    return bool(image.shows(image.project(local_map.landmarks.in_camera(pose, slots)[:, :3])).sum() >= FEWEST)


def _in_map_units(local_map: LocalMap, views: TwoViews, scaled: bool) -> Motion | None:
    """The two-view pose. A direction gets the length that gives the typical depth, if there is no scale yet."""
    pose, motion = views.pose, Motion.of(views.pose)
    if motion is None or pose.pose_1_in_0 is None or (motion.metric and local_map.metric):
        return motion
    if pose.kind != PoseKind.ROTATION_ONLY and scaled:
        return None
    assert views.keyframe.camera is not None
    length = np.radians(pose.evidence.parallax) / local_map.typical
    covariance, direction = np.zeros((6, 6)), pose.pose_1_in_0[:3, 3]
    covariance[3:, 3:] = motion.covariance[3:, 3:]
    if pose.kind == PoseKind.ROTATION_ONLY or pose.evidence.parallax < LEAST_PARALLAX:
        covariance[:3, :3] = max(length, _unseen(local_map, views.keyframe.camera.focal)) ** 2 * np.eye(3)
        return Motion(rigid(motion.pose[:3, :3], 0.0), covariance, False)
    covariance[:3, :3] = (length * np.radians(max(pose.evidence.uncertainty, 0.5))) ** 2 * np.eye(3)
    return Motion(rigid(motion.pose[:3, :3], length * direction / np.linalg.norm(direction)), covariance)


def _with_length(views: TwoViews, sensed: Motion) -> Motion | None:
    """The two-view pose, with the length that other sensors measured."""
    pose, motion = views.pose, Motion.of(views.pose)
    if motion is None or pose.pose_1_in_0 is None:
        return None
    translation, covariance = sensed.pose[:3, 3], np.zeros((6, 6))
    covariance[:3, :3], covariance[3:, 3:] = sensed.covariance[:3, :3], motion.covariance[3:, 3:]
    if pose.kind != PoseKind.ROTATION_ONLY:
        translation = pose.pose_1_in_0[:3, 3] * np.linalg.norm(translation) / np.linalg.norm(pose.pose_1_in_0[:3, 3])
    return Motion(rigid(motion.pose[:3, :3], translation), covariance)


def _held(local_map: LocalMap, image: TrackedImage, fix: Fix, sensed: Motion | None) -> Placed:
    """A fix whose translation is that of other sensors, or else none."""
    covariance = np.zeros((6, 6))
    covariance[3:, 3:] = fix.covariance[3:, 3:]
    if sensed is not None:
        covariance[:3, :3] = sensed.pose[:3, :3].T @ sensed.covariance[:3, :3] @ sensed.pose[:3, :3]
        return Placed(image, replace(fix, covariance=covariance))
    covariance[:3, :3] = _unseen(local_map, image.camera.focal) ** 2 * np.eye(3)
    tie = Motion(inverse(local_map.keyframes[-1].pose) @ fix.pose, covariance, False)
    return Placed(image, replace(fix, covariance=covariance), tie=tie, turned=True)


def _unseen(local_map: LocalMap, focal: float) -> float:
    return _UNSEEN_SHIFT / (focal * local_map.typical)


def _unchanged_share(before: TrackedImage, now: TrackedImage) -> float:
    """The share of the textured, unmasked view in which two images correlate at the same place."""
    if before.coarse.shape != now.coarse.shape:
        return 0.0
    first, second = (each.coarse - cv2.blur(each.coarse, (9, 9)) for each in (before, now))
    own, others, both = (cv2.blur(a * b, (9, 9)) for a, b in ((first, first), (second, second), (first, second)))
    textured = (own > max(before.noise / 2, 2) ** 2) | (others > max(now.noise / 2, 2) ** 2)
    if now.usable is not None:
        textured &= now.usable[::4, ::4] > 0
    changed = textured & (both < 0.5 * np.sqrt(own * others + 1e-6))
    # A scene that moves behind dots or scratches shows through only here and there, but everywhere.
    near_change = cv2.blur(changed.astype(np.float32), (15, 15)) > _SHOWS_THROUGH
    return 1 - float(np.mean(near_change[textured])) if textured.any() else 1.0
