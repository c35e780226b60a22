import subprocess
import sys
from pathlib import Path

import pytest

from pats_ros.cli.main import COMMANDS, main

ROOT = Path(__file__).parents[2]


def exit_code(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    assert exit_code([command, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"usage: pats {command}")


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("macth", 2, "invalid choice: 'macth'"),
        ("match a.png b.png --preset quick", 2, "accurate"),
        ("match missing.png b.png", 1, "missing.png: No such file"),
        ("match a.png b.png --out m.xyz", 1, ".npz or .csv"),
        ("match a.png b.png --picture ./a.png", 1, "would be overwritten"),
        ("match a.png b.png --camera 1 1 nan 1", 2, "'nan' is not a finite number"),
        ("eval pose missing", 1, "cannot read missing"),
        ("eval pose . -m surf", 1, "choose from pats:fast"),
        ("eval pose . --every 0", 2, "1 or more"),
        ("eval pose . --out .", 1, "it is a folder"),
        ("eval zoom . --crop 0.5", 1, "only zoom in"),
        ("export g2o . --out graph.g2o", 1, "neither pairs.txt nor two or more images"),
        ("export hloc . --out .", 1, "overwrite its own input"),
        ("bench --input-size 99999 480", 2, "between 32 and 8192"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(arguments, code, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert exit_code(arguments.split()) == code
    output = capsys.readouterr()
    assert cause in output.err and output.err.count("\n") == 1 and not output.out


def test_a_missing_extra_says_what_to_install(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    assert main(["export", "colmap", str(tmp_path), "--out", str(tmp_path / "a.db")]) == 1
    assert "pip install pycolmap" in capsys.readouterr().err


def test_the_overview_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pats_ros.cli"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert all(name in result.stdout for name in COMMANDS)
    assert "numpy" not in result.stderr
