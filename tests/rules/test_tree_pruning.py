"""Trees that keep only the splits that held-out rows support."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from odrl_torch import ODRL
from odrl_torch.rules import TreeRule
from odrl_torch.rules.tree.grow import p_value

pytestmark = pytest.mark.usefixtures("brief_effects")


def draw(seed, n=700):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["a", "b", "c"]), rng.normal(size=n)


def columns(rule):
    """The column of each split, from the top down and from left to right."""

    def visit(node):
        return [] if "leaf" in node else [node["column"], *visit(node["left"]), *visit(node["right"])]

    return visit(rule.to_dict()["tree"])


@pytest.mark.parametrize(
    ("effect", "truth"),
    [
        (lambda X: 0 * X.a, []),
        (lambda X: np.sign(X.a), ["a"]),
        (lambda X: np.where((X.a > 0) & (X.b > 0), 1.5, -1.5), ["a", "b"]),
        (lambda X: np.sign(np.where(X.a > 0, X.b, X.c)), ["a", "b", "c"]),
    ],
    ids=["no split", "one", "two", "three"],
)
def test_the_true_splits_are_kept_and_no_others(effect, truth):
    found = 0
    for seed in range(10):
        X, noise = draw(seed)
        found += sorted(columns(TreeRule(prune=True).fit(X, effect(X) / 2 + noise))) == truth
    assert found >= 9


def test_a_real_split_is_found_under_a_false_root():
    false_roots = 0
    for seed in range(6):
        X, noise = draw(seed)
        z = np.sign(X.a) / 2 + noise
        false_roots += columns(TreeRule().fit(X, z))[0] != "a"
        assert TreeRule(prune=True).fit(X, z).to_dict()["tree"] == TreeRule(1).fit(X, z).to_dict()["tree"]
    assert false_roots


def test_a_pattern_in_the_noise_of_clusters_is_not_taken_for_a_subgroup():
    apart, whole = 0, 0
    for seed in range(8):
        X, noise = draw(seed, 30)
        groups = np.repeat(np.arange(30), 10)
        X, z = X.iloc[groups].reset_index(drop=True), noise[groups]
        apart += bool(columns(TreeRule(prune=True).fit(X, z)))
        whole += bool(columns(TreeRule(prune=True).fit(X, z, groups=groups)))
    assert apart == 8
    assert whole <= 1


def test_one_cluster_can_support_no_split():
    X, _ = draw(0, 50)
    assert columns(TreeRule(prune=True).fit(X, np.sign(X.a), groups=np.zeros(50))) == []


def test_weights_decide_which_splits_are_supported():
    X, noise = draw(0)
    first = np.arange(700) % 2 == 0
    z = np.sign(np.where(first, X.a, X.b)) + noise
    assert columns(TreeRule(prune=True).fit(X, z, sample_weight=np.where(first, 1, 0.01))) == ["a"]
    assert columns(TreeRule(prune=True).fit(X, z, sample_weight=np.where(first, 0, 1))) == ["b"]


@pytest.mark.parametrize("scale", [1e-300, 7, 1e300])
def test_the_units_of_the_gains_do_not_matter(scale):
    X, noise = draw(0, 300)
    assert columns(TreeRule(prune=True).fit(X, scale * (np.sign(X.b) + noise))) == ["b"]


@pytest.mark.parametrize("settings", [{}, {"depth": 3, "max_bins": 8}, {"depth": 6, "lookahead": 1}])
def test_rewards_for_three_arms_get_three_leaves(settings):
    X, _ = draw(0)
    best = np.where(X.a < 0, 0, np.where(X.b < 0, 1, 2))
    rewards = 1.5 * np.eye(3)[best] + np.random.default_rng(1).normal(size=(700, 3))
    rule = TreeRule(prune=True, **settings).fit(X, rewards)
    assert columns(rule) == ["a", "b"]
    assert np.mean(rule.predict(X) == best) > 0.95


def test_sets_of_a_meaningless_category_do_not_crowd_out_a_real_split():
    X, noise = draw(0)
    X["site"] = [f"s{k}" for k in np.random.default_rng(1).integers(0, 120, 700)]
    z = 0.25 * np.sign(X.a) + noise
    assert columns(TreeRule(1).fit(X, z)) == ["site"]
    assert columns(TreeRule(prune=True).fit(X, z)) == ["a"]


def test_a_real_set_of_levels_is_kept():
    X, noise = draw(0)
    X["site"] = np.random.default_rng(1).choice(list("pqrstu"), 700)
    rule = TreeRule(prune=True).fit(X, np.where(X.site.isin(["q", "t"]), 0.5, -0.5) + noise)
    assert [leaf["conditions"] for leaf in rule.to_dict()["leaves"]] == [
        ["site in {q, t}"],
        ["site not in {q, t}"],
    ]


def test_the_p_value_of_equal_rows_is_that_of_a_t_test():
    values = np.random.default_rng(0).normal(0.4, 1, (12, 3))
    clustered = p_value(values.ravel(), np.ones(36), np.repeat(np.arange(12), 3))
    assert clustered == pytest.approx(stats.ttest_1samp(values.sum(axis=1), 0, alternative="greater").pvalue)


def budgeted(effect, budget):
    X, noise = draw(0, 1000)
    arm = np.arange(1000) % 2
    policy = ODRL(TreeRule(prune=True), "linear", budget=budget, random_state=0)
    return X, policy.fit(X, (arm - 0.5) * effect(X) + 0.5 * noise, treatment=arm, propensity=0.5)


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")
class TestUnderABudget:
    def test_a_split_that_matters_only_at_a_price_is_kept(self, tmp_path):
        X, policy = budgeted(lambda X: np.where(X.b > 0.6, 3, 1), 0.22)
        assert np.mean(policy.predict(X) == (X.b > 0.6)) > 0.98
        assert policy.describe().count(" rows)") == 2
        policy.save(tmp_path)
        assert ODRL.load(tmp_path).describe() == policy.describe()

    def test_the_splits_that_find_who_gains_outlast_the_price_at_which_they_break_even(self):
        X, policy = budgeted(lambda X: np.sign(np.where(X.a > 0, X.b, X.c)), 0.3)
        treated = policy.predict(X) == 1
        assert 0.27 < treated.mean() <= 0.3
        assert np.mean(np.where(X.a > 0, X.b, X.c)[treated] > 0) > 0.95

    def test_an_effect_that_all_share_still_spends_it_and_says_that_the_split_is_arbitrary(self):
        X, policy = budgeted(lambda X: 1 + 0 * X.a, 0.5)
        assert 0.48 < policy.predict(X).mean() <= 0.5
        assert "Held-out rows support no split" in policy.describe()


def test_the_named_rule_is_pruned_and_its_json_has_the_labels_after_loading(tmp_path):
    X, noise = draw(0, 300)
    arm = np.arange(300) % 2
    policy = ODRL("tree", "linear", random_state=0)
    policy.fit(X, arm * np.sign(X.a) + 0.3 * noise, treatment=np.array(["none", "offer"])[arm]).save(tmp_path)
    for rule in policy.rule_, ODRL.load(tmp_path).rule_:
        assert [leaf["label"] for leaf in rule.to_dict()["leaves"]] == ["none", "offer"]
        assert not rule.exact_
        assert rule.describe().startswith("Tree of depth at most 2, pruned to the splits that held-out rows")


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")
@pytest.mark.parametrize("n", [2, 3, 7, 12, 40])
def test_tiny_messy_tables_give_a_tree_that_accounts_for_every_row(n):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(
            {"x": rng.integers(0, 5, n).astype(float), "site": rng.choice(list("abcdefghijk"), n)}
        )
        X = X.mask(rng.random((n, 2)) < 0.3).assign(constant=1.0)
        z = rng.integers(-1, 2, n if seed % 2 else (n, 3))
        keywords = {"groups": rng.integers(0, 4, n), "overlap": rng.integers(0, 2, n)} if seed > 3 else {}
        rule = TreeRule(seed % 4, 1 + seed % 3, prune=True).fit(X, z, **keywords)
        assert [leaf["rows"] for leaf in rule.to_dict()["leaves"]] == np.bincount(rule.apply(X)).tolist()
