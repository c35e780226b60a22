"""What all stages share. `prepare` runs what is frozen, once for a pair; `forward` runs what is trained."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pats_ros.matching.features import build_pyramid
from pats_ros.matching.network import Network
from pats_ros.matching.paper.level import Patches
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import PRESETS, Poll
from pats_ros.training.pairs import MOST_ZOOM, TrainingPair
from pats_ros.training.recipe import Recipe

Terms = dict[str, Tensor]


class Stage(nn.Module, ABC):
    """The training of one level, with the earlier ones frozen."""

    level: int
    tolerance: float
    """The error, in patches, that still counts as right."""
    zoom = MOST_ZOOM
    """The largest change of scale that its pairs should have."""

    def __init__(self, network: Network, recipe: Recipe, device: torch.device) -> None:
        super().__init__()
        self.network, self.recipe, self.device = network, recipe, device
        self.schedule = recipe.schedule(self.level)

    def trained(self) -> nn.ModuleDict:
        """The parts of the network that this stage changes, by name."""
        return nn.ModuleDict({f"level{self.level}": getattr(self.network, f"level{self.level}")})

    @abstractmethod
    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> Any:
        """An example that `forward` can use several times."""

    @abstractmethod
    def forward(self, examples: list[Any], rng: np.random.Generator) -> tuple[Terms, Terms]:
        """The terms of the loss, and figures to watch."""

    def pyramids(self, pair: TrainingPair) -> tuple[Pyramid, Pyramid]:
        """Its two pyramids, on the device."""
        first, second = (build_pyramid(torch.from_numpy(each).to(self.device)) for each in (pair.image0, pair.image1))
        return first, second

    def as_dense_as(self, poll: Poll) -> tuple[int, int]:
        """The queries and votes that give a training pair as many for each pixel as `poll` does in `accurate`."""
        share = self.recipe.width * self.recipe.height / (0.75 * PRESETS["accurate"].size ** 2)
        return round(poll.queries * share), max(64, round(poll.votes * share))


def all_valid(grids: Tensor) -> Patches:
    """(B, H, W, C) as patches that all lie in their images."""
    return Patches(grids, grids.new_ones(len(grids), grids.shape[1] * grids.shape[2], dtype=torch.bool))


def mean_terms(rows: list[Terms]) -> Terms:
    """The mean of each term."""
    return {name: torch.stack([row[name] for row in rows]).mean() for name in rows[0]}
