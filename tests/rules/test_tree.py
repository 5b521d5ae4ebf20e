"""What a user of TreeRule sees."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.policy.scorer import dump_scorer, restore_scorer
from odrl_torch.rules import TreeRule
from odrl_torch.rules.registry import fitted_rule


def holds(condition, row):
    if match := re.fullmatch(r"(\w+) is (not )?missing", condition):
        return pd.isna(row[match[1]]) != bool(match[2])
    if match := re.fullmatch(r"(\w+) (not )?in \{(.*)\}( or missing)?", condition):
        cell = row[match[1]]
        return bool(match[4]) if pd.isna(cell) else (cell in match[3].split(", ")) != bool(match[2])
    name, sign, value, gaps = re.fullmatch(r"(\w+) (<=|>|=|!=) (\S+)( or missing)?", condition).groups()
    if pd.isna(row[name]):
        return bool(gaps)
    if sign in ("=", "!="):
        return (row[name] == value) == (sign == "=")
    return (float(row[name]) <= float(value)) == (sign == "<=")


def follow_text(rule, X):
    """The decisions of someone who has only the printed rule."""

    def decide(row):
        indent = ""
        for line in rule.describe("-1", "1").splitlines():
            if match := re.match(r"everyone: (-?1)", line):
                return int(match[1])
            if (match := re.match(indent + r"if (.*):( -?1)?", line)) and holds(match[1], row):
                if match[2]:
                    return int(match[2])
                indent += "    "
        raise AssertionError(f"no branch takes {row}")

    return [decide(row) for row in X.to_dict("records")]


def reloaded(rule):
    return fitted_rule(restore_scorer(json.loads(json.dumps(dump_scorer(rule.scorer_))), rule.schema_))


def test_missing_rows_can_be_the_ones_treated():
    X = pd.DataFrame({"x": [1, 2, np.nan, np.nan] * 5})
    rule = TreeRule().fit(X, [-1, -1, 2, 2] * 5)
    assert rule.predict(pd.DataFrame({"x": [1, 2, np.nan, 1e300]})).tolist() == [-1, -1, 1, -1]
    assert "if x is missing: treat (10 rows)" in rule.describe()


@pytest.mark.parametrize(
    ("gain", "line"), [(-1, "x <= 1.5 or missing: do not"), (1, "x > 1.5 or missing: treat")]
)
def test_gaps_join_whichever_side_suits_them(gain, line):
    rule = TreeRule(1).fit(pd.DataFrame({"x": [1, 2, np.nan] * 5}), [-1, 1, gain] * 5)
    assert line in rule.describe()


@pytest.mark.parametrize(("low_rows", "decision"), [(6, 1), (10, -1), (14, -1)])
def test_a_gap_first_met_at_predict_takes_the_larger_branch(low_rows, decision, recwarn):
    x = np.arange(20.0)
    rule = TreeRule().fit(x[:, None], np.where(x < low_rows, -1, 1))
    assert rule.predict([[np.nan]]).tolist() == [decision]
    assert "the one with more rows" in rule.describe()


@pytest.mark.parametrize("others", [["north", "west"], ["north", "north"]])
def test_levels_keep_their_decisions_and_a_new_one_goes_with_the_rest(others):
    X = pd.DataFrame({"region": [*others, "south"] * 6})
    rule = TreeRule().fit(X, np.where(X.region == "south", 1, -1))
    assert "if region = south: treat (6 rows)" in rule.describe()
    new = pd.DataFrame({"region": pd.Categorical(["south", "north", "east"], ["south", "east", "north"])})
    with pytest.warns(ODRLWarning, match="east"):
        assert rule.predict(new).tolist() == [1, -1, -1]


def test_a_level_that_could_be_misread_is_quoted():
    X = pd.DataFrame({"status": ["a", "b", "c or missing"] * 5})
    assert "if status = 'c or missing': treat" in TreeRule().fit(X, [-1, -1, 1] * 5).describe()


@pytest.mark.parametrize("low", [1e15 + 0.125, 2.0**53 + 2, -1e300, 1.7e308, 0.0, 0.1, np.float32(16777218)])
def test_neighbouring_floats_stay_apart_in_every_form(low):
    X = pd.DataFrame({"x": np.array([low, np.nextafter(low, np.inf)] * 5)})
    rule = TreeRule().fit(X, [-1, 1] * 5)
    assert rule.predict(X).tolist() == [-1, 1] * 5
    assert follow_text(rule, X) == reloaded(rule).predict(X).tolist() == [-1, 1] * 5


def test_thresholds_are_short_and_midway_within_their_node():
    X = pd.DataFrame({"a": [0, 0, 1, 1, 1], "b": [0.1, 0.2, 0.0, 0.12, 0.19]})
    rule = TreeRule(2, 1).fit(X, [1, -1, -5, -5, -5])
    assert rule.to_dict()["leaves"][0]["conditions"] == ["a <= 0.5", "b <= 0.15"]


@pytest.mark.parametrize("flagged", [0, 1])
def test_binning_keeps_a_rare_flag_and_says_it_is_approximate(flagged):
    rng = np.random.default_rng(0)
    rare = np.arange(5000) < 8
    X = pd.DataFrame({"noise": rng.random(5000), "flag": np.where(rare, flagged, 1 - flagged)})
    rule = TreeRule(max_bins=4).fit(X, np.where(rare, 5, -0.01))
    assert ((rule.predict(X) > 0) == rare).all()
    assert "approximate (max_bins=4)" in reloaded(rule).describe()
    assert not rule.exact_


@pytest.mark.parametrize("sign", [-1, 1])
def test_binning_parts_a_common_value_from_a_thin_tail(sign):
    x = sign * np.r_[np.zeros(5000), 1 + np.arange(40)]
    rule = TreeRule(1, max_bins=8).fit(x[:, None], np.where(x == 0, -1, 1))
    assert ((rule.predict(x[:, None]) > 0) == (x != 0)).all()


@pytest.mark.parametrize("depth", range(4))
@pytest.mark.parametrize("seed", range(5))
def test_leaves_account_for_every_row_and_the_text_gives_predict(depth, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"a": rng.normal(size=25), "b": rng.choice(list("uvwst"), 25), "c": rng.choice(list("yn"), 25)}
    )
    X, z = X.mask(rng.random(X.shape) < 0.15), rng.normal(size=25)
    rule = TreeRule(depth, 2).fit(X, z)
    leaves, ids = json.loads(json.dumps(rule.to_dict()))["leaves"], rule.apply(X)
    assert sum(leaf["rows"] for leaf in leaves) == 25
    for leaf in leaves:
        inside = [all(holds(text, row) for text in leaf["conditions"]) for row in X.to_dict("records")]
        assert inside == (ids == leaf["leaf"]).tolist()
        assert leaf["rows"] == sum(inside) >= 2
        assert rule.decision_function(X)[inside] == pytest.approx(z[inside].mean())
    assert follow_text(rule, X) == rule.predict(X).tolist()
    assert reloaded(rule).describe() == rule.describe()


def test_a_hopeless_search_is_refused_with_remedies():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match=r"100,000 rows and 200 covariates.*depth.*lookahead.*max_bins"):
        TreeRule(3).fit(rng.random((100_000, 200), np.float32), rng.normal(size=100_000))


def test_a_slow_search_warns_before_it_starts():
    rng = np.random.default_rng(0)
    with pytest.warns(ODRLWarning, match="minutes on one core"):
        TreeRule(3).fit(rng.random((5000, 40)), np.ones(5000))


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_weights_decide_and_their_scale_does_not(scale):
    X = [[0], [1], [2]]
    rule = TreeRule(0).fit(X, [1, 1, -1], sample_weight=scale * np.array([1, 1, 5]))
    assert rule.decision_function(X) == pytest.approx([-3 / 7] * 3)


def test_a_negative_weight_is_refused():
    with pytest.raises(InputError, match="negative"):
        TreeRule(0).fit([[0], [1]], [1, 1], sample_weight=[2, -1])


def test_rows_of_zero_weight_are_as_good_as_absent():
    rng = np.random.default_rng(0)
    X, z, kept = rng.random((80, 3)), rng.normal(size=80), rng.random(80) < 0.5
    weighted = TreeRule().fit(X, np.where(kept, z, 1e30), sample_weight=kept.astype(float))
    assert weighted.describe() == TreeRule().fit(X[kept], z[kept]).describe()


def test_grid_search_finds_that_an_interaction_needs_depth_two():
    X = np.random.default_rng(0).normal(size=(200, 3))
    search = GridSearchCV(TreeRule(), {"depth": [0, 1, 2]}, cv=3).fit(X, np.sign(X[:, 0] * X[:, 1]))
    assert search.best_params_ == {"depth": 2}


@pytest.mark.parametrize("z", [[0, 0, 0] * 4, [0.3, -0.1, -0.2] * 4])
def test_no_net_gain_means_treat(z):
    rule = TreeRule().fit(np.ones((12, 2)), z)
    assert rule.decision_function([[1, 1]]).tolist() == [0]
    assert rule.describe().endswith("everyone: treat (12 rows)")


def test_too_few_rows_to_split_is_said():
    with pytest.warns(ODRLWarning, match="min_samples_leaf=5"):
        assert TreeRule().fit([[0], [1]], [-2, 1]).predict([[1]]).tolist() == [-1]


def test_rewards_give_one_tree_over_all_the_arms():
    X = pd.DataFrame({"x": np.repeat([0.0, 1, 2], 5)})
    rewards = 10 + np.eye(3)[np.repeat([2, 0, 1], 5)]
    rule = reloaded(TreeRule().fit(X, rewards))
    assert rule.predict(X).tolist() == rewards.argmax(axis=1).tolist()
    assert rule.decision_function(X) == pytest.approx(rewards)
    assert rule.score(X, rewards) == 11
    assert "if x <= 0.5: arm 2 (5 rows)" in rule.describe()
    assert "if x <= 0.5: call (5 rows)" in rule.describe(labels=["none", "sms", "call"])
    with pytest.raises(InputError, match="3 arms"):
        rule.describe("none", "sms")
    with pytest.raises(InputError, match="a column for each arm"):
        rule.score(X, rewards[:, :2])


def test_the_leaves_in_json_carry_the_labels_that_are_given():
    rule = TreeRule(1, 1).fit([[0], [1]], [1, -1])
    assert [leaf["label"] for leaf in rule.to_dict()["leaves"]] == [None, None]
    assert [leaf["label"] for leaf in rule.to_dict(labels=["none", "offer"])["leaves"]] == ["offer", "none"]
    with pytest.raises(InputError, match="3 names for 2 arms"):
        rule.to_dict(labels=["a", "b", "c"])


def test_tied_arms_go_to_the_first():
    rule = TreeRule(0).fit([[0], [1]], [[0, 0.3, 0.1], [0, 0.0, 0.2]])
    assert rule.predict([[0]]).tolist() == [1]


@pytest.mark.parametrize(
    "setting",
    [
        {"depth": -1},
        {"depth": 1.5},
        {"min_samples_leaf": 0},
        {"max_bins": 1},
        {"lookahead": 0},
        {"n_jobs": 0},
        {"prune": "yes"},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        TreeRule(**setting).fit([[0], [1]], [1, -1])


def test_an_unfitted_tree_says_so():
    for call in (TreeRule().describe, TreeRule().to_dict, lambda: TreeRule().apply([[0]])):
        with pytest.raises(NotFittedError):
            call()


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    from odrl_torch.rules.tree.kernels.compiled import kernel

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert kernel(lambda x: x + 1)(1) == 2
