"""One writer to a map file."""

from __future__ import annotations

import fcntl
import os
import socket
from contextlib import suppress
from pathlib import Path

from pats_ros.errors import InputError
from pats_ros.files import check_writable


class WriterLock:
    """A hidden file beside the map, locked for as long as its process lives. It says who that is.

    The map itself is not locked, since SQLite has locks of its own on it, and a migration replaces it.
    """

    def __init__(self, map: Path) -> None:
        check_writable(map)
        if map.exists() and not (os.access(map, os.W_OK) and map.stat().st_mode & 0o222):
            raise InputError(f"cannot write {map}: it is read-only. To localize in it, set map_update to false")
        target = map.resolve()
        self._path = target.with_name(f".{target.name}.lock")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            while not self._take(map):
                pass
        except OSError as error:
            raise InputError(f"cannot write {map}: {error}") from error

    def _take(self, map: Path) -> bool:
        self._file = self._path.open("a+", encoding="utf-8", errors="replace")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with self._file:
                self._file.seek(0)
                writer = self._file.read(200).strip() or "another process"
            raise InputError(
                f"{map} is being written by {writer}: give this one another map file, or map_update false"
            ) from None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._file.fileno()), self._path.stat()):
                self._file.truncate(0)
                print(f"process {os.getpid()} on {socket.gethostname()}", file=self._file, flush=True)
                return True
        self._file.close()  # Its last holder removed it meanwhile.
        return False

    def release(self) -> None:
        """Let another process write."""
        with suppress(OSError):
            self._path.unlink()
        self._file.close()
