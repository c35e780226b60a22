"""One keyframe's search: which loop it has, if any, and whether that may be published."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

from pats_ros.geometry.cameras.depth import DepthImage
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.loops.evidence import WHOLE, Verdict, explained, judge, parted, still_in_view
from pats_ros.mapping.map import Map, Origin, separation
from pats_ros.matching.prior import ViewPrior, is_usable
from pats_ros.places.ranking import Candidate, Steps
from pats_ros.places.verification import Loop, Sighting, verify_best

if TYPE_CHECKING:
    from pats_ros.places.detector import LoopDetector

_NEAR = 6  # Keyframes along a session.
_SAME_PLACE = 0.6  # As `separation` measures it.
_WITNESSES = 4  # Of the latest searches.
_RIVAL_SCORE, _RIVAL_SUPPORT = 0.6, 0.7  # Shares of the loop's own.
_RIVALS = 2
_SAME_VIEW = 0.9  # Of a keyframe's likeness to itself.


@dataclass(eq=False)
class Claim:
    """A loop that has passed the gates."""

    new: Hashable
    loop: Loop
    motion: Motion
    verdict: Verdict
    """The odometry's."""
    whole: bool
    """Whether more speaks for it than one object in both views."""
    joins: bool
    """Whether no measured motion led from one keyframe to the other."""
    overrules: bool = False
    """Whether it puts the camera elsewhere than the map has it, while that is in doubt."""
    published: bool = False


@dataclass(frozen=True)
class Question:
    """A keyframe to search for, with what is known of the robot."""

    key: Hashable
    gap: int
    """At least this many keyframes before it are recent."""
    lost: bool = False
    """Whether the robot waits for a pose in the map."""
    doubted: bool = False
    """Whether its pose in the map may be wrong."""
    within: Collection[Hashable] | None = None
    """The only keyframes to compare, where a hint says that the robot is."""


