"""Naming a mirrored camera. Its images match little of the other's, so one of them is flipped and tried again."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pats_ros.frontend.pairs.prepared import ImageMatcher
from pats_ros.geometry import Gates, RelativePose, Status, estimate_pose
from pats_ros.geometry.arrays import Mask
from pats_ros.matching.matches import Matches
from pats_ros.sensors.frame import Frame

_UNRELATED = range(Status.TOO_FEW_MATCHES, Status.AMBIGUOUS)
_REMEMBERED = 64  # Pairs of cameras.
_SOUND, _MIRRORED = -1, -2
_CLEARLY = 1.5  # Times the spread. A symmetric scene fits about as well either way.


class MirrorSearch:
    """Two cameras are tried at their 1st, 2nd, 4th, 8th... refusal, until they have once given a pose.

    A symmetric thing matches its mirror image, so a pose on under half of the view is compared with a flipped one.
    """

    def __init__(self) -> None:
        self._refusals: OrderedDict[tuple[str, str], int] = OrderedDict()

    def review(
        self,
        pose: RelativePose,
        matches: Matches,
        matcher: ImageMatcher,
        features0: Any,
        frames: tuple[Frame, Frame],
        mask1: Mask | None,
        gates: Gates,
    ) -> RelativePose:
        """The pair's result, with the status MIRRORED if a camera is mirrored."""
        key = frames[0].frame_id, frames[1].frame_id
        count = self._refusals.pop(key, 0)
        flipped = partial(_flipped_spread, matcher, features0, frames, mask1, gates)
        if pose.accepted:
            spread = pose.evidence.spread
            doubtful = count != _SOUND and spread < 0.5 and matches.images is not None
            count = _MIRRORED if doubtful and flipped() > _CLEARLY * spread else _SOUND
        elif pose.status in _UNRELATED and count >= 0 and matches.images is not None:
            count += 1
            if count & (count - 1) == 0 and flipped() > 0:
                count = _MIRRORED
        self._refusals[key] = count
        if len(self._refusals) > _REMEMBERED:
            self._refusals.popitem(last=False)
        if count == _MIRRORED and (pose.accepted or pose.status in _UNRELATED):
            reason = "one camera's images are mirrored: they matched once flipped back (check_mirror)"
            return pose.refused(Status.MIRRORED, reason)
        return pose


def _flipped_spread(
    matcher: ImageMatcher, features0: Any, frames: tuple[Frame, Frame], mask1: Mask | None, gates: Gates
) -> float:
    """The fraction of the view that fits once the second image is flipped, or 0 if they are then unrelated."""
    first, second = frames
    assert first.camera is not None and second.camera is not None
    flipped = [np.ascontiguousarray(each[:, ::-1]) for each in (second.image, mask1) if each is not None]
    matches = matcher.match(features0, matcher.encode(*flipped))
    pose = estimate_pose(matches, first.camera, second.camera, gates=replace(gates, check_intrinsics=False))
    return pose.evidence.spread if pose.accepted or pose.status in (Status.AMBIGUOUS, Status.UNCERTAIN) else 0.0
