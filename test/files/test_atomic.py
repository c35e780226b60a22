import json
import os

import numpy as np
import pytest

from pats_ros.errors import InputError
from pats_ros.files import atomic_file, atomic_folder, check_writable, write_json


def contents(folder):
    return {str(path.relative_to(folder)): path.is_dir() or path.read_text() for path in folder.rglob("*")}


def fill(folder, **files):
    for name, text in files.items():
        (folder / name).write_text(text)


def test_an_interrupted_file_leaves_the_old_one(tmp_path):
    fill(tmp_path, result="old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "result") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"result": "old"}


def test_a_folder_replaces_its_results_and_keeps_the_users_files(tmp_path):
    (tmp_path / "bag").mkdir()
    fill(tmp_path, report="old", stale="old", notes="mine", **{"bag/part9": "old"})
    with atomic_folder(tmp_path, replaces=["stale"]) as draft:
        (draft / "bag").mkdir()
        fill(draft, report="new", **{"bag/part0": "new"})
    assert contents(tmp_path) == {"report": "new", "notes": "mine", "bag": True, "bag/part0": "new"}


@pytest.mark.parametrize("failing_move", range(4))
def test_a_failure_at_any_move_restores_the_old_results(tmp_path, monkeypatch, failing_move):
    fill(tmp_path, a="old", b="old")
    calls, replace = iter(range(100)), os.replace

    def flaky(source, destination):
        if next(calls) == failing_move:
            raise OSError("disk error")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(OSError, match="disk error"), atomic_folder(tmp_path) as draft:
        fill(draft, a="new", b="new")
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_a_failed_run_creates_no_folder(tmp_path):
    with pytest.raises(RuntimeError), atomic_folder(tmp_path / "out"):
        raise RuntimeError
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(("name", "folder"), [(".", False), ("file", True), ("file/below", False)])
def test_an_impossible_destination_is_refused(tmp_path, name, folder):
    fill(tmp_path, file="")
    with pytest.raises(InputError, match="folder"):
        check_writable(tmp_path / name, folder=folder)


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "new/a.json", {"a": np.array([1.5, np.nan]), "b": np.int64(2), "c": (np.inf,)})
    assert json.loads((tmp_path / "new/a.json").read_text()) == {"a": [1.5, None], "b": 2, "c": [None]}
