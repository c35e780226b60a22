"""Trains one level after another, with a checkpoint for each, so that a run that is killed goes on where it was."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from tqdm import tqdm

from pats_ros.errors import PatsError
from pats_ros.matching.engines.precision import choose_dtype, reduced
from pats_ros.matching.network import Network
from pats_ros.training.batches import Draws, Pairs
from pats_ros.training.checkpoints import Checkpoint, RunFolder
from pats_ros.training.cluster import Cluster
from pats_ros.training.optimizer import Optimizer, rate_factor
from pats_ros.training.recipe import Recipe
from pats_ros.training.sources import Mixture
from pats_ros.training.stages import STAGES, Stage


class Trainer:
    """A run in `folder`, which only the first process needs."""

    def __init__(self, recipe: Recipe, sources: tuple[Mixture, Mixture], folder: Path, cluster: Cluster) -> None:
        self.cluster, (self.training, self.validation) = cluster, sources
        self.weights = folder / "weights.safetensors"
        self.folder = None if cluster.rank else RunFolder(folder, recipe)
        shared = cluster.share(self.folder and (self.folder.recipe, *self.folder.read()))
        self.recipe, network, self.checkpoints = cast("tuple[Recipe, Network, list[Checkpoint | None]]", shared)
        self.network = network.to(cluster.device).requires_grad_(False)
        self.dtype = choose_dtype(recipe.precision, cluster.device)
        if (
            recipe.precision == "auto"
            and cluster.device.type == "cuda"
            and torch.cuda.get_device_capability(cluster.device)[0] >= 8
        ):
            self.dtype = torch.bfloat16  # It needs no scaling of the gradients.

    def run(self, levels: list[int]) -> Path:
        """Train what is left of `levels`, and return the weights file."""
        for kind, checkpoint in zip(STAGES[: self.recipe.model.levels + 1], self.checkpoints, strict=False):
            if kind.level in levels:
                self._train(kind(self.network, self.recipe, self.cluster.device), checkpoint)
        if self.folder:
            self.folder.write_weights()
        return self.weights

    def _train(self, stage: Stage, checkpoint: Checkpoint | None) -> None:
        schedule, trained = stage.schedule, stage.trained()
        first, seconds = (checkpoint.notes["step"], checkpoint.notes["cpu_seconds"]) if checkpoint else (0, 0.0)
        if first >= schedule.steps:
            return
        parameters = list(trained.requires_grad_(True).parameters())
        optimizer = Optimizer(parameters, self.recipe.optimizer, scaled=self.dtype == torch.float16)
        if checkpoint:
            optimizer.restore(checkpoint.part("optimizer"))
        parallel, leader = self.cluster.parallel(stage), self.cluster.rank == 0
        start, failures = time.process_time() - seconds, 0
        held_out = list(self.examples(stage, 0, range(self.recipe.validation_pairs * leader)))
        progress = tqdm(
            desc=f"level {stage.level}", initial=first, total=schedule.steps, disable=not leader, mininterval=2
        )
        for step, batch in enumerate(self._batches(stage, first), first):
            rng = np.random.default_rng([self.recipe.seed, stage.level, self.cluster.rank, step])
            loss = self._accumulate(parallel, optimizer, batch, schedule.at_once or len(batch), rng)
            stepped = optimizer.step(schedule.learning_rate * rate_factor(step, schedule.steps))
            failures = 0 if stepped else failures + 1
            if failures == 20:
                raise PatsError(f"level {stage.level} diverged at step {step}: lower its learning_rate")
            progress.set_postfix(loss=f"{loss:.3f}", refresh=False)
            progress.update()
            if self.folder and ((step + 1) % self.recipe.checkpoint_every == 0 or step + 1 == schedule.steps):
                notes = {"step": step + 1, "cpu_seconds": round(time.process_time() - start, 1)}
                scores = self._validate(stage, held_out)
                self.folder.save(stage.level, trained.state_dict(), optimizer.state(), notes | {"validation": scores})
                figures = ", ".join(f"{name} {scores[name]:.3f}" for name in ("loss", "recall", "precision"))
                tqdm.write(f"level {stage.level}, step {step + 1}: validation {figures}")
        progress.close()
        trained.requires_grad_(False)

    def _accumulate(
        self, parallel: Any, optimizer: Optimizer, batch: list[Any], at_once: int, rng: np.random.Generator
    ) -> float:
        """The gradients of a batch, `at_once` pairs at a time, and its loss. Processes exchange them only once."""
        total = torch.zeros((), device=self.cluster.device)
        for start in range(0, len(batch), at_once):
            part, is_last = batch[start : start + at_once], start + at_once >= len(batch)
            with nullcontext() if is_last or self.cluster.size == 1 else parallel.no_sync():
                with reduced(self.dtype, self.cluster.device):
                    terms, _ = parallel(part, rng)
                loss = torch.stack(list(terms.values())).sum() * len(part) / len(batch)
                optimizer.backward(loss)
            total += loss.detach()
        return float(total)

    def examples(self, stage: Stage, stream: int, order: Iterable[int]) -> Iterator[Any]:
        """These pairs of a `stream`, prepared. Stream 0 is for validation, and the same whatever the seed."""
        recipe, source = self.recipe, self.training if stream else self.validation
        seed = (stream, stage.level, recipe.seed if stream else 0)
        pairs = Pairs(source, (recipe.width, recipe.height), stage.zoom, seed).load(order, recipe.workers)
        for index, pair in zip(order, pairs, strict=True):
            with torch.no_grad(), reduced(self.dtype, self.cluster.device):
                example = stage.prepare(pair, np.random.default_rng([*seed, index, 1]))
            yield example

    def _batches(self, stage: Stage, first: int) -> Iterator[list[Any]]:
        """Each step's examples. One is prepared when it is first drawn, and kept while it may be drawn again."""
        draws = Draws(stage.schedule, first, (self.recipe.seed, stage.level, self.cluster.rank, 2))
        fresh, pool = self.examples(stage, 1 + self.cluster.rank, draws), dict[int, Any]()
        for step in range(first, stage.schedule.steps):
            window, drawn = draws.window(step), draws.at(step)
            pool = {index: example for index, example in pool.items() if index in window}
            for index in drawn:
                if index not in pool:
                    pool[index] = next(fresh)
            yield [pool[index] for index in drawn]

    def _validate(self, stage: Stage, examples: list[Any]) -> dict[str, float]:
        rng, size = np.random.default_rng(0), stage.schedule.at_once or stage.schedule.pairs
        with torch.no_grad(), reduced(self.dtype, self.cluster.device):
            results = [stage(examples[start : start + size], rng) for start in range(0, len(examples), size)]
        rows = [{"loss": sum(terms.values())} | figures | terms for terms, figures in results]
        return {name: round(float(np.mean([float(row[name]) for row in rows])), 4) for name in rows[0]}
