"""``budget=``, the limit on the share treated."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from odrl_torch import ODRL
from odrl_torch.datasets import Simulation
from odrl_torch.errors import BudgetWarning, InputError, ODRLWarning
from odrl_torch.nuisance import NuisanceNet
from odrl_torch.policy.allocation import allocations
from odrl_torch.policy.released import highest_prices
from odrl_torch.rules import AutoRule, LinearRule, NetRule, TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects")

GROUPS = pd.DataFrame({"group": list("abcde")})


def five_groups(rule, budget):
    group, arm = np.arange(500) % 5, np.arange(500) % 2
    y = np.array([5, 4, 3, -1, -2])[group] * (arm - 0.5)
    policy = ODRL(rule, "linear", budget=budget, random_state=0)
    return policy.fit(GROUPS.iloc[group].reset_index(drop=True), y, treatment=arm, propensity=0.5)


def uneven_overlap(n, seed):
    """Those who gain most are nearly always treated already, so E[Z | x] is small just where tau is large."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (10, n))
    X = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(1, 11)])
    tau, pi = 2 + 2 * x[0] + x[1], 0.05 + 0.9 * expit(4 * x[0] + x[2])
    return Simulation.draw(X, pi, x[2] + 0.5 * x[3], tau, rng.standard_normal(n), rng)


def sloped(budget, rule="linear", level=0.0, slope=1.0, n=1000):
    rng = np.random.default_rng(0)
    X, arm = rng.uniform(-1, 1, (n, 3)), rng.integers(2, size=n)
    y = (level + slope * X[:, 0]) * (arm - 0.5) + 0.1 * rng.normal(size=n)
    policy = ODRL(rule, "linear", budget=budget, random_state=0)
    return X, policy.fit(X, y, treatment=arm, propensity=0.5)


@pytest.mark.parametrize("rule", [TreeRule(3), "linear"], ids=["tree", "linear"])
@pytest.mark.parametrize(("budget", "treated"), [(0.4, 2), (0.8, 3), (0.45, 2), (0.2, 1)])
def test_a_budget_goes_to_the_largest_effects_and_never_to_harm_or_half_a_tie(rule, budget, treated):
    policy = five_groups(rule, budget)
    assert policy.predict(GROUPS).tolist() == [1] * treated + [0] * (5 - treated)
    assert (policy.price_ > 0) == (budget < 0.6)


def test_a_trees_price_is_the_effect_of_the_first_group_left_out():
    assert five_groups(TreeRule(3), 0.4).price_ == pytest.approx(3, abs=0.05)


def test_a_budget_that_ties_leave_unused_is_reported_and_a_batch_can_fill_it():
    with pytest.warns(ODRLWarning, match="treats only 20.0% of rows under a budget of 39.0%"):
        policy = five_groups(TreeRule(3), 0.39)
    batch = pd.concat([GROUPS] * 100, ignore_index=True)
    treated = pd.Series(policy.predict(batch, budget=0.39))
    assert treated.groupby(batch.group).sum().tolist() == [100, 95, 0, 0, 0]
    assert treated[batch.group == "b"].iloc[-5:].any()  # not simply the first in the file
    assert policy.predict(batch, budget=1).sum() == 300


def test_a_budget_that_does_not_bind_changes_nothing():
    X, free = sloped(None)
    _, policy = sloped(0.7)
    np.testing.assert_array_equal(policy.decision_function(X), free.decision_function(X))
    assert policy.price_ == free.price_ == 0
    assert "does not bind" in policy.describe()
    assert X[policy.predict(X, budget=0.1) == 1, 0].min() > 0.7


@pytest.mark.parametrize("rule", ["linear", AutoRule(["tree", "linear"], n_folds=2)], ids=["linear", "auto"])
@pytest.mark.parametrize(("level", "slope"), [(0, 1), (3, 1), (10, 0.5)])
def test_the_price_is_the_effect_at_the_margin_even_where_everyone_gains(rule, level, slope):
    X, policy = sloped(0.2, rule, level, slope)
    assert policy.price_ == pytest.approx(level + 0.6 * slope, abs=0.12)
    assert 0.17 < policy.predict(X).mean() <= 0.2
    assert X[policy.predict(X) == 1, 0].mean() > 0.75


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("rule", [LinearRule(penalty=1e6), AutoRule([TreeRule(0)])], ids=["linear", "auto"])
def test_a_budget_is_still_spent_where_the_rule_finds_everyone_alike(tmp_path, rule, arms):
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(300, 3)), rng.integers(arms, size=300)
    policy = ODRL(rule, "linear", budget=0.3, random_state=0).fit(X, arm * (2 + X[:, 0]), treatment=arm)
    assert np.bincount(policy.predict(X))[[0, -1]].tolist() == [210, 90]
    assert X[policy.predict(X) > 0, 0].mean() > 1
    assert "To meet the limits" in policy.describe()
    policy.save(tmp_path / "model")
    np.testing.assert_array_equal(
        ODRL.load(tmp_path / "model").decision_function(X), policy.decision_function(X)
    )


def test_ties_are_ordered_with_more_covariates_than_rows():
    X, arm = np.random.default_rng(0).normal(size=(40, 60)), np.arange(40) % 2
    policy = ODRL(LinearRule(penalty=1e6), "linear", budget=0.3, random_state=0)
    assert policy.fit(X, 1.0 * arm, treatment=arm, propensity=0.5).predict(X).mean() == 0.3


@pytest.mark.parametrize("rule", ["tree", "linear"])
def test_a_budget_is_not_spent_where_everyone_is_harmed(rule):
    X, policy = sloped(0.3, rule, level=-2)
    assert not policy.predict(X).any()
    assert not policy.predict(X, budget=0.5).any()


