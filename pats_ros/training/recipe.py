"""The settings of a training run, and the files that hold them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from pats_ros.errors import InputError
from pats_ros.files import read_yaml
from pats_ros.files.yaml_files import parse_yaml
from pats_ros.matching.config import ModelConfig, updated

BUILT_IN = Path(__file__).parent / "configs"
VERSION = 2
"""Version 1 lacks some settings, whose defaults are what it did."""


@dataclass(frozen=True)
class Schedule:
    """How one level is trained."""

    steps: int = 1000
    """0 leaves the level as it starts."""
    learning_rate: float = 2e-3
    pairs: int = 4
    """Pairs in one step of one process."""
    windows: int = 12
    """Windows from each of those pairs, at levels 2 and 3."""
    reuse: int = 4
    """Steps that a pair takes part in, on average. Making a pair and encoding it costs more than a step on it."""
    pool: int = 200
    """Prepared pairs that are kept to draw from."""
    at_once: int = 0
    """Pairs that go through the network together, if not all of a step's fit in memory; 0 is all."""

    def __post_init__(self) -> None:
        if (
            min(self.steps, self.at_once) < 0
            or min(self.pairs, self.windows, self.reuse, self.pool) < 1
            or not self.learning_rate > 0
        ):
            raise InputError("steps and at_once must not be negative, and a level's other settings must be positive")


@dataclass(frozen=True)
class LossConfig:
    """Switches for the terms of the loss."""

    outlier: bool = True
    concentration: bool = True
    split: bool = True
    """Off: every visible patch gets all three of the paper's losses."""
    robust_inlier: bool = True
    """Addition: the inlier loss grows as a logarithm beyond a fraction of a patch."""
    dustbin: bool = True
    """Addition: patches that image 1 does not show learn to go to the dustbin."""
    true_area: bool = True
    """Addition: the expected area is drawn towards the true one."""
    paper_units: bool = False
    """As in the paper, errors are in target patches, and the inlier and outlier losses are means over their own sets.
    Off: errors are measured in the coarser image, and both are means over all matchable patches, so that a few
    hopeless outliers do not outweigh the rest."""


@dataclass(frozen=True)
class Recipe:
    """A whole run."""

    format_version: int = VERSION
    seed: int = 0
    start: str = "shipped"
    """`shipped`, `xfeat`, `random`, or a weights file."""
    train_encoder: bool = False
    """Whether level 1 trains the encoder too."""
    train_stem: bool = True
    """Whether level 0 trains the encoder's first layers, which have few weights and take a quarter of its time."""
    optimizer: str = "muon"
    """`muon` (with AdamW for all but the matrices) or `adamw`."""
    width: int = 512
    height: int = 384
    validation_pairs: int = 24
    checkpoint_every: int = 200
    """Steps between checkpoints. Each comes with a validation."""
    workers: int = 0
    """Processes that make pairs for each training process. With 0, it makes its own."""
    precision: str = "auto"
    """Of the networks: `fp32`, `bf16`, `fp16`, or `auto` for the first of bf16, fp16 and fp32 that the device has."""
    model: ModelConfig = field(default_factory=ModelConfig)
    losses: LossConfig = field(default_factory=LossConfig)
    level0: Schedule = field(default_factory=lambda: Schedule(steps=0))
    """The encoder's descriptors, together with level 2, which reads them."""
    level1: Schedule = field(default_factory=Schedule)
    level2: Schedule = field(default_factory=Schedule)
    level3: Schedule = field(default_factory=Schedule)

    def __post_init__(self) -> None:
        if self.format_version > VERSION:
            raise InputError(f"format version {self.format_version} is newer than this release reads ({VERSION})")
        if self.optimizer not in ("muon", "adamw"):
            raise InputError(f"optimizer must be muon or adamw, not {self.optimizer!r}")
        if self.width % 32 or self.height % 32 or min(self.width, self.height) < 96:
            raise InputError(f"width and height must be multiples of 32 from 96, not {self.width} and {self.height}")
        if min(self.validation_pairs, self.checkpoint_every) < 1 or min(self.seed, self.workers) < 0:
            raise InputError(
                "validation_pairs and checkpoint_every must be positive, and seed and workers not negative"
            )

    def schedule(self, level: int) -> Schedule:
        """Of level 0, 1, 2 or 3."""
        return (self.level0, self.level1, self.level2, self.level3)[level]


def read_recipe(name: str, overrides: list[str]) -> Recipe:
    """A built-in configuration or a YAML file, changed by `overrides` such as `level2.steps=500`."""
    names = sorted(path.stem for path in BUILT_IN.glob("*.yaml"))
    path = BUILT_IN / f"{name}.yaml" if name in names else Path(name)
    if not path.is_file():
        raise InputError(f"{name}: no such configuration; give a file or one of {', '.join(names)}")
    if not (settings := read_yaml(path)):
        raise InputError(f"{path} holds no settings")
    try:
        recipe = updated(Recipe(), settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, not {override!r}")
        change = parse_yaml(text, f"--set {override}")
        for part in reversed(key.split(".")):
            change = {part: change}
        recipe = updated(recipe, change)
    return recipe
