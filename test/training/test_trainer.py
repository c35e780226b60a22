import json
import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import asdict

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from skimage import data

from pats_ros import InputError, Matcher
from pats_ros.cli.main import main
from pats_ros.matching.config import ModelConfig
from pats_ros.matching.network import Network
from pats_ros.matching.storage import SHIPPED, save_network, write_tensors
from pats_ros.training.checkpoints import RunFolder
from pats_ros.training.memory import step_bytes
from pats_ros.training.recipe import read_recipe

ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}


def arguments(photos, out, steps, *settings):
    small = ["width=160", "height=128", "validation_pairs=4", "checkpoint_every=2"]
    small += [f"level{level}={{steps: {count}, pairs: 2, windows: 4}}" for level, count in enumerate(steps, 1)]
    flags = [word for setting in [*small, *settings] for word in ("--set", setting)]
    return ["train", "--photos", str(photos), "--out", str(out), "--device", "cpu", *flags]


def log(folder):
    return [json.loads(line) for line in (folder / "log.jsonl").read_text().splitlines()]


def test_fine_tuning_changes_each_level_but_not_the_encoder_and_loads_in_the_matcher(photos, tmp_path):
    assert main(arguments(photos, tmp_path, (2, 2, 2))) == 0
    before, after = load_file(SHIPPED), load_file(tmp_path / "weights.safetensors")
    changed = {name.partition(".")[0] for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"level1", "level2", "level3"}
    found = Matcher("fast", tmp_path / "weights.safetensors").match(data.astronaut(), data.astronaut()[10:, 20:])
    np.testing.assert_allclose(np.median(found.points0 - found.points1, 0), [20, 10], atol=0.5)


def test_the_encoder_may_be_trained_without_its_stem(photos, tmp_path):
    assert main(arguments(photos, tmp_path, (0, 0, 0), "train_stem=false", "level0={steps: 1, pairs: 1}")) == 0
    before, after = load_file(SHIPPED), load_file(tmp_path / "weights.safetensors")
    same = {name.split(".")[1] for name in before if name[:7] == "encoder" and torch.equal(before[name], after[name])}
    assert same == {"stem", "shortcut"}


def test_a_level_learns_from_random_weights(photos, tmp_path):
    settings = ("start=random", "checkpoint_every=10", "level3={windows: 32, learning_rate: 0.005}")
    assert main(arguments(photos, tmp_path, (0, 0, 60), *settings)) == 0
    assert log(tmp_path)[-1]["validation"]["loss"] < 0.9 * log(tmp_path)[0]["validation"]["loss"]


