"""The search against slow, obvious ones."""

import itertools
from contextlib import nullcontext
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from odrl_torch.rules import TreeRule


def all_splits(X):
    """Every documented split of a table, as masks of the rows that go left."""
    for name in X:
        gap = X[name].isna().to_numpy()
        yield gap
        values = X[name].dropna().unique()
        if X[name].dtype == float:
            tests = [X[name] <= value for value in values]
        else:
            sets = (part for size in range(len(values)) for part in itertools.combinations(values, size))
            tests = [X[name].isin(part) for part in sets]
        for test in tests:
            yield test.to_numpy(bool) & ~gap
            yield test.to_numpy(bool) | gap


def brute_force(X, rewards, depth, min_leaf):
    """The best total of integer rewards, and the fewest leaves that reach it."""
    splits = np.unique(np.array(list(all_splits(X))), axis=0)

    def best(rows, depth):
        return search(rows.tobytes(), depth)

    @cache  # many orders of splits lead to the same rows
    def search(mask, depth):
        rows = np.frombuffer(mask, bool)
        options = [(rewards[rows].sum(axis=0).max(), -1)]
        sizes = (splits & rows).sum(axis=1)
        lefts = (splits & rows)[(sizes >= min_leaf) & (rows.sum() - sizes >= min_leaf)]
        if depth == 1 and len(lefts):
            sums = lefts @ rewards
            options.append(((sums.max(axis=1) + (rewards[rows].sum(axis=0) - sums).max(axis=1)).max(), -2))
        for left in lefts if depth > 1 else []:
            (a, leaves_a), (b, leaves_b) = best(left, depth - 1), best(rows & ~left, depth - 1)
            options.append((a + b, leaves_a + leaves_b))
        return max(options)

    value, leaves = best(np.ones(len(X), bool), depth)
    return value, -leaves


