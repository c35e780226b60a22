import numpy as np
import ot
import pytest
import torch

from pats_ros.matching.paper.transport import similarity, sinkhorn


def problem(seed, sources=7, targets=11):
    generator = torch.Generator().manual_seed(seed)
    scores = 2 * torch.randn(1, sources, targets, generator=generator, dtype=torch.float64)
    dustbin = torch.randn(1, sources, generator=generator, dtype=torch.float64)
    return scores, dustbin, torch.randn(1, targets, generator=generator, dtype=torch.float64).exp()


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_the_one_that_pot_finds(seed):
    scores, dustbin, areas = problem(seed)
    sources, targets = scores.shape[1:]
    cost = -np.block([[scores[0].numpy(), dustbin.numpy().T], [np.zeros(targets), np.log(targets)]])
    supply, demand = np.r_[np.ones(sources), areas.sum()], np.r_[areas[0], sources]
    expected = ot.sinkhorn(supply, demand, cost, reg=1.0, numItermax=20000, stopThr=1e-12)

    plan, lost = sinkhorn(scores, dustbin, areas, 1000)

    np.testing.assert_allclose(plan[0], expected[:-1, :-1], atol=1e-8)
    np.testing.assert_allclose(lost[0], expected[:-1, -1], atol=1e-8)
    assert (plan.sum(1) <= areas + 1e-8).all()


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_each_source_patch_sends_an_area_of_one_after_any_number_of_steps(steps):
    plan, lost = sinkhorn(*problem(0), steps)
    np.testing.assert_allclose(plan.sum(2) + lost, 1)


@pytest.mark.parametrize("area", [1.0, 2.0, 4.0])
def test_a_target_patch_takes_as_many_source_patches_as_its_area_allows(area):
    plan, _ = sinkhorn(torch.full((1, 4, 1), 15.0), torch.zeros(1, 4), torch.tensor([[area]]), 2000)
    assert plan.sum() == pytest.approx(area, abs=0.02)


def test_before_any_step_a_target_patch_draws_in_proportion_to_its_area():
    plan, lost = sinkhorn(torch.zeros(1, 1, 2), torch.zeros(1, 1), torch.tensor([[0.5, 2.5]]), 0)
    np.testing.assert_allclose(torch.cat([plan[0, 0], lost[0]]), [0.125, 0.625, 0.25])


def test_the_first_steps_are_sinkhorns_own():
    scores, dustbin, areas = problem(1)
    sources, targets = scores.shape[1:]
    kernel = np.exp(np.block([[scores[0].numpy(), dustbin.numpy().T], [np.zeros(targets), np.log(targets)]]))
    supply, demand = np.r_[np.ones(sources), areas.sum()], np.r_[areas[0], sources]
    columns = demand / (supply / (kernel @ np.r_[areas[0], 1]) @ kernel)
    expected = (supply / (kernel @ columns))[:, None] * kernel * columns
    np.testing.assert_allclose(sinkhorn(scores, dustbin, areas, 1)[0][0], expected[:-1, :-1], atol=1e-10)
    columns = demand / (supply / (kernel @ columns) @ kernel)
    expected = (supply / (kernel @ columns))[:, None] * kernel * columns
    np.testing.assert_allclose(sinkhorn(scores, dustbin, areas, 2)[0][0], expected[:-1, :-1], atol=1e-10)


def test_extreme_scores_in_half_precision_give_a_finite_fp32_plan():
    scores = torch.tensor([[[1e4, -1e4], [-1e4, -1e4]]])
    with torch.autocast("cpu", torch.bfloat16):
        plan, lost = sinkhorn(scores, torch.zeros(1, 2), torch.ones(1, 2), 5)
    assert plan.dtype == torch.float32
    assert plan[0, 0, 0] > 0.8
    assert lost[0, 1] == pytest.approx(1)


def test_similarity_is_the_cosine_and_zero_for_a_blank_descriptor():
    found = similarity(torch.tensor([[[3.0, 4.0], [0.0, 0.0]]]), torch.tensor([[[2.0, 0.0]]]))
    np.testing.assert_allclose(found, [[[0.6], [0.0]]], atol=1e-6)
