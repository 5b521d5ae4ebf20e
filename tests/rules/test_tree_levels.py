"""Splits that set several levels of a category against the rest."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest

from odrl_torch import ODRL
from odrl_torch.errors import ODRLWarning
from odrl_torch.rules import TreeRule
from odrl_torch.rules.tree.plan import covering_orders
from tests.rules.test_tree_search import check_optimal


@pytest.mark.parametrize("count", range(2, 9))
def test_the_fewest_orderings_cover_every_way_to_part_the_levels(count):
    levels = list(range(count))
    orders = covering_orders(levels)
    assert all(sorted(itertools.chain(*order)) == levels for order in orders)
    lefts = [frozenset(itertools.chain(*order[:cut])) for order in orders for cut in range(1, len(order))]
    assert len({frozenset([left, frozenset(levels) - left]) for left in lefts}) == 2 ** (count - 1) - 1
    assert len(orders) == math.comb(count - 1, (count - 1) // 2)


@pytest.mark.parametrize(("depth", "levels", "missing"), [(1, 8, 0), (2, 7, 0.15), (2, 8, 0), (3, 4, 0.15)])
def test_few_levels_get_the_best_tree_over_all_their_sets(depth, levels, missing):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        group = pd.Series(rng.choice(list("abcdefgh")[:levels], 40)).mask(rng.random(40) < missing)
        X = pd.DataFrame({"group": group, "x": rng.integers(0, 3, 40).astype(float)})
        check_optimal(X, rng.integers(-5, 6, (40, 2 + seed % 2)), depth, [1, 4][seed // 2])


@pytest.mark.parametrize("arms", [2, 3])
def test_many_levels_get_the_best_single_split_over_all_their_sets(arms):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"group": pd.Series(rng.choice(list("abcdefghij"), 80)).mask(rng.random(80) < 0.1)})
    check_optimal(X, rng.integers(-5, 6, (80, arms)), 1, 1)


def test_a_set_is_named_by_its_shorter_side_and_a_new_level_goes_with_the_rest():
    X = pd.DataFrame({"site": ["a", "b, c", "d", "e", "f", None] * 5})
    rule = TreeRule().fit(X, [1, -1, 1, -1, 1, -1] * 5)
    assert rule.describe().splitlines()[1:] == [
        "if site in {'b, c', e} or missing: do not treat (15 rows)",
        "if site not in {'b, c', e}: treat (15 rows)",
    ]
    top = json.loads(json.dumps(rule.to_dict()))["tree"]
    assert (top["kind"], top["level"], top["levels"]) == ("levels", None, ["b, c", "e"])
    with pytest.warns(ODRLWarning, match="new"):
        assert rule.predict(pd.DataFrame({"site": ["e", "new", None, "a"]})).tolist() == [-1, 1, -1, 1]


def test_a_set_of_one_level_is_a_plain_level_split():
    X = pd.DataFrame({"site": list("abcde") * 5})
    top = TreeRule().fit(X, [1, 1, 1, 1, -1] * 5).to_dict()["tree"]
    assert (top["kind"], top["level"], top["left_condition"]) == ("level", "e", "site = e")


@pytest.mark.slow
def test_a_set_among_many_levels_is_found_saved_and_said_to_be_ranked(tmp_path):
    rng = np.random.default_rng(0)
    site, arm = rng.integers(0, 30, 1500), rng.integers(0, 2, 1500)
    X, gains = pd.DataFrame({"site": [f"s{k}" for k in site]}), site % 3 == 0
    y = (arm - 0.5) * np.where(gains, 1, -1) + 0.1 * rng.normal(size=1500)
    ODRL(TreeRule(1), "linear", random_state=0).fit(X, y, treatment=arm, propensity=0.5).save(tmp_path)
    policy = ODRL.load(tmp_path)
    assert (policy.predict(X) == gains).all()
    assert "Sets of the levels of site were searched only in order of effect." in policy.rule_.describe()


def test_a_search_that_all_the_sets_would_make_slow_ranks_them_instead(monkeypatch):
    monkeypatch.setattr("odrl_torch.rules.tree.rule.SLOW_SECONDS", 0.1)
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: rng.choice(list("abcdefgh"), 200) for name in "uvw"})
    rule = TreeRule(3).fit(X, np.where(X.v.isin(list("bdf")), 1, -1))
    assert "if v in {b, d, f}: treat" in rule.describe()
    assert "levels of u, v, w were searched only in order of effect" in rule.describe()
