"""The map's keyframes in a `LoopDetector`, within its bound on memory. Their images stay in the file."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from pats_ros.mapping.map import Keyframe
from pats_ros.mapping.storage.store import Store
from pats_ros.places.appearance import CODE_BYTES
from pats_ros.places.cells import Singles
from pats_ros.places.keyframe import Place
from pats_ros.places.verification import Sighting

if TYPE_CHECKING:
    from pats_ros.places.detector import LoopDetector

_GRAPH_BYTES = 6000  # Of a keyframe's pose and edges.


class _StoredPlace:
    """A `Place` that is read when it is needed."""

    def __init__(self, store: Store, keyframe: Keyframe) -> None:
        self._store, self._keyframe = store, keyframe
        held = None if store.writable else keyframe.content
        self.nbytes = _GRAPH_BYTES + (held.nbytes if held else 0)

    @property
    def codes(self) -> NDArray[np.uint8]:
        content = self._store.sound_content(self._keyframe)
        return np.zeros((0, CODE_BYTES), np.uint8) if content is None else content.place.codes

    def __getattr__(self, name: str) -> Any:
        return getattr(self._store.content(self._keyframe).place, name)


class Catalogue:
    """It takes the detector over, which forgets what it held."""

    def __init__(
        self, detector: LoopDetector, store: Store, unlocked: Callable[[], AbstractContextManager[object]]
    ) -> None:
        self._detector, self._store, self._unlocked = detector, store, unlocked
        self.undescribed: deque[Keyframe] = deque()
        self.evicted: list[Hashable] = []
        """Those that the detector has dropped to make room. The owner empties it."""
        if not detector.restart(store.vocabulary):
            store.replace_vocabulary(detector.vocabulary)
        for key, keyframe in store.map.keyframes.items():
            if (vector := store.vectors.pop(key, None)) is None:
                self.undescribed.append(keyframe)
            else:
                self._list(keyframe, vector)

    def describe(self, keyframe: Keyframe) -> Sighting:
        """Run the encoder on a keyframe, so that later ones can find it."""
        with self._unlocked():
            content = self._store.content(keyframe)
            view = self._detector.describe(content.place)
            codes, vector = view.looks.upright.codes, view.looks.upright.vector
        keyframe.content, keyframe.vector = replace(content, place=replace(content.place, codes=codes)), vector
        self._store.map.touch(keyframe)
        self._list(keyframe, vector)
        return view

    def forget(self, keyframe: Keyframe) -> None:
        """It is leaving the map."""
        if keyframe.key in self._detector:
            self._detector.remove(keyframe.key)
        elif keyframe in self.undescribed:
            self.undescribed.remove(keyframe)

    def _list(self, keyframe: Keyframe, vector: Singles) -> None:
        self.evicted += self._detector.hold(keyframe.key, cast(Place, _StoredPlace(self._store, keyframe)), vector)
