import os
import pickle
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from odrl_torch import ODRL
from odrl_torch.checks.sketch import make_sketch, seen_share
from odrl_torch.data.schema import as_covariates
from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.problems import rows as evaluated_rows
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects")

QUICK_NET = NetRule(penalty=1.0, n_folds=2, trainer={"max_steps": 30})
QUICK_KERNEL = KernelRule(penalty=1e-3, bandwidth=1.0, adaptive=False, n_landmarks=30)
RULES = [TreeRule(1), LinearRule(), QUICK_KERNEL, QUICK_NET, AutoRule(["tree", "linear"], n_folds=2)]


def trial(n=300, seed=0, arms=2):
    """Arm 1 helps where a > 0, and arm 2 where b > 0."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    arm = rng.integers(arms, size=n)
    y = 2 * X.a * (arm == 1) + 2 * X.b * (arm == 2) + X.c + 0.3 * rng.normal(size=n)
    return X, y.to_numpy(), arm


def quick(rule="linear", **settings):
    return ODRL(rule, "linear", **{"random_state": 0} | settings)


@pytest.fixture
def linear_yardstick(monkeypatch):
    """``score`` cross-fits nets, which these tests do not need."""
    score_rows = evaluated_rows.score_rows
    monkeypatch.setattr(
        "odrl_torch.evaluation.held_out.score_rows",
        lambda study, _, **rest: score_rows(study, "linear", **rest),
    )


@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), (False, True), ("none", "sms")])
@pytest.mark.slow
def test_decisions_come_in_the_callers_labels(labels):
    X, y, arm = trial()
    expected = np.array(labels)[quick().fit(X, y, treatment=arm).predict(X)]
    policy = quick().fit(X, y, treatment=np.array(labels)[arm])
    assert policy.labels_ == labels
    assert policy.predict(X).dtype == expected.dtype
    np.testing.assert_array_equal(policy.predict(X), expected)
    np.testing.assert_array_equal(policy.decision_function(X) >= 0, expected == labels[1])


def test_an_unknown_control_lists_the_labels():
    X, y, arm = trial()
    with pytest.raises(InputError, match="'none', 'sms'"):
        quick(control="placebo").fit(X, y, treatment=np.array(["none", "sms"])[arm])


def test_lower_is_better_treats_where_treatment_lowers_the_outcome():
    (X, y, arm), (new, new_y, new_arm) = trial(), trial(seed=1)
    policy = quick(higher_is_better=False).fit(X, 10 - y, treatment=arm)
    assert np.mean(policy.predict(new) == (new.a > 0)) > 0.93
    assert 'Lower the mean of "outcome"' in policy.describe()
    assert policy.evaluate(new, 10 - new_y, treatment=new_arm).value == pytest.approx(9.2, abs=0.3)


def test_columns_are_matched_by_name():
    X, y, arm = trial()
    policy = quick().fit(X, y, treatment=arm)
    shuffled = X[["c", "a", "b"]].assign(extra="text")
    np.testing.assert_array_equal(policy.decision_function(shuffled), policy.decision_function(X))
    assert policy.feature_names_in_.tolist() == ["a", "b", "c"]
    with pytest.raises(InputError, match="'a'"):
        policy.predict(X[["b", "c"]])


def test_indexes_that_differ_are_refused():
    X, y, arm = trial()
    with pytest.raises(InputError, match="index"):
        quick().fit(X, pd.Series(y)[::-1], treatment=arm)


@pytest.mark.parametrize("settings", [{}, {"budget": 0.2}])
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.slow
def test_the_outcomes_scale_and_a_constant_column_do_not_change_the_rule(arms, settings):
    X, y, arm = trial(arms=arms)
    X = X.assign(constant=7.0)
    plain = quick("tree", **settings).fit(X, y, treatment=arm)
    scaled = quick("tree", **settings).fit(X, 1e6 + 1e3 * y, treatment=arm)
    np.testing.assert_array_equal(scaled.predict(X), plain.predict(X))
    assert scaled.price_ == pytest.approx(1e3 * plain.price_, rel=1e-4)


@pytest.mark.slow
def test_a_fit_repeats_under_its_seed_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    X, y, arm = trial(129)
    kept = X.copy(), y.copy(), arm.copy()
    monkeypatch.chdir(tmp_path)

    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((random.getstate(), legacy, torch.get_rng_state().tolist()))

    policy, before = quick(QUICK_NET), states()
    first = policy.fit(X, y, treatment=arm).decision_function(X)
    assert states() == before
    with torch.random.fork_rng():
        torch.rand(3)
        np.testing.assert_array_equal(policy.fit(X, y, treatment=arm).decision_function(X), first)
    assert (policy.set_params(random_state=1).fit(X, y, treatment=arm).decision_function(X) != first).any()
    assert os.listdir() == []
    assert capfd.readouterr() == ("", "")
    assert not hasattr(QUICK_NET, "schema_")
    assert all(np.array_equal(now, then) for now, then in zip((X, y, arm), kept, strict=True))


@pytest.mark.slow
def test_a_known_propensity_trains_no_model_and_stays_with_its_rows():
    class Unusable(DummyRegressor):
        def fit(self, X, y):
            raise AssertionError("The propensity is known.")

    X, y, _ = trial()
    arm = (np.random.default_rng(1).random(len(X)) < 0.7).astype(int)
    policy = ODRL("linear", {"propensity": Unusable(), "outcome": "linear"}, random_state=0)
    varying = np.linspace(0.6, 0.8, len(X))
    for given in (0.7, np.full(len(X), 0.7), pd.Series(0.7, X.index), varying):
        fitted = policy.fit(X, y, treatment=arm, propensity=given).nuisances_.propensity[:, 1]
        np.testing.assert_allclose(fitted, given)


@pytest.mark.slow
def test_no_one_treated_in_half_the_rows_gives_one_warning_and_finite_scores():
    X, y, arm = trial(arms=3)
    with pytest.warns(ODRLWarning) as caught:
        policy = quick(budget=0.2).fit(X, y, treatment=arm * (X.c > 0))
    assert ["Limited overlap" in str(warning.message) for warning in caught] == [True]
    assert np.isfinite(policy.decision_function(X)).all()


@pytest.mark.usefixtures("linear_yardstick")
@pytest.mark.slow
def test_a_grid_search_finds_the_depth_that_an_interaction_needs():
    X, _, arm = trial(400)
    y = np.sign(X.a * X.b).to_numpy() * arm
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(quick(TreeRule()), {"rule__depth": [0, 1, 2]}, cv=2, error_score="raise")
        search.fit(X, y, treatment=arm, propensity=np.full(400, 0.5))
    assert search.best_params_ == {"rule__depth": 2}
    assert search.best_estimator_.summary_["known_propensity"]


@pytest.mark.slow
def test_a_pipeline_passes_the_treatment_on():
    (X, y, arm), (new, new_y, new_arm) = trial(), trial(seed=1)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), quick()).fit(X, y, treatment=arm)
        assert pipeline.score(new, new_y, treatment=new_arm) == pytest.approx(0.8, abs=0.25)
    assert np.mean(pipeline.predict(new) == (new.a > 0)) > 0.93


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.name)
@pytest.mark.parametrize(("arms", "budget"), [(2, None), (2, 0.2), (3, 0.2)])
@pytest.mark.filterwarnings("ignore:The rule treats only")
@pytest.mark.slow
def test_every_rule_class_takes_every_option_through_save_and_load(tmp_path, rule, arms, budget):
    (X, y, arm), (new, _, _) = trial(arms=arms), trial(seed=1)
    weight = 1 + np.arange(len(X)) % 3
    options = {"sample_weight": weight, "groups": np.arange(len(X)) // 5, "cost": 0.1}
    policy = quick(rule, budget=budget).fit(X, y, treatment=np.array(["none", "sms", "call"])[arm], **options)
    policy.save(tmp_path / "model")
    assert np.average(policy.predict(X) != "none", weights=weight) <= (budget or 1) + 1e-12
    effects = np.select([policy.predict(new) == "sms", policy.predict(new) == "call"], [new.a, new.b])
    best = {(2, None): 0.40, (2, 0.2): 0.28, (3, 0.2): 0.35}[arms, budget]
    assert effects.mean() > 0.55 * best
    for copy in (ODRL.load(tmp_path / "model"), pickle.loads(pickle.dumps(policy))):
        np.testing.assert_array_equal(copy.decision_function(new), policy.decision_function(new))
        assert (copy.describe(), copy.price_, copy.budget) == (policy.describe(), policy.price_, budget)
        if budget:
            np.testing.assert_array_equal(copy.predict(new, budget=0.1), policy.predict(new, budget=0.1))


def test_an_unfitted_policy_says_so(tmp_path):
    for use in (lambda p: p.predict([[0]]), ODRL.describe, lambda p: p.price_, lambda p: p.save(tmp_path)):
        with pytest.raises(NotFittedError):
            use(clone(quick()))


@pytest.mark.slow
def test_a_work_folder_spares_the_first_stage_for_the_same_fit_only(tmp_path, monkeypatch):
    X, y, arm = trial(arms=3)
    first = quick(random_state=None).fit(X, y, treatment=arm, workdir=tmp_path)
    monkeypatch.setattr("odrl_torch.problems.problem.Problem.fit_nuisances", None)
    again = quick(random_state=None).fit(X, y, treatment=arm, workdir=tmp_path)
    np.testing.assert_array_equal(again.decision_function(X), first.decision_function(X))
    with pytest.raises(InputError, match="a fit with other data"):
        quick(random_state=None).fit(X, y + 1, treatment=arm, workdir=tmp_path)


@pytest.mark.slow
def test_a_first_stage_without_arm_means_is_not_resumed_for_an_objective_that_needs_them(tmp_path):
    X, y, arm = trial()
    quick().fit(X, y, treatment=arm, workdir=tmp_path)
    with pytest.raises(InputError, match="other nuisance models"):
        quick(objective="doubly_robust").fit(X, y, treatment=arm, workdir=tmp_path)
    assert "Doubly robust" in quick(objective="doubly_robust").fit(X, y, treatment=arm).describe()


@pytest.mark.parametrize("n", [2000, 100_000])
def test_the_sketch_measures_the_share_of_training_rows(n):
    old, new = (as_covariates(np.random.default_rng(seed).normal(size=(n, 3))) for seed in (0, 1))
    sketch = make_sketch(old)
    half = replace(old, values=np.r_[old.values[: n // 2], new.values[: n // 2]])
    assert sketch["bits"].nbytes < 10_000
    assert seen_share(sketch, old.take(np.arange(n)[::-1])) == 1
    assert seen_share(sketch, half) == pytest.approx(0.5, abs=0.06)
    assert seen_share(sketch, new) == 0


def test_the_sketch_does_not_take_common_profiles_for_training_rows():
    old, new = (as_covariates(np.random.default_rng(seed).integers(4, size=(1000, 5))) for seed in (0, 1))
    assert np.isnan(seen_share(make_sketch(old), new))


@pytest.mark.parametrize(
    "rule", [TreeRule(depth=-1), LinearRule(penalty=-1), KernelRule(penalty=-1)], ids=repr
)
def test_a_bad_rule_setting_is_refused_before_cross_fitting(rule, monkeypatch):
    X, y, arm = trial()
    monkeypatch.setattr("odrl_torch.problems.problem.Problem.fit_nuisances", None)
    with pytest.raises(InputError, match=r"depth|penalty"):
        ODRL(rule).fit(X, y, treatment=arm)


@pytest.mark.slow
def test_metadata_routing_does_not_change_a_weighted_fit():
    X, y, arm = trial()
    columns = {"treatment": arm, "sample_weight": 1 + np.arange(len(X)) % 3}
    with sklearn.config_context(enable_metadata_routing=True):
        routed = quick().fit(X, y, **columns)
    np.testing.assert_array_equal(
        routed.decision_function(X), quick().fit(X, y, **columns).decision_function(X)
    )


def test_a_search_without_metadata_routing_is_told_to_turn_it_on():
    X, y, arm = trial()
    search = GridSearchCV(quick(TreeRule()), {"rule__depth": [0, 1]}, cv=2, error_score="raise")
    with pytest.raises(InputError, match="enable_metadata_routing"):
        search.fit(X, y, treatment=arm)