def messy_table(rng, n, p):
    columns = {}
    for j in range(p):
        kind = rng.integers(4)
        values = rng.integers(0, [n * n, n // 2, 3, 4][kind], n).astype(float)
        column = pd.Series(values if kind < 3 else np.array(list("abcd"), object)[values.astype(int)])
        columns[f"x{j}"] = column.mask(rng.random(n) < rng.choice([0, 0, 0.2]))
    return pd.DataFrame(columns)


def by_method(tables):
    """Small inputs would otherwise all be searched from tables."""
    return patch("odrl_torch.rules.tree.search.suits_tables", lambda *_: tables)


def check_optimal(X, rewards, depth, min_leaf, both_methods=False):
    best = brute_force(X, rewards, depth, min_leaf)
    for method in map(by_method, (True, False)) if both_methods else [nullcontext()]:
        with method:
            # Thirds are not exact in binary, so the ties are ties only up to rounding.
            rule = TreeRule(depth, min_leaf).fit(X, rewards / 3)
        leaves = rule.to_dict()["leaves"]
        assert (rewards[np.arange(len(X)), rule.predict(X)].sum(), len(leaves)) == best
        assert [leaf["rows"] for leaf in leaves] == np.bincount(rule.apply(X)).tolist()
        assert min(leaf["rows"] for leaf in leaves) >= min_leaf


@pytest.mark.parametrize(
    ("depth", "n", "trials"), [(0, 10, 5), (1, 20, 40), (2, 24, 120), (3, 16, 40), (4, 9, 6)]
)
@pytest.mark.slow
def test_small_messy_tables_get_the_best_and_smallest_tree(depth, n, trials):
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        X = messy_table(rng, n, rng.integers(1, 4))
        rewards = rng.integers(-2, 3, (n, rng.integers(2, 5)))
        check_optimal(X, rewards, depth, rng.integers(1, 5), both_methods=True)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_bounds_and_segment_trees_keep_the_optimum_at_depth_two(seed):
    rng = np.random.default_rng(seed)
    n, arms = 160, 2 + seed % 2
    X = messy_table(rng, n, 2).assign(u=rng.random(n))
    rewards = rng.integers(-20, 21, (n, arms))
    rewards[:, 1] += [0, 15 * np.where(X.u > 0.3, 1, -1), 25][seed % 3]  # noise, a signal, a plateau
    check_optimal(X, rewards, 2, [1, 5, 20, 38][seed % 4])


@pytest.mark.parametrize("depth", [2, 3, 4])
@pytest.mark.parametrize(("arms", "min_leaf"), [(2, 1), (2, 25), (4, 8)])
def test_tables_and_sweeps_give_the_same_tree_on_binned_columns(depth, arms, min_leaf):
    rng = np.random.default_rng(depth)
    X, rewards = rng.integers(0, [2, 3, 5, 6], (400, 4)), rng.integers(-3, 4, (400, arms)) / 3
    from_tables = TreeRule(depth, min_leaf).fit(X, rewards).to_dict()
    with by_method(tables=False):
        assert TreeRule(depth, min_leaf).fit(X, rewards).to_dict() == from_tables


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_bounds_keep_the_optimum_at_depth_three(seed):
    rng = np.random.default_rng(seed)
    n, min_leaf = 70, [1, 3, 8][seed % 3]
    X = rng.random((n, 2))
    z = rng.normal(size=n) + [0, 1.2][seed % 2]  # with the shift few rows lose, which uses the second bound

    def value(depth, rows):
        return TreeRule(depth, min_leaf).fit(X[rows], z[rows]).score(X[rows], z[rows]) * rows.sum()

    lefts = [left for x in X.T for left in x <= x[:, None] if 2 * min_leaf <= left.sum() <= n - 2 * min_leaf]
    totals = [value(2, left) + value(2, ~left) for left in lefts]
    for x in X.T:  # a side too small to split is a leaf
        for left in (*(x <= x[:, None]), *(x >= x[:, None])):
            if min_leaf <= left.sum() < 2 * min_leaf:
                totals.append(abs(z[left].sum()) + value(2, ~left))
    for tables in (True, False):
        with by_method(tables):
            assert value(3, np.ones(n, bool)) == pytest.approx(max(totals), abs=1e-9)


@pytest.mark.parametrize("shift", [0.0, 0.3, 2.0])
@pytest.mark.slow
def test_depth_two_agrees_with_the_quadratic_sweep(shift):
    from benchmarks.tree_speed import sweep

    rng = np.random.default_rng(0)
    X, z = rng.random((2500, 4)), rng.standard_t(3, 2500) + shift
    assert z[TreeRule(2, 1).fit(X, z).predict(X) > 0].sum() == pytest.approx(sweep(X, z, 4), abs=1e-8)


def shape(node):
    """A tree without its scores."""
    if "leaf" in node:
        return node["arm"], node["rows"]
    return node["left_condition"], shape(node["left"]), shape(node["right"])


@pytest.mark.parametrize("tables", [True, False])
@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.slow
def test_ties_break_the_same_way_for_any_row_order_scale_and_threads(depth, tables, monkeypatch):
    monkeypatch.setattr("odrl_torch.rules.tree.search.suits_tables", lambda *_: tables)
    monkeypatch.setattr("odrl_torch.rules.tree.rule.THREADED_SECONDS", 0)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, z = messy_table(rng, 60, 3), rng.integers(-3, 4, 60) / 10
        X["twin"] = X.x0
        first = TreeRule(depth, 2, n_jobs=1).fit(X, z).to_dict()
        assert "twin" not in str(first)
        for scale in (1, 7, 1e-300, 3e300):
            order = rng.permutation(60)
            again = TreeRule(depth, 2, n_jobs=3).fit(X.iloc[order], scale * z[order]).to_dict()
            assert shape(again["tree"]) == shape(first["tree"])
            assert scale != 1 or again == first


def test_no_split_falls_inside_a_tie_in_any_order():
    x, z = np.array([[0.0], [0], [1], [1]]), np.array([3, -1, -2, 1])
    for order in map(list, itertools.permutations(range(4))):
        assert TreeRule(2, 1).fit(x[order], z[order]).predict(x).tolist() == [1, 1, -1, -1]


def test_one_huge_gain_does_not_drown_the_small_ones():
    x = np.arange(40.0)[:, None]
    z = np.where(x[:, 0] < 20, -1.0, 1.0)
    z[-1] = 1e12
    assert TreeRule(2, 1).fit(x, z).predict(x).tolist() == np.sign(z).tolist()


def test_binned_search_is_optimal_among_the_bin_edges():
    rng = np.random.default_rng(0)
    ranks = np.column_stack([rng.permutation(400) for _ in range(3)]).astype(float)
    z = rng.integers(-9, 10, 400)
    rule = TreeRule(2, 30, max_bins=8).fit(np.exp(ranks / 50), z)
    best, _ = brute_force(pd.DataFrame(ranks // 50), np.column_stack([0 * z, z]), 2, 30)
    assert z[rule.predict(np.exp(ranks / 50)) > 0].sum() == best


def test_lookahead_lies_between_the_shallow_and_the_deep_optimum():
    rng = np.random.default_rng(0)
    X, z = rng.random((150, 3)), rng.normal(size=150)
    rules = [TreeRule(2), TreeRule(3, lookahead=2), TreeRule(3), TreeRule(3, lookahead=3)]
    shallow, ahead, deep, full = (rule.fit(X, z).score(X, z) for rule in rules)
    assert shallow < ahead <= deep == full
    assert [rule.exact_ for rule in rules] == [True, False, True, True]
    assert "approximate (lookahead=2)" in rules[1].describe()


def test_more_distinct_values_than_sixteen_bits_hold():
    x = np.random.default_rng(0).permutation(70_000)[:, None].astype(float)
    z = np.where((x[:, 0] > 66_000) & (x[:, 0] <= 69_000), 1, -1)
    assert (TreeRule(2).fit(x, z).predict(x) == z).all()
