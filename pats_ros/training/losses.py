"""The paper's three losses (section 3.4, equations 7 to 10), and ours for the dustbin, areas and confidence.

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
from pats_ros.training.recipe import LossConfig

_KNEE = 0.12
"""Where the robust inlier loss turns from a square into a logarithm."""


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
    found: Assignment, labels: Labels, columns: int, tolerance: float, config: LossConfig
) -> dict[str, Tensor]:
    """Each term for a target grid `columns` wide. An error of `tolerance` deserves a confidence of one half."""
    error = squared_length(found.regions.position - labels.position) / labels.scale.clamp_min(1) ** 2
    inliers, outliers = split(error.detach(), labels.matchable) if config.split else (labels.matchable,) * 2
    # Both sets are averaged over all matchable patches, so that a few hopeless outliers do not outweigh the rest.
    terms = {"inlier": masked_mean(inlier_loss(error, config.robust_inlier) * inliers, labels.matchable)}
    if config.outlier:
        missed = outlier_loss(found.plan, labels.position, columns)
        terms["outlier"] = masked_mean(missed * outliers, labels.matchable)
    if config.concentration:
        terms["concentration"] = masked_mean(concentration_loss(found), inliers)
    if config.dustbin:
        wanted = torch.where(labels.matchable, 1 - found.dustbin, found.dustbin)
        terms["dustbin"] = 0.5 * masked_mean(-(wanted.clamp_min(0) + 1e-4).log(), labels.known)
    if config.true_area:
        true = (-2 * labels.scale.log()).clamp(-MAX_LOG_AREA, MAX_LOG_AREA)
        miss = functional.smooth_l1_loss(found.regions.area.log(), true, reduction="none", beta=0.2)
        terms["area"] = masked_mean(miss, inliers)
    deserved = labels.matchable / (1 + (error.detach() / tolerance**2) ** 1.5)
    surprise = functional.binary_cross_entropy_with_logits(found.logit, deserved, reduction="none")
    terms["confidence"] = masked_mean(surprise, labels.known)
    return terms


@torch.no_grad()
def level_figures(found: Assignment, labels: Labels, tolerance: float) -> dict[str, Tensor]:
    """Recall within `tolerance`, and the precision of patches with a confidence above one half."""
    error = squared_length(found.regions.position - labels.position) / labels.scale.clamp_min(1) ** 2
    right = labels.matchable & (error < tolerance**2)
    return {
        "recall": masked_mean(right, labels.matchable),
        "precision": masked_mean(right, labels.known & (found.confidence > 0.5)),
    }
