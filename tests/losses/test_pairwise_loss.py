from itertools import combinations

import pytest
import torch

from odrl_torch.errors import InputError
from odrl_torch.functional import bounded_hinge_loss, pairwise_loss, surrogate_loss
from odrl_torch.nn import PairwiseLoss


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("arms", [2, 3, 5])
def test_it_is_the_two_arm_loss_summed_over_the_pairs(arms):
    (score, z), weight = normal(2, 30, arms), normal(30).abs()
    pairs = [(score[:, k] - score[:, j], z[:, k] - z[:, j]) for j, k in combinations(range(arms), 2)]
    bounded = sum(bounded_hinge_loss(*pair, weight=weight) for pair in pairs)
    logistic = sum(surrogate_loss(*pair, "logistic", reduction="none") for pair in pairs)
    torch.testing.assert_close(pairwise_loss(score, z, weight=weight), bounded)
    torch.testing.assert_close(PairwiseLoss("logistic", reduction="none")(score, z), logistic)


def test_it_is_least_where_the_scores_put_the_arms_in_the_order_of_their_mean_gains():
    z = normal(200, 4) + torch.tensor([0.0, 1.0, -0.5, 0.6])
    grid = torch.cartesian_prod(*[torch.arange(4.0)] * 4)
    best = min(grid, key=lambda score: pairwise_loss(score.expand(200, 4), z))
    assert best.argsort().tolist() == z.mean(dim=0).argsort().tolist()


def test_one_score_a_row_is_sent_to_the_two_arm_loss():
    with pytest.raises(InputError, match="bounded_hinge_loss"):
        pairwise_loss(torch.zeros(5), torch.zeros(5))
