"""The only writer of a map: keyframes in; loops, the robot's place in the map, and the map's file out."""

from __future__ import annotations

import secrets
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pats_ros.errors import InputError
from pats_ros.geometry import Gates, inverse
from pats_ros.geometry.arrays import Floats, Mask
from pats_ros.geometry.motion import Motion
from pats_ros.mapping.builder import Builder
from pats_ros.mapping.cloud import view_of
from pats_ros.mapping.content import OBSERVATION, Content
from pats_ros.mapping.exchange import Fix, FoundLoop, MapOptions, MapState, MapView, Update
from pats_ros.mapping.optimization.pose_graph import PoseGraph
from pats_ros.mapping.optimization.recording import Recording
from pats_ros.mapping.optimization.refinement import refined
from pats_ros.mapping.storage.files import MapFiles
from pats_ros.mapping.storage.migration import migrated
from pats_ros.mapping.storage.store import Store
from pats_ros.sensors.frame import Frame, View

if TYPE_CHECKING:
    from pats_ros.places.detector import LoopDetector

_COMMIT_PERIOD = 1.0  # Seconds, for new poses and loops. A new keyframe is committed at once.


class Mapper:
    """One thread may call `step`, `save`, `load` and `view` while another calls the rest, and is not held up by it.

    Raises InputError if the map file cannot be used.

    Args:
        detector: from now on only this object adds to it. Without a map file, what it holds is the map.
    """

    def __init__(self, detector: LoopDetector, options: MapOptions | None = None) -> None:
        options = options or MapOptions()
        self.detector, self.options = detector, replace(options, session=options.session or secrets.token_hex(8))
        self.counts: Counter[str] = Counter()
        self.fix: Fix | None = None
        """The latest word on where the sequence is in the map."""
        self._lock, self._stepping = threading.Lock(), False
        self._replacements: deque[tuple[View, Content]] = deque()
        self._last_keyframe: Update | None = None
        self._failure, self._committed = "", 0.0
        self._files = MapFiles(options.file, options.update and options.store)
        if options.file is None and len(detector):
            self.store.map, self.store.vocabulary = migrated(contents := detector.contents()), contents.vocabulary
            self.store.vectors = {key: vector.copy() for key, _, vector in contents.keyframes}
        self._use(self.store)

    @property
    def store(self) -> Store:
        """The map in use, and its keyframes' content."""
        return self._files.store

    @property
    def pending(self) -> bool:
        """Whether `step` has anything to do, or is doing it."""
        return bool(self._stepping or self._replacements or self.builder.pending)

    @property
    def urgent(self) -> bool:
        """Whether the robot's pose in the map waits for the next step."""
        builder = self.builder
        return bool(builder.arrivals or builder.localizer.lost or builder.localizer.doubted)

    def state(self) -> MapState:
        """For diagnostics."""
        with self._lock:
            sizes = len(self.store.map), self.detector.nbytes, self._last_id
            errors = (self._failure,) if self._failure else ()
            founding = self.builder.sessions.founding
            return MapState(*sizes, founding, self.pending, dict(self.counts), errors, tuple(self._warnings()))

    def configure(self, gates: Gates) -> None:
        """Judge loops by these gates from now on."""
        self.detector.gates = gates

    def add(self, update: Update) -> None:
        """Take the tracker's update, and store its keyframe. If that cannot be used, it raises InputError."""
        new, content = update.keyframe, None
        try:
            content = self._packed(new.frame, new.mask, new.observations) if new else None
        finally:
            with self._lock:
                self._enter(update, content)

    def send(self, frame: Frame, mask: Mask | None = None) -> None:
        """Take a keyframe that was sent by id, and store it. If it cannot be used, it raises InputError."""
        if (content := self._packed(frame, mask, np.zeros(0, OBSERVATION))) is None:
            return
        with self._lock:
            if self._replacements or self.builder.sessions.key(frame.id, True) in self.store.map:
                self._replacements.append((frame.view, content))  # Only `step` removes keyframes.
            else:
                self._enter_sent(frame.view, content)

    def hint(self, camera: Motion) -> None:
        """Take the camera's rough pose in the map, as from `initialpose`."""
        with self._lock:
            self.builder.hint(camera)

    def step(self) -> list[FoundLoop]:
        """Do a little: place a keyframe, re-rank or match one pair. If that raises, only its keyframe is given up."""
        with self._lock:
            self._stepping = True
            try:
                self._replace_sent()
                return self.builder.step()
            finally:
                self.fix = self.builder.localizer.fix()
                if not self.builder.pending or time.monotonic() > self._committed + _COMMIT_PERIOD:
                    self._commit()
                self._stepping = False

    def view(self, most_points: int) -> MapView:
        """The cloud and the keyframes' poses in the map's frame."""
        with self._lock:
            keyframes = [each for each in self.store.map.keyframes.values() if each.part.anchored]
        return view_of(self.store, keyframes, most_points)

    def final_poses(self, recording: Recording) -> list[tuple[View, Floats]]:
        """Optimize the whole map, and return the poses of the sequence's frames that are in its frame.

        They are relative to the map's first keyframe. It takes seconds, and is for the end of an `offline` run.
        """
        with self._lock:
            map, sessions = self.store.map, self.builder.sessions
            for part in map.parts():
                free = [map[key] for key in part.keys if self.options.update or not map[key].session.earlier]
                if part.anchored and free:
                    graph = PoseGraph(map, free)
                    graph.solve()
                    graph.apply()
            poses = refined(map, sessions, recording)
            origin = next((inverse(each.pose) for each in map.keyframes.values() if each.part.anchored), np.eye(4))
            return [(frame.view, origin @ pose) for frame, pose in poses.items()]

    def save(self, path: Path | None = None) -> str:
        """Write the map, by default to its own file. Returns what to tell the user, or raises InputError."""
        path = self._chosen(path)
        with self._lock:
            self._replace_sent()
            keyframes, edges = list(self.store.map.keyframes.values()), self.store.map.edges()
            if self._files.is_home(path):
                remark, self._failure = self._files.save_home(), ""
                return f"saved {len(keyframes)} keyframes in {path}{remark}"
        self._files.save_copy(path, keyframes, edges)
        return f"saved {len(keyframes)} keyframes in {path}"

    def load(self, path: Path | None = None, resume: bool = True) -> str:
        """Replace the map by a saved one. If the file is refused, nothing changes.

        To `resume` is to look for the latest keyframe in it, since a robot that stands makes no other.
        """
        path, old, remark = self._chosen(path), self.store, ""
        if not path.is_file():
            raise InputError(f"{path}: no such pats_ros map file")
        with self._lock:
            self._commit()
            store = self._files.open(path)
            try:
                self._files.secure()
            except InputError as error:
                remark = f"; {error}"
            if not old.writable and (unsaved := sum(not each.session.earlier for each in old.map.keyframes.values())):
                remark = f"; {unsaved} keyframes of this run, which were in no map file, are dropped"
            loaded, self._files.store, self._failure = len(store.map), store, ""
            self.options = replace(self.options, session=secrets.token_hex(8))
            self._use(store)
            old.close()
        if resume and (update := self._last_keyframe) and update.keyframe:
            self.add(replace(update, keyframe=replace(update.keyframe, localized=False), links=()))
        return f"loaded {loaded} keyframes from {path}{remark}"

    def close(self) -> str:
        """Store the rest, and let go of the file. Returns what to tell the user, or raises InputError."""
        with self._lock:
            try:
                self._replace_sent()
                self.builder.thin(final=True)
                self._files.secure()
                stored = self.store.writable and len(self.store.map) > 0
                return f"saved {len(self.store.map)} keyframes in {self.store.path}" if stored else ""
            finally:
                self.store.map.changes = None  # A step may still be under way.
                self._files.close()

    def _use(self, store: Store) -> None:
        self._last_id = max((e.view.id for e in store.map.keyframes.values() if e.view.id < 2**63), default=0)
        self.builder = Builder(self.detector, store, self.options, self.counts, self._unlocked)
        self.fix = None

    def _chosen(self, path: Path | None) -> Path:
        if (chosen := path or self._files.home) is None:
            raise InputError("give the map's file as path, or start the node with map_file")
        return chosen

    def _packed(self, frame: Frame, mask: Mask | None, observations: NDArray[Any]) -> Content | None:
        if frame.camera is None:
            self.counts["not remembered: uncalibrated"] += 1
            return None
        content = Content.of(frame, mask, observations, self.detector.picture_size, self.detector.gates)
        unwritten = self.store.map.changes if self._failure else None
        if unwritten and len(unwritten.keyframes) * content.nbytes > self.detector.memory_mb * 2**20:
            self.counts["not remembered: cannot be stored"] += 1
            return None
        return content

    def _enter(self, update: Update, content: Content | None) -> None:
        if tracked := self.builder.sessions.enter(update, content):
            self.builder.arrivals.append(tracked)
            self.counts["remembered"] += 1
            self._last_keyframe = update
        if update.keyframe:
            self._commit()

    def _enter_sent(self, view: View, content: Content) -> None:
        self.builder.sent.append(self.builder.sessions.enter_sent(view, content))
        self.counts["remembered"] += 1
        self._commit()

    def _replace_sent(self) -> None:
        while self._replacements:
            view, content = self._replacements.popleft()
            if (key := self.builder.sessions.key(view.id, True)) in self.store.map:
                self.builder.remove(self.store.map[key])
            self._enter_sent(view, content)

    def _commit(self) -> None:
        try:
            self.store.flush()
            self._failure = ""
        except InputError as error:
            self._failure = f"the map is not being stored: {error}"
        self._committed = time.monotonic()

    def _warnings(self) -> Iterator[str]:
        store, options = self.store, self.options
        if store.damage:
            yield f"a keyframe of the map is passed over: {store.damage}"
        if self.builder.unsearchable and store.path:
            yield "the map is larger than map_memory_mb: all keyframes stay in its file, but not all are searched"
        if self.counts["dropped"]:
            yield "the map is larger than map_memory_mb: keyframes are dropped from memory, and no file is changed"
        if options.file and options.update and options.store and not store.writable:
            yield "since load_map, new keyframes are not stored in map_file: call save_map to keep them"
        if not options.update and not any(each.part.anchored for each in store.map.keyframes.values()):
            yield "the map has no keyframes with a metric pose, so it gives loops but no localization"

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        self._lock.release()
        try:
            yield
        finally:
            self._lock.acquire()
