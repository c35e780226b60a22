"""Weights files: safetensors, with the configuration and a format version in the metadata."""

from __future__ import annotations

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from pats_ros.errors import InputError, WeightsError
from pats_ros.matching.config import ModelConfig, updated
from pats_ros.matching.network import Network

SHIPPED = Path(__file__).parent / "weights" / "pats.safetensors"
FORMAT, VERSION = "pats_ros weights", 2
"""Version 1 has the same tensors. It lacks some switches, whose defaults are what it did."""


def write_tensors(path: Path, kind: str, version: int, tensors: dict[str, Tensor], **notes: Any) -> None:
    """Write a file of `kind` with `notes` as JSON. A kill at any moment leaves the old file or the new one."""
    metadata = {"format": kind, "format_version": str(version)} | {key: json.dumps(notes[key]) for key in notes}
    data = safetensors.torch.save({name: each.detach().cpu().contiguous() for name, each in tensors.items()}, metadata)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and notes of a file of `kind`, of at most `version`."""
    if not path.is_file():
        raise WeightsError(f"{path}: no such file of {kind}")
    try:
        with safetensors.safe_open(str(path), "pt") as file:
            metadata = dict(file.metadata() or {})
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if metadata.pop("format", None) != kind:
            raise WeightsError(f"{path} is a safetensors file, but not {kind}")
        found = int(metadata.pop("format_version"))
        if found > version:
            raise WeightsError(f"{path} has format version {found}; this release reads up to {version}: upgrade it")
        notes = {key: json.loads(text) for key, text in metadata.items()}
    except (safetensors.SafetensorError, OSError, KeyError, ValueError) as error:
        raise WeightsError(f"{path} is corrupt or not a safetensors file: {error}") from error
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise WeightsError(f"{path} is corrupt: {name} is not finite")
    return tensors, notes


def save_network(network: Network, path: Path, training: object = None) -> None:
    """Write weights that `Matcher` loads. `training` records how they were made."""
    write_tensors(path, FORMAT, VERSION, network.state_dict(), config=asdict(network.config), training=training)


def read_training(path: Path) -> Any:
    """What a weights file records of how it was made."""
    return read_tensors(path, FORMAT, VERSION)[1].get("training")


def load_network(path: Path) -> Network:
    """The network in a weights file, on the CPU."""
    tensors, notes = read_tensors(path, FORMAT, VERSION)
    try:
        network = Network(updated(ModelConfig(), notes.get("config")))
        network.load_state_dict(tensors)
    except (InputError, RuntimeError) as error:
        raise WeightsError(f"{path} does not fit its configuration: {' '.join(str(error).split())[:200]}") from error
    network.measure_spread()
    return network
