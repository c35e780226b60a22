"""Trains one level after another, with a checkpoint for each, so that a run that is killed goes on where it was."""

from __future__ import annotations

import json
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from pats_ros.errors import InputError, PatsError
from pats_ros.matching.config import updated
from pats_ros.matching.engines.precision import choose_dtype, reduced
from pats_ros.matching.network import Network
from pats_ros.matching.storage import SHIPPED, load_network, read_tensors, read_training, save_network, write_tensors
from pats_ros.training import xfeat
from pats_ros.training.cluster import Cluster
from pats_ros.training.optimizer import Optimizer, rate_factor
from pats_ros.training.pairs import PairSource
from pats_ros.training.recipe import Recipe
from pats_ros.training.stages import STAGES, Stage

FORMAT, VERSION = "pats_ros checkpoint", 1
Checkpoint = tuple[dict[str, Tensor], dict[str, Any]]


def starting_file(recipe: Recipe) -> Path | None:
    """The weights file that `recipe.start` names, if it names one."""
    return {"xfeat": None, "random": None, "shipped": SHIPPED}.get(recipe.start, Path(recipe.start))


def starting_network(recipe: Recipe) -> Network:
    """The network that `recipe.start` names. Parts that a switch changes start afresh."""
    torch.manual_seed(recipe.seed)
    network = Network(recipe.model)
    if recipe.start == "xfeat":
        xfeat.load_trunk(network.encoder, recipe.model.encoder_widths)
    elif path := starting_file(recipe):
        earlier = load_network(path)
        try:
            network.load_state_dict(earlier.state_dict(), strict=False)
        except RuntimeError as error:
            raise InputError(f"the model's widths differ from those of the start, {recipe.start}") from error
    return network


