"""An estimate of the memory that a training step needs, made without a GPU."""

from __future__ import annotations

import torch
from torch import Tensor

from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.network import Network
from pats_ros.matching.paper.encoder import FineEncoder
from pats_ros.training.recipe import Recipe
from pats_ros.training.stages.base import all_valid

_HEADROOM = 1.25
"""For the backward pass's own buffers and the allocator's waste."""
_RUNTIME = 1.5e9
"""Bytes of CUDA's context, its libraries' workspaces and DistributedDataParallel's buckets."""


def step_bytes(recipe: Recipe, level: int) -> float:
    """The device memory of one process while it trains level 1, 2 or 3, without votes.

    It counts what autograd keeps for the backward pass, in fp32 and with attention's weights stored, so mixed precision
    and fused attention stay below it. To that come the weights, their gradients, AdamW's moments and the pool.
    """
    schedule, kept = recipe.schedule(level), dict[int, Tensor]()
    pairs = min(schedule.at_once or schedule.pairs, schedule.pairs)

    def keep(tensor: Tensor) -> Tensor:
        whole = tensor if tensor._base is None else tensor._base
        kept[id(whole)] = whole
        return tensor

    network = Network(recipe.model).to("meta")
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        inputs = _forward(network, recipe, level, pairs if level == 1 else pairs * schedule.windows)
    activations = sum(each.numel() * each.element_size() for each in kept.values())
    pool = 4 * inputs / pairs * (schedule.pairs if schedule.reuse == 1 else schedule.pool * schedule.reuse)
    return _HEADROOM * activations + 16 * sum(each.numel() for each in network.parameters()) + pool + _RUNTIME


def _forward(network: Network, recipe: Recipe, level: int, count: int) -> int:
    """Run the level on `count` pairs or windows of no values, and return how many numbers went in."""

    def blank(*shape: int) -> Tensor:
        return torch.empty(count, *shape, device="meta")

    if level == 1:
        inputs = [blank(1, recipe.height, recipe.width)] * 2
        with torch.set_grad_enabled(recipe.train_encoder):
            grids = [network.encoder(each).patches() for each in inputs]
        network.level1(all_valid(grids[0]), all_valid(grids[1]), None)
    elif level == 2:
        inputs = [blank(12, 12, network.encoder.cell_width) for _ in range(2)]
        network.level2(all_valid(network.level2.describe(inputs[0])), all_valid(inputs[1]))
    else:
        sides = network.level3.source_side, network.level3.target_side
        inputs = [blank(*[side * PATCH_SIZES[2] + 2 * FineEncoder.MARGIN] * 2) for side in sides]
        network.level3(
            *(all_valid(blank(side, side))._replace(descriptors=each) for side, each in zip(sides, inputs, strict=True))
        )
    return sum(each.numel() for each in inputs)
