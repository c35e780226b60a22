"""Level 1: the 32 px patches of the whole source image against those of the whole target."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.consensus import Consensus, Votes
from pats_ros.matching.additions.costs import PlainCost
from pats_ros.matching.affine import LocalMaps, squared_length
from pats_ros.matching.config import PATCH_SIZES, ModelConfig
from pats_ros.matching.engines.precision import full_precision
from pats_ros.matching.grids import centres, perceptron
from pats_ros.matching.paper.level import Assignment, Level, Patches
from pats_ros.matching.paper.regions import scale_factor

_SIZE = PATCH_SIZES[0]
_VOTERS = 24
"""Votes that a source patch listens to."""
_EARSHOT = 28.0
"""Pixels: the standard deviation of a vote's weight around its own position."""


class Ballots(NamedTuple):
    """What the votes nearest to each of N source patches predict for it."""

    weight: Tensor
    """(N, n)"""
    target: Tensor
    """(N, n, 2) in working pixels."""
    linear: Tensor
    """(N, n, 2, 2)"""


def collect_ballots(positions: Tensor, votes: Votes) -> Ballots:
    """Carry the strongest votes near each of `positions` (N, 2) over to it, by their own local maps."""
    source = votes.maps.source
    distance = (positions[:, :1] - source[:, 0]) ** 2 + (positions[:, 1:] - source[:, 1]) ** 2
    strength = functional.logsigmoid(votes.logit) - distance / (2 * _EARSHOT**2)
    strength, voters = strength.topk(min(_VOTERS, len(source)))
    near = votes.maps.take(voters)
    step = positions[:, None] - near.source
    return Ballots(strength.clamp_min(-20).exp(), near.target + (near.linear * step[:, :, None]).sum(-1), near.linear)


def _no_ballots(positions: Tensor) -> Ballots:
    nothing = torch.zeros_like(positions[:, :1])
    return Ballots(nothing, positions[:, None], affine.isotropic(nothing + 1))


@full_precision
def _tally(weight: Tensor, target: Tensor, scale: Tensor, rows: int, columns: int) -> Tensor:
    """(B, N, rows * columns) each ballot spread over about as many target patches as the source patch would cover."""
    position = (target - (_SIZE - 1) / 2) / _SIZE
    width = (0.4 * scale).clamp(0.55, 1.6)[..., None]
    x, y = (
        (-0.5 * ((torch.arange(count, device=weight.device) - position[..., axis, None]) / width) ** 2).clamp_min(-15)
        for axis, count in enumerate((columns, rows))
    )
    return ((y.exp() * weight[..., None]).transpose(2, 3) @ x.exp()).flatten(2)


class CoarseLevel(nn.Module):
    """Level 1, with the votes that inform it."""

    def __init__(self, model: ModelConfig, inputs: int) -> None:
        super().__init__()
        width = model.level1.width
        self.switches = model
        self.consensus = Consensus()
        self.embed = nn.Sequential(nn.LayerNorm(inputs), nn.Linear(inputs, width))
        self.hint_source, self.hint_target = perceptron(8, width, width), perceptron(4, width, width)
        self.level = Level(model.level1, model, PlainCost(model.level1))

    def forward(self, source: Patches, target: Patches, votes: Sequence[Votes] | None) -> tuple[LocalMaps, Assignment]:
        """Match B grids of encoder features (B, H, W, C) into B others, with each pair's votes if there are any.

        Returns a local map for each source patch, pair after pair.
        """
        device, batch = source.valid.device, len(source.valid)
        grid, target_grid = source.descriptors.shape[1:3], target.descriptors.shape[1:3]
        here, there = centres(grid[0], grid[1], _SIZE, device), centres(target_grid[0], target_grid[1], _SIZE, device)
        each = [collect_ballots(here, one) for one in votes] if votes else [_no_ballots(here)] * batch
        ballots = Ballots(*map(torch.stack, zip(*each, strict=True)))
        scale = affine.scale_of(ballots.linear)
        tally = _tally(ballots.weight, ballots.target, scale, target_grid[0], target_grid[1])

        # Each patch is told where it is and what was voted, so that attention can weigh distant patches' agreement.
        total = ballots.weight.sum(2, keepdim=True) + 1e-3
        log_scale = (ballots.weight * scale.log()).sum(2, keepdim=True) / total
        voted = (ballots.weight[..., None] * ballots.target).sum(2) / total
        strongest = tally.amax(2, keepdim=True) + 1e-3
        received = tally.sum(1)[..., None] + 1e-3
        span = (max(target_grid) * _SIZE - (_SIZE + 1) / 2) / 2
        mine = [voted / span - 1, total.log() / 3, strongest.log() / 3, strongest / total, log_scale]
        theirs = [received.log() / 3, (tally * log_scale).sum(1)[..., None] / received]

        def described(patches: Patches, hint: nn.Module, place: Tensor, hints: list[Tensor]) -> Patches:
            told = hint(torch.cat([(place / span - 1).expand(batch, -1, -1), *hints], 2))
            return Patches(
                0.25 * self.embed(patches.descriptors).float() + told.unflatten(1, patches.descriptors.shape[1:3]),
                patches.valid,
            )

        found = self.level(
            described(source, self.hint_source, here, mine), described(target, self.hint_target, there, theirs), tally
        )
        position = found.regions.position.flatten(0, 1) * _SIZE + (_SIZE - 1) / 2
        gamma = scale_factor(found.regions.area.flatten())
        shape = self._shape(Ballots(*(part.flatten(0, 1) for part in ballots)), position, gamma)
        return LocalMaps(here.repeat(batch, 1), position, gamma[:, None, None] * shape), found

    def _shape(self, ballots: Ballots, position: Tensor, gamma: Tensor) -> Tensor:
        """(N, 2, 2) of determinant 1: the turn and shear of the ballots that agree with the transport."""
        identity = affine.isotropic(torch.ones_like(gamma))
        if not self.switches.affine_windows:
            return identity
        miss = squared_length(ballots.target - position[:, None]) / (_SIZE * gamma.clamp_min(1)[:, None]) ** 2
        weight = ballots.weight / (1 + miss) ** 2 / affine.scale_of(ballots.linear).clamp_min(0.2)
        mean = (weight[..., None, None] * ballots.linear).sum(1) + 0.01 * identity
        mean = mean / (weight.sum(1)[:, None, None] + 0.01)
        return mean / affine.scale_of(mean).clamp_min(0.1)[:, None, None]
