"""The three levels in order. Shapes depend only on the image sizes and the budget, and nothing leaves the device."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.candidates import find_candidates
from pats_ros.matching.additions.closeup import Closeup, choose_closeup
from pats_ros.matching.additions.orientation import Oriented, orient
from pats_ros.matching.additions.passes import Agenda, either, next_windows
from pats_ros.matching.additions.selection import cornerness, distinctness, reliability
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.coarse import CoarseLevel
from pats_ros.matching.config import PATCH_SIZES, ModelConfig
from pats_ros.matching.features import Features, encode_image
from pats_ros.matching.grids import best_spread
from pats_ros.matching.paper.encoder import Encoder
from pats_ros.matching.paper.level import Patches
from pats_ros.matching.paper.subdivision import CellMatches, merge, refit
from pats_ros.matching.presets import Budget
from pats_ros.matching.refinement import FineLevel, MiddleLevel, Refined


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

    def encode(self, image: Tensor, budget: Budget) -> Features:
        """All that depends on one (H, W) image alone."""
        return encode_image(self.encoder, image, budget.octave_steps)

    def forward(
        self, view0: Features, view1: Features, budget: Budget, done: Callable[[str], None] = lambda _: None
    ) -> Output:
        """Match two encoded images. `done` hears each stage's name as it ends."""
        votes = self.level1.consensus(find_candidates(view0, view1, budget))
        pair = orient(view0, view1, votes, self.config.votes)
        done("votes")
        maps, found = self.level1(pair.source_patches, pair.target_patches, pair.votes)
        done("level 1")
        confidence = found.confidence[0]
        closeup = Closeup(torch.zeros_like(pair.source.size), torch.ones_like(pair.source.size[0]))
        if self.config.levels >= 2:
            agenda = Agenda.fresh(maps, confidence.view(pair.source_patches.descriptors.shape[1:3]))
            pair, so_far, closeup = self._second_level(pair, agenda, closeup, budget)
            maps, confidence = so_far.maps, self._trust(so_far).flatten()
            done("level 2")
        source, target, scale = maps.source, maps.target, affine.scale_of(maps.linear)
        if self.config.levels >= 3:
            source, target, confidence, scale = self._third_level(pair, so_far, confidence, budget)
            done("level 3")
        source, scale, turn = closeup.to_source(source), scale * closeup.gain, pair.reversed
        return Output(
            torch.where(turn, target, source),
            torch.where(turn, source, target),
            confidence,
            torch.where(turn, 1 / scale, scale),
        )

    def _second_level(
        self, pair: Oriented, agenda: Agenda, closeup: Closeup, budget: Budget
    ) -> tuple[Oriented, CellMatches, Closeup]:
        """All passes. The pair and the matches that come back have the close-up as their source."""
        cells = self.level2.describe(pair.cells).flatten(0, 1)
        so_far = CellMatches.empty(pair.cells.shape[0], pair.cells.shape[1], cells.device)
        for index, count in enumerate(budget.windows):
            if index == 1 and budget.closeup:
                closeup = choose_closeup(so_far, self._trust(so_far), pair.source.size, pair.target.size)
                pair, agenda, so_far = self._look_closer(closeup, pair, agenda, so_far)
                cells = self.level2.describe(pair.cells).flatten(0, 1)
            maps, agenda = next_windows(agenda, so_far, pair, count, index)
            so_far = self._match_windows(pair, cells, so_far, self._allowed(maps), budget)
        return pair, so_far, closeup

    def _look_closer(
        self, closeup: Closeup, pair: Oriented, agenda: Agenda, so_far: CellMatches
    ) -> tuple[Oriented, Agenda, CellMatches]:
        """Move everything to the close-up. If that enlarges, what was found only guides the next windows."""
        image, picture = closeup.picture(pair.source, *(PATCH_SIZES[1] * side for side in so_far.confidence.shape))
        enlarged = closeup.gain > 1
        fresh = Agenda.fresh(*closeup.carry(agenda.proposed, agenda.promise, PATCH_SIZES[0]))
        tried = either(enlarged.expand(agenda.promise.numel()), fresh.tried, agenda.tried)
        maps, confidence = closeup.carry(so_far.maps, so_far.confidence, PATCH_SIZES[1])
        return (
            pair._replace(source=picture, cells=self.encoder(image).cells()[0]),
            fresh._replace(tried=tried),
            CellMatches(maps, confidence * torch.where(enlarged, 0.5, 1.0)),
        )

    def _trust(self, so_far: CellMatches) -> Tensor:
        return reliability(so_far) if self.config.support else so_far.confidence

    def _match_windows(
        self, pair: Oriented, cells: Tensor, so_far: CellMatches, maps: LocalMaps, budget: Budget
    ) -> CellMatches:
        level = self.level2
        index = level.source_cells(maps, *so_far.confidence.shape)

        def match(part: slice) -> Refined:
            some = maps.take(part)
            in_source, in_target = level.masks(some, pair.source, pair.target)
            source = functional.embedding(index[part], cells).unflatten(1, (level.source_side, -1))
            target = level.encode_targets(self.encoder, some, pair.source, pair.target)
            return level.locate(some, level(Patches(source, in_source), Patches(target, in_target)), pair.target)

        found = _in_chunks(match, len(index), budget.chunk // 96**2)
        linear = maps.linear[:, None] * found.gamma[..., None, None]
        return merge(
            so_far, index.flatten(), found.target.flatten(0, 1), linear.flatten(0, 1), found.confidence.flatten()
        )

    def _third_level(self, pair: Oriented, so_far: CellMatches, trust: Tensor, budget: Budget) -> tuple[Tensor, ...]:
        """Subdivide the best cells. Returns source and target points, confidence and scale."""
        level = self.level3
        promise = trust.view_as(so_far.confidence)
        if self.config.corners:
            promise = promise * cornerness(pair.source.atlas[: PATCH_SIZES[1] * len(promise)])
        chosen = best_spread(promise, budget.fine_windows or trust.numel(), (0.3, 0.6))
        cells = so_far.maps.take(chosen)
        maps = self._allowed(refit(so_far, cells.source, 5, 2, chosen)[0])._replace(target=cells.target)

        def match(part: slice) -> Refined:
            some = maps.take(part)
            windows = level.crop_windows(some, pair.source, pair.target)
            masks = level.masks(some, pair.source, pair.target)
            return level.locate(some, level(*map(Patches, windows, masks)), pair.target)

        found = _in_chunks(match, len(chosen), budget.chunk // 32**2)
        confidence = found.confidence.sqrt() * trust[chosen, None]
        scale = affine.scale_of(maps.linear)[:, None]
        result = (
            found.source.flatten(0, 1),
            found.target.flatten(0, 1),
            confidence.flatten(),
            (scale * found.gamma).flatten(),
        )
        if budget.matches is None:
            return result
        worth = (confidence * distinctness(found.confidence, scale) * (confidence >= budget.min_confidence)).flatten()
        worth, best = worth.topk(min(budget.matches, len(worth)))
        return result[0][best], result[1][best], result[2][best] * (worth > 0), result[3][best]

    def _allowed(self, maps: LocalMaps) -> LocalMaps:
        """Without affine windows, only a fit's change of scale is kept."""
        if self.config.affine_windows:
            return maps
        return maps._replace(linear=affine.isotropic(affine.scale_of(maps.linear)))


def _in_chunks(match: Callable[[slice], Refined], count: int, most: int) -> Refined:
    """Run `match` on nearly equal parts of at most `most` windows."""
    size = -(-count // -(-count // max(1, most)))
    parts = [match(slice(start, start + size)) for start in range(0, count, size)]
    return Refined(*(torch.cat(pieces) for pieces in zip(*parts, strict=True)))
