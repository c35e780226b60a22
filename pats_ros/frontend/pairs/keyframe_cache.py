"""Keyframes by id, in a store that is bounded in bytes."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from pats_ros.errors import InputError
from pats_ros.frontend.pairs.prepared import Prepared
from pats_ros.sensors.frame import Frame
from pats_ros.status import Status

REMEMBERED = 10_000
"""How many ids of evicted and refused keyframes are kept, to say what became of them."""

_OVERHEAD = 4096  # Bytes for a keyframe's Python objects, so that tiny images are bounded too.
_MIB = 1 << 20


@dataclass(eq=False)
class Arrival:
    """One sending of an id, whether the keyframe was stored or refused."""

    revision: int
    """How many times the id has come, this one included."""
    sent: int = 0
    """When it was published, in nanoseconds."""
    read: bool = False
    """Whether `get` has given out the keyframe, or why there is none."""
    asked: int = 0
    """For the store's user: when the latest request that it answered was published."""


class KeyframeStore:
    """Thread-safe. When it is full, features go before any image does, since they can be computed again.

    Both go in the order of their last use.
    """

    def __init__(self, max_bytes: int) -> None:
        self.evicted = 0
        self._max_bytes = max_bytes
        self._lock = threading.Lock()
        self._stored: OrderedDict[int, Prepared] = OrderedDict()
        self._computed: OrderedDict[int, int] = OrderedDict()
        self._gone: OrderedDict[int, tuple[Status, str]] = OrderedDict()
        self._arrivals: dict[int, Arrival] = {}  # Of the ids that are stored or gone.
        self._nbytes = 0

    def __len__(self) -> int:
        return len(self._stored)

    def __contains__(self, id: object) -> bool:
        with self._lock:
            return id in self._stored

    @property
    def nbytes(self) -> int:
        """Memory held, which is never above the bound."""
        with self._lock:
            return self._nbytes

    def knows(self, id: int) -> bool:
        """Whether this id has arrived, even if it was refused or has been evicted since."""
        return self.arrival(id) is not None

    def arrival(self, id: int) -> Arrival | None:
        """The latest sending of an id that it knows."""
        with self._lock:
            return self._arrivals.get(id)

    def watch(self, id: int) -> Callable[[], bool]:
        """A test of whether a request that is made now need wait no longer for this id.

        An id that was evicted, or whose refusal has been given out, may be on its way again, so it is waited for.
        """
        with self._lock:
            arrival = self._arrivals.get(id)
            told = arrival if arrival and arrival.read else None

        def settled() -> bool:
            with self._lock:
                refused = id in self._gone and self._gone[id][0] == Status.BAD_INPUT
                return id in self._stored or (refused and self._arrivals[id] is not told)

        return settled

    def add(self, frame: Frame, sent: int = 0) -> None:
        """Store a frame under its id, in place of any other with that id."""
        if _size(frame) > self._max_bytes:
            reason = f"it takes {_size(frame) / _MIB:.1f} MiB, and keyframe_store_mb is {self._max_bytes / _MIB:g}"
            self.refuse(frame.id, reason, sent)
            raise InputError(f"keyframe {frame.id} is too large: {reason}")
        with self._lock:
            self._arrive(frame.id, sent)
            self._remove(frame.id)
            self._stored[frame.id] = Prepared(frame)
            self._nbytes += _size(frame)
            self._shrink()

    def refuse(self, id: int, reason: str, sent: int = 0) -> None:
        """Note a keyframe that cannot be used, so that requests for it get the cause. It too replaces an older one."""
        with self._lock:
            self._arrive(id, sent)
            self._forget(id, Status.BAD_INPUT, f"keyframe {id} was refused: {reason[:500]}")

    def get(self, id: int) -> Prepared | tuple[Status, str]:
        """The keyframe, or why there is none. Call `account` after computing anything from it."""
        with self._lock:
            if id in self._arrivals:
                self._arrivals[id].read = True
            if id not in self._stored:
                return self._gone.get(id, (Status.UNKNOWN_KEYFRAME, f"unknown keyframe {id}"))
            self._stored.move_to_end(id)
            return self._stored[id]

    def account(self, keyframe: Prepared) -> None:
        """Count what has been computed from a keyframe against the bound."""
        id = keyframe.frame.id
        with self._lock:
            if self._stored.get(id) is keyframe:
                self._nbytes -= self._computed.pop(id, 0)
                self._computed[id] = keyframe.computed_bytes
                self._nbytes += self._computed[id]
                self._shrink()

    def release(self) -> None:
        """Drop all features and keep the images."""
        with self._lock:
            while self._computed:
                self._release_oldest()

    def resize(self, max_bytes: int) -> None:
        """Change the bound, with effect at once."""
        with self._lock:
            self._max_bytes = max_bytes
            self._shrink()

    def _arrive(self, id: int, sent: int) -> None:
        self._arrivals[id] = Arrival(self._arrivals.get(id, Arrival(0)).revision + 1, sent)

    def _shrink(self) -> None:
        while self._nbytes > self._max_bytes and self._computed:
            self._release_oldest()
        while self._nbytes > self._max_bytes and self._stored:
            id = next(iter(self._stored))
            reason = f"unknown keyframe {id}: it was evicted; send it again or raise keyframe_store_mb"
            self._forget(id, Status.UNKNOWN_KEYFRAME, reason)
            self.evicted += 1

    def _release_oldest(self) -> None:
        id, size = self._computed.popitem(last=False)
        self._stored[id].release()
        self._nbytes -= size

    def _remove(self, id: int) -> None:
        self._gone.pop(id, None)
        if (old := self._stored.pop(id, None)) is not None:
            self._nbytes -= _size(old.frame) + self._computed.pop(id, 0)

    def _forget(self, id: int, status: Status, reason: str) -> None:
        self._remove(id)
        self._gone[id] = (status, reason)
        if len(self._gone) > REMEMBERED:
            del self._arrivals[self._gone.popitem(last=False)[0]]


def _size(frame: Frame) -> int:
    return frame.nbytes + len(frame.frame_id) + _OVERHEAD