class Trainer:
    """A run in `folder`: `levelN.checkpoint`, `log.jsonl`, and `weights.safetensors` for the matcher."""

    def __init__(self, recipe: Recipe, sources: tuple[PairSource, PairSource], folder: Path, cluster: Cluster) -> None:
        self.recipe, self.folder, self.cluster = recipe, folder, cluster
        self.training, self.validation = sources
        self.network = starting_network(recipe).to(cluster.device).requires_grad_(False)
        # fp16 would need its gradients scaled.
        dtype = choose_dtype("auto", cluster.device)
        on_gpu = torch.bfloat16 if cluster.device.type == "cuda" and torch.cuda.is_bf16_supported() else torch.float32
        self.dtype = on_gpu if dtype == torch.float16 else dtype

    def run(self, levels: list[int]) -> Path:
        """Train what is left of `levels`, and return the weights file."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for level, kind in enumerate(STAGES[: self.recipe.model.levels], 1):
            checkpoint = cast("Checkpoint | None", self.cluster.share(None if self.cluster.rank else self._read(level)))
            if checkpoint:
                self.network.load_state_dict(_part(checkpoint[0], "network."), strict=False)
            if level in levels:
                self._train(kind(self.network, self.recipe, self.cluster.device), checkpoint)
        if self.cluster.rank == 0:
            self._write_weights()
        return self.folder / "weights.safetensors"

    def _read(self, level: int) -> Checkpoint | None:
        path = self.folder / f"level{level}.checkpoint"
        if not path.exists():
            return None
        tensors, notes = read_tensors(path, FORMAT, VERSION)
        earlier = updated(Recipe(), notes["recipe"])
        for name in ("model", "start", "optimizer", "train_encoder"):
            if getattr(earlier, name) != getattr(self.recipe, name):
                raise InputError(f"{path} was trained with another {name}: use the same one, or another folder")
        return tensors, notes

    def _write_weights(self) -> None:
        """Assemble the weights from the checkpoints, which separate commands may be writing."""
        network, start = starting_network(self.recipe), starting_file(self.recipe)
        history = {"start": read_training(start)} if start else {}
        for level in (1, 2, 3):
            if checkpoint := self._read(level):
                network.load_state_dict(_part(checkpoint[0], "network."), strict=False)
                history[f"level{level}"] = checkpoint[1]
        save_network(network, self.folder / "weights.safetensors", history)

    def _train(self, stage: Stage, checkpoint: Checkpoint | None) -> None:
        schedule, trained = stage.schedule, nn.ModuleDict(stage.modules())
        first, seconds = (checkpoint[1]["step"], checkpoint[1]["cpu_seconds"]) if checkpoint else (0, 0.0)
        if first >= schedule.steps:
            return
        optimizer = Optimizer(list(trained.requires_grad_(True).parameters()), self.recipe.optimizer)
        if checkpoint:
            optimizer.restore(_part(checkpoint[0], "optimizer."))
        leader, start, failures = self.cluster.rank == 0, time.process_time() - seconds, 0
        held_out = [self.example(stage, self.validation, 0, i) for i in range(self.recipe.validation_pairs * leader)]
        pool: dict[int, Any] = {}
        progress = tqdm(
            desc=f"level {stage.level}", initial=first, total=schedule.steps, disable=not leader, mininterval=2
        )
        for step in range(first, schedule.steps):
            rng = np.random.default_rng([self.recipe.seed, stage.level, self.cluster.rank, step])
            with reduced(self.dtype, self.cluster.device):
                terms, _ = stage.evaluate(self._batch(stage, pool, step, rng), rng)
            loss = torch.stack(list(terms.values())).sum()
            torch.autograd.backward(loss)
            self.cluster.average_gradients(optimizer.parameters)
            stepped = optimizer.step(schedule.learning_rate * rate_factor(step, schedule.steps))
            failures = 0 if stepped else failures + 1
            if failures == 20:
                raise PatsError(f"level {stage.level} diverged at step {step}: lower its learning_rate")
            progress.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
            progress.update()
            if leader and ((step + 1) % self.recipe.checkpoint_every == 0 or step + 1 == schedule.steps):
                notes = {"step": step + 1, "cpu_seconds": round(time.process_time() - start, 1)}
                self._checkpoint(stage, trained, optimizer, notes | {"validation": self._validate(stage, held_out)})
        progress.close()
        trained.requires_grad_(False)

    def example(self, stage: Stage, source: PairSource, stream: int, index: int) -> Any:
        """Pair `index` of a `stream`, prepared. Stream 0 is for validation, and the same whatever the seed."""
        rng = np.random.default_rng([stream, stage.level, index, self.recipe.seed if stream else 0, 1])
        with torch.no_grad(), reduced(self.dtype, self.cluster.device):
            return stage.prepare(source.sample(rng, (self.recipe.width, self.recipe.height)), rng)

    def _batch(self, stage: Stage, pool: dict[int, Any], step: int, rng: np.random.Generator) -> list[Any]:
        """Draw from a window that slides over an endless list of pairs.

        A pair depends only on its number, so the pool is just a cache and a resumed run sees the same batches.
        """
        schedule = stage.schedule
        newest = schedule.pairs + step * schedule.pairs // schedule.reuse
        oldest = max(0, newest - min(schedule.pool, schedule.pairs + newest // 2))
        for index in [index for index in pool if index < oldest]:
            del pool[index]
        indices = [int(index) for index in rng.integers(oldest, newest, schedule.pairs)]
        for index in indices:
            if index not in pool:
                pool[index] = self.example(stage, self.training, 1 + self.cluster.rank, index)
        return [pool[index] for index in indices]

    def _validate(self, stage: Stage, examples: list[Any]) -> dict[str, float]:
        rng, size = np.random.default_rng(0), stage.schedule.pairs
        with torch.no_grad(), reduced(self.dtype, self.cluster.device):
            results = [stage.evaluate(examples[start : start + size], rng) for start in range(0, len(examples), size)]
        rows = [{"loss": sum(terms.values())} | figures | terms for terms, figures in results]
        return {name: round(float(np.mean([float(row[name]) for row in rows])), 4) for name in rows[0]}

    def _checkpoint(self, stage: Stage, trained: nn.Module, optimizer: Optimizer, notes: dict[str, Any]) -> None:
        tensors = {f"network.{name}": value for name, value in trained.state_dict().items()}
        tensors |= {f"optimizer.{name}": value for name, value in optimizer.state().items()}
        path = self.folder / f"level{stage.level}.checkpoint"
        write_tensors(path, FORMAT, VERSION, tensors, recipe=asdict(self.recipe), **notes)
        self._write_weights()
        with (self.folder / "log.jsonl").open("a") as log:
            print(json.dumps({"format_version": VERSION, "level": stage.level} | notes), file=log)
        figures = ", ".join(f"{name} {notes['validation'][name]:.3f}" for name in ("loss", "recall", "precision"))
        tqdm.write(f"level {stage.level}, step {notes['step']}: validation {figures}")


def _part(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
