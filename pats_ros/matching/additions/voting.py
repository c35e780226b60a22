"""Polls: putative matches between two images, and what their consensus says of the pair."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pats_ros.matching import affine
from pats_ros.matching.additions.candidates import Candidates, find_candidates, most_distinct, nearest
from pats_ros.matching.additions.consensus import Votes
from pats_ros.matching.config import PATCH_SIZES
from pats_ros.matching.features import PYRAMID_STEPS, Features, Layer, encode_layers
from pats_ros.matching.network import Network
from pats_ros.matching.paper.windows import Pyramid
from pats_ros.matching.presets import Poll

# Votes are measured by their reach: the share of an image's usable 32 px patches that have a trusted one.
_FEWEST_PATCHES, _MOST_PATCHES = 100, 1000
"""An image counts as of a size between these. Chance reaches as many patches in a smaller one, and a poll has too few
votes to cover a larger one."""
_EASY = 0.28
"""More votes would change little."""
_ZOOMED = 1.8
"""Beyond this change of scale, few of the first poll's sizes fit."""
_CONVINCING = 0.14
"""Chance does not get this far, so no other turn or tilt need be tried."""
_REPETITIVE = (0.65, 0.8)
"""Weak and convincing votes that are less distinct than this lie on a pattern, which may fit at other turns too."""
PROBE = Poll((0, 2, 4), 160, 256)
PROBE_STEPS = PROBE.steps


class Hypothesis(NamedTuple):
    """The votes at one turn."""

    votes: Votes
    """From image 0 to image 1."""
    patches1: Tensor
    """Level 1's input for image 1, seen the way up that image 0 is."""
    reach: float = 0.0
    distinct: float = 1.0

    @property
    def repeats(self) -> bool:
        """Whether the votes lie on a pattern so regular that other places and turns fit as well."""
        return self.distinct < _REPETITIVE[0]

    @property
    def convincing(self) -> bool:
        """Whether the votes reach further than chance does."""
        return self.reach >= _CONVINCING

    @property
    def repetitive(self) -> bool:
        """Whether the votes may lie on a pattern, so that other turns deserve a try."""
        return self.distinct < _REPETITIVE[self.convincing]

    @property
    def consensus(self) -> float:
        """As `consensus_of` the votes."""
        return consensus_of(self.votes)

    @property
    def sparse(self) -> bool:
        """Whether the votes leave most of both images open."""
        return self.reach < _EASY

    @property
    def zoomed(self) -> bool:
        """As `is_zoomed`."""
        return is_zoomed(zoom_of(self.votes))

    @property
    def easy(self) -> bool:
        """Whether the votes alone cover much of an image, at about the other's scale."""
        return not self.sparse and not self.zoomed


def zoom_of(votes: Votes) -> float:
    """The votes' mean change of scale. This waits for the device."""
    weight, scale = votes.logit.sigmoid(), affine.scale_of(votes.maps.linear)
    return math.exp(float((weight * scale.log()).sum() / (weight.sum() + 1e-6)))


def is_zoomed(zoom: float) -> bool:
    """Whether one view shows the other's detail too small for the descriptors of one size."""
    return abs(math.log(zoom)) >= math.log(_ZOOMED)


def step_of(zoom: float) -> int:
    """The size of the pyramid that undoes `zoom` best, in either direction."""
    return min(round(2 * abs(math.log2(zoom))), PYRAMID_STEPS - 1)


def consensus_of(votes: Votes) -> float:
    """About how many of the votes are right. This waits for the device."""
    return float(votes.logit.sigmoid().square().sum())


def poll(network: Network, layers0: tuple[Layer, ...], layers1: tuple[Layer, ...], size: Poll) -> tuple[Votes, Tensor]:
    """The votes between these layers, and (2,) their reach and how distinct the trusted ones are."""
    candidates = find_candidates(layers0, layers1, size.queries, size.votes)
    votes = network.level1.consensus(candidates)
    trust = (2 * votes.logit.sigmoid() - 0.5).clamp(0, 1)
    reach = torch.maximum(_reach(candidates.points0, trust, layers0[0]), _reach(candidates.points1, trust, layers1[0]))
    weight = votes.logit.sigmoid()
    return votes, torch.stack([reach, (weight * candidates.cues[:, 1]).sum() / (network.spread * weight.sum() + 1e-6)])


def _reach(points: Tensor, trust: Tensor, layer: Layer) -> Tensor:
    rows, columns = (side // 4 for side in layer.saliency.shape)
    x, y = torch.floor((points + 0.5) / PATCH_SIZES[0]).long().unbind(1)
    place = y.clamp(0, rows - 1) * columns + x.clamp(0, columns - 1)
    reached = trust.new_zeros(rows * columns).scatter_reduce(0, place, trust, "amax")
    return 16 * reached.sum() / (layer.saliency > 0).sum().clamp(16 * _FEWEST_PATCHES, 16 * _MOST_PATCHES)


def settles_the_turn(reach: float, distinct: float) -> bool:
    """Whether an upright poll with these figures leaves no other turn to try."""
    return reach >= _CONVINCING and distinct >= _REPETITIVE[1]


def probe_candidates(layers0: Sequence[Layer], small1: Layer) -> Candidates:
    """Between image 0's layers of the `PROBE_STEPS` and image 1 at half its size, in pixels of both at half size."""
    full, half, quarter = (layer._replace(gain=layer.gain / 2) for layer in layers0)
    found = [nearest(small1, layer, PROBE.queries).reversed() for layer in (full, half)]
    return most_distinct([*found, nearest(quarter, small1, PROBE.queries)], PROBE.votes)


def more_layers(network: Network, pyramid: Pyramid, steps: tuple[int, ...]) -> tuple[Layer, ...]:
    """The layers of these sizes."""
    return encode_layers(network.encoder, pyramid, steps)


def layers_for(network: Network, view: Features, known: tuple[int, ...], wanted: tuple[int, ...]) -> tuple[Layer, ...]:
    """The layers of the `wanted` sizes, of which `view` has those that are `known`."""
    missing = tuple(step for step in wanted if step not in known)
    layers = (*view.layers, *more_layers(network, view.pyramid, missing))
    return tuple(layers[(known + missing).index(step)] for step in wanted)
