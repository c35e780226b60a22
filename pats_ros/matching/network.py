"""The three levels in order. Shapes depend only on the image sizes and the budget, and nothing leaves the device."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.affine import Frames
from pats_ros.matching.candidates import find_candidates
from pats_ros.matching.coarse import CoarseLevel
from pats_ros.matching.config import ModelConfig
from pats_ros.matching.encoder import Encoder
from pats_ros.matching.grids import best_spread, within
from pats_ros.matching.level import Patches
from pats_ros.matching.orientation import Oriented, orient
from pats_ros.matching.presets import Budget
from pats_ros.matching.refinement import FineLevel, MiddleLevel, Refined
from pats_ros.matching.subdivision import Field, merge, novelty, refit
from pats_ros.matching.view import View, encode_view


class Output(NamedTuple):
    """A fixed number of matches in working pixels. Those that are no match have a confidence near 0."""

    points0: Tensor
    points1: Tensor
    confidence: Tensor
    scale: Tensor


class Network(nn.Module):
    """PATS."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(config.encoder_widths)
        self.level1 = CoarseLevel(config, self.encoder.patch_width)
        self.level2 = MiddleLevel(config, self.encoder.cell_width)
        self.level3 = FineLevel(config)

    def encode(self, image: Tensor, budget: Budget) -> View:
        """All that depends on one (H, W) image alone."""
        return encode_view(self.encoder, image, budget.octave_steps)

    def forward(self, view0: View, view1: View, budget: Budget, done: Callable[[str], None] = lambda _: None) -> Output:
        """Match two encoded images. `done` hears each stage's name as it ends."""
        votes = self.level1.consensus(find_candidates(view0, view1, budget))
        pair = orient(view0, view1, votes, self.config.votes)
        done("votes")
        frames, found = self.level1(pair.source_patches, pair.target_patches, pair.votes)
        confidence = found.confidence[0]
        done("level 1")
        if self.config.levels >= 2:
            field = self._second_level(pair, frames, confidence, budget)
            frames, confidence = field.frames, field.confidence.flatten()
            done("level 2")
        source, target, scale = frames.source, frames.target, affine.scale_of(frames.linear)
        if self.config.levels >= 3:
            source, target, confidence, scale = self._third_level(pair, field, budget)
            done("level 3")
        if budget.matches is not None:
            confidence, best = confidence.topk(min(budget.matches, len(confidence)))
            source, target, scale = source[best], target[best], scale[best]
        turn = pair.reversed
        return Output(
            torch.where(turn, target, source),
            torch.where(turn, source, target),
            confidence,
            torch.where(turn, 1 / scale, scale),
        )

    def _second_level(self, pair: Oriented, proposed: Frames, promise: Tensor, budget: Budget) -> Field:
        """Crop windows where level 1 points, then again where they can be aligned better or extended."""
        rows, columns = pair.cells.shape[:2]
        cells = self.level2.describe(pair.cells).flatten(0, 1)
        field = Field.empty(rows, columns, cells.device)
        in_image = pair.source_patches.valid[0]
        tried = proposed._replace(target=proposed.target + 1e4)
        for index, count in enumerate(budget.windows):
            frames, priority = proposed, promise.sqrt()
            if index > 0:
                fitted, support = refit(field, proposed.source, 14, 4)
                matched = functional.avg_pool2d(field.confidence[None], 4).flatten()
                grown = (support / (support + 0.03)) * novelty(fitted, tried) * (1.1 - matched)
                priority = 0.5 * priority * novelty(proposed, tried) * (1 - matched) ** 2
                frames = _choose(grown > priority, self._allowed(fitted), proposed)
                priority = torch.maximum(grown, priority)
            priority = priority * in_image * within(frames.target, pair.target.size)
            chosen = best_spread(priority.view(rows // 4, columns // 4), count, index % 2)
            tried = _choose(torch.zeros_like(priority).index_fill(0, chosen, 1) > 0, frames, tried)
            promise = promise.index_fill(0, chosen, 0) if index == 0 else promise
            field = self._match_windows(pair, cells, field, frames.take(chosen), budget)
        return field

    def _match_windows(self, pair: Oriented, cells: Tensor, field: Field, frames: Frames, budget: Budget) -> Field:
        level = self.level2
        index = level.source_cells(frames, *field.confidence.shape)

        def match(part: slice) -> Refined:
            some = frames.take(part)
            in_source, in_target = level.masks(some, pair.source, pair.target)
            source = functional.embedding(index[part], cells).unflatten(1, (level.source_side, -1))
            target = level.encode_targets(self.encoder, some, pair.source, pair.target)
            return level.locate(some, level(Patches(source, in_source), Patches(target, in_target)), pair.target)

        found = _in_chunks(match, len(index), budget.chunk // 96**2)
        linear = frames.linear[:, None] * found.gamma[..., None, None]
        return merge(
            field, index.flatten(), found.target.flatten(0, 1), linear.flatten(0, 1), found.confidence.flatten()
        )

    def _third_level(self, pair: Oriented, field: Field, budget: Budget) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Subdivide the best cells. Returns source and target points, confidence and scale."""
        level = self.level3
        chosen = best_spread(field.confidence, budget.fine_windows or field.confidence.numel(), discount=0.6)
        cells = field.frames.take(chosen)
        frames = self._allowed(refit(field, cells.source, 5, 2, chosen)[0])._replace(target=cells.target)

        def match(part: slice) -> Refined:
            some = frames.take(part)
            windows = level.crop_windows(some, pair.source, pair.target)
            masks = level.masks(some, pair.source, pair.target)
            return level.locate(some, level(*map(Patches, windows, masks)), pair.target)

        found = _in_chunks(match, len(chosen), budget.chunk // 32**2)
        confidence, best = (found.confidence * field.confidence.flatten()[chosen, None]).topk(budget.per_window)
        source, target = (points.gather(1, best[..., None].expand(-1, -1, 2)) for points in found[:2])
        scale = affine.scale_of(frames.linear)[:, None] * found.gamma.gather(1, best)
        return source.flatten(0, 1), target.flatten(0, 1), confidence.flatten(), scale.flatten()

    def _allowed(self, frames: Frames) -> Frames:
        """Without affine windows, only a fit's change of scale is kept."""
        if self.config.affine_windows:
            return frames
        return frames._replace(linear=affine.isotropic(affine.scale_of(frames.linear)))


def _choose(first: Tensor, these: Frames, others: Frames) -> Frames:
    target = torch.where(first[:, None], these.target, others.target)
    return Frames(these.source, target, torch.where(first[:, None, None], these.linear, others.linear))


def _in_chunks(match: Callable[[slice], Refined], count: int, most: int) -> Refined:
    """Run `match` on nearly equal parts of at most `most` windows."""
    size = -(-count // -(-count // max(1, most)))
    parts = [match(slice(start, start + size)) for start in range(0, count, size)]
    return Refined(*(torch.cat(pieces) for pieces in zip(*parts, strict=True)))
