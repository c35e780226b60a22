"""Edges that close loops: those that the map's own poses suggest, and their trial in the pose graph."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from pats_ros.geometry import Gates, inverse
from pats_ros.mapping.loops.alignment import FlowImage, align, overlap
from pats_ros.mapping.loops.evidence import Verdict, judge
from pats_ros.mapping.map import Edge, Keyframe, Kind, Origin, separation
from pats_ros.mapping.optimization.pose_graph import PoseGraph
from pats_ros.mapping.storage.store import Store

_REGIONS = 32, 512, 2**31  # Keyframes that may move. The smallest region that takes a loop in is enough.
_FITS, _FALSE = 22.5, 1000.0  # Squared Mahalanobis distances. Edges that share landmarks overstate them many times.
_IN_VIEW, _SAME_VIEW = 0.7, 0.35  # As `separation` measures it.
_ENOUGH_OVERLAP, _SAME_OVERLAP = 0.4, 0.7


class Closer:
    """It adds edges to a store's map, and moves its keyframes to fit them.

    Args:
        frozen: whether the keyframes of the map file must stay where they are.
        unlocked: the context for slow work. Keyframes may be added meanwhile.
    """

    def __init__(self, store: Store, frozen: bool, unlocked: Callable[[], AbstractContextManager[object]]) -> None:
        self._store, self._map, self._frozen, self._unlocked = store, store.map, frozen, unlocked

    def expected(self, keyframe: Keyframe, depth: float, among: Callable[[Keyframe], bool]) -> Keyframe | None:
        """The keyframe whose view should be most like this one's, if there is one near enough."""
        others = [each for key in keyframe.part.keys if among(each := self._map[key])]
        if not others or keyframe.origin != Origin.METRIC or not depth > 0:
            return None
        apart = separation(keyframe.pose, np.array([each.pose for each in others]), depth)
        best = others[int(apart.argmin())]
        return best if apart.min() < _IN_VIEW and self._overlap(best, keyframe, depth) > _ENOUGH_OVERLAP else None

    def align(self, old: Keyframe, new: Keyframe, depth: float, gates: Gates) -> bool:
        """Whether the images show two keyframes to lie as the map has them. If so, they have an edge afterwards."""
        if (known := self._map.edge(old.key, new.key)) is not None and known.rigid:
            return True
        expected = inverse(old.pose) @ new.pose
        with self._unlocked():
            first, second = (FlowImage(self._store.content(each).place) for each in (old, new))
            motion = align(first, second, expected, gates)
        if motion is None or judge(motion, self._map.motion(old.key, new.key), depth) == Verdict.CONTRADICTS:
            return False
        return self.close(Edge(old, new, motion, Kind.ALIGNMENT))

    def repeats(self, old: Keyframe, new: Keyframe, depth: float) -> bool:
        """Whether the old keyframe shows nearly all that the new one does, from nearly the same place."""
        near = separation(new.pose, old.pose[None], depth)[0] < _SAME_VIEW
        return bool(near and self._overlap(old, new, depth) > _SAME_OVERLAP)

    def close(self, edge: Edge) -> bool:
        """Add a loop and optimize, unless no poses fit both the loop and the other edges."""
        if edge.start.part is not edge.end.part or not edge.rigid:
            self._map.connect(edge)
            return True
        for size in _REGIONS:
            free = self._region(edge.end, size)
            graph = PoseGraph(self._map, free, edge)
            with self._unlocked():
                worse = graph.solve()
            if worse < _FITS or len(free) < size:
                break
        if not worse < _FALSE:
            return False
        graph.apply()
        self._map.connect(edge)
        return True

    def relax(self, keyframe: Keyframe) -> None:
        """Fit the poses around a keyframe to their edges."""
        graph = PoseGraph(self._map, self._region(keyframe, _REGIONS[0]))
        with self._unlocked():
            graph.solve()
        graph.apply()

    def _region(self, keyframe: Keyframe, size: int) -> list[Keyframe]:
        return self._map.nearest(keyframe.key, size, lambda each: not (self._frozen and each.session.earlier))

    def _overlap(self, old: Keyframe, new: Keyframe, depth: float) -> float:
        own, other = (self._store.sound_content(each) for each in (new, old))
        if own is None or other is None:
            return 0.0
        return overlap(own.place.camera, other.place.camera, inverse(new.pose) @ old.pose, depth)