@pytest.mark.filterwarnings("ignore:The rule treats only")
@pytest.mark.parametrize("rule", ["tree", "linear"])
def test_an_outcome_that_never_varies_stays_within_the_budget(rule):
    X, arm = np.random.default_rng(0).normal(size=(60, 2)), np.arange(60) % 2
    policy = ODRL(rule, "linear", budget=0.3, random_state=0)
    assert policy.fit(X, np.zeros(60), treatment=arm).predict(X).mean() <= 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Limited overlap")
@pytest.mark.parametrize(
    "rule", [LinearRule(), NetRule(penalty=1.0, n_folds=2, trainer={"max_steps": 100})], ids=lambda r: r.name
)
def test_rows_are_ranked_by_effect_and_not_by_z_where_overlap_varies(rule):
    study, fresh = uneven_overlap(3000, 0), uneven_overlap(5000, 1)
    policy = ODRL(rule, "linear", budget=0.2, random_state=0).fit(study.X, study.y, treatment=study.treatment)
    best = np.sort(fresh.tau)[-1000:].sum()
    assert fresh.tau[np.argsort(fresh.pi * (1 - fresh.pi) * fresh.tau)[-1000:]].sum() < 0.8 * best
    assert fresh.tau @ (policy.predict(fresh.X, budget=0.2) > 0) > 0.95 * best
    assert np.mean(policy.predict(study.X) > 0) == 0.2


def test_a_batch_of_any_size_keeps_its_cap_and_the_rules_own_order():
    X, policy = sloped(0.3, level=1)
    assert [policy.predict(X[:n], budget=0.29).sum() for n in (1, 4, 100, 101)] == [0, 1, 29, 29]
    assert not policy.predict(X, budget=0).any()
    np.testing.assert_array_equal(policy.predict(X, budget=0.3), policy.predict(X))
    assert (policy.predict(X, budget=0.1) <= policy.predict(X, budget=0.5)).all()


def test_the_stated_drift_is_what_new_batches_show():
    _, policy = sloped(0.2)
    assert policy.summary_["budget"]["std_error"] == pytest.approx(np.sqrt(0.2 * 0.8 / 999))
    assert "expect 16.5% to 23.5%" in " ".join(policy.describe().split())
    batches = np.random.default_rng(1).uniform(-1, 1, (40, 1000, 3))
    assert np.mean([0.165 <= policy.predict(batch).mean() <= 0.235 for batch in batches]) >= 0.9


@pytest.mark.parametrize("budget", [0, -0.1, 20, "20%", np.nan, True])
def test_a_budget_must_be_a_share(budget):
    with pytest.raises(InputError, match="budget"):
        sloped(budget, n=50)


def test_a_row_that_the_fit_at_one_price_treats_does_not_outrank_those_treated_throughout():
    margins = np.array([[1, 1], [1, 1], [1, -1], [1, -1], [-1, 1]], float)
    steady, erratic = highest_prices([0, 1, 2, 3, 4], margins, used=1)
    assert (steady, erratic) == (3.5, 2)


def test_a_weighted_allocation_counts_weight():
    priorities = np.array([[3.0, 0, 1], [2, 0, 1], [1, 0, 1]])
    assert next(allocations(priorities, [0.7], np.array([6.0, 3, 1]), 0)).tolist() == [1, 0, 0]


def test_clusters_widen_the_drift():
    X, arm = np.repeat([[1.0], [0.0]], 60, axis=0), np.arange(120) % 2
    policy = ODRL(TreeRule(1), "linear", budget=0.5, random_state=0)
    policy.fit(X, arm * (2 * X[:, 0] - 1), treatment=arm, propensity=0.5, groups=np.arange(120) // 20)
    assert policy.summary_["budget"]["std_error"] == pytest.approx(0.5 / 5**0.5)


def test_a_batch_can_be_capped_after_a_fit_without_a_budget():
    X, policy = sloped(None)
    assert X[policy.predict(X, budget=0.2) == 1, 0].min() > 0.5
    np.testing.assert_array_equal(policy.predict(X, budget=1), policy.predict(X))
    with pytest.raises(InputError, match="from 0 to 1"):
        policy.predict(X, budget=5)


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.DataWarning")
def test_new_rows_that_break_the_budget_draw_a_warning_and_like_rows_do_not():
    _, policy = sloped(0.2)
    batches = np.random.default_rng(1).uniform(-1, 1, (50, 200, 3))
    with warnings.catch_warnings(action="error"):
        for batch in batches:
            policy.predict(batch)
    with pytest.warns(BudgetWarning, match="share treated is 3.*over the limit of 20.0%"):
        policy.predict(np.abs(np.concatenate(batches)))


@pytest.mark.slow
def test_inputs_with_no_effect_model_are_put_in_order_by_their_own_net(tmp_path):
    rng = np.random.default_rng(0)
    brightness, arm = rng.uniform(-1, 1, 600), np.arange(600) % 2
    scans = (brightness[:, None, None] + 0.1 * rng.normal(size=(600, 2, 2))).astype("f")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net, short = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 1)), {"max_steps": 80}
    policy = ODRL(
        NetRule(net=net, trainer=short), NuisanceNet(net, trainer=short), 2, budget=0.25, random_state=0
    )
    policy.fit(
        scans, (arm - 0.5) * (2 + brightness) + 0.2 * rng.normal(size=600), treatment=arm, propensity=0.5
    )
    assert policy.predict(scans).mean() == 0.25
    assert policy.price_ == pytest.approx(2.5, abs=0.2)
    assert brightness[policy.predict(scans) == 1].mean() > 0.65
    assert brightness[policy.predict(scans, budget=0.1) == 1].mean() > 0.8
    assert policy.predict(scans, budget=1).all()
