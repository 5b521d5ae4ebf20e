"""Evaluating a fitted policy, and cross-evaluating a procedure."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from odrl_torch import ODRL
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.evaluation import cross_evaluate, estimate_mean, evaluate_decisions
from odrl_torch.rules import TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects")

TRAIN, TEST, FRESH = (simulate(3, n, random_state=seed) for seed, n in enumerate((500, 600, 20_000)))


def policy(rule="tree", **settings):
    return ODRL(rule=rule, nuisance="linear", random_state=0, **settings)


def fitted(rule="tree", data=TRAIN, **settings):
    return policy(rule, **settings).fit(data.X, data.y, treatment=data.treatment)


@pytest.fixture(scope="module")
def tree():
    return fitted()


def evaluate(model, data=TEST, **options):
    return model.evaluate(data.X, data.y, treatment=data.treatment, **options)


def cross(model, data=TRAIN, **options):
    return cross_evaluate(model, data.X, data.y, treatment=data.treatment, **options)


def test_a_policy_is_worth_what_its_decisions_are_worth(tree):
    report = evaluate(tree)
    same = evaluate_decisions(
        tree.predict(TEST.X), TEST.X, TEST.y, treatment=TEST.treatment, nuisance="linear", random_state=0
    )
    assert report.ci == same.ci
    assert abs(report.value - FRESH.value(tree.predict(FRESH.X))) < 3 * report.std_error < 0.45
    assert report.beats_constants
    assert "optimistic" not in str(report)
    assert not report.tree.is_summary
    assert report.leaves["rows"].tolist() == np.bincount(tree.rule_.apply(TEST.X)).tolist()


def test_training_rows_are_marked_wherever_a_value_appears(tree):
    with pytest.warns(ODRLWarning, match="trained the rule, so its result is optimistic"):
        report = evaluate(tree, TRAIN)
    assert report.optimistic
    assert not report.beats_constants
    assert all("optimistic" in text for text in (repr(report), report.verdict, str(report.toc.autoc)))
    facts = report.to_dict()
    marked = [facts, *facts["contrasts"].values(), *facts["overlap_gains"].values(), *facts["toc"]["curve"]]
    assert all(part["optimistic"] for part in [*marked, *facts["leaves"], *facts["importance"]])
    assert not facts["baselines"]["always 1"]["optimistic"]


@pytest.mark.slow
def test_a_rival_may_have_other_columns_and_another_control_and_is_marked_if_it_saw_the_rows(tree):
    rival = policy(control=1).fit(TEST.X[["x2", "x1"]], TEST.y, treatment=TEST.treatment)
    report = evaluate(tree, compare={"model": rival, "labels": rival.predict(TEST.X)})
    assert report.contrasts["model"].ci == report.contrasts["labels"].ci
    assert report.baselines["model"].optimistic
    assert not report.optimistic
    with pytest.raises(InputError, match="not fitted"):
        evaluate(tree, compare={"model": policy()})


@pytest.mark.slow
def test_importance_finds_the_two_covariates_that_decide():
    table = evaluate(fitted("linear")).importance
    assert set(table["covariate"][:2]) == {"x1", "x2"}
    assert table["decisions_changed"][:2].tolist() == pytest.approx([1 / 3, 1 / 3], abs=0.07)
    assert (table["low"][:2] > 0).all()
    assert table["decisions_changed"][2:].max() < 0.08


@pytest.mark.slow
def test_diagnostics_survive_a_refit_and_a_pickle_and_leave_the_input_alone():
    model, X = policy(), TEST.X.to_numpy().copy()
    model.fit(TRAIN.X.to_numpy(), TRAIN.y, treatment=TRAIN.treatment)
    early, late = (model.evaluate(X, TEST.y, treatment=TEST.treatment) for _ in range(2))
    expected = early.to_dict()
    model.fit(TRAIN.X.to_numpy()[:, ::-1], TRAIN.y, treatment=TRAIN.treatment)
    assert pickle.loads(pickle.dumps(late)).to_dict() == expected
    assert np.array_equal(X, TEST.X)


@pytest.mark.slow
def test_a_cost_that_the_fit_had_is_not_dropped_in_silence():
    model = policy().fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment, cost=0.5)
    with pytest.warns(ODRLWarning, match="fitted with cost but is evaluated without"):
        assert "not net of costs" in evaluate(model).notes[0]
    assert evaluate(model, cost=0.5).notes == []


def test_held_out_rows_need_every_arm(tree):
    with pytest.raises(InputError, match="at least 2 rows of every arm, but 1 has 1"):
        tree.evaluate(TEST.X, TEST.y, treatment=np.r_[1, np.full(599, -1)])


@pytest.mark.slow
def test_a_budgeted_rule_is_also_set_against_chance():
    report = evaluate(fitted(budget=0.2))
    by_chance = sum(share * report.baselines[f"always {arm}"].value for arm, share in report.shares.items())
    assert report.baselines["random allocation"].value == pytest.approx(by_chance)
    assert report.contrasts["random allocation"].ci[0] > 0
    assert "given at random" in report.verdict


@pytest.mark.slow
@pytest.mark.parametrize("refitted", [False, True])
def test_gain_against_budget_follows_the_best_possible(refitted):
    model = fitted("linear", budget=0.25)
    table = (cross(model, n_folds=3) if refitted else evaluate(model)).by_budget
    helped = np.sort(FRESH.tau.clip(0))[::-1]
    best = [helped[: round(budget * len(helped))].sum() / len(helped) for budget in table["budget"]]
    assert (abs(table["gain"] - best) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.15
    gaining = np.mean((TRAIN if refitted else TEST).tau > 0)
    assert 0.25 in table["budget"].tolist()
    assert table["share_treated"].tolist() == pytest.approx(
        table["budget"].clip(upper=gaining).tolist(), abs=0.06
    )


def test_the_score_depends_on_the_decisions_alone(tree):
    small, model = simulate(3, 200, random_state=5), copy.deepcopy(tree)
    score = model.score(small.X, small.y, treatment=small.treatment)
    assert score == pytest.approx(np.mean(small.tau * (model.predict(small.X) > 0)), abs=0.4)
    model.set_params(nuisance="super_learner", n_folds=3, random_state=9)
    assert model.score(small.X, small.y, treatment=small.treatment) == score


@pytest.mark.slow
def test_no_outcome_reaches_the_rule_that_scores_its_row():
    report = cross(policy())
    inside = report.folds == 0
    y = np.where(inside, -50 * TRAIN.y, TRAIN.y)
    changed = cross_evaluate(policy(), TRAIN.X, y, treatment=TRAIN.treatment)
    assert np.array_equal(changed.decisions[inside], report.decisions[inside])
    assert not np.array_equal(changed.decisions[~inside], report.decisions[~inside])
    for k, refit in enumerate(report.refits):
        assert np.array_equal(refit.predict(TRAIN.X[report.folds == k]), report.decisions[report.folds == k])


@pytest.mark.slow
def test_cross_evaluation_is_honest_about_a_rule_that_fits_noise():
    rng = np.random.default_rng(0)
    X, y, a = rng.normal(size=(300, 5)), rng.normal(size=300), rng.integers(0, 2, 300)
    model = policy(TreeRule(), denoise=False).fit(X, y, treatment=a)
    with pytest.warns(ODRLWarning, match="optimistic"):
        assert model.evaluate(X, y, treatment=a).contrasts["always 0"].ci[0] > 0
    report = cross_evaluate(model, X, y, treatment=a)
    assert not report.optimistic
    assert not report.beats_constants
    assert 1.2 < report.std_error / estimate_mean(report.row_values).std_error < 1.4143
    assert report.tree.rule.scorer_ is model.rule_.scorer_
    assert report.leaves["optimistic"].all()


@pytest.mark.slow
def test_cross_evaluation_refits_rivals_keeps_clusters_whole_and_leaves_the_policy_unfitted():
    model, groups = policy(), np.arange(500) // 10
    rivals = {"twin": clone(model), "one for all": policy(TreeRule(depth=0), control=1)}
    report = cross(model, groups=groups, sample_weight=1 + groups % 3, compare=rivals, n_folds=3)
    assert (report.contrasts["twin"].value, report.contrasts["twin"].std_error) == (0, 0)
    assert report.contrasts["one for all"].ci[0] > 0
    assert report.toc.autoc.ci[0] > 0
    assert set(report.importance["covariate"][:2]) == {"x1", "x2"}
    assert pd.Series(report.folds).groupby(groups).nunique().max() == 1
    assert not hasattr(model, "rule_")


@pytest.mark.slow
def test_a_policy_fitted_to_other_rows_is_not_described_as_the_final_rule():
    assert cross(fitted(data=TEST), n_folds=2).tree.is_summary


@pytest.mark.slow
def test_cross_evaluation_warns_of_overlap_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cross(policy(TreeRule(depth=1)), simulate(2, 400, random_state=0))
    assert [str(warning.message)[:15] for warning in caught] == ["Limited overlap"]


def test_cross_evaluation_refuses_a_bare_rule():
    with pytest.raises(InputError, match=r"Wrap a rule as ODRL\(rule=...\)"):
        cross(TreeRule())


@pytest.mark.slow
def test_a_policy_fitted_to_another_outcome_or_cost_is_not_described_as_the_final_rule():
    other_outcome = policy().fit(TRAIN.X, -TRAIN.y, treatment=TRAIN.treatment)
    assert cross(other_outcome, n_folds=2).tree.is_summary
    costly = policy().fit(TRAIN.X, TRAIN.y, treatment=TRAIN.treatment, cost=1)
    assert cross(costly, n_folds=2, cost=0.5).tree.is_summary
    assert not cross(costly, n_folds=2, cost=1).tree.is_summary
    with pytest.warns(ODRLWarning, match="fitted with cost but is evaluated without"):
        assert cross(costly, n_folds=2).tree.is_summary


@pytest.mark.slow
def test_a_refitted_rival_must_answer_the_same_question():
    with pytest.raises(InputError, match="same higher_is_better"):
        cross(policy(higher_is_better=False), compare={"rival": policy()})
    gaps = np.where(np.arange(len(TRAIN.y)) % 5, TRAIN.y, np.nan)
    rivals = {"rival": policy(missing_outcome="drop")}
    with pytest.raises(InputError, match="same horizon, target and missing_outcome"):
        cross_evaluate(
            policy(missing_outcome="model"), TRAIN.X, gaps, treatment=TRAIN.treatment, compare=rivals
        )
    rival = {"rival": policy(control=1, denoise=False)}
    for column in ({"cost": 0.5}, {"propensity": 0.48}):
        with pytest.raises(InputError, match="another control"):
            cross(policy(), compare=rival, **column)
    report = cross(policy(denoise=False), compare=rival, cost={-1: 0, 1: 0.5}, n_folds=2)
    assert abs(report.contrasts["rival"].value) < 0.02


@pytest.mark.slow
def test_a_rival_needs_neither_its_confounders_nor_the_columns_of_adjust():
    model = policy("linear").fit(TRAIN.X[["x1", "x2"]], TRAIN.y, treatment=TRAIN.treatment)
    rivals = {"tailored": fitted("linear", tailor=["x1"])}
    report = model.evaluate(TEST.X[["x1", "x2"]], TEST.y, treatment=TEST.treatment, compare=rivals)
    assert report.contrasts["tailored"].ci[0] > 0
    model.fit(TRAIN.X.to_numpy()[:, :2], TRAIN.y, treatment=TRAIN.treatment)
    X = TEST.X.to_numpy()[:, :3]
    report = model.evaluate(X, TEST.y, treatment=TEST.treatment, adjust=[2], compare={"itself": model})
    assert report.contrasts["itself"].ci == (0, 0)
