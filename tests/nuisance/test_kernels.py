import numpy as np
import pytest
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import cosine_similarity

from odrl_torch.nuisance import kernels
from odrl_torch.nuisance.plan import Target, blend, make_plan, out_of_fold
from odrl_torch.training.context import TrainingContext

N = 500
rng = np.random.default_rng(0)
TOPIC = rng.integers(8, size=N)
TEXT = rng.normal(size=(8, 6))[TOPIC] + 0.1 * rng.normal(size=(N, 6))
PLAN = make_plan(np.arange(N) % 5, None, seed=0)


def forecasts(x, values, weight=None):
    target = Target("outcome", values, np.ones(N) if weight is None else weight)
    return target, kernels.kernel_forecasts(x, [np.arange(6)], target, PLAN, 0, TrainingContext())


def predictions(x, values, weight=None):
    target, candidates = forecasts(x, values, weight)
    return out_of_fold(PLAN, blend(target, PLAN, {"kernel": candidates})[0])[:, 0]


def test_it_is_weighted_kernel_ridge_regression():
    y, weight, use = rng.normal(size=N), rng.uniform(0.5, 2, N), PLAN.splits[0]
    train, kernel = PLAN.train[use.model], np.exp(2 * (cosine_similarity(TEXT) - 1))
    own = weight[train] / weight[train].mean()
    mean = np.average(y[train], weights=own)
    ridge = KernelRidge(1.5, kernel="precomputed").fit(kernel[np.ix_(train, train)], y[train] - mean, own)
    expected = mean + ridge.predict(kernel[np.ix_(use.predict, train)])
    np.testing.assert_allclose(forecasts(TEXT, y, weight)[1][0].predict[:, -1], expected, atol=1e-3)


@pytest.mark.parametrize("part_rows", [2000, 100])
def test_it_finds_the_text_and_the_other_columns_together(part_rows, monkeypatch):
    monkeypatch.setattr(kernels, "_PART_ROWS", part_rows)
    age = rng.normal(60, 10, N)
    mean = 2.0 * (TOPIC % 2) + (age - 60) / 10
    found = predictions(np.column_stack([TEXT, age, np.ones(N)]), mean + 0.5 * rng.normal(size=N))
    assert np.mean((found - mean) ** 2) < 0.05 * mean.var()


def test_probabilities_stay_off_0_and_1_even_where_text_decides():
    found = predictions(TEXT, (TOPIC % 2) * 1.0)
    assert 0 < found.min() < 0.05
    assert 0.95 < found.max() < 1


def test_no_outcome_of_a_fold_reaches_its_own_predictions():
    y, own = TOPIC + rng.normal(size=N), PLAN.folds == 2
    before, after = predictions(TEXT, y), predictions(TEXT, y + 10 * own)
    np.testing.assert_array_equal(before[own], after[own])
    assert not np.allclose(before[~own], after[~own])
