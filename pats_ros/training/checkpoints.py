"""A run's folder: a checkpoint for each level, the log, and the weights that they add up to."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pats_ros.errors import InputError
from pats_ros.matching.config import updated
from pats_ros.matching.network import Network
from pats_ros.matching.storage import SHIPPED, load_network, read_tensors, read_training, save_network, write_tensors
from pats_ros.training import xfeat
from pats_ros.training.recipe import Recipe

FORMAT, VERSION = "pats_ros checkpoint", 2
LOG_VERSION = 1
LEVELS = range(4)
_NOT_OFF_IN_VERSION_1 = ("corners", "wider_source", "refit", "demand", "passes")
"""Switches that version 1's `paper` configuration left on, or did not have."""


class Checkpoint(NamedTuple):
    """One level, as far as it has been trained."""

    tensors: dict[str, Tensor]
    notes: dict[str, Any]

    def part(self, prefix: str) -> dict[str, Tensor]:
        """The tensors of the `network` or of the `optimizer`."""
        return {name.partition(".")[2]: value for name, value in self.tensors.items() if name.startswith(f"{prefix}.")}


class RunFolder:
    """Several commands may write to one at a time, each for its own levels."""

    def __init__(self, path: Path, recipe: Recipe) -> None:
        self.path, self.weights, self.recipe = path, path / "weights.safetensors", recipe
        begun = [each for level in LEVELS if (each := self._load(level))]
        self._resumed = bool(begun) and self.weights.exists()
        for checkpoint in begun:
            self._agree(updated(Recipe(), checkpoint.notes["recipe"]), "level0" not in checkpoint.notes["recipe"])

    def _agree(self, earlier: Recipe, is_version_1: bool) -> None:
        """A run goes on with the model that it began with."""
        as_then = replace(self.recipe.model, **{name: getattr(earlier.model, name) for name in _NOT_OFF_IN_VERSION_1})
        if is_version_1 and as_then == earlier.model != self.recipe.model:
            self.recipe = replace(self.recipe, model=earlier.model, losses=earlier.losses)
        for name in ("model", "start", "optimizer", "train_encoder", "train_stem"):
            if getattr(earlier, name) != getattr(self.recipe, name):
                raise InputError(f"{self.path} was trained with another {name}: use the same one, or another folder")

    def _load(self, level: int) -> Checkpoint | None:
        path = self.path / f"level{level}.checkpoint"
        return Checkpoint(*read_tensors(path, FORMAT, VERSION)) if path.exists() else None

    def read(self) -> tuple[Network, list[Checkpoint | None]]:
        """The network as it stands, and each level's checkpoint."""
        network, checkpoints = self._start(), [self._load(level) for level in LEVELS]
        for checkpoint in filter(None, checkpoints):
            network.load_state_dict(checkpoint.part("network"), strict=False)
        return network, checkpoints

    def _start_file(self) -> Path | None:
        """A resumed run keeps its own frozen parts, since a later release may ship others under the same name."""
        start = self.recipe.start
        return (
            self.weights
            if self._resumed
            else {"xfeat": None, "random": None, "shipped": SHIPPED}.get(start, Path(start))
        )

    def _start(self) -> Network:
        """Parts that a switch changes start afresh."""
        torch.manual_seed(self.recipe.seed)
        network = Network(self.recipe.model)
        if path := self._start_file():
            earlier = load_network(path)
            try:
                network.load_state_dict(earlier.state_dict(), strict=False)
            except RuntimeError as error:
                raise InputError(f"the model's widths differ from those of the start, {self.recipe.start}") from error
        elif self.recipe.start == "xfeat":
            xfeat.load_trunk(network.encoder, self.recipe.model.encoder_widths)
        return network

    def save(self, level: int, network: dict[str, Tensor], optimizer: dict[str, Tensor], notes: dict[str, Any]) -> None:
        """Replace a level's checkpoint and the weights, and add a line to the log."""
        tensors = {f"network.{name}": value for name, value in network.items()}
        tensors |= {f"optimizer.{name}": value for name, value in optimizer.items()}
        self.path.mkdir(parents=True, exist_ok=True)
        write_tensors(
            self.path / f"level{level}.checkpoint", FORMAT, VERSION, tensors, recipe=asdict(self.recipe), **notes
        )
        self.write_weights()
        with (self.path / "log.jsonl").open("a") as log:
            print(json.dumps({"format_version": LOG_VERSION, "level": level} | notes), file=log)

    def write_weights(self) -> None:
        """Assemble the weights from the start and the checkpoints."""
        (network, checkpoints), start = self.read(), self._start_file()
        earlier = read_training(start) if start else None
        history = (earlier or {}) if self._resumed else {"start": earlier} if start else {}
        self.path.mkdir(parents=True, exist_ok=True)
        save_network(
            network,
            self.weights,
            history | {f"level{level}": each.notes for level, each in enumerate(checkpoints) if each},
        )
