"""The economies that a long table brings leave an evaluation as it was."""

import numpy as np
import pytest

from odrl_torch import ODRL, memory
from odrl_torch.datasets import simulate
from odrl_torch.evaluation import evaluate_decisions
from odrl_torch.inference import heterogeneity
from odrl_torch.inference import ranking as rate
from odrl_torch.stats.estimate import Sampling

pytestmark = pytest.mark.usefixtures("brief_effects")


@pytest.mark.parametrize("cluster_size", [1, 4])
def test_halving_only_some_units_gives_the_same_curve_and_errors(cluster_size, monkeypatch):
    rng, n = np.random.default_rng(0), 8000
    groups = np.arange(n) // cluster_size
    ranking, noise = rng.normal(size=(2, n))[:, groups]
    arguments = ranking + 2 * noise, ranking, Sampling.of(n, rng.uniform(0.5, 1.5, n), groups), 0
    full = rate.toc(*arguments)
    monkeypatch.setattr(rate, "MOST_HALVED_ROWS", n // 4)
    monkeypatch.setattr(rate, "FEWEST_HALVED_UNITS", 100)
    short = rate.toc(*arguments)
    for whole, part in ((full.autoc, short.autoc), (full.qini, short.qini)):
        assert part.value == whole.value
        assert part.std_error != whole.std_error
        assert part.std_error == pytest.approx(whole.std_error, rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning")
def test_small_blocks_and_arrays_on_disk_change_no_figure(monkeypatch):
    def figures():
        report = policy.evaluate(new.X, new.y, treatment=new.treatment, cost=0.1)
        assert report.overlap["share_rare"].any()
        tables = report.balance, report.leaves, report.by_budget, report.effect_check.groups
        numbers = [
            report.std_error,
            report.overlap_gains["always 1"].value,
            report.sensitivity["observed"].scale,
        ]
        return np.concatenate([numbers, *(table.select_dtypes(float).to_numpy().ravel() for table in tables)])

    study, new = simulate(2, 300, random_state=0), simulate(2, 300, random_state=1)
    policy = ODRL("linear", "linear", higher_is_better=False, budget=0.3, random_state=0)
    policy.fit(study.X, study.y, treatment=study.treatment, cost=0.1)
    whole = figures()
    monkeypatch.setattr(memory, "_BLOCK_CELLS", 128)
    monkeypatch.setattr(memory, "LARGE_BYTES", 1024)
    np.testing.assert_allclose(figures(), whole, rtol=1e-9, atol=1e-12)


def test_bundles_of_rows_sum_each_product_of_two_columns_as_single_rows_would():
    rng, n = np.random.default_rng(0), 1200
    x, arm = rng.uniform(-0.5, 0.5, (n, 3)), rng.integers(0, 2, n)
    y = arm * (1 + 3 * x[:, 0] * x[:, 2]) + rng.normal(0, 0.2, n)
    options = {"treatment": arm, "propensity": 0.5, "nuisance": "linear", "random_state": 0}
    basis = evaluate_decisions(np.ones(n, int), x, y, **options).basis
    found = heterogeneity._family_totals(basis, np.arange(n), x, [0, 1, 2], np.random.default_rng(1))

    treatment, outcome = arm - 0.5, y - basis.rows.arm_means.mean(axis=1)
    terms = treatment * (outcome - treatment * (treatment @ outcome) / (treatment @ treatment))
    bundle = np.random.default_rng(1).permutation(n) % heterogeneity.MOST_BUNDLES
    for column, (i, j) in enumerate([(1, 0), (2, 0), (2, 1)]):
        product = x[:, i] * x[:, j]
        slow = np.bincount(bundle, (product - product.mean()) * terms)
        np.testing.assert_allclose(found["pair"][:, column], slow / np.linalg.norm(slow), atol=1e-9)
