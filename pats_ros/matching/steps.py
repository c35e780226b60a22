"""The steps of a search. In each, shapes depend only on the arguments' shapes and nothing leaves the device."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.closeup import Closeup, choose_closeup
from pats_ros.matching.additions.orientation import Oriented
from pats_ros.matching.additions.passes import Agenda, Offer, either, make_offer, take_windows, towards_gaps
from pats_ros.matching.additions.selection import cornerness, crowding, distinctness, reliability
from pats_ros.matching.additions.shortcut import voted_cells
from pats_ros.matching.affine import LocalMaps
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.engines.lanes import lane_count, side_by_side
from pats_ros.matching.features import page_of
from pats_ros.matching.grids import best_spread, constant
from pats_ros.matching.network import Network
from pats_ros.matching.paper.level import Patches
from pats_ros.matching.paper.subdivision import CellMatches, merge, refit
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import Budget
from pats_ros.matching.refinement import Refined


class Output(NamedTuple):
    """Matches in working pixels. Those that are no match have a confidence near 0."""

    points0: Tensor
    points1: Tensor
    confidence: Tensor
    scale: Tensor

    def confident(self, least: float) -> Output:
        """Those with the `least` confidence, in their order. Unlike the steps, this waits for the device."""
        kept = self.confidence >= least
        return Output(*(part[kept] for part in self))


class Progress(NamedTuple):
    """Level 2 between two passes. Once there is a close-up, it is the source."""

    pair: Oriented
    described: Tensor
    """(H/8 * W/8, C) level 2's descriptors of the source."""
    agenda: Agenda
    so_far: CellMatches


def first_level(network: Network, pair: Oriented) -> Agenda:
    """Level 1: a local map and a confidence for each 32 px patch of the source."""
    maps, found = network.level1(pair.source_patches, pair.target_patches, [pair.votes] if pair.votes else None)
    return Agenda.fresh(maps, found.confidence.view(pair.source_patches.descriptors.shape[1:3]))


def begin_second_level(network: Network, pair: Oriented, agenda: Agenda) -> tuple[Progress, Offer]:
    """Nothing is matched yet, and the first pass is on offer."""
    so_far = CellMatches.empty(pair.cells.shape[0], pair.cells.shape[1], pair.cells.device)
    progress = Progress(pair, network.level2.describe(pair.cells).flatten(0, 1), agenda, so_far)
    return progress, make_offer(agenda, so_far, pair, first=True)


def next_offer(progress: Progress) -> Offer:
    """The windows that another pass could crop."""
    return make_offer(progress.agenda, progress.so_far, progress.pair, first=False)


def gap_offer(network: Network, progress: Progress) -> Offer:
    """As `next_offer`, for too few windows to cover the image. Level 3 can start from the votes where there are any."""
    pair, offer = progress.pair, next_offer(progress)
    placed = torch.maximum(voted_cells(pair).confidence, trust_in(network, progress.so_far))
    return towards_gaps(offer, placed, cornerness(page_of(pair.source, 0)[0, 0]))


