import torch

from pats_ros.matching.additions.costs import AgreementCost, PlainCost
from pats_ros.matching.config import LevelConfig
from pats_ros.matching.storage import SHIPPED, load_network


def test_agreement_takes_a_sub_patch_where_its_neighbours_went_although_another_place_looks_more_alike():
    # All move one step to the right. The one in the middle also has a better-looking twin three steps down.
    alike, middle = torch.full((12, 12, 12, 12), 0.2), 6 * 12 + 6
    for y in range(12):
        for x in range(11):
            alike[y, x, y, x + 1] = 0.7
    alike[6, 6, 9, 6] = 0.8
    arguments = alike.view(1, 144, 144), torch.zeros(1, 12, 12, 64), None
    trained = load_network(SHIPPED).level2.level.cost
    assert isinstance(trained, AgreementCost)
    assert trained(*arguments)[0][0, middle].argmax() == middle + 1
    assert PlainCost(LevelConfig())(*arguments)[0][0, middle].argmax() == middle + 36
