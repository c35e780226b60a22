"""The paper's three losses (section 3.4, equations 7 to 10), and ours for descriptors, dustbin, areas and confidence.

Lengths are in patches of the level being trained. In those units the paper's threshold, one patch, is 1, and so is its
square.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pats_ros.matching.affine import squared_length
from pats_ros.matching.paper.level import Assignment
from pats_ros.matching.paper.transport import MAX_LOG_AREA
from pats_ros.training.recipe import Recipe

_KNEE = 0.12
"""Where the robust inlier loss turns from a square into a logarithm."""
_TEMPERATURE = 0.06


class Labels(NamedTuple):
    """The truth for (B, N) source patches."""

    position: Tensor
    """(B, N, 2) in target patches, with the first one's centre at 0."""
    scale: Tensor
    """(B, N) a length in the target grid over the same in the source grid."""
    matchable: Tensor
    """(B, N) visible, and within the level's reach."""
    known: Tensor
    """(B, N) False where there is no truth."""


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """The mean where `mask` holds, or 0 if it holds nowhere."""
    return (values * mask).sum() / mask.sum().clamp_min(1)


def split(squared_error: Tensor, matchable: Tensor) -> tuple[Tensor, Tensor]:
    """Equation 7: masks of the inliers and the outliers."""
    return matchable & (squared_error <= 1), matchable & (squared_error > 1)


def outlier_loss(plan: Tensor, position: Tensor, columns: int) -> Tensor:
    """Equation 8 for each patch: the negative log of what it sent to the target patch that holds its true match."""
    x, y = position.round().long().unbind(-1)
    index = (y * columns + x.clamp(0, columns - 1)).clamp(0, plan.shape[2] - 1)
    return -(plan.gather(2, index[..., None])[..., 0] + 1e-12).log()


def inlier_loss(squared_error: Tensor, robust: bool) -> Tensor:
    """Equation 9 for each patch. The robust form keeps plain patches from drowning out those that can be exact."""
    return 0.5 * (squared_error / _KNEE**2).log1p() if robust else squared_error


def concentration_loss(found: Assignment) -> Tensor:
    """Equation 10 for each patch: the area that went to target patches outside its box."""
    return 1 - found.dustbin - found.regions.mass


def level_losses(
    found: Assignment, labels: Labels, columns: int, tolerance: float, recipe: Recipe
) -> dict[str, Tensor]:
    """Each term for a target grid `columns` wide. An error of `tolerance` deserves a confidence of one half."""
    config, error = recipe.losses, squared_length(found.regions.position - labels.position)
    if not config.paper_units:
        error = error / labels.scale.clamp_min(1) ** 2
    inliers, outliers = split(error.detach(), labels.matchable) if config.split else (labels.matchable,) * 2
    over = (inliers, outliers) if config.paper_units else (labels.matchable,) * 2
    terms = {"inlier": masked_mean(inlier_loss(error, config.robust_inlier) * inliers, over[0])}
    if config.outlier:
        missed = outlier_loss(found.plan, labels.position, columns)
        terms["outlier"] = masked_mean(missed * outliers, over[1])
    if config.concentration:
        terms["concentration"] = masked_mean(concentration_loss(found), inliers)
    if config.dustbin:
        wanted = torch.where(labels.matchable, 1 - found.dustbin, found.dustbin)
        terms["dustbin"] = 0.5 * masked_mean(-(wanted.clamp_min(0) + 1e-4).log(), labels.known)
    if config.true_area:
        true = (-2 * labels.scale.log()).clamp(-MAX_LOG_AREA, MAX_LOG_AREA)
        miss = functional.smooth_l1_loss(found.regions.area.log(), true, reduction="none", beta=0.2)
        terms["area"] = masked_mean(miss, inliers)
    if recipe.model.confidence_head:
        deserved = labels.matchable / (1 + (error.detach() / tolerance**2) ** 1.5)
        surprise = functional.binary_cross_entropy_with_logits(found.logit, deserved, reduction="none")
        terms["confidence"] = masked_mean(surprise, labels.known)
    return terms


def descriptor_losses(
    source: Tensor, target: Tensor, queries: Tensor, position: Tensor, matchable: Tensor, saliency: Tensor
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The terms and figures for two grids (h, w, C) of unit descriptors.

    Each of the `queries` (K,) among the source's cells should be nearest to its true `position` (K, 2) among all the
    target's cells, and the other way round. `saliency` (h * w,) holds logits, which learn where that succeeds.
    """
    rows, columns = target.shape[:2]
    position = torch.minimum(position.clamp_min(0), position.new_tensor([columns - 1.001, rows - 1.001]))
    (x, y), (right, down) = position.floor().long().unbind(1), position.frac().unbind(1)
    corners = (y * columns + x)[:, None] + x.new_tensor([0, 1, columns, columns + 1])
    shares = torch.stack([(1 - right) * (1 - down), right * (1 - down), (1 - right) * down, right * down], 1)
    source, target = source.flatten(0, 1), target.flatten(0, 1)
    forth = (source[queries] @ target.T).float() / _TEMPERATURE
    there = functional.normalize((functional.embedding(corners, target) * shares[..., None]).sum(1), dim=-1)
    back = (there @ source.T).float() / _TEMPERATURE
    missed = forth.logsumexp(1) - (forth.gather(1, corners) * shares).sum(1)
    missed = missed + functional.cross_entropy(back, queries, reduction="none")
    nearest = forth.detach().argmax(1)
    found = squared_length(torch.stack([nearest % columns, nearest // columns], 1) - position) < 1.5**2
    surprise = functional.binary_cross_entropy_with_logits(saliency[queries], found.float(), reduction="none")
    # The logarithm keeps blank cells, which nothing could match, from outweighing those that can be learned.
    terms = {
        "descriptor": 4 * masked_mean((missed / 4).log1p(), matchable),
        "saliency": masked_mean(surprise, matchable),
    }
    salient = saliency[queries] > saliency[queries].median()
    return terms, {"recall": masked_mean(found, matchable), "precision": masked_mean(found, matchable & salient)}


@torch.no_grad()
def level_figures(found: Assignment, labels: Labels, tolerance: float) -> dict[str, Tensor]:
    """Recall within `tolerance`, and the precision of patches with a confidence above one half."""
    error = squared_length(found.regions.position - labels.position) / labels.scale.clamp_min(1) ** 2
    right = labels.matchable & (error < tolerance**2)
    return {
        "recall": masked_mean(right, labels.matchable),
        "precision": masked_mean(right, labels.known & (found.confidence > 0.5)),
    }
