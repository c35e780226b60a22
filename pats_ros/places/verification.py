"""Which candidates the full matcher is spent on, and what comes of it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pats_ros.geometry import Camera, Gates, RelativePose, Status
from pats_ros.geometry.cameras.depth import DepthSource
from pats_ros.matching.matches import Matches
from pats_ros.places.ranking import CHANCE, Candidate, Looks, Steps

if TYPE_CHECKING:
    from pats_ros.matching.matcher import Encoded

_FAILURES = 3
_NEARLY = 0.9  # Of `min_support`. Unrelated pairs stay below it.
_AMPLE_SUPPORT, _DIM_CONFIDENCE = 2.6, 0.85  # Times the gates'.
_RIVAL = 0.5  # Of a narrow pass's score.
_OUTDONE = 0.6  # Of the support of a pair that surely overlaps.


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
    ample = round(_AMPLE_SUPPORT * gates.min_support)
    lenient = replace(gates, min_support=ample, min_confidence=_DIM_CONFIDENCE * gates.min_confidence)
    return lenient if pose.status == Status.LOW_CONFIDENCE and not lenient.unrelated(pose.evidence) else None


def wants_more_matches(pose: RelativePose, score: float, gates: Gates) -> bool:
    """Whether the place is beyond doubt and only the pose is open, as before a wall, where a few far points decide.

    An easy pair gets few windows and so has little support. The candidate's `score` then vouches for the place.
    """
    is_open = pose.status in (Status.AMBIGUOUS, Status.UNCERTAIN) and pose.evidence.uncertainty > gates.max_uncertainty
    return is_open and (score >= CHANCE or pose.evidence.support >= _AMPLE_SUPPORT * gates.min_support)


def verify_best(
    candidates: Iterable[Candidate], verify: Callable[[Candidate], Loop | None], gates: Gates, count: int
) -> Steps[list[Loop]]:
    """Match one candidate a step until `count` pass, and return those, with the best support first.

    After a failure it goes on only if a pair came near the gates, so a new place costs one pair at most. A narrow pass
    may be a look-alike. It must outdo the candidates that look nearly as good, even those whose pose was refused.
    """
    tried: list[Loop] = []
    for candidate in candidates:
        if not _worth_trying(candidate, tried, gates, count):
            break
        yield
        if (loop := verify(candidate)) is not None:
            tried.append(loop)
    refused = [each for each in tried if not each.pose.accepted and not gates.unrelated(each.pose.evidence)]
    least = min(_AMPLE_SUPPORT * gates.min_support, _OUTDONE * max(map(_support, refused), default=0))
    loops = [each for each in tried if each.pose.accepted and _support(each) >= least]
    return sorted(loops, key=_support, reverse=True)[:count]


def _worth_trying(candidate: Candidate, tried: list[Loop], gates: Gates, count: int) -> bool:
    passed = [each for each in tried if each.pose.accepted]
    if len(passed) >= count:
        narrow = bool(passed) and max(map(_support, passed)) < _AMPLE_SUPPORT * gates.min_support
        return narrow and len(tried) < count + _FAILURES and candidate.score >= _RIVAL * passed[0].score
    if any(_support(each) >= _NEARLY * gates.min_support for each in tried):
        return candidate.score >= CHANCE / 2 and len(tried) - len(passed) < _FAILURES
    return candidate.score >= CHANCE and not tried


def _support(loop: Loop) -> int:
    return loop.pose.evidence.support
