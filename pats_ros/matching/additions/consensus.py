"""Which candidates are right, judged by whether their neighbours move with them under one affine map."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pats_ros.matching import affine
from pats_ros.matching.additions.candidates import CUES, GROUP, MASKED, Candidates
from pats_ros.matching.affine import LocalMaps, squared_length
from pats_ros.matching.engines.precision import full_precision
from pats_ros.matching.grids import perceptron

_NEIGHBOURS = 24
_ROUNDS = 4
_WIDTH = 32
_EDGE_WIDTH = 16
_UNIT = 64.0
"""Pixels to a unit of length, midway between the two images' scales."""


class Votes(NamedTuple):
    """K candidates, each with its own local map."""

    maps: LocalMaps
    logit: Tensor
    """(K,) the log odds that the candidate is right."""

    def reversed(self) -> Votes:
        """The votes from image 1 to image 0."""
        source, target, linear = self.maps
        return Votes(LocalMaps(target, source, affine.inverse(linear)), self.logit)

    def joined(self, others: Votes) -> Votes:
        """These and the `others`."""
        maps = LocalMaps(*(torch.cat(parts) for parts in zip(self.maps, others.maps, strict=True)))
        return Votes(maps, torch.cat([self.logit, others.logit]))

    def reversed_if(self, reverse: Tensor) -> Votes:
        """The votes from image 1 to image 0 if the scalar `reverse` is true."""
        backward = self.reversed().maps
        turned = (torch.where(reverse, back, forth) for back, forth in zip(backward, self.maps, strict=True))
        return Votes(LocalMaps(*turned), self.logit)


@full_precision
def _neighbours(points0: Tensor, points1: Tensor, log_scale: Tensor) -> Tensor:
    """(K, n) for each candidate, the others that are nearest in both images and move most alike.

    With u and v the steps to another candidate at this one's scale, the distance is |u|² + |v|² + 2|u - v|² and a term
    for unlike scales. Multiplied out, less what is the same along a row, that is one matrix product.
    """
    p, q = ((points - points.mean(0)) / _UNIT for points in (points0, points1))
    s = log_scale[:, None]
    g, one = s.exp(), torch.ones_like(s)
    theirs = [squared_length(p)[:, None], squared_length(q)[:, None], (p * q).sum(1, keepdim=True), p, q, s * s, s]
    mine = [3 * g, 3 / g, -4 * one, 4 * q - 6 * g * p, 4 * p - 6 * q / g, 4 * one, -8 * s]
    closeness = -torch.cat(theirs, 1) @ torch.cat(mine, 1).T
    # Only the nearest of each group is ranked. That misses a few neighbours, and takes a third of the time.
    group = GROUP if len(p) >= 64 * GROUP else 4
    grouped = closeness.view(1, group, -1, len(p)).permute(0, 3, 1, 2)
    nearest, index = (each[0, :, 0] for each in functional.max_pool2d(grouped, (group, 1), return_indices=True))
    return index.gather(1, nearest.topk(min(_NEIGHBOURS + 1, nearest.shape[1])).indices[:, 1:])


def _log(squared: Tensor) -> Tensor:
    return (squared + 0.003).log() / 2 + 1


class _Round(nn.Module):
    """Weigh each neighbour, refit the candidate's map to them, and update its state."""

    def __init__(self) -> None:
        super().__init__()
        self.edge = nn.Linear(8, _EDGE_WIDTH)
        self.ends = nn.Linear(_WIDTH, 2 * _EDGE_WIDTH, bias=False)
        self.weigh = nn.Linear(_EDGE_WIDTH, 1)
        self.update = perceptron(_WIDTH + _EDGE_WIDTH + 5, 2 * _WIDTH, _WIDTH)

    def forward(self, state: Tensor, shape: Tensor, edges: _Edges) -> tuple[Tensor, Tensor]:
        """`state` (K, C) and `shape` (K, 2, 2), the map apart from the scale at which the candidate was found."""
        others, u, v, fixed = edges
        known = shape.detach()
        theirs = functional.embedding(others, known.flatten(1))
        gain = fixed[..., 0].exp()
        x, y = (  # the squared error of each step under the neighbour's own map
            (v[..., axis] - gain * (theirs[..., 2 * axis] * u[..., 0] + theirs[..., 2 * axis + 1] * u[..., 1])) ** 2
            for axis in (0, 1)
        )
        by_mine = squared_length(v - affine.transform(known, u))
        geometry = torch.cat([fixed, _log(torch.stack([by_mine, x + y], -1))], -1)

        mine, heard = self.ends(state).chunk(2, -1)
        edge = self.edge(geometry).add_(mine[:, None]).add_(functional.embedding(others, heard.contiguous())).relu_()
        weights = self.weigh(edge)[..., 0].float().sigmoid()
        identity = torch.eye(2, device=u.device).expand_as(shape)
        shape, shift = affine.fit(u, v, weights, identity, 0.15)

        support = weights.sum(1) + 0.1
        error = (weights * squared_length(v - affine.transform(shape, u) - shift[:, None])).sum(1) / support
        reach = (weights * squared_length(u)).sum(1)
        strain = (shape - identity).square().sum((1, 2))
        summary = _log(torch.stack([support / 8, error, reach / 8, strain, squared_length(shift)], -1))
        message = (weights[..., None] * edge).sum(1) / 8
        return state + self.update(torch.cat([state, message, summary], -1)), shape


class _Edges(NamedTuple):
    others: Tensor
    u: Tensor
    v: Tensor
    fixed: Tensor


class Consensus(nn.Module):
    """A small graph network. It sees geometry and match cues but no appearance, so it carries over to real scenes."""

    def __init__(self) -> None:
        super().__init__()
        self.start = perceptron(CUES + 1, _WIDTH, _WIDTH)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))
        self.judge = perceptron(_WIDTH, _WIDTH, 1)

    def forward(self, candidates: Candidates) -> Votes:
        """Give each candidate its odds and its local map."""
        points0, points1, log_scale, cues = candidates
        masked = cues[:, 1] <= MASKED
        others = _neighbours(points0, points1, log_scale)
        root = (log_scale / 2).exp()[:, None, None]
        u = (functional.embedding(others, points0) - points0[:, None]) * (root / _UNIT)
        v = (functional.embedding(others, points1) - points1[:, None]) / (root * _UNIT)
        uu, vv, apart = squared_length(u), squared_length(v), squared_length(u - v)
        unlike = log_scale[others] - log_scale[:, None]
        fixed = [unlike, 2 * unlike.abs(), _log(uu), _log(vv), _log(apart), 2 * apart / (uu + vv + 0.02)]
        edges = _Edges(others, u, v, torch.stack(fixed, -1))

        state = self.start(torch.cat([cues.clamp_min(-10), log_scale.abs()[:, None]], -1)).float()
        shape = affine.isotropic(torch.ones_like(log_scale))
        for layer in self.rounds:
            state, shape = layer(state, shape, edges)
        return Votes(LocalMaps(points0, points1, shape * root**2), self.judge(state)[:, 0].float() + MASKED * masked)
