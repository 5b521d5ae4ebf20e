"""The prices and the allocations, against a general solver."""

import numpy as np
import pytest
from scipy import optimize, sparse

from odrl_torch.limits.programme import Programme, allocate, allocate_one, best_cut, can_meet, picked


def optimum(gains, uses, bounds, weight=None):
    """The mean gain of the best lottery for each row, and the prices."""
    n, n_arms = gains.shape
    share = (np.ones(n) / n if weight is None else weight / weight.sum())[:, None]
    one_each = sparse.kron(sparse.eye(n), np.ones(n_arms))
    tables = (uses * share).reshape(len(uses), -1)
    result = optimize.linprog(-(gains * share).ravel(), tables, bounds, one_each, np.ones(n))
    return -result.fun, -result.ineqlin.marginals


def problem(seed, n_bounds, n=300, tied=False):
    """Money, an arm's share, the share treated, and a harm of either sign."""
    rng = np.random.default_rng(seed)
    treated = np.arange(4) > 0
    gains, money, harm = rng.normal(0.5, 1, (n, 4)), rng.uniform(0.1, 2, (n, 4)), rng.normal(0.5, 1, (n, 4))
    tables = np.array(np.broadcast_arrays(gains, money, np.arange(4) == 3, 1, harm)) * treated
    if tied:
        tables = tables[:, rng.integers(5, size=n)]
    return tables[0], tables[1 : 1 + n_bounds], np.array([0.3, 0.08, 0.37, 0.02])[:n_bounds]


@pytest.mark.parametrize("n_bounds", [1, 2, 4])
def test_the_prices_are_the_programmes_duals_whatever_the_units(n_bounds):
    gains, uses, bounds = problem(n_bounds, n_bounds)
    weight = np.random.default_rng(0).uniform(0, 2, len(gains))
    expected = optimum(gains, uses, bounds, weight)[1]
    np.testing.assert_allclose(Programme(gains, uses, weight).prices(bounds), expected, atol=2e-3)
    rescaled = Programme(1e-6 * gains, 1e6 * uses, 50 * weight).prices(1e6 * bounds)
    np.testing.assert_allclose(1e12 * rescaled, expected, atol=2e-3)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("n_bounds", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_an_allocation_keeps_its_bounds_and_is_within_one_row_a_bound_of_the_optimum(seed, n_bounds, tied):
    gains, uses, bounds = problem(seed, n_bounds, tied=tied)
    arms = allocate(gains, uses, bounds, seed)
    assert (picked(uses, arms).mean(axis=1)[:3] <= bounds[:3] + 1e-12).all()
    shortfall = len(gains) * (optimum(gains, uses, bounds)[0] - picked(gains, arms).mean())
    assert shortfall <= n_bounds * gains.max()


def test_one_weighted_bound_has_the_programmes_price():
    gains, uses, bounds = problem(0, 1)
    weight = np.random.default_rng(0).integers(3, size=len(gains)).astype(float)
    arms, price = allocate_one(gains, uses[0], bounds[0], 0, weight)
    assert price == pytest.approx(optimum(gains, uses, bounds, weight)[1][0])
    assert 0.28 < np.average(picked(uses[0], arms), weights=weight) <= 0.3


@pytest.mark.parametrize("n_bounds", [1, 2])
def test_equal_rows_are_drawn_by_lot_and_fill_the_bound(n_bounds):
    gains = np.tile([0, 1.0], (1000, 1))
    uses = np.array([gains] * n_bounds)
    arms = allocate(gains, uses, np.array([0.29, 0.5])[:n_bounds], seed=0)
    assert arms.sum() == 290
    assert 115 < arms[:500].sum() < 175


def test_no_one_is_harmed_to_fill_a_bound():
    gains, uses, bounds = problem(0, 2)
    assert not allocate(-np.abs(gains), uses, bounds, 0).any()
    assert not allocate(-np.abs(gains), uses[:1], bounds[:1], 0).any()


def test_bounds_can_be_met_just_when_some_lottery_meets_them():
    uses = np.broadcast_to(np.eye(2)[:, None], (2, 10, 2))
    assert can_meet(uses, np.array([0.65, 0.35]))
    assert not can_meet(uses, np.array([0.65, 0.34]))


@pytest.mark.parametrize("bound", [0.05, 0.25, 0.5, 1])
def test_the_cut_passes_as_much_as_any_threshold_within_the_bound(bound):
    rng = np.random.default_rng(0)
    treated = np.tile([0, 1.0], (12, 1))
    for _ in range(20):
        lead, weight = rng.integers(-3, 4, 12) * 1.0, np.r_[1, rng.integers(0, 4, 11)] * 1.0
        cut = best_cut(treated * lead[:, None], Programme(treated, treated[None], weight), np.array([bound]))
        shares = [weight @ (lead >= level) / weight.sum() for level in range(-3, 5)]
        assert weight @ (lead >= cut) / weight.sum() == max(share for share in shares if share <= bound)


def test_rounding_error_does_not_split_a_tie():
    treated = np.tile([0, 1.0], (3, 1))
    scores = treated * np.array([[1 + 1e-15], [1], [0]])
    assert best_cut(scores, Programme(treated, treated[None]), np.array([0.4])) > 1.1
