"""A map and its file. The file follows the map as it grows, and holds the images so that memory need not."""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Hashable
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import safetensors.numpy

from pats_ros.errors import InputError
from pats_ros.files import atomic_file
from pats_ros.mapping.content import Content
from pats_ros.mapping.map import Changes, Edge, Keyframe, Map
from pats_ros.mapping.storage import rows
from pats_ros.mapping.storage.migration import migrated
from pats_ros.places.archive import refusing
from pats_ros.places.cells import Singles
from pats_ros.places.database import FORMAT, VERSION, Database, is_database
from pats_ros.places.map_file import read_map
from pats_ros.places.vocabulary import Vocabulary


class Store:
    """A map in memory, read from `path` if there is one. Raises InputError if the file cannot be used.

    Args:
        writable: whether `flush` writes to the file, which then need not exist. The caller holds its `WriterLock`.
            Otherwise the file's bytes never change.
    """

    def __init__(self, path: Path | None = None, writable: bool = False) -> None:
        self.path, self.writable, self.map = path, writable, Map()
        self.vocabulary: Vocabulary | None = None
        """That of the descriptions. Set it before the first `flush`."""
        self.vectors: dict[Hashable, Singles] = {}
        """Of the file's described keyframes, for the owner to take."""
        self.version = VERSION
        """Of the file as it was found."""
        self.original: Path | None = None
        """Where a file of format 1 was kept."""
        self.damage = ""
        """Why a keyframe could not be read."""
        self._database: Database | None = None
        self._described = True  # Whether the file's descriptions are of `vocabulary`.
        self._revision, self._inode = b"", 0
        try:
            if path and (not writable or holds_something(path)):
                self._read(path)
        except BaseException:
            self.close()
            raise
        self.map.anchor_saved_parts()
        self.map.changes = Changes() if writable else None

    def content(self, keyframe: Keyframe) -> Content:
        """From memory or from the file. Any thread may ask."""
        if (content := keyframe.content) is not None:
            return content
        assert self._database is not None
        return rows.read_content(self._database, keyframe.number)

    def sound_content(self, keyframe: Keyframe) -> Content | None:
        """None if it cannot be read, so that one damaged keyframe costs no more than itself."""
        try:
            return self.content(keyframe)
        except InputError as error:
            self.damage = str(error)
            return None

    def replace_vocabulary(self, vocabulary: Vocabulary) -> None:
        """Void every description, since other weights made them."""
        self.vocabulary, self.vectors, self._described = vocabulary, {}, self._database is None
        for keyframe in self.map.keyframes.values():
            keyframe.vector = None

    def flush(self, always: bool = False) -> None:
        """Commit the changes, if there are any or `always`. After an InputError the next call tries them again."""
        if (changes := self.map.changes) is None or self.path is None or not (changes or always):
            return
        if self._database is None:
            if holds_something(self.path):
                raise InputError(f"cannot write {self.path}: a file has appeared there that was not read at the start")
            self._begin(self.path)
            return
        database, revision = self._database, secrets.token_bytes(8)
        with database.writing():
            self._check_unchanged(database)
            database.put("facts", "revision", revision)
            if not self._described:
                database.delete("codes")
                database.delete("vectors")
                self._write_vocabulary(database)
            for ends, edge in changes.edges.items():
                rows.delete_edge(database, *ends)
                if edge is not None:
                    rows.write_edge(database, edge)
            for number, keyframe in changes.keyframes.items():
                if keyframe is None:
                    rows.delete_keyframe(database, number)
                    continue
                rows.write_keyframe(database, keyframe)
                if keyframe.content is not None and keyframe.vector is not None:
                    rows.write_description(database, number, keyframe.content, keyframe.vector)
                if keyframe.content is not None and database.get("landmarks", number) is None:
                    rows.write_content(database, number, keyframe.content)
        self._revision, self._described, self.map.changes = revision, True, Changes()
        for keyframe in filter(None, changes.keyframes.values()):
            keyframe.content = keyframe.vector = None

    def write_copy(self, path: Path, keyframes: list[Keyframe], edges: list[Edge]) -> None:
        """Write these as a new map file, atomically. The caller has made sure that `path` may be replaced."""
        try:
            with atomic_file(path) as draft, closing(Database(draft, create=True)) as database, database.writing():
                database.put("facts", "notes", json.dumps(self.map.notes).encode())
                database.put("facts", "revision", secrets.token_bytes(8))
                self._write_vocabulary(database)
                for keyframe in keyframes:
                    vector, content = self._vector(keyframe), self.content(keyframe)
                    rows.write_keyframe(database, keyframe)
                    rows.write_content(database, keyframe.number, content)
                    if vector is not None:
                        rows.write_description(database, keyframe.number, content, vector)
                for edge in edges:
                    rows.write_edge(database, edge)
                # SQLite would apply an earlier file's journal to this one.
                Path(f"{path.resolve()}-journal").unlink(missing_ok=True)
            _sync_folder(path)
        except (OSError, InputError) as error:
            raise InputError(f"cannot write {path}: {str(error).rpartition(f'{path.name}: ')[2]}") from error

    def move_to(self, path: Path) -> None:
        """Store the map in `path` from now on, in place of whatever is there."""
        self._begin(path)
        self.path = path

    def close(self) -> None:
        """Let go of the file, without a `flush`."""
        if self._database:
            self._database.close()

    def _read(self, path: Path) -> None:
        if is_database(path):
            self._open(path)
            assert self._database is not None
            (self.map, self.vectors), self.vocabulary = rows.read_graph(self._database), self._database.vocabulary()
            return
        contents, self.version = read_map(path), 1
        with refusing(path, FORMAT):
            self.map, self.vocabulary = migrated(contents), contents.vocabulary
        self.vectors = {key: vector for key, _, vector in contents.keyframes}
        if self.writable:
            self.original = keep_aside(path, "format1")
            self._begin(path)

    def _open(self, path: Path) -> None:
        old, self._database = self._database, Database(path, self.writable)
        self._revision, self._inode = self._database.fact("revision"), path.stat().st_ino
        if old:
            old.close()

    def _begin(self, path: Path) -> None:
        self.write_copy(path, list(self.map.keyframes.values()), self.map.edges())
        self.writable = True
        self._open(path)
        self._described, self.map.changes = True, Changes()
        for keyframe in self.map.keyframes.values():
            keyframe.content = keyframe.vector = None

    def _check_unchanged(self, database: Database) -> None:
        with suppress(OSError):
            if database.path.stat().st_ino == self._inode and database.fact("revision") == self._revision:
                return
        raise InputError(f"cannot write {database.path}: another program has changed, moved or deleted it")

    def _vector(self, keyframe: Keyframe) -> Singles | None:
        if (vector := keyframe.vector) is not None or self._database is None or not self._described:
            return vector
        return rows.read_vector(self._database, keyframe.number) if keyframe.content is None else None

    def _write_vocabulary(self, database: Database) -> None:
        assert self.vocabulary is not None
        arrays = {name: array.copy() for name, array in self.vocabulary.arrays().items()}
        database.put("facts", "vocabulary", safetensors.numpy.save(arrays))


def holds_something(path: Path) -> bool:
    """Whether writing there would replace anything. An empty file is nothing."""
    return path.exists() and (not path.is_file() or path.stat().st_size > 0)


def keep_aside(path: Path, suffix: str) -> Path:
    """Give a file a second name that nothing has yet, before it is replaced."""
    target = path.resolve()
    for number in count(1):
        kept = target.with_name(f"{target.name}.{suffix}" + (f"-{number}" if number > 1 else ""))
        if not kept.exists():
            break
        if kept.samefile(target):
            return kept
    try:
        try:
            os.link(target, kept)
        except OSError:  # The file system has no hard links.
            with atomic_file(kept) as draft:
                shutil.copyfile(target, draft)
        _sync_folder(kept)
    except OSError as error:
        raise InputError(f"cannot keep {path} as {kept.name}: {error}") from error
    return kept


def _sync_folder(path: Path) -> None:
    """Until then, a power cut may undo a rename."""
    with suppress(OSError):
        descriptor = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
