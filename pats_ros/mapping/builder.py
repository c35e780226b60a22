"""What happens to a keyframe once it is in the map, in small steps."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from pats_ros.geometry.arrays import Floats
from pats_ros.geometry.conventions import levelled, rigid
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.exchange import FoundLoop, MapOptions
from pats_ros.mapping.localizer import Localizer, Tracked
from pats_ros.mapping.loops.catalogue import Catalogue
from pats_ros.mapping.loops.closer import Closer
from pats_ros.mapping.loops.decision import Claim, LoopJudge, Question, scene_depth
from pats_ros.mapping.map import Edge, Keyframe, Kind, Origin
from pats_ros.mapping.sessions import Sessions
from pats_ros.mapping.storage.store import Store
from pats_ros.places.ranking import Steps
from pats_ros.places.verification import Sighting

if TYPE_CHECKING:
    from pats_ros.places.detector import LoopDetector

BACKLOG = 4
"""A sequence's keyframes that may wait for their search. Older ones are remembered, but not searched for."""

_BEHIND = 16  # Keyframes that may wait to be placed. Older ones only follow the odometry.
_TURN = 8  # Keyframes that are placed at most before the search has a step.
_YOUNG = 30  # Keyframes.
_WITNESSES = 6  # The latest keyframes stay in the map, though they show nothing new.