def second_level_pass(
    network: Network, progress: Progress, offer: Offer, count: int, index: int, chunk: int
) -> Progress:
    """Level 2: match the `count` best windows on offer, and trim them together with what is known."""
    level, (pair, described, agenda, so_far) = network.level2, progress
    maps, agenda = take_windows(agenda, offer, count, index)
    maps = _allowed(network, maps)
    cells = level.source_cells(maps, *so_far.confidence.shape)

    def match(part: slice) -> Refined:
        some = maps.take(part)
        in_source, in_target = level.masks(some, pair.source, pair.target)
        source = functional.embedding(cells[part], described).unflatten(1, (level.source_side, -1))
        target = network.encoder(level.crop_targets(some, pair.source, pair.target)).cells()
        return level.locate(some, level(Patches(source, in_source), Patches(target, in_target)), pair.target)

    found = _in_chunks(match, len(cells), chunk // 96**2)
    linear = maps.linear[:, None] * found.gamma[..., None, None]
    flat = (cells.flatten(), found.target.flatten(0, 1), linear.flatten(0, 1), found.confidence.flatten())
    return Progress(pair, described, agenda, merge(so_far, *flat))


def trust_in(network: Network, so_far: CellMatches) -> Tensor:
    """(H/8, W/8) how far each cell's match can be relied on."""
    return reliability(so_far) if network.config.support else so_far.confidence


def plan_closeup(network: Network, progress: Progress, hard: bool) -> Closeup:
    """The part of the source that the target shows."""
    pair, so_far = progress.pair, progress.so_far
    return choose_closeup(so_far, trust_in(network, so_far), pair.source.size, pair.target.size, hard)


def look_closer(network: Network, progress: Progress, closeup: Closeup) -> Progress:
    """Move everything to the close-up. If that enlarges, what was found only guides the next windows."""
    pair, _, agenda, so_far = progress
    pyramid, enlarged = closeup.pyramid(pair.source), closeup.gain > 1
    fresh = Agenda.fresh(*closeup.carry(agenda.proposed, agenda.promise, PATCH_SIZES[0]))
    tried = either(enlarged.expand(agenda.promise.numel()), fresh.tried, agenda.tried)
    maps, confidence = closeup.carry(so_far.maps, so_far.confidence, PATCH_SIZES[1])
    cells = network.encoder(page_of(pyramid, 0)).cells()[0]
    return Progress(
        pair.with_source(pyramid, cells),
        network.level2.describe(cells).flatten(0, 1),
        fresh._replace(tried=tried),
        CellMatches(maps, confidence * torch.where(enlarged, 0.5, 1.0)),
    )


def third_level(
    network: Network, pair: Oriented, so_far: CellMatches, trust: Tensor, count: int, budget: Budget
) -> Output:
    """Level 3: subdivide the `count` best cells."""
    promise = trust * cornerness(page_of(pair.source, 0)[0, 0]) if network.config.corners else trust
    chosen = best_spread(promise, count, (0.3, 0.6))
    maps = so_far.maps.take(chosen)
    if network.config.refit:
        maps = refit(so_far, maps.source, 5, 2, chosen)[0]._replace(target=maps.target)
    return subdivide(network, pair.source, pair.target, _allowed(network, maps), trust.flatten()[chosen], budget)


def describe_cells(network: Network, source: Pyramid, centres: Tensor) -> Tensor:
    """(K, 4, 4, C) level 3's descriptors of the source's cells at `centres` (K, 2)."""
    return network.level3.encoder(network.level3.crop_sources(centres, source))


def subdivide(
    network: Network,
    source: Pyramid,
    target: Pyramid,
    maps: LocalMaps,
    trust: Tensor,
    budget: Budget,
    described: Tensor | None = None,
) -> Output:
    """The 2 px sub-patches of the cells that `maps` place with `trust` (K,), from `source` to `target`.

    `described` is what `describe_cells` gives for those cells, if that is known.
    """
    level = network.level3

    def match(part: slice) -> Refined:
        some = maps.take(part)
        mine = describe_cells(network, source, some.source) if described is None else described[part]
        theirs = level.encoder(level.crop_targets(some, target))
        return level.locate(some, level.level(*map(Patches, (mine, theirs), level.masks(some, source, target))), target)

    found = _in_chunks(match, len(trust), budget.chunk // 32**2)
    confidence, scale = found.confidence.sqrt() * trust[:, None], affine.scale_of(maps.linear)[:, None]
    result = Output(
        found.source.flatten(0, 1), found.target.flatten(0, 1), confidence.flatten(), (scale * found.gamma).flatten()
    )
    if budget.matches is None and not budget.sure:
        return result
    # A doubtful window keeps its best sub-patch, so that it is still covered but cannot outvote the sure ones.
    added = distinctness(found.confidence, scale)
    kept = (confidence >= budget.min_confidence) & ((confidence >= budget.sure) | (added == 1))
    if budget.matches is None:
        return result._replace(confidence=result.confidence * kept.flatten())
    if budget.spread:
        added = added / crowding(maps, confidence.amax(1))[:, None] ** budget.spread
    worth, best = (confidence * added * kept).flatten().topk(min(budget.matches, kept.numel()))
    return Output(result.points0[best], result.points1[best], result.confidence[best] * (worth > 0), result.scale[best])


def as_output(maps: LocalMaps, confidence: Tensor) -> Output:
    """A coarser level's result, for a network that stops there."""
    return Output(maps.source, maps.target, confidence.flatten(), affine.scale_of(maps.linear))


def in_given_order(output: Output, closeup: Closeup | None, reverse: Tensor) -> Output:
    """From the source, or its close-up, and the target to image 0 and image 1."""
    source, target, confidence, scale = output
    if closeup is not None:
        source, scale = closeup.to_source(source), scale * closeup.gain
    points0, points1 = torch.where(reverse, target, source), torch.where(reverse, source, target)
    return Output(points0, points1, confidence, torch.where(reverse, 1 / scale, scale))


def in_given_pixels(
    output: Output, pyramid0: Pyramid, pyramid1: Pyramid, size0: tuple[int, int], size1: tuple[int, int]
) -> Tensor:
    """(N, 6) x0, y0, x1, y1, confidence and scale, for images whose widths and heights were `size0` and `size1`."""
    limit0, limit1 = (constant((float(size[0]), float(size[1])), output.scale.device) for size in (size0, size1))
    gain0, gain1 = limit0 / pyramid0.size, limit1 / pyramid1.size
    points0, points1 = (output.points0 + 0.5) * gain0 - 0.5, (output.points1 + 0.5) * gain1 - 0.5
    inside = ((points0 >= 0) & (points0 <= limit0 - 1) & (points1 >= 0) & (points1 <= limit1 - 1)).all(1)
    scale = output.scale * (gain1 / gain0).prod().sqrt()
    return torch.cat([points0, points1, (output.confidence * inside)[:, None], scale[:, None]], 1)


def _allowed(network: Network, maps: LocalMaps) -> LocalMaps:
    """Without affine windows, only a fit's change of scale is kept."""
    return (
        maps if network.config.affine_windows else maps._replace(linear=affine.isotropic(affine.scale_of(maps.linear)))
    )


def _in_chunks(match: Callable[[slice], Refined], count: int, most: int) -> Refined:
    """Run `match` on nearly equal parts of at most `most` windows, as many for each lane."""
    rounds = math.ceil(count / max(1, most) / lane_count())
    size = math.ceil(count / rounds / lane_count())
    parts = side_by_side(match, [slice(start, start + size) for start in range(0, count, size)])
    return parts[0] if len(parts) == 1 else Refined(*(torch.cat(pieces) for pieces in zip(*parts, strict=True)))
