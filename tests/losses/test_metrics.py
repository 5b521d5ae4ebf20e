import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from odrl_torch.errors import InputError
from odrl_torch.metrics import Misclassification, ODRLCriterion, Regret, ShareTreated


def draw():
    score, effect, weight = np.random.default_rng(0).standard_normal((3, 50))
    score[0], effect[1] = 0, 0
    return score, effect, np.abs(weight)


def expected(score, effect, weight):
    treat = score >= 0
    wrong = treat != (effect >= 0)
    rows = [np.where(treat, effect, -effect), np.abs(effect) * wrong, wrong, treat]
    return pytest.approx([np.average(values, weights=weight) for values in rows], rel=1e-5)


def measure(batches):
    *compared, share = ODRLCriterion(), Regret(), Misclassification(), ShareTreated()
    for batch in batches:
        score, effect, weight = (None if values is None else torch.as_tensor(values) for values in batch)
        share.update(score, weight)
        for metric in compared:
            metric.update(score, effect, weight)
    return [metric.compute().item() for metric in (*compared, share)]


def test_uneven_batches_give_the_weighted_mean_of_all_rows():
    score, effect, weight = draw()
    parts = [slice(0, 1), slice(1, 1), slice(1, 40), slice(40, 50)]
    assert measure((score[rows, None], effect[rows], weight[rows]) for rows in parts) == expected(*draw())
    assert measure((score[rows], effect[rows, None], None) for rows in parts) == expected(score, effect, None)


def test_decisions_serve_as_scores_and_members_are_averaged():
    score, effect, weight = draw()
    assert measure([(np.where(score >= 0, 1, -1), effect, weight)]) == expected(*draw())
    both = expected(np.r_[score, score + 1], np.tile(effect, 2), np.tile(weight, 2))
    assert measure([(np.c_[score, score + 1], effect, weight)]) == both


def test_half_precision_scores_are_counted_exactly():
    score = torch.tensor([1.0] * 1001 + [-1.0] * 999, dtype=torch.bfloat16)
    assert ShareTreated()(score).item() == pytest.approx(0.5005)


def test_a_nan_score_is_not_taken_for_a_decision():
    assert np.isnan(measure([(np.array([np.nan, 1]), np.ones(2), None)])).all()


def test_a_negative_weight_is_refused():
    with pytest.raises(InputError, match="not negative"):
        ShareTreated().update(torch.ones(2), torch.tensor([1, -1]))


@pytest.mark.parametrize("dtype", [torch.bool, torch.int64])
def test_decisions_coded_0_and_1_are_refused_not_read_as_treating_everyone(dtype):
    with pytest.raises(InputError, match="Recode 0/1"):
        ShareTreated()(torch.tensor([1, 0, 0, 0]).to(dtype))
    assert ShareTreated()(torch.tensor([1, -1, -1, -1])) == 0.25
    assert Misclassification()(torch.tensor([1, -1]), torch.tensor([0, 0])) == 0.5


def test_metrics_that_agree_on_a_first_batch_stay_apart_in_a_collection():
    metrics = MetricCollection([Regret(), Misclassification()])
    metrics.update(torch.ones(2), torch.tensor([2.0, 3.0]))
    metrics.update(torch.ones(2), torch.tensor([-10.0, 3.0]))
    assert metrics.compute() == {"Regret": 2.5, "Misclassification": 0.25}