class LoopJudge:
    """Searches for keyframes of a map, and remembers the last few claims, which later ones may confirm.

    Args:
        unlocked: the context in which the matcher runs. Keyframes may be added meanwhile.
    """

    def __init__(
        self,
        detector: LoopDetector,
        graph: Map,
        counts: Counter[str],
        unlocked: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._detector, self._graph, self._counts, self._unlocked = detector, graph, counts, unlocked
        self._latest: dict[bool, deque[Claim | None]] = {sent: deque(maxlen=_WITNESSES) for sent in (False, True)}

    def search(self, question: Question, view: Sighting) -> Steps[list[Claim]]:
        """The claims that are confirmed now.

        The caller abandons it if the keyframe leaves the map between two steps. Any other keyframe may.
        """
        detector, key = self._detector, question.key
        latest = self._latest[self._graph[key].session.sent]

        @cache
        def verify(candidate: Candidate) -> Loop | None:
            hurry = question.lost or question.doubted
            prior = None if hurry else self._prior(candidate.id, key, view)
            with self._unlocked():
                return detector.verify(candidate, view, hurry=hurry, prior=prior)

        candidates = yield from detector.search(view, self._excluded(question, view))
        candidates = [each for each in candidates if self._precedes(each.id, key)]
        loops = yield from verify_best(candidates, verify, detector.gates, 1)
        claim = None
        if loops:
            claim = yield from self._best_claim(question, view, loops[0], candidates, verify)
        accepted = self._accepted(claim, question, view, latest) if claim and self._present(claim) else []
        latest.append(claim)
        for each in accepted:
            each.published = True
        return accepted

    def forget(self, key: Hashable) -> None:
        """Drop the claims about a keyframe that has gone, since another may get its key."""
        for latest in self._latest.values():
            for index in range(len(latest)):
                if (claim := latest[index]) and key in (claim.new, claim.loop.id):
                    latest[index] = None

    def _prior(self, old: Hashable, new: Hashable, view: Sighting) -> ViewPrior | None:
        """The roll that the map's edges predict. Their translation is what a loop is there to correct."""
        expected = self._graph.motion(old, new) if old in self._graph and old in self._detector else None
        if expected is None or not is_usable(expected.covariance):
            return None
        return ViewPrior.from_pose(expected.pose, self._detector.camera_of(old), view.camera)

    def _lost_its_scale(self, claim: Claim) -> bool:
        """Whether the matches do not fit depth that tracking has proven. A rolling shutter then bends the direction."""
        tracked = all(self._graph[key].origin == Origin.METRIC for key in (claim.new, claim.loop.id))
        return tracked and not claim.motion.metric and claim.loop.pose.depth_refused

    def _present(self, claim: Claim) -> bool:
        return claim.loop.id in self._graph

    def _likeness(self, key: Hashable, view: Sighting) -> float:
        return self._detector.likeness(key, view) if key in self._detector else 0.0

    def _precedes(self, old: Hashable, new: Hashable) -> bool:
        """Ids of the stream and of sent keyframes mean different things, so those two meet only through a map file."""
        if old not in self._graph:
            return False
        session, own = self._graph[old].session, self._graph[new].session
        if session is own:
            return self._graph[old].number < self._graph[new].number
        return session.earlier or session.sent == own.sent

    def _excluded(self, question: Question, view: Sighting) -> set[Hashable]:
        graph, key = self._graph, question.key
        session = graph[key].session
        index = session.keys.index(key)
        reach = max(question.gap, still_in_view(session.keys[:index], partial(self._likeness, view=view)))
        recent = set(session.keys[max(index - reach, 0) : index])
        if not session.sent:  # Those before a loss are the very ones to find.
            recent &= graph.around(key, 2 * reach, measured=True)
        others = graph.keyframes.values()
        foreign = (each.key for each in others if not each.session.earlier and each.session.sent != session.sent)
        elsewhere = () if question.within is None else graph.keyframes.keys() - question.within
        return {*recent, *session.keys[index:], *foreign, *elsewhere}

    def _claim(self, question: Question, view: Sighting, loop: Loop | None) -> Claim | None:
        motion = Motion.of(loop.pose) if loop else None
        if loop is None or motion is None or loop.id not in self._graph:
            return None
        expected = self._graph.motion(loop.id, question.key)
        verdict = judge(motion, expected, scene_depth(view))
        whole = verdict == Verdict.AGREES or explained(loop.matches[loop.pose.inliers]) >= WHOLE
        if verdict == Verdict.CONTRADICTS and question.doubted and motion.metric:
            return Claim(question.key, loop, motion, Verdict.UNDECIDED, whole, True, overrules=True)
        return Claim(question.key, loop, motion, verdict, whole, expected is None)

    def _best_claim(
        self,
        question: Question,
        view: Sighting,
        loop: Loop,
        candidates: list[Candidate],
        verify: Callable[[Candidate], Loop | None],
    ) -> Steps[Claim | None]:
        """The one place that fits and that the odometry allows. Other places that look as good are matched too."""
        first = self._claim(question, view, loop)
        if first is not None and self._lost_its_scale(first):
            self._counts["no scale"] += 1
            return None
        if first is None or first.verdict == Verdict.AGREES:
            return first
        claims, tried = [first], [loop.id]
        for rival in candidates:
            if rival.score < _RIVAL_SCORE * loop.score or len(tried) > _RIVALS:
                break
            yield
            if all(self._distant(rival, other, view) for other in tried):
                tried.append(rival.id)
                if claim := self._claim(question, view, verify(rival)):
                    if claim.verdict == Verdict.AGREES:
                        return claim
                    claims.append(claim)
        allowed = [each for each in claims if each.verdict != Verdict.CONTRADICTS and self._present(each)]
        if not allowed:
            self._counts["against the odometry"] += 1
            return None
        best, *others = sorted(allowed, key=lambda each: -each.loop.pose.evidence.support)
        least = _RIVAL_SUPPORT * best.loop.pose.evidence.support
        for other in others:
            if other.loop.pose.evidence.support >= least and self._cycle(best, other, view) != Verdict.AGREES:
                self._counts["ambiguous"] += 1
                return None
        return best

    def _distant(self, rival: Candidate, key: Hashable, view: Sighting) -> bool:
        """Whether two keyframes are of different places, for all that their poses, loops and sessions tell."""
        graph = self._graph
        if rival.id == key or rival.id not in graph or key not in graph:
            return False
        one, other, depth = graph[key], graph[rival.id], scene_depth(view)
        placed = one.part is other.part and one.origin != Origin.UNSCALED and depth > 0
        if placed and separation(one.pose, other.pose[None], depth)[0] < _SAME_PLACE:
            return False
        if graph.revisits(rival.id, key, _NEAR):
            return False
        if one.session is not other.session:
            return True
        keys = one.session.keys
        low, high = sorted(keys.index(each) for each in (key, rival.id))
        return parted(keys[low + 1 : high], partial(self._likeness, view=view), rival.score)

    def _cycle(self, claim: Claim, other: Claim, view: Sighting) -> Verdict:
        """What another claim and the motions at both ends say of this one."""
        before, after = self._graph.motion(claim.loop.id, other.loop.id), self._graph.motion(other.new, claim.new)
        return judge(claim.motion, before and after and before.then(other.motion).then(after), scene_depth(view))

    def _accepted(self, claim: Claim, question: Question, view: Sighting, latest: deque[Claim | None]) -> list[Claim]:
        witnesses = [other for other in latest if other and self._confirms(other, claim, view)]
        session, old = self._graph[claim.new].session, self._graph[claim.loop.id]
        index = session.keys.index(claim.new)
        # The camera was there moments ago, before the track was lost.
        recent = old.key in session.keys[max(index - question.gap, 0) : index]
        # A robot that stands has one keyframe, and must find itself in the map before it may move.
        located = not session.sent and claim.motion.metric and (old.session.earlier or question.within is not None)
        resumed = claim.joins and claim.whole and (recent or (located and old.part.anchored))
        supported = bool(witnesses) and any(each.whole or each.published for each in (claim, *witnesses))
        if claim.verdict == Verdict.AGREES or resumed or supported:
            return [*(each for each in witnesses if not each.published), claim]
        self._counts["unsupported"] += 1
        return []

    def _confirms(self, other: Claim, claim: Claim, view: Sighting) -> bool:
        """Whether a different view from just before has found the same stretch, in a pose that fits."""
        session = self._graph[claim.new].session
        if self._graph[other.new].session is not session:
            return False
        apart = abs(session.keys.index(claim.new) - session.keys.index(other.new))
        if other.loop.id not in self._graph.around(claim.loop.id, _NEAR + apart):
            return False
        likeness = partial(self._likeness, view=view)
        if likeness(other.new) > _SAME_VIEW * likeness(claim.new):
            return False
        return self._cycle(claim, other, view) != Verdict.CONTRADICTS


def scene_depth(view: Sighting) -> float:
    """The median in metres, or 0 without depth."""
    depth = view.depth.typical()[0] if isinstance(view.depth, DepthImage) else 0.0
    return depth if depth > 0 else 0.0
