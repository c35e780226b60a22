"""Measures what each part of the matcher is worth, and prints the tables of docs/ablations.md.

`switches` turns one part off in the shipped weights. `retrained` trains level 2 afresh for each row, for the same few
steps on the same batches, and scores the first two levels, as the paper's ablations do.
"""

from __future__ import annotations

import argparse
import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from pats_ros import Matcher, Matches
from pats_ros.evaluation.experiments import pose
from pats_ros.evaluation.tables import Column, format_table
from pats_ros.files.pair_lists import PosePair, read_pose_pairs
from pats_ros.matching.matcher import Encoded
from pats_ros.matching.network import Network
from pats_ros.matching.presets import PRESETS
from pats_ros.matching.storage import SHIPPED, load_network, save_network
from pats_ros.training.cluster import Cluster
from pats_ros.training.pairs import PairSource
from pats_ros.training.recipe import read_recipe
from pats_ros.training.sources import open_sources
from pats_ros.training.stages import Stage
from pats_ros.training.trainer import Trainer

SWITCHES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "three levels (shipped)": ({}, {}),
    "two levels": ({"levels": 2}, {}),
    "one level": ({"levels": 1}, {}),
    "no area regression": ({"area_regression": False}, {}),
    "no transport": ({"transport": False}, {}),
    "no votes": ({"votes": False}, {}),
    "no affine windows": ({"affine_windows": False}, {}),
    "no support": ({"support": False}, {}),
    "no corners": ({"corners": False}, {}),
    "no confidence head": ({"confidence_head": False}, {}),
    "no close-up": ({}, {"closeup": False}),
    "one pass of as many windows": ({}, {"windows": (sum(PRESETS["accurate"].windows),)}),
}
RETRAINED = {
    "everything": [],
    "no area regression": ["model.area_regression=false"],
    "no transport": ["model.transport=false"],
    "no concentration loss": ["losses.concentration=false"],
    "no outlier loss": ["losses.outlier=false"],
    "no inlier/outlier split": ["losses.split=false"],
    "no agreement": ["model.agreement=false"],
    "plain squared inlier loss": ["losses.robust_inlier=false"],
    "no dustbin loss": ["losses.dustbin=false"],
    "no true-area loss": ["losses.true_area=false"],
}
COLUMNS = (
    Column("variant", "Variant", None),
    *(Column(f"auc{limit}", f"AUC@{limit}") for limit in (5, 20)),
    Column("precision", "Precision"),
    Column("coverage", "Coverage"),
)


class EncodingOnce:
    """No variant changes the encoder, so all of them share each image's features."""

    features: ClassVar[dict[bytes, Encoded]] = {}

    def __init__(self, matcher: Matcher) -> None:
        self.matcher = matcher

    def match(self, image0: NDArray[np.uint8], image1: NDArray[np.uint8], /) -> Matches:
        return self.matcher.match(self._encode(image0), self._encode(image1))

    def _encode(self, image: NDArray[np.uint8]) -> Encoded:
        key = hashlib.sha256(image.tobytes()).digest()
        if key not in self.features:
            self.features[key] = self.matcher.encode(image)
        return replace(self.features[key], budget=self.matcher.budget)


class SameBatches(Trainer):
    """Every run trains on the examples that the first one prepared."""

    examples: ClassVar[dict[tuple[int, int], Any]] = {}

    def example(self, stage: Stage, source: PairSource, stream: int, index: int) -> Any:
        if (stream, index) not in self.examples:
            self.examples[stream, index] = super().example(stage, source, stream, index)
        return self.examples[stream, index]


def switched(folder: Path) -> Iterator[tuple[str, Matcher]]:
    """The shipped weights, with one part off."""
    shipped = load_network(SHIPPED)
    for name, (model, budget) in SWITCHES.items():
        network = Network(replace(shipped.config, **model))
        network.load_state_dict(shipped.state_dict())
        save_network(network, folder / "switched.safetensors")
        matcher = Matcher(weights=folder / "switched.safetensors")
        matcher.budget = replace(matcher.budget, **budget)
        yield name, matcher


def retrained(folder: Path, photos: Path, steps: int) -> Iterator[tuple[str, Matcher]]:
    """The shipped encoder and level 1, with a new level 2."""
    torch.manual_seed(0)
    start = load_network(SHIPPED)
    start.level2 = Network(start.config).level2
    save_network(start, folder / "start.safetensors")
    common = ["model.levels=2", f"level2.steps={steps}", "validation_pairs=8"]
    sources = open_sources([photos], [], [], [])
    for number, (name, changes) in enumerate(RETRAINED.items()):
        recipe = replace(read_recipe("shipped", common + changes), start=str(folder / "start.safetensors"))
        trainer = SameBatches(recipe, sources, folder / f"run{number}", Cluster(0, 1, torch.device("cpu")))
        yield name, Matcher(weights=trainer.run([2]))


def score(matcher: Matcher, sets: list[list[PosePair]]) -> dict[str, float]:
    """The mean over the sets, with one seed of the estimator."""
    protocol, once = pose.PoseProtocol(seeds=1), EncodingOnce(matcher)
    rows = [pose.summarize([pose.score_pair(once, pair, protocol, pose.Change()) for pair in each]) for each in sets]
    return {column.key: float(np.mean([row[column.key] for row in rows])) for column in COLUMNS[1:]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("switches", "retrained"))
    parser.add_argument("sets", type=Path, nargs="+", help="pose lists, as for `pats eval pose`")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the variants' weights")
    parser.add_argument("--photos", type=Path, help="photographs to retrain on")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--every", type=int, default=6, help="use every Nth pair")
    args = parser.parse_args()
    if args.table == "retrained" and args.photos is None:
        parser.error("retraining needs --photos")
    args.out.mkdir(parents=True, exist_ok=True)
    sets = [read_pose_pairs(path)[:: args.every] for path in args.sets]
    rows = []
    for name, matcher in (
        switched(args.out) if args.table == "switches" else retrained(args.out, args.photos, args.steps)
    ):
        rows.append({"variant": name, **score(matcher, sets)})
        print(format_table(COLUMNS, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