def test_a_run_that_is_killed_resumes_to_the_same_weights(photos, tmp_path):
    def command(name):
        return [sys.executable, "-m", "pats_ros.cli", *arguments(photos, tmp_path / name, (0, 0, 30))]

    with subprocess.Popen(command("killed"), env=ENVIRONMENT) as process:
        while process.poll() is None and not (tmp_path / "killed/log.jsonl").exists():
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "killed/log.jsonl").read_text().count('"step": 30')
    for name in ("killed", "whole"):
        subprocess.run(command(name), env=ENVIRONMENT, check=True)
    resumed, whole = (load_file(tmp_path / name / "weights.safetensors") for name in ("killed", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_two_processes_under_torchrun_pool_their_gradients(photos, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*torchrun, f"--master-port={port}", "-m", "pats_ros.cli"]
    subprocess.run(
        [*command, *arguments(photos, tmp_path / "two", (0, 0, 2))], env=ENVIRONMENT, check=True, timeout=300
    )
    assert main(arguments(photos, tmp_path / "one", (0, 0, 2))) == 0
    assert [row["step"] for row in log(tmp_path / "two")] == [2]
    name = "level3.encoder.layers.0.weight"
    one, two = (load_file(tmp_path / run / "weights.safetensors")[name] for run in ("one", "two"))
    assert (one - two).norm() > 0.1 * (one - load_file(SHIPPED)[name]).norm() > 0


def test_the_papers_configuration_trains_its_encoder_too(photos, tmp_path):
    narrow = [f"model.level{level}={{width: 32, attention_layers: 1, sinkhorn_steps: 3}}" for level in (1, 2, 3)]
    command = arguments(photos, tmp_path, (1, 1, 1), "model.encoder_widths=[4, 8, 8, 32, 32]", *narrow)
    assert main([*command, "--config", "paper", "--set", "workers=0", "--set", "level1.at_once=1"]) == 0
    assert "network.encoder.stem.0.weight" in load_file(tmp_path / "level1.checkpoint")
    assert all(np.isfinite(row["validation"]["loss"]) for row in log(tmp_path))
    assert {name for row in log(tmp_path) for name in row["validation"]} == {
        "loss",
        "recall",
        "precision",
        "inlier",
        "outlier",
        "concentration",
    }


def test_the_papers_configuration_has_only_the_papers_parts_and_fits_24_gb():
    recipe = read_recipe("paper", [])
    assert {name for name, on in vars(recipe.model).items() if on is True} == {
        "area_regression",
        "transport",
        "area_weights",
    }
    assert all(4e9 < step_bytes(recipe, level) < 24e9 for level in (1, 2, 3))


def test_level_0_trains_the_encoder_and_the_level_that_reads_it_in_mixed_precision(photos, tmp_path):
    assert (
        main(
            arguments(
                photos,
                tmp_path,
                (0, 0, 0),
                "level0={steps: 1, pairs: 1, windows: 2}",
                "precision=bf16",
                "validation_pairs=1",
            )
        )
        == 0
    )
    before, after = load_file(SHIPPED), load_file(tmp_path / "weights.safetensors")
    assert {name.partition(".")[0] for name in before if not torch.equal(before[name], after[name])} == {
        "encoder",
        "level2",
    }


def test_a_run_keeps_its_frozen_parts_when_its_start_changes(photos, tmp_path):
    start = shutil.copy(SHIPPED, tmp_path / "start.safetensors")
    assert main(arguments(photos, tmp_path / "run", (0, 0, 1), f"start={start}")) == 0
    save_network(Network(ModelConfig()), start)
    assert main(arguments(photos, tmp_path / "run", (0, 0, 2), f"start={start}")) == 0
    name = "encoder.fuse.0.weight"
    assert torch.equal(load_file(tmp_path / "run/weights.safetensors")[name], load_file(SHIPPED)[name])


def test_a_run_of_version_1s_paper_configuration_goes_on_with_its_own_switches(tmp_path):
    recipe = read_recipe("paper", [])
    then = asdict(recipe)
    del then["level0"]
    then["model"] = {
        name: value
        for name, value in then["model"].items()
        if name not in ("corners", "demand", "passes", "refit", "wider_source")
    }
    write_tensors(tmp_path / "level1.checkpoint", "pats_ros checkpoint", 1, {}, recipe=then)
    model = RunFolder(tmp_path, recipe).recipe.model
    assert model.corners and model.demand and not model.votes


def test_a_folder_of_another_model_is_left_alone(photos, tmp_path, capsys):
    assert main(arguments(photos, tmp_path, (0, 0, 1))) == 0
    before = (tmp_path / "level3.checkpoint").read_bytes()
    assert main(arguments(photos, tmp_path, (0, 0, 2), "model.transport=false")) == 1
    assert "another model" in capsys.readouterr().err
    assert (tmp_path / "level3.checkpoint").read_bytes() == before


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("level2.step=5", "unknown setting level2.step"),
        ("level2.steps=many", "level2.steps must be like"),
        ("width=100", "multiples of 32"),
        ("format_version=3", "newer"),
        ("seed", "NAME=VALUE"),
    ],
)
def test_a_bad_setting_is_named(override, cause):
    with pytest.raises(InputError, match=cause):
        read_recipe("finetune", [override])


def test_a_rate_in_scientific_notation_is_a_number():
    assert read_recipe("shipped", ["level1.learning_rate=1e-4"]).level1.learning_rate == 1e-4


def test_a_configuration_may_have_a_comment_in_a_legacy_code_page_but_not_be_empty(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_bytes("# Zo\N{LATIN SMALL LETTER E WITH DIAERESIS}\r\nseed: 7\r\n".encode("cp1252"))
    assert read_recipe(str(path), []).seed == 7
    path.write_text("")
    with pytest.raises(InputError, match="holds no settings"):
        read_recipe(str(path), [])
