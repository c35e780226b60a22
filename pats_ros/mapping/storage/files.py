"""Which files a run may write: its own map file, and those that it has read or written itself."""

from __future__ import annotations

from contextlib import suppress
from itertools import count
from pathlib import Path

from pats_ros.errors import InputError
from pats_ros.files.drafts import sweep
from pats_ros.mapping.map import Edge, Keyframe
from pats_ros.mapping.storage.locks import WriterLock
from pats_ros.mapping.storage.store import Store, holds_something, keep_aside
from pats_ros.places.database import is_database


class MapFiles:
    """Raises InputError if `home` cannot be used.

    Args:
        home: the map file, if there is one.
        writes: whether the map is stored in it as it grows. Otherwise it must exist, and is never written.
    """

    def __init__(self, home: Path | None, writes: bool) -> None:
        self.home = home
        self._lock = WriterLock(home) if home and writes else None
        if home and writes:
            sweep(home.resolve().parent)
        self._known: dict[Path, tuple[int, int, int]] = {}
        try:
            self.store = self.open(home)
        except BaseException:
            self._unlock()
            raise

    def is_home(self, path: Path) -> bool:
        """Whether this is the map file, by whatever name."""
        return self.home is not None and path.resolve() == self.home.resolve()

    def open(self, path: Path | None) -> Store:
        """A file's map. It does not become `store`."""
        store = Store(path, path is not None and self._lock is not None and self.is_home(path))
        if path and path.exists():
            self._known[path.resolve()] = _state(path)
        return store

    def save_home(self) -> str:
        """Bring the map file up to date, or make it that of the map in use. Returns a remark, if there is one."""
        assert self.home is not None
        if self._lock is None:
            raise InputError(f"cannot write {self.home}: it is the map file, and map_update is false")
        if self.store.writable:
            self.store.flush(always=True)
            return ""
        kept = keep_aside(self.home, "replaced") if holds_something(self.home) else None
        self.store.move_to(self.home)
        return f"; the map that was there is kept as {kept}" if kept else ""

    def save_copy(self, path: Path, keyframes: list[Keyframe], edges: list[Edge]) -> None:
        """Write another file than the map file."""
        lock = WriterLock(path)
        try:
            if holds_something(path):
                if self._known.get(path.resolve()) != _state(path):
                    raise InputError(
                        f"cannot write {path}: this run has not read the file that is there. It is left as it is: "
                        "move it away, or save under another name"
                    )
                if not is_database(path):
                    keep_aside(path, "format1")
            self.store.write_copy(path, keyframes, edges)
            self._known[path.resolve()] = _state(path)
        finally:
            lock.release()

    def secure(self) -> None:
        """Commit what the map file lacks. If that fails, try a new file beside it, and raise InputError either way."""
        try:
            self.store.flush()
        except InputError as error:
            assert self.home is not None
            names = (self.home.with_name(f"unsaved-{number}-{self.home.name}") for number in count(1))
            rescue, map = next(name for name in names if not name.exists()), self.store.map
            with suppress(InputError):
                self.save_copy(rescue, list(map.keyframes.values()), map.edges())
            where = f"the map is in {rescue} instead" if rescue.exists() else "the latest keyframes are lost"
            raise InputError(f"{error}; {where}") from error

    def close(self) -> None:
        """Let go of the files."""
        self.store.close()
        self._unlock()

    def _unlock(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock = None


def _state(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
