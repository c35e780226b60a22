"""Level 0: the encoder, trained on both of its jobs at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.features import CELL, page_of
from pats_ros.matching.grids import centres
from pats_ros.matching.paper.level import Patches
from pats_ros.training.losses import descriptor_losses, level_losses
from pats_ros.training.pairs import TrainingPair, TrueMatches, truth_at
from pats_ros.training.stages.base import Terms, mean_terms
from pats_ros.training.stages.windows import MiddleStage, Windows, joined

_QUERIES = 384


class _Example(NamedTuple):
    images: Tensor
    """(2, 1, H, W)"""
    truth: TrueMatches
    """Of each 8 px cell of image 0."""
    windows: Windows
    """For level 2: the source windows as cell indices, and the target windows as pixels."""


class DescriptorStage(MiddleStage):
    """A cell's descriptor should find its match in the whole other image, and level 2 should still place it."""

    level = 0
    zoom = 1.7  # The pyramid bridges the rest.

    def trained(self) -> nn.ModuleDict:
        frozen = () if self.recipe.train_stem else ("stem", "shortcut")
        layers = {name: layer for name, layer in self.network.encoder.named_children() if name not in frozen}
        return nn.ModuleDict({"encoder": nn.ModuleDict(layers), "level2": self.network.level2})

    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> _Example:  # type: ignore[override]
        middle, pyramids = self.network.level2, self.pyramids(pair)
        rows, columns = pyramids[0].usable.shape
        here = centres(rows // 4, columns // 4, PATCH_SIZES[0], self.device)
        truth = truth_at(pair, here)
        chosen = self._draw(truth.visible + 0.1 * truth.known, self.schedule.windows * self.schedule.reuse, rng)
        maps: LocalMaps = self._disturbed(truth, here, 12.0, 0.16, rng).take(chosen)
        inputs = middle.source_cells(maps, rows, columns), middle.crop_targets(maps, *pyramids)
        images = torch.cat([page_of(each, 0) for each in pyramids])
        cells = truth_at(pair, centres(rows, columns, CELL, self.device))
        return _Example(images, cells, self._example(pair, maps, inputs, pyramids))

    def forward(self, examples: list[Any], rng: np.random.Generator) -> tuple[Terms, Terms]:
        encoder, middle = self.network.encoder, self.network.level2
        maps = encoder(torch.cat([each.images for each in examples]))
        descriptors = functional.normalize(maps.fused.permute(0, 2, 3, 1).float(), dim=-1).unbind()
        saliency = encoder.saliency(maps.fused.detach()).flatten(1).float()
        results = []
        for index, each in enumerate(examples):
            scale = affine.scale_of(each.truth.linear)
            odds = each.truth.visible & (scale > 0.45) & (scale < 2.2)
            queries = self._draw(odds.float(), _QUERIES, rng)
            position = (each.truth.target[queries] - (CELL - 1) / 2) / CELL
            mine, theirs = descriptors[2 * index : 2 * index + 2]
            results.append(descriptor_losses(mine, theirs, queries, position, odds[queries], saliency[2 * index]))
        terms, figures = (mean_terms(list(part)) for part in zip(*results, strict=True))

        some = [self._some(each.windows, rng) for each in examples]
        source, target, labels = joined(some)
        count = descriptors[0].shape[0] * descriptors[0].shape[1]
        cells = torch.cat([each.source.descriptors + 2 * index * count for index, each in enumerate(some)])
        described = middle.describe(functional.embedding(cells, maps.cells().flatten(0, 2)))
        found = middle(
            Patches(described.unflatten(1, (middle.source_side, -1)), source.valid),
            Patches(encoder(target.descriptors).cells(), target.valid),
        )
        return terms | level_losses(found, labels, middle.target_side, self.tolerance, self.recipe), figures
