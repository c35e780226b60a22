import math

import pytest
import torch

from pats_ros.matching.paper.level import Assignment
from pats_ros.matching.paper.regions import find_regions
from pats_ros.training.losses import Labels, descriptor_losses, level_losses
from pats_ros.training.recipe import LossConfig, Recipe


def terms(**switches):
    """Three source patches on a row of five targets: an inlier, an outlier, and one that is hidden."""
    plan = torch.tensor([[[0.0, 0.7, 0.0, 0.0, 0.1], [0.8, 0.0, 0.0, 0.05, 0.0], [0.0, 0.0, 0.5, 0.0, 0.0]]])
    areas, zeros = torch.ones(1, 5), torch.zeros(1, 3)
    found = Assignment(plan, 1 - plan.sum(2), areas, find_regions(plan[:, :, None], areas[:, None], 1), zeros, zeros)
    true = torch.tensor([[[1.5, 0.0], [3.0, 0.0], [0.0, 0.0]]])
    labels = Labels(true, zeros + 1, torch.tensor([[True, True, False]]), zeros == 0)
    losses = level_losses(found, labels, 5, 0.5, Recipe(losses=LossConfig(robust_inlier=False, **switches)))
    return {name: value.item() for name, value in losses.items()}


def test_the_losses_match_a_case_worked_by_hand():
    assert terms() == pytest.approx(
        {
            "inlier": 0.5**2 / 2,
            "outlier": -math.log(0.05) / 2,
            "concentration": 0.1,
            "dustbin": -0.5 * math.log(0.8 * 0.85 * 0.5) / 3,
            "area": 0,
            "confidence": math.log(2),
        },
        abs=1e-3,
    )


def test_without_the_split_an_outlier_gets_the_inlier_loss_too():
    assert terms(split=False)["inlier"] == pytest.approx((0.5**2 + 3**2) / 2, abs=1e-3)


@pytest.mark.parametrize("name", ["outlier", "concentration", "dustbin"])
def test_a_switch_removes_its_term_alone(name):
    assert set(terms()) - set(terms(**{name: False})) == {name}


def test_in_the_papers_units_each_loss_is_the_mean_over_its_own_set():
    found = terms(paper_units=True)
    assert (found["inlier"], found["outlier"]) == pytest.approx((0.5**2, -math.log(0.05)), abs=1e-3)


def test_descriptors_are_rewarded_for_being_nearest_at_the_true_place():
    source = torch.eye(36).view(6, 6, 36)
    queries, matchable = torch.tensor([7, 14]), torch.ones(2, dtype=torch.bool)

    def scored(position):
        terms, figures = descriptor_losses(
            source, source.roll(3, 1), queries, torch.tensor(position), matchable, torch.zeros(36)
        )
        return terms["descriptor"].item(), figures["recall"].item()

    assert scored([[4.0, 1.0], [5.0, 2.0]]) == pytest.approx((0, 1), abs=0.02)
    loss, recall = scored([[1.0, 1.0], [2.0, 2.0]])
    assert loss > 5 and recall == 0
