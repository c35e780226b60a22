"""Which candidates the full matcher is spent on, and what comes of it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pats_ros.geometry import Camera, Gates, RelativePose, Status
from pats_ros.geometry.depth import DepthSource
from pats_ros.matching.matches import Matches
from pats_ros.places.ranking import CHANCE, Candidate, Looks, Steps

if TYPE_CHECKING:
    from pats_ros.matching.matcher import Encoded

_FAILURES = 3
_NEARLY = 0.7  # Of `min_support`. Unrelated pairs stay below it.
_AMPLE_SUPPORT, _DIM_CONFIDENCE = 2, 0.85  # Times the gates'.


@dataclass(eq=False)
class Sighting:
    """A view that is searched for."""

    looks: Looks
    camera: Camera
    depth: DepthSource | None
    features: Encoded | None = None
    """For the matcher, once a candidate has needed them."""


@dataclass(frozen=True, eq=False)
class Loop:
    """A keyframe, as view 0, matched with a later view 1."""

    id: Hashable
    """The keyframe's."""
    pose: RelativePose
    """The later camera in the keyframe's optical frame."""
    matches: Matches
    score: float
    """The candidate's."""
    cameras: tuple[Camera, Camera]
    match_seconds: float = 0.0
    pose_seconds: float = 0.0


def second_chance(pose: RelativePose, gates: Gates) -> Gates | None:
    """Other gates, for a pair that lacks only a little confidence and has ample support, as between day and night."""
    lenient = replace(
        gates, min_support=_AMPLE_SUPPORT * gates.min_support, min_confidence=_DIM_CONFIDENCE * gates.min_confidence
    )
    return lenient if pose.status == Status.LOW_CONFIDENCE and not lenient.unrelated(pose.evidence) else None


def verify_best(
    candidates: Iterable[Candidate], verify: Callable[[Candidate], Loop | None], gates: Gates, count: int
) -> Steps[list[Loop]]:
    """Match one candidate a step until `count` pass, and return those, with the best support first.

    After a failure it goes on only if a pair came near the gates, so a new place costs one pair at most.
    """
    loops: list[Loop] = []
    failures, known = 0, False
    for candidate in candidates:
        least, patience = (CHANCE / 2, _FAILURES) if known else (CHANCE, 1)
        if len(loops) >= count or candidate.score < least or failures >= patience:
            break
        yield
        if (loop := verify(candidate)) is None:
            continue
        known = known or loop.pose.evidence.support >= _NEARLY * gates.min_support
        if loop.pose.accepted:
            loops.append(loop)
        else:
            failures += 1
    return sorted(loops, key=lambda loop: -loop.pose.evidence.support)
