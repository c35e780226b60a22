"""Levels 2 and 3, which work in windows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.candidates import find_candidates
from pats_ros.matching.affine import LocalMaps, squared_length
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.features import encode_pyramid, page_of
from pats_ros.matching.grids import centres
from pats_ros.matching.paper.level import Patches
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import PRESETS
from pats_ros.matching.refinement import WindowLevel
from pats_ros.training.losses import Labels, level_figures, level_losses
from pats_ros.training.pairs import TrainingPair, TrueMatches, truth_at
from pats_ros.training.stages.base import Stage, Terms, all_valid


class Windows(NamedTuple):
    """A batch of window pairs with their truth."""

    source: Patches
    target: Patches
    labels: Labels


def joined(batches: list[Windows]) -> Windows:
    """One batch of all these."""
    source, target, labels = (
        [torch.cat(tensors) for tensors in zip(*parts, strict=True)] for parts in zip(*batches, strict=True)
    )
    return Windows(Patches(*source), Patches(*target), Labels(*labels))


class _WindowStage(Stage):
    """A level that works in windows. A pair gives `reuse` times the windows that one step takes from it."""

    reach: float
    """Sub-patches that a true match may lie from its own place."""

    @property
    def module(self) -> WindowLevel:
        return self.network.level3 if self.level == 3 else self.network.level2

    def forward(self, examples: list[Any], rng: np.random.Generator) -> tuple[Terms, Terms]:
        source, target, labels = joined([self._some(each, rng) for each in examples])
        if self.level == 2:
            source = source._replace(descriptors=self.network.level2.describe(source.descriptors))
        found = self.module(source, target)
        terms = level_losses(found, labels, self.module.target_side, self.tolerance, self.recipe)
        return terms, level_figures(found, labels, self.tolerance)

    def _some(self, windows: Windows, rng: np.random.Generator) -> Windows:
        """Those that one step takes from a pair."""
        pick = rng.permutation(len(windows.source.valid))[: self.schedule.windows]
        source, target, labels = ([tensor[pick] for tensor in part] for part in windows)
        return Windows(Patches(*source), Patches(*target), Labels(*labels))

    def _example(
        self, pair: TrainingPair, maps: LocalMaps, inputs: tuple[Tensor, Tensor], pyramids: tuple[Pyramid, Pyramid]
    ) -> Windows:
        level = self.module
        here = level.source_points(maps)
        truth, back = truth_at(pair, here), affine.inverse(maps.linear)
        offset = affine.transform(back, truth.target - maps.target[:, None]) / level.size
        shift = offset - (here - maps.source[:, None]) / level.size
        reachable = (offset.abs().amax(-1) < level.target_side / 2 - 0.25) & (shift.abs().amax(-1) < self.reach)
        scale = (affine.scale_of(truth.linear) / affine.scale_of(maps.linear)[:, None]).clamp(0.25, 4)
        position = offset.clamp(-99, 99) + (level.target_side - 1) / 2
        in_source, in_target = level.masks(maps, *pyramids)
        labels = Labels(position, scale, truth.visible & reachable, truth.known & in_source)
        return Windows(Patches(inputs[0], in_source), Patches(inputs[1], in_target), labels)

    def _disturbed(
        self, truth: TrueMatches, here: Tensor, shift: float, strain: float, rng: np.random.Generator
    ) -> LocalMaps:
        """The true maps with errors of many sizes, up to about `shift` source pixels and `strain` of a length."""

        def noise(size: float, *shape: int) -> Tensor:
            spread = size * np.exp(rng.uniform(-1.6, 0.2, (len(here),) + (1,) * len(shape)))
            return torch.from_numpy(rng.standard_normal((len(here), *shape)) * spread).float().to(self.device)

        identity = torch.eye(2, device=self.device)
        sane = (affine.determinant(truth.linear) > 0.05) & (truth.linear.abs().amax((1, 2)) < 8)
        linear = torch.where(sane[:, None, None], truth.linear, identity) @ (identity + noise(strain, 2, 2))
        linear = linear * noise(strain).exp()[:, None, None]
        if not self.recipe.model.affine_windows:
            linear = affine.isotropic(affine.scale_of(linear))
        target = truth.target + affine.transform(linear, noise(shift, 1, 2))[:, 0]
        return LocalMaps(here, target.clamp(-50, max(self.recipe.width, self.recipe.height) + 50), linear)

    def _draw(self, odds: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        chances = odds.double().cpu().numpy() + 1e-9
        picked = rng.choice(len(chances), min(count, len(chances)), replace=False, p=chances / chances.sum())
        return torch.from_numpy(picked).to(self.device)


class MiddleStage(_WindowStage):
    """Level 2. Some windows are where level 1 points, mistakes included; the rest stand in for later passes."""

    level, tolerance, reach = 2, 0.5, 4.2

    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> Windows:
        coarse, middle, pyramids = self.network.level1, self.network.level2, self.pyramids(pair)
        poll, votes = PRESETS["accurate"].first_poll, None
        steps = poll.steps if self.recipe.model.votes else (0,)
        view0, view1 = (encode_pyramid(self.network.encoder, each, steps) for each in pyramids)
        if self.recipe.model.votes:
            votes = [coarse.consensus(find_candidates(view0.layers, view1.layers, *self.as_dense_as(poll)))]
        proposed, found = coarse(all_valid(view0.patches[None]), all_valid(view1.patches[None]), votes)
        truth = truth_at(pair, proposed.source)
        nearby = self._disturbed(truth, proposed.source, 12.0, 0.16, rng)
        inside = pyramids[1].shows(truth.target) & truth.known

        count = self.schedule.windows * self.schedule.reuse
        visible = int(truth.visible.sum())
        from_truth = self._draw(truth.visible + 0.3 * inside, min(count * 3 // 5, 2 * visible), rng)
        mistaken = ~truth.visible | (squared_length(proposed.target - truth.target) > 48**2)
        odds = (found.confidence[0] + 0.01) * (1 + 2 * mistaken) * truth.known
        from_level1 = self._draw(odds, max(count * 2 // 5, 1), rng)
        maps = LocalMaps(*map(torch.cat, zip(nearby.take(from_truth), proposed.take(from_level1), strict=True)))

        cells = view0.cells.flatten(0, 1)[middle.source_cells(maps, view0.cells.shape[0], view0.cells.shape[1])]
        targets = self.network.encoder(middle.crop_targets(maps, *pyramids)).cells()
        return self._example(pair, maps, (cells.unflatten(1, (middle.source_side, -1)), targets), pyramids)


class FineStage(_WindowStage):
    """Level 3, on true maps with the errors that level 2 and the votes make, and on some that are plainly wrong."""

    level, tolerance, reach = 3, 0.35, 2.9

    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> Windows:
        source, target = self.pyramids(pair)
        image, size = page_of(source, 0), PATCH_SIZES[1]
        contrast = functional.avg_pool2d(image**2, size) - functional.avg_pool2d(image, size) ** 2
        here = centres(contrast.shape[2], contrast.shape[3], size, self.device)
        truth = truth_at(pair, here)
        odds = (contrast.flatten().clamp(0, 0.05).sqrt() + 0.02) * (truth.visible + 0.002)
        count = min(self.schedule.windows * self.schedule.reuse, 16 + int(truth.visible.sum()))
        chosen = self._draw(odds, count, rng)
        maps = self._disturbed(TrueMatches(*(part[chosen] for part in truth)), here[chosen], 3.0, 0.15, rng)
        astray = rng.standard_normal((len(chosen), 2)) * 12 * (rng.random((len(chosen), 1)) < 0.1)
        maps = maps._replace(target=maps.target + torch.from_numpy(astray).float().to(self.device))
        inputs = self.network.level3.crop_windows(maps, source, target)
        return self._example(pair, maps, inputs, (source, target))