class Builder:
    """The work on one map. Its caller holds a lock, which `unlocked` lets go of for slow work.

    Meanwhile another thread may add keyframes. Only the thread that calls `step` removes any.
    """

    def __init__(
        self,
        detector: LoopDetector,
        store: Store,
        options: MapOptions,
        counts: Counter[str],
        unlocked: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self.map, self.sessions, self.localizer = store.map, Sessions(store.map, options), Localizer(store.map)
        self.arrivals: deque[Tracked] = deque()
        """The sequence's keyframes that are not placed yet."""
        self.sent: deque[Keyframe] = deque()
        """Keyframes that were sent by id, and are not searched for yet."""
        self.unsearchable = 0
        """How many keyframes are in the file, but beyond the bound on memory."""
        self._detector, self._store, self._options, self._counts = detector, store, options, counts
        self._catalogue = Catalogue(detector, store, unlocked)
        self._closer = Closer(store, not options.update, unlocked)
        self._judge = LoopJudge(detector, self.map, counts, unlocked)
        self._unsearched: deque[tuple[Keyframe, Sighting | None]] = deque()
        self._running: tuple[Keyframe, Steps[list[FoundLoop]]] | None = None
        self._repeated: dict[Keyframe, Keyframe] = {}  # Each with the older one that shows the same.
        self._placed_in_a_row, self._sent_next = 0, False
        self._evict()

    @property
    def pending(self) -> bool:
        """Whether `step` has anything to do."""
        return bool(self.arrivals or self._catalogue.undescribed or self._searching)

    @property
    def _searching(self) -> bool:
        return bool(self._running or self._unsearched or self.sent)

    def step(self) -> list[FoundLoop]:
        """Place a keyframe, or take one step of a search. If that raises, only its keyframe is given up."""
        lost, undescribed = self.localizer.lost, self._catalogue.undescribed
        search_first = (self._running and lost) or (self._searching and self._placed_in_a_row >= _TURN)
        try:
            if self.arrivals and not search_first:
                self._placed_in_a_row += 1
                self._place(self.arrivals.popleft())
            elif undescribed and not self._running and (lost or not self._searching):
                self._placed_in_a_row = 0
                self._catalogue.describe(undescribed.pop())
            else:
                self._placed_in_a_row = 0
                return self._search_on()
            return []
        finally:
            self._evict()
            if not self._options.offline:
                self.thin()

    def hint(self, camera: Motion) -> None:
        """Take the camera's rough pose in the map, and look there for the latest keyframe."""
        self.localizer.hint(camera)
        if self.localizer.latest and not self.arrivals:
            self._queue(self.localizer.latest.keyframe, None)

    def thin(self, final: bool = False) -> None:
        """Drop the keyframes that show nothing new. The latest stay, unless it is `final` and the file had them."""
        busy = {self._running and self._running[0], *(each for each, _ in self._unsearched)}
        latest = self.sessions.sequence.keys[-_WITNESSES - len(self.arrivals) :]
        for keyframe, older in list(self._repeated.items()):
            if keyframe not in self._repeated:
                continue
            if (final and older.session.earlier) or not (keyframe.key in latest or keyframe in busy):
                self._counts["known place"] += 1
                self.remove(keyframe, older)

    def remove(self, keyframe: Keyframe, heir: Keyframe | None = None) -> None:
        """Take a keyframe out of the map, and out of all work on it."""
        self._unsearched = deque(each for each in self._unsearched if each[0] is not keyframe)
        self._repeated = {new: old for new, old in self._repeated.items() if keyframe not in (new, old)}
        if keyframe in self.sent:
            self.sent.remove(keyframe)
        if self._running and self._running[0] is keyframe:
            self._running = None
        self._judge.forget(keyframe.key)
        self._catalogue.forget(keyframe)
        self.sessions.removed(keyframe, self.map.remove(keyframe, heir))

    def _place(self, tracked: Tracked) -> None:
        keyframe, last = tracked.keyframe, self.localizer.latest
        self._follow_odometry(keyframe)
        self._level(keyframe, tracked.up)
        self.localizer.advance(tracked)
        if len(self.arrivals) >= _BEHIND:
            self._counts["not searched: behind"] += 1
            self._catalogue.undescribed.append(keyframe)
            return
        view = self._catalogue.describe(keyframe)
        if keyframe.origin == Origin.METRIC and last is not None:
            self._closer.relax(keyframe)
        self._revisit(keyframe, scene_depth(view))
        self._queue(keyframe, view)

    def _follow_odometry(self, keyframe: Keyframe) -> None:
        """The pose graph may have moved the keyframes before it since it came."""
        older = [
            edge for edge in self.map.edges([keyframe]) if edge.rigid and edge.other(keyframe).number < keyframe.number
        ]
        if edge := max(older, key=lambda each: each.other(keyframe).number, default=None):
            before = edge.other(keyframe)
            self.map.move(keyframe, before.pose @ edge.seen_from(before).pose)

    def _level(self, keyframe: Keyframe, up: Floats | None) -> None:
        """Turn a young map about its origin. An IMU that is moving at the start takes a moment to find gravity."""
        if up is None or not keyframe.part.anchored or keyframe.number > _YOUNG:
            return
        members = [self.map[key] for key in keyframe.part.keys]
        if not any(each.session.earlier for each in members):
            turn = rigid(levelled(keyframe.pose, up)[:3, :3] @ keyframe.pose[:3, :3].T, 0.0)
            for each in members:
                self.map.move(each, turn @ each.pose)

    def _revisit(self, keyframe: Keyframe, depth: float) -> None:
        """Align a keyframe with the older one that it should look like."""
        keys = keyframe.session.keys
        horizon = self.map[keys[max(keys.index(keyframe.key) - max(self._options.gap, 1), 0)]].number

        def saved(each: Keyframe) -> bool:
            return each.session.earlier

        def own(each: Keyframe) -> bool:
            return each.session is keyframe.session and each.number < horizon and each not in self._repeated

        for among in (saved, own):
            if (old := self._closer.expected(keyframe, depth, among)) is None:
                continue
            if not self._closer.align(old, keyframe, depth, self._detector.gates):
                if among is saved:
                    self.localizer.missed(keyframe)
                continue
            self._counts["aligned"] += 1
            self.localizer.confirmed(old, keyframe)
            if self._closer.repeats(old, keyframe, depth):
                self._repeated[keyframe] = old
                break

    def _queue(self, keyframe: Keyframe, view: Sighting | None) -> None:
        self._unsearched.append((keyframe, view))
        if len(self._unsearched) > BACKLOG:
            self._unsearched.popleft()
            self._counts["not searched: behind"] += 1

    def _search_on(self) -> list[FoundLoop]:
        running, self._running = self._running or self._next_search(), None
        if running is None:
            return []
        try:
            next(running[1])
        except StopIteration as end:
            self._counts.update(searched=1, loops=len(end.value))
            return end.value
        self._running = running
        return []

    def _next_search(self) -> tuple[Keyframe, Steps[list[FoundLoop]]] | None:
        if self.sent and (self._sent_next or not self._unsearched):
            keyframe, self._sent_next = self.sent.popleft(), False
            return keyframe, self._search(keyframe, self._catalogue.describe(keyframe))
        if self._unsearched:
            (keyframe, view), self._sent_next = self._unsearched.popleft(), True
            return keyframe, self._search(keyframe, view)
        return None

    def _search(self, keyframe: Keyframe, view: Sighting | None) -> Steps[list[FoundLoop]]:
        yield
        view = view or self._detector.describe(self._store.content(keyframe).place)
        localizer, key, gap, claims = self.localizer, keyframe.key, self._options.gap, []
        if keyframe.session.sent:
            claims = yield from self._judge.search(Question(key, gap), view)
        elif (within := localizer.hinted()) and (
            claims := (yield from self._judge.search(Question(key, gap, localizer.lost, True, within), view))
        ):
            localizer.hint(None)
        else:
            claims = yield from self._judge.search(Question(key, gap, localizer.lost, localizer.doubted), view)
        found = [loop for claim in claims if (loop := self._close(claim))]
        if found and keyframe.origin == Origin.METRIC and keyframe not in self._repeated:
            self._revisit(keyframe, scene_depth(view))
        return found

    def _close(self, claim: Claim) -> FoundLoop | None:
        old, new = self.map[claim.loop.id], self.map[claim.new]
        edge = Edge(old, new, claim.motion, Kind.LOOP)
        if claim.overrules and self.localizer.overrule(edge):
            self._counts["relocalized"] += 1
        if not self._closer.close(edge):
            self._counts["against the pose graph"] += 1
            return None
        if not new.session.sent:
            self.localizer.confirmed(old, new)
        return FoundLoop(claim.loop, (old.view, new.view), new.session.sent, old.session.earlier, claim.joins)

    def _evict(self) -> None:
        evicted, self._catalogue.evicted = self._catalogue.evicted, []
        latest = self.localizer.latest and self.localizer.latest.keyframe
        for keyframe in (self.map[key] for key in evicted):
            if self._store.writable or keyframe.content is None or keyframe is latest:
                self.unsearchable += 1
            else:
                self._counts["dropped"] += 1
                self.remove(keyframe)
