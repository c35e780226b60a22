"""What each level trains on. `prepare` runs what is frozen, once for a pair; `evaluate` runs the level itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.candidates import Candidates, find_candidates
from pats_ros.matching.affine import LocalMaps, squared_length
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.features import Features, build_atlas, build_pyramid
from pats_ros.matching.grids import centres
from pats_ros.matching.network import Network
from pats_ros.matching.paper.level import Patches
from pats_ros.matching.paper.windows import Picture
from pats_ros.matching.presets import PRESETS
from pats_ros.matching.refinement import WindowLevel
from pats_ros.training.losses import Labels, level_figures, level_losses, masked_mean
from pats_ros.training.pairs import TrainingPair, TrueMatches, truth_at
from pats_ros.training.recipe import Recipe

Terms = dict[str, Tensor]
_OCTAVES = (0, 2, 4)
"""Every other size of the pyramid, which spans all zooms for little more than half the work."""


class Stage(ABC):
    """The training of one level, with the earlier ones frozen."""

    level: int
    tolerance: float
    """The error, in patches, that still counts as right."""

    def __init__(self, network: Network, recipe: Recipe, device: torch.device) -> None:
        self.network, self.recipe, self.device = network, recipe, device
        self.schedule = recipe.schedule(self.level)

    def modules(self) -> dict[str, nn.Module]:
        """The parts of the network that this stage changes, by name."""
        return {f"level{self.level}": getattr(self.network, f"level{self.level}")}

    @abstractmethod
    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> Any:
        """An example that `evaluate` can use several times."""

    @abstractmethod
    def evaluate(self, examples: list[Any], rng: np.random.Generator) -> tuple[Terms, Terms]:
        """The terms of the loss, and figures to watch."""

    def _views(self, pair: TrainingPair, octave_steps: tuple[int, ...]) -> tuple[Features, Features, Candidates]:
        """Encode the pair and find candidates as densely as the `accurate` preset does."""
        budget = PRESETS["accurate"]
        share = pair.image0.size / (0.75 * budget.size**2)
        counts = {
            "queries": round(budget.queries * share),
            "votes": round(budget.votes * share * len(octave_steps) / 5),
        }
        budget = replace(budget, octave_steps=octave_steps, queries=counts["queries"], votes=counts["votes"])
        view0, view1 = (
            self.network.encode(torch.from_numpy(image).to(self.device), budget) for image in (pair.image0, pair.image1)
        )
        with torch.no_grad():
            return view0, view1, find_candidates(view0, view1, budget)


def _whole(grid: Tensor) -> Patches:
    return Patches(grid[None], torch.ones(1, grid.shape[0] * grid.shape[1], dtype=torch.bool, device=grid.device))


class _CoarseExample(NamedTuple):
    source: Tensor
    target: Tensor
    candidates: Candidates
    of_candidates: TrueMatches
    of_patches: TrueMatches


class CoarseStage(Stage):
    """Level 1 and its votes, on whole pairs."""

    level, tolerance = 1, 0.6

    def modules(self) -> dict[str, nn.Module]:
        return super().modules() | ({"encoder": self.network.encoder} if self.recipe.train_encoder else {})

    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> TrainingPair | _CoarseExample:
        if self.recipe.train_encoder:
            return pair
        # The presets vote at different numbers of sizes.
        return self._encode(pair, _OCTAVES if rng.random() < 0.25 else PRESETS["accurate"].octave_steps)

    def _encode(self, pair: TrainingPair, octave_steps: tuple[int, ...]) -> _CoarseExample:
        view0, view1, candidates = self._views(pair, octave_steps)
        here = centres(view0.patches.shape[0], view0.patches.shape[1], PATCH_SIZES[0], self.device)
        truths = truth_at(pair, candidates.points0), truth_at(pair, here[None])
        return _CoarseExample(view0.patches, view1.patches, candidates, *truths)

    def evaluate(self, examples: list[Any], rng: np.random.Generator) -> tuple[Terms, Terms]:
        results = [
            self._one(self._encode(each, _OCTAVES) if self.recipe.train_encoder else each, rng) for each in examples
        ]
        terms, figures = (
            {name: torch.stack([each[name] for each in part]).mean() for name in part[0]}
            for part in zip(*results, strict=True)
        )
        return terms, figures

    def _one(self, example: _CoarseExample, rng: np.random.Generator) -> tuple[Terms, Terms]:
        level = self.network.level1
        reverse = bool(rng.random() < 0.5)  # the votes are judged before it is known which image is the source
        votes = level.consensus(example.candidates.reversed() if reverse else example.candidates)
        truth = example.of_candidates
        scale = affine.scale_of(truth.linear)
        error = squared_length(example.candidates.points1 - truth.target) / scale.clamp_min(1) ** 2
        right, wrong = truth.visible & (error < 10**2), truth.known & (~truth.visible | (error > 16**2))
        true = affine.inverse(truth.linear) if reverse else truth.linear
        strain = (votes.maps.linear - true).square().sum((1, 2)) / true.square().sum((1, 2)).clamp_min(0.01)
        # The pairs that matter most have the fewest right candidates.
        boost = (right.numel() / (10.0 + 4 * right.sum())).clamp(1, 9).sqrt()
        surprise = functional.binary_cross_entropy_with_logits(votes.logit, right.float(), reduction="none")

        votes = votes.reversed_if(torch.tensor(reverse, device=self.device))
        votes = votes._replace(maps=LocalMaps(*(part.detach() for part in votes.maps)), logit=votes.logit.detach())
        _, found = level(_whole(example.source), _whole(example.target), votes)
        truth, size = example.of_patches, PATCH_SIZES[0]
        labels = Labels((truth.target - (size - 1) / 2) / size, affine.scale_of(truth.linear), *truth[2:])
        terms = level_losses(found, labels, example.target.shape[1], self.tolerance, self.recipe.losses)
        terms = {name: term * (labels.matchable.sum() / 20).clamp(0.3, 1) for name, term in terms.items()}
        terms["votes"] = 4 * masked_mean(surprise * (1 + (boost - 1) * right), right | wrong)
        terms["shape"] = 2 * masked_mean((strain.clamp_max(1) + 1e-3).sqrt(), right)
        return terms, level_figures(found, labels, self.tolerance)


class _Windows(NamedTuple):
    source: Patches
    target: Patches
    labels: Labels


class _WindowStage(Stage):
    """A level that works in windows. A pair gives `reuse` times the windows that one step takes from it."""

    reach: float
    """Sub-patches that a true match may lie from its own place."""

    @property
    def module(self) -> WindowLevel:
        return self.network.level2 if self.level == 2 else self.network.level3

    def evaluate(self, examples: list[Any], rng: np.random.Generator) -> tuple[Terms, Terms]:
        picks = [rng.permutation(len(each.source.valid))[: self.schedule.windows] for each in examples]
        source, target, labels = (
            type(parts[0])(
                *(torch.cat([t[pick] for t, pick in zip(ts, picks, strict=True)]) for ts in zip(*parts, strict=True))
            )
            for parts in zip(*examples, strict=True)
        )
        if self.level == 2:
            source = source._replace(descriptors=self.network.level2.describe(source.descriptors))
        found = self.module(source, target)
        terms = level_losses(found, labels, self.module.target_side, self.tolerance, self.recipe.losses)
        return terms, level_figures(found, labels, self.tolerance)

    def _example(
        self, pair: TrainingPair, maps: LocalMaps, inputs: tuple[Tensor, Tensor], pictures: tuple[Picture, Picture]
    ) -> _Windows:
        level = self.module
        here = level.source_points(maps)
        truth, back = truth_at(pair, here), affine.inverse(maps.linear)
        offset = affine.transform(back, truth.target - maps.target[:, None]) / level.size
        shift = offset - (here - maps.source[:, None]) / level.size
        reachable = (offset.abs().amax(-1) < level.target_side / 2 - 0.25) & (shift.abs().amax(-1) < self.reach)
        scale = (affine.scale_of(truth.linear) / affine.scale_of(maps.linear)[:, None]).clamp(0.25, 4)
        position = offset.clamp(-99, 99) + (level.target_side - 1) / 2
        in_source, in_target = level.masks(maps, *pictures)
        labels = Labels(position, scale, truth.visible & reachable, truth.known & in_source)
        return _Windows(Patches(inputs[0], in_source), Patches(inputs[1], in_target), labels)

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

    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> _Windows:
        view0, view1, candidates = self._views(pair, _OCTAVES)
        coarse, middle = self.network.level1, self.network.level2
        proposed, found = coarse(_whole(view0.patches), _whole(view1.patches), coarse.consensus(candidates))
        truth = truth_at(pair, proposed.source)
        nearby = self._disturbed(truth, proposed.source, 12.0, 0.16, rng)
        inside = ((truth.target > 0) & (truth.target < view1.pages[0, :2])).all(-1)

        count = self.schedule.windows * self.schedule.reuse
        visible = int(truth.visible.sum())
        from_truth = self._draw(truth.visible + 0.3 * inside, min(count * 3 // 5, 2 * visible), rng)
        mistaken = ~truth.visible | (squared_length(proposed.target - truth.target) > 48**2)
        odds = (found.confidence[0] + 0.01) * (1 + 2 * mistaken)
        from_level1 = self._draw(odds, max(count * 2 // 5, 1), rng)
        maps = LocalMaps(*map(torch.cat, zip(nearby.take(from_truth), proposed.take(from_level1), strict=True)))

        pictures = Picture(view0.atlas, view0.pages), Picture(view1.atlas, view1.pages)
        cells = view0.cells.flatten(0, 1)[middle.source_cells(maps, view0.cells.shape[0], view0.cells.shape[1])]
        targets = middle.encode_targets(self.network.encoder, maps, *pictures)
        return self._example(pair, maps, (cells.unflatten(1, (middle.source_side, -1)), targets), pictures)


class FineStage(_WindowStage):
    """Level 3, on true maps with the errors that level 2 makes, and on some that are plainly wrong."""

    level, tolerance, reach = 3, 0.35, 2.9

    def prepare(self, pair: TrainingPair, rng: np.random.Generator) -> _Windows:
        pyramids = [build_pyramid(torch.from_numpy(image).to(self.device)) for image in (pair.image0, pair.image1)]
        source, target = (Picture(*build_atlas(pyramid)) for pyramid in pyramids)
        image, size = pyramids[0][0], PATCH_SIZES[1]
        contrast = functional.avg_pool2d(image**2, size) - functional.avg_pool2d(image, size) ** 2
        here = centres(contrast.shape[2], contrast.shape[3], size, self.device)
        truth = truth_at(pair, here)
        odds = (contrast.flatten().clamp(0, 0.05).sqrt() + 0.02) * (truth.visible + 0.002)
        count = min(self.schedule.windows * self.schedule.reuse, 16 + int(truth.visible.sum()))
        chosen = self._draw(odds, count, rng)
        maps = self._disturbed(TrueMatches(*(part[chosen] for part in truth)), here[chosen], 2.0, 0.1, rng)
        astray = rng.standard_normal((len(chosen), 2)) * 12 * (rng.random((len(chosen), 1)) < 0.1)
        maps = maps._replace(target=maps.target + torch.from_numpy(astray).float().to(self.device))
        inputs = self.network.level3.crop_windows(maps, source, target)
        return self._example(pair, maps, inputs, (source, target))


STAGES: tuple[type[Stage], ...] = (CoarseStage, MiddleStage, FineStage)
