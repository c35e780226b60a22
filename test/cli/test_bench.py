import json
import subprocess
import sys
from pathlib import Path

import pytest

from pats_ros.cli.main import main
from pats_ros.evaluation.sample_pair import sample_pair


def test_each_matcher_is_measured_in_its_own_process(tmp_path, capsys):
    assert (
        main(
            [
                "bench",
                "-m",
                "pats:fast,orb",
                "--rounds",
                "2",
                "--threads",
                "1",
                "--precision",
                "bf16",
                "--size",
                "256",
                "--out",
                f"{tmp_path}/b.json",
            ]
        )
        == 0
    )
    result = json.loads((tmp_path / "b.json").read_text())
    pats, orb = result["matchers"]
    assert result["format_version"] == 1 and pats["turns"] == orb["turns"] == 2
    assert min(pats["matches"], orb["matches"]) > 100
    assert pats["pairs_per_second"] * pats["median_ms"] == pytest.approx(1000)
    assert orb["torch"] is None and 20 < orb["peak_memory_mb"] < pats["peak_memory_mb"]
    assert pats["agreement"] > 85 and "agreement" not in orb
    assert orb["time_ratio"] is None and not orb["stages_ms"]
    assert "encoder" in pats["stages_ms"] and "| encoder" in capsys.readouterr().out


@pytest.mark.parametrize("entry", [[Path(__file__).parents[2] / "scripts/entry/pats"], ["-m", "pats_ros.cli"]])
def test_it_runs_from_each_entry_point_although_its_processes_import_that_again(entry):
    command = [sys.executable, *entry, "bench", "-m", "orb", "--rounds", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| orb") == 1


def test_there_is_a_sample_pair_without_scikit_image(monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    description, image0, image1 = sample_pair()
    assert "matplotlib" in description and image0.std() > 30 and image1.std() > 30
