"""Level 2's passes: where to crop windows, given a budget that cannot afford one for every patch."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.orientation import Oriented
from pats_ros.matching.affine import LocalMaps, squared_length
from pats_ros.matching.paper.subdivision import CellMatches, refit

_FAR = 1e4
_ROUNDS = 6
_REDUNDANT = 0.9
"""The fraction of its worth that a window loses where its cells are placed already."""
_OVERLAPS = ((3, 0.5), (5, 0.8))
"""What is left of a window's worth within a square of so many patches around a chosen one."""


class Agenda(NamedTuple):
    """For each 32 px patch of the source, what level 1 proposes and what has been tried."""

    proposed: LocalMaps
    promise: Tensor
    """(H/32, W/32) level 1's confidence."""
    tried: LocalMaps

    @classmethod
    def fresh(cls, proposed: LocalMaps, promise: Tensor) -> Agenda:
        """Nothing has been tried."""
        return cls(proposed, promise, proposed._replace(target=proposed.target + _FAR))


class Offer(NamedTuple):
    """The best window that each 32 px patch could get in the next pass."""

    maps: LocalMaps
    priority: Tensor
    """(H/32, W/32) what it promises, from 0 to about 1."""


def make_offer(agenda: Agenda, so_far: CellMatches, pair: Oriented, first: bool) -> Offer:
    """The `first` pass follows level 1.

    Later ones may take a local map that is fitted to the matches nearby instead, which aligns a window better or
    extends a surface into patches that level 1 missed.
    """
    maps, priority = agenda.proposed, agenda.promise.flatten().sqrt()
    if not first:
        fitted, support = refit(so_far, maps.source, 14, 4)
        matched = functional.avg_pool2d(so_far.confidence[None, None], 4).flatten()
        grown = support / (support + 0.03) * _novelty(fitted, agenda.tried) * (1.1 - matched)
        priority = 0.9 * priority * _novelty(maps, agenda.tried) * (1 - matched) ** 2
        maps, priority = either(grown > priority, fitted, maps), torch.maximum(grown, priority)
    priority = priority * pair.source_patches.valid[0] * pair.target.shows(maps.target)
    return Offer(maps, priority.view_as(agenda.promise))


def towards_gaps(offer: Offer, placed: Tensor, texture: Tensor) -> Offer:
    """The `offer`, ranked anew by what a window could add. `placed` and `texture` are (H/8, W/8), from 0 to 1.

    A surface that moves on its own has few votes, and growing the surfaces around it never reaches it.
    """
    covered = functional.avg_pool2d(functional.max_pool2d(placed[None, None], 4), 3, 1, 1, count_include_pad=False)
    gain = offer.priority * ((1 - _REDUNDANT * covered) * functional.avg_pool2d(texture[None, None], 4))[0, 0]
    return offer._replace(priority=gain * offer.priority.amax() / (gain.amax() + 1e-6))


def take_windows(agenda: Agenda, offer: Offer, count: int, index: int) -> tuple[LocalMaps, Agenda]:
    """The `count` windows of pass `index` that promise most, and the agenda with those marked as tried."""
    chosen = spaced(offer.priority, count)
    taken = torch.zeros_like(offer.priority).flatten().index_fill(0, chosen, 1) > 0
    promise = agenda.promise * ~taken.view_as(agenda.promise) if index == 0 else agenda.promise
    return offer.maps.take(chosen), Agenda(agenda.proposed, promise, either(taken, offer.maps, agenda.tried))


def spaced(priority: Tensor, count: int) -> Tensor:
    """Flat indices of `count` patches of high `priority` (H, W) whose windows overlap little.

    With few windows, the best ones would all lie on one textured wall, and a pose needs the foreground too.
    """
    worth, chosen, size = priority[None, None] + 1e-6, [], -(-count // _ROUNDS)
    for start in range(0, count, size):
        is_peak = worth >= functional.max_pool2d(worth, 3, 1, 1)
        chosen.append(torch.where(is_peak, worth, 0.3 * worth).flatten().topk(min(size, count - start)).indices)
        taken = torch.zeros_like(worth).flatten().index_fill(0, chosen[-1], 1).view_as(worth)
        for side, left in _OVERLAPS:
            worth = worth * (1 - (1 - left) * functional.max_pool2d(taken, side, 1, side // 2))
        worth = worth - 9 * taken
    return torch.cat(chosen)


def either(first: Tensor, these: LocalMaps, others: LocalMaps) -> LocalMaps:
    """`these` where the mask `first` (K,) holds, else `others`, which have the same source positions."""
    target = torch.where(first[:, None], these.target, others.target)
    return LocalMaps(these.source, target, torch.where(first[:, None, None], these.linear, others.linear))


def _novelty(maps: LocalMaps, tried: LocalMaps) -> Tensor:
    """(K,) from 0 to 1: how much a window would differ from the one that was last cropped in its place."""
    moved = squared_length(maps.target - tried.target) / 20.0**2
    strained = (maps.linear - tried.linear).square().sum((1, 2)) / 0.2**2
    return 1 - (-(moved + strained) / affine.scale_of(maps.linear) ** 2).clamp_min(-20).exp()
