import itertools
import time

import numpy as np
import pytest
from scipy.optimize import linprog

from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.rules import LinearRule, zero_one
from odrl_torch.rules import linear as linear_rule


def best_by_enumeration(x, z):
    """Try the labellings from best to worst, until one is linearly separable."""
    labellings = np.array(list(itertools.product((-1, 1), repeat=len(z))))
    rows = np.c_[np.ones(len(z)), x]
    for d in labellings[np.argsort(-labellings @ z)]:
        if linprog(
            np.zeros(rows.shape[1]), -d[:, None] * rows, -np.ones(len(z)), bounds=(None, None)
        ).success:
            return d @ z / len(z)


def best_in_the_plane(x, z):
    """Sort along a direction between each two at which the order changes, and try every cut."""
    i, j = np.triu_indices(len(z), 1)
    turns = np.sort(np.arctan2(*(x[i] - x[j]).T) % np.pi)
    angles = (turns + np.r_[turns[1:], turns[0] + np.pi]) / 2
    order = np.argsort(x @ [np.cos(angles), -np.sin(angles)], axis=0)
    return np.abs(z.sum() - 2 * np.cumsum(z[order], axis=0)).max() / len(z)


@pytest.fixture(params=["with the search", "by the program alone"])
def either_start(request, monkeypatch):
    if request.param == "by the program alone":
        monkeypatch.setattr(zero_one, "local_search", lambda x, *_: np.eye(x.shape[1])[0])


@pytest.mark.usefixtures("either_start")
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_the_optimum_matches_enumeration_with_ties_and_weights(seed):
    rng = np.random.default_rng(seed)
    shape = (10, 1 + seed % 3)
    x = rng.integers(0, 3, shape) if seed % 2 else rng.standard_normal(shape)
    z, weight = rng.standard_normal(10).round(1), rng.integers(1, 4, 10)
    rule = LinearRule("zero_one", time_limit=60, random_state=0).fit(x, z, sample_weight=weight)
    assert rule.score(x, z, weight) == pytest.approx(best_by_enumeration(x, z * weight / weight.mean()))
    assert rule.gap_ == 0
    assert "Proved optimal on the training rows, among all linear rules." in rule.describe()


@pytest.mark.usefixtures("either_start")
@pytest.mark.parametrize("seed", range(2))
def test_the_optimum_matches_a_sweep_of_the_plane(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((40, 2))
    z = x[:, 0] + 1.5 * rng.standard_normal(40)
    rule = LinearRule("zero_one", time_limit=60, random_state=0).fit(x, z)
    assert (rule.score(x, z), rule.gap_) == (pytest.approx(best_in_the_plane(x, z)), 0)


@pytest.mark.parametrize("time_limit", [0, 0.5])
def test_an_unfinished_search_reports_a_gap_that_covers_the_optimum(time_limit):
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((200, 2)), rng.standard_normal(200)
    rule = LinearRule("zero_one", time_limit=time_limit, random_state=0).fit(x, z)
    loss, least = (np.abs(z).mean() - np.array([rule.score(x, z), best_in_the_plane(x, z)])) / 2
    assert 0 <= rule.gap_ <= 1
    assert loss * (1 - rule.gap_) <= least <= loss + 1e-12
    assert ("Not proved optimal" in rule.describe()) == (rule.gap_ > 0)


def test_no_linear_rule_gets_a_whole_conflict_right():
    rng = np.random.default_rng(0)
    x, z = np.c_[np.ones(60), rng.standard_normal((60, 2))], rng.standard_normal(60)
    conflicts, bound = zero_one._conflicts(x, z, np.array([0.1, 1, 0]), time.monotonic() + 60)
    assert 0 < bound <= (np.abs(z).sum() - 60 * best_in_the_plane(x[:, 1:], z)) / 2
    for rows in conflicts:
        signed = np.sign(z[rows, None]) * x[rows]
        assert not linprog(np.zeros(3), -signed, -np.ones(len(rows)), bounds=(None, None)).success


@pytest.mark.parametrize("outlier", [1e3, 1e6, 1e9, 1e12])
def test_an_outlier_does_not_hide_the_optimum(outlier):
    rng = np.random.default_rng(0)
    x = np.r_[rng.standard_normal((24, 2)), [[outlier, 0]]]
    z = np.r_[x[:24].sum(axis=1) + rng.standard_normal(24), 1]
    rule = LinearRule("zero_one", time_limit=60, random_state=0).fit(x, z)
    x[-1, 0] = 1e3
    assert rule.score(x, z) == pytest.approx(best_in_the_plane(x, z))


def test_no_proof_is_claimed_where_rows_are_too_close_for_the_solver():
    rng = np.random.default_rng(0)
    x = np.repeat([[0.0], [1.0]], 10, axis=0) + 1e-7 * rng.standard_normal((20, 1))
    assert LinearRule("zero_one", random_state=0).fit(x, rng.standard_normal(20)).gap_ == pytest.approx(1)


def test_tied_rows_get_one_decision_in_every_order():
    x, z = np.array([[0], [0], [1], [1]]), np.array([3, -1, -2, 1])
    for order in map(list, itertools.permutations(range(4))):
        rule = LinearRule("zero_one").fit(x[order], z[order])
        assert (rule.predict([[0], [1]]).tolist(), rule.gap_) == ([1, -1], 0)


def test_a_large_problem_searches_the_terms_that_the_lasso_keeps_and_says_so(monkeypatch):
    monkeypatch.setattr(zero_one, "_MAX_PROGRAM_CELLS", 0)
    study = simulate(3, 1000, random_state=0)
    z = study.treatment * (study.y - study.m)
    start, screened, full = (
        LinearRule(**settings, random_state=0).fit(study.X, z)
        for settings in ({}, {"loss": "zero_one"}, {"loss": "zero_one", "penalty": 0})
    )
    assert start.score(study.X, z) < screened.score(study.X, z) < full.score(study.X, z)
    np.testing.assert_array_equal(screened.coef_ != 0, start.coef_ != 0)
    assert f"the {np.count_nonzero(start.coef_)} of 10 terms" in screened.describe()
    assert "among all linear rules" in full.describe()


def test_a_hopeless_size_is_refused(monkeypatch):
    monkeypatch.setattr(linear_rule, "_MAX_EXACT_CELLS", 10)
    with pytest.raises(InputError, match="Use loss='robinson'"):
        LinearRule("zero_one").fit(np.eye(5), np.arange(5) - 2)
