"""One level of PATS, written once and used three times: attend, regress areas, transport, read the plan."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching.config import LevelConfig, ModelConfig
from pats_ros.matching.grids import GridConv, centres, perceptron
from pats_ros.matching.paper.attention import Attention
from pats_ros.matching.paper.regions import Regions, find_regions
from pats_ros.matching.paper.transport import MAX_LOG_AREA, demand_of, similarity, sinkhorn

IMPOSSIBLE = -100.0
"""The score of a pair of patches that must not match."""


class Patches(NamedTuple):
    """A batch of grids of patches."""

    descriptors: Tensor
    """(B, H, W, C)"""
    valid: Tensor
    """(B, H * W) whether the patch lies in its image."""


class Assignment(NamedTuple):
    """Where N source patches went among M target patches."""

    plan: Tensor
    """(B, N, M) transported areas."""
    dustbin: Tensor
    """(B, N) the area that went nowhere."""
    areas: Tensor
    """(B, M) regressed target areas."""
    regions: Regions
    logit: Tensor
    """(B, N) the confidence head's output."""
    confidence: Tensor
    """(B, N) from 0 to 1."""


class Level(nn.Module):
    """`cost` turns similarities (B, N, M) and source descriptors into scores and evidence (B, H, W, hidden)."""

    def __init__(self, level: LevelConfig, model: ModelConfig, cost: nn.Module) -> None:
        super().__init__()
        self.config, self.switches, self.cost = level, model, cost
        self.attention = Attention(level.width, level.attention_layers)
        self.dustbin = nn.Linear(level.hidden, 1)
        self.area_summary = nn.Linear(level.width, 7)
        self.area_head = nn.Sequential(GridConv(8, 8), nn.ReLU(inplace=True), nn.Linear(8, 1))
        self.confidence_head = perceptron(level.hidden + 8, level.hidden, 1)

    def forward(self, source: Patches, target: Patches, votes: Tensor | None = None) -> Assignment:
        """Match each grid of `source` into the same grid of `target`; `votes` (B, N, M) are for level 1's cost."""
        grid, target_grid = source.descriptors.shape[1:3], target.descriptors.shape[1:3]
        mine, theirs = self.attention(
            source.descriptors.flatten(1, 2), target.descriptors.flatten(1, 2), source.valid, target.valid
        )
        alike = similarity(mine * source.valid[..., None], theirs * target.valid[..., None])
        scores, evidence = self.cost(alike, mine.unflatten(1, grid), votes)
        scores = scores + (IMPOSSIBLE * ~target.valid)[:, None]
        dustbin = self.dustbin(evidence).flatten(1).float() - IMPOSSIBLE * ~source.valid

        areas = self._areas(theirs.unflatten(1, target_grid), scores, dustbin)
        steps = self.config.sinkhorn_steps if self.switches.transport else 0
        plan, lost = sinkhorn(scores, dustbin, areas if self.switches.area_weights else torch.ones_like(areas), steps)
        regions = find_regions(
            plan.unflatten(2, target_grid),
            areas.unflatten(1, target_grid),
            self.config.box_radius,
            self.switches.area_weights,
        )

        logit = self._confidence(evidence, regions, lost)
        confidence = logit.sigmoid() if self.switches.confidence_head else regions.mass
        return Assignment(plan, lost, areas, regions, logit, confidence * source.valid)

    def _areas(self, target: Tensor, scores: Tensor, dustbin: Tensor) -> Tensor:
        """The small CNN of section 3.1. With `demand` it also sees how much each target patch is asked for."""
        if not self.switches.area_regression:
            return torch.ones_like(scores[:, 0])
        demand = demand_of(scores.detach(), dustbin.detach()) if self.switches.demand else torch.ones_like(scores[:, 0])
        summary = self.area_summary(target)
        demand = (demand + 0.05).log().view(*target.shape[:3], 1).to(summary.dtype)
        raw = self.area_head(torch.cat([summary, demand], -1)).flatten(1).float()
        return (MAX_LOG_AREA * (raw / MAX_LOG_AREA).tanh()).exp()

    def _confidence(self, evidence: Tensor, regions: Regions, lost: Tensor) -> Tensor:
        """Logits (B, N), from the plan's shape and from how well a patch moved with its neighbours."""
        rows, columns = evidence.shape[1:3]
        moved = (regions.position - centres(rows, columns, 1, lost.device)).transpose(1, 2)
        mass = regions.mass[:, None]
        sums = functional.avg_pool2d(torch.cat([moved * mass, mass], 1).unflatten(2, (rows, columns)), 3, 1, 1)
        sums = sums.flatten(2)
        rough = (moved - sums[:, :2] / (sums[:, 2:] + 1e-6)).square().sum(1)
        cues = [regions.mass, regions.peak, regions.spread, regions.area, lost, rough, sums[:, 2]]
        logs = (torch.stack(cues, -1) + 1e-3).log() / 2
        cue = torch.cat([logs, regions.mass[..., None]], -1).detach().to(evidence.dtype)
        return self.confidence_head(torch.cat([evidence.flatten(1, 2), cue], -1))[..., 0].float()
