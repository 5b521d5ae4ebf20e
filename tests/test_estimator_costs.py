"""Costs, sample weights and clusters."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

from odrl_torch import ODRL
from odrl_torch.data.study import make_study
from odrl_torch.errors import InputError, ValidityWarning
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.fitting.policy import Recipe, second_stage
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.problem import Problem
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule
from odrl_torch.rules.sample import Run, Sample

pytestmark = [pytest.mark.usefixtures("brief_effects"), pytest.mark.slow]


def quick(rule="linear", **settings):
    return ODRL(rule, "linear", random_state=0, **settings)


def trial(n=240, arms=2):
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(n, 3)), rng.integers(arms, size=n)
    return X, X[:, 0] * (arm == 1) + X[:, 1] * (arm == 2) + X[:, 2] + rng.normal(size=n), arm


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cost_column_leaves_out_those_who_cost_more_than_they_gain(sign):
    kind, arm = np.arange(300) % 3, np.arange(300) % 2
    policy = quick("tree", higher_is_better=sign > 0)
    policy.fit(kind[:, None], sign * 3.0 * arm, treatment=arm, cost=np.array([1, 4, 2])[kind])
    assert policy.predict([[0], [1], [2]]).tolist() == [1, 0, 1]
    assert "On average 0 for treatment = 0, 2.33333 for treatment = 1" in policy.describe()


def test_a_cost_is_set_against_the_effect_whatever_the_overlap():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (6000, 2))
    chance = np.where(X[:, 1] > 0.5, 0.5, 0.1)
    arm = (rng.random(6000) < chance).astype(int)
    policy = quick().fit(X, 4 * X[:, 0] * arm, treatment=arm, propensity=chance, cost=3)
    assert policy.predict([[0.7, 0.1], [0.7, 0.9], [0.8, 0.1], [0.8, 0.9]]).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("rule", ["tree", "linear"])
@pytest.mark.parametrize(
    ("cost", "best"), [(None, "call"), ({"sms": 0.2, "call": 1.5}, "sms"), (2.5, "none"), (1.5, "call")]
)
def test_each_arm_pays_its_own_cost(rule, cost, best):
    X, _, arm = trial(arms=3)
    policy = quick(rule).fit(X, 1.0 * arm, treatment=np.array(["none", "sms", "call"])[arm], cost=cost)
    assert set(policy.predict(X)) == {best}


@pytest.mark.parametrize(("settings", "columns"), [({"budget": 0.2}, {}), ({}, {"cost": 1})])
def test_a_cost_or_a_budget_asks_for_a_control_that_the_labels_do_not_show(settings, columns):
    X, y, arm = trial()
    drug = np.array(["aspirin", "heparin"])[arm]
    with pytest.raises(InputError, match="control="):
        quick(**settings).fit(X, y, treatment=drug, **columns)
    assert quick(control="heparin", **settings).fit(X, y, treatment=drug, **columns).labels_[0] == "heparin"


def test_weights_decide_whatever_their_scale_and_cannot_be_negative():
    kind, arm = np.arange(300) % 3, np.arange(300) % 2
    X, y, weight = np.zeros((300, 1)), np.array([1, 1, -1])[kind] * arm, np.array([1, 1, 5])[kind]
    policy = quick(TreeRule(0))
    assert policy.fit(X, y, treatment=arm).predict([[0]]) == 1
    score = policy.fit(X, y, treatment=arm, sample_weight=weight).decision_function([[0]])
    assert score < 0
    assert policy.fit(X, y, treatment=arm, sample_weight=1e6 * weight).decision_function(
        [[0]]
    ) == pytest.approx(score)
    with pytest.raises(InputError, match="negative"):
        policy.fit(X, y, treatment=arm, sample_weight=weight - 2)


@pytest.mark.parametrize(
    "rule", [TreeRule(2, 1), LinearRule(penalty=0, random_state=0)], ids=lambda r: r.name
)
@pytest.mark.parametrize("arms", [2, 3])
def test_weights_act_as_duplicated_rows_in_both_stages(arms, rule):
    X, y, arm = trial(arms=arms)
    counts = np.random.default_rng(1).integers(4, size=len(y))
    fits = []
    for rows, weight in ((np.arange(len(y)), counts), (np.repeat(np.arange(len(y)), counts), None)):
        study = make_study(X[rows], y[rows], treatment=arm[rows], sample_weight=weight, groups=rows)
        nuisances = cross_fit(Problem(study), DummyRegressor(), folds=rows % 4, seed=0, arm_means=True)
        fit = second_stage(FirstStage(Problem(study), nuisances), Recipe(rule, denoise=False), Run())
        fits.append((nuisances, fit.rule))
    (weighted_stage, weighted), (repeated_stage, repeated) = fits
    np.testing.assert_allclose(weighted_stage.arm_means[rows], repeated_stage.arm_means)
    np.testing.assert_allclose(weighted_stage.propensity[rows], repeated_stage.propensity)
    np.testing.assert_array_equal(weighted.predict(X[rows]), repeated.predict(X[rows]))


@pytest.mark.filterwarnings("ignore:.*almost fully determines")
def test_the_first_stage_cannot_learn_from_a_rows_own_cluster():
    X, y, arm = trial(60)
    rows = np.repeat(np.arange(60), 6)
    policy = ODRL(
        "linear", {"propensity": DummyRegressor(), "outcome": KNeighborsRegressor(1)}, random_state=0
    )

    def copied(**columns):
        policy.fit(X[rows], y[rows], treatment=arm[rows], **columns)
        return np.mean(policy.nuisances_.outcome_mean == y[rows])

    assert copied(groups=np.arange(len(rows))) > 0.9
    assert copied(groups=rows) == 0
    with pytest.warns(ValidityWarning, match="rows repeat"):
        assert copied() == 0


@pytest.mark.parametrize(
    "rule",
    [
        LinearRule(),
        KernelRule(bandwidth=1.0, adaptive=False, n_landmarks=10),
        NetRule(penalty=(0.5, 1.0), n_folds=2, trainer={"max_steps": 5}),
        AutoRule(["linear"], n_folds=2),
    ],
    ids=lambda rule: rule.name,
)
@pytest.mark.filterwarnings("ignore:The rule treats only")
def test_inner_folds_keep_clusters_whole_in_every_pair_and_under_a_budget(monkeypatch, rule):
    X, y, arm = trial(arms=3)
    X[:, 2] = site = np.arange(len(y)) // 8  # so that a part of the rows shows its own clusters
    splits, folds = [], Sample.folds

    def watched(sample, n_folds, seed):
        ids = folds(sample, n_folds, seed)
        splits.append(pd.Series(ids).groupby(sample.covariates.values[:, 2]).nunique().max())
        return ids

    monkeypatch.setattr(Sample, "folds", watched)
    policy = quick(rule, budget=0.2, denoise=False).fit(X, y, treatment=arm, groups=site)
    assert splits
    assert set(splits) == {1}
    assert pd.Series(policy.nuisances_.folds).groupby(site).nunique().max() == 1
