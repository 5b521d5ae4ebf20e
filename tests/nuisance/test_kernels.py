import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import cosine_similarity
from torch import nn

from odrl_torch.data.study import make_study
from odrl_torch.data.tensors import read_inputs
from odrl_torch.nuisance import NuisanceNet, cross_fit, kernels
from odrl_torch.nuisance.plan import Target, blend, make_plan, row_predictions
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
    return row_predictions(PLAN, blend(target, PLAN, {"kernel": candidates})[0])[:, 0]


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


@pytest.mark.slow
def test_a_module_that_has_learnt_little_from_small_images_is_helped_by_a_kernel():
    images, mean = torch.tensor(TEXT).float().view(N, 1, 2, 3), 2.0 * (TOPIC % 2)
    y = mean + np.random.default_rng(1).normal(size=N)
    net = NuisanceNet(nn.Sequential(nn.Flatten(), nn.Linear(6, 1)), learning_rate=0, trainer={"max_steps": 1})
    fitted = cross_fit(make_study(images, y, treatment=np.arange(N) % 2, propensity=0.5), net, seed=0)
    assert fitted.blend["outcome"]["kernel"] > 0.5
    assert np.mean((fitted.outcome_mean - mean) ** 2) < 0.1


def test_only_small_complete_floats_are_flattened(monkeypatch):
    images, ids = torch.arange(24.0).view(2, 3, 4), torch.ones(2, 5, dtype=torch.int64)
    assert kernels.flattened(read_inputs({"scan": images, "ids": ids}), 0).tolist() == [[-6] * 12, [6] * 12]
    assert kernels.flattened(read_inputs({"ids": ids}), 0) is None
    assert kernels.flattened(read_inputs(images.where(images > 0, torch.nan)), 0) is None
    monkeypatch.setattr(kernels, "_MOST_CELLS", 23)
    assert kernels.flattened(read_inputs(images), 0) is None
