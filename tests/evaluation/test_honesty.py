"""Where the usual interval is too narrow, the report widens it, or withholds it and says why."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.designs import confounded, draw
from odrl_torch import ODRL
from odrl_torch.errors import OverlapWarning, ValidityWarning
from odrl_torch.evaluation import Evaluation, cross_evaluate, evaluate_decisions
from odrl_torch.inference.basis import ArmBasis, Decisions
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.reading import read_problem
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.report import html_report
from odrl_torch.rules import TreeRule

pytestmark = pytest.mark.usefixtures("blank_pictures", "brief_effects")

GLM = {"propensity": LogisticRegression(), "outcome": LinearRegression()}


def treat_all(X, y, arm, **options):
    ones = np.ones(len(y), int)
    return evaluate_decisions(ones, X, y, treatment=arm, nuisance=GLM, random_state=0, **options)


def with_known_shapes(study, data):
    """The evaluation of treating everyone, without the cost of a first stage."""
    study = replace(study, outcome=data.y, arm=data.arm, groups=data.columns.get("groups"))
    if (weight := data.columns.get("sample_weight")) is not None:
        study = replace(study, weight=weight / weight.mean())
    means = data.means + np.mean((data.y - data.means[:, 1])[data.arm == 1])  # a level must be estimated
    rows = ScoredRows(Problem(study), Nuisances(data.propensity, data.y, means, data.arm), 0.01)
    return Evaluation(ArmBasis(rows, Decisions(np.ones((1, len(study)), int)), {}, 0))


@pytest.mark.slow
@pytest.mark.parametrize(("design", "n"), [("3_clusters_treated", 400), ("rare_outcome", 600)])
def test_intervals_cover_where_few_units_carry_them(design, n):
    first, truth = draw(design, 0, n), draw(design, 0, 50_000).means[:, 1].mean()
    study = read_problem(first.X, first.y, treatment=first.arm).study
    covered = []
    for seed in range(300):
        report = with_known_shapes(study, draw(design, seed, n))
        plain = report.basis.rows.sampling.mean(report.row_values)
        covered.append([low < truth < high for low, high in (plain.ci, report.ci)])
    plain, ours = np.mean(covered, axis=0)
    assert ours > 0.93
    assert ours > plain + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("design", ["weights", "three_arms", "limited_overlap"])
def test_intervals_of_gains_cover_and_are_not_too_wide(design):
    first, many, weighted = draw(design, 0, 400), draw(design, 0, 200_000), design == "limited_overlap"
    weight = many.propensity.prod(axis=1) if weighted else many.columns.get("sample_weight")
    truth = np.average(many.means[:, 1] - many.means[:, 0], weights=weight)
    study, covered = read_problem(first.X, first.y, treatment=first.arm).study, []
    for seed in range(300):
        report = with_known_shapes(study, draw(design, seed, 400))
        low, high = (report.overlap_gains if weighted else report.contrasts)["always 0"].ci
        covered.append(low < truth < high)
    assert 0.92 < np.mean(covered) < 0.985


def test_a_small_arm_of_clusters_is_noted_and_its_known_propensity_is_believed():
    groups, rng = np.repeat(np.arange(10), 200), np.random.default_rng(0)
    X, y = rng.normal(size=(2000, 2)), rng.normal(size=10)[groups] + rng.normal(size=2000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = treat_all(X, y, (groups < 7) * 1, groups=groups, propensity=0.5)
    assert any("has only 3 clusters" in note for note in report.notes)
    assert report.baselines["always 0"].df == pytest.approx(2)
    with pytest.warns(UserWarning, match="does not fit the data"):
        treat_all(X, y, (rng.random(2000) < 0.7) * 1, groups=groups, propensity=0.5)


def test_clipping_a_few_rows_warns_once():
    rng, chance = np.random.default_rng(0), np.r_[[0.001] * 20, [0.5] * 980]
    X, y = rng.normal(size=(1000, 2)), rng.normal(size=1000)
    with pytest.warns(OverlapWarning, match="raised to it in 20 of 1,000 rows") as caught:
        treat_all(X, y, rng.binomial(1, chance), propensity=chance, clip=0.01)
    assert len(caught) == 1


@pytest.mark.slow
def test_oversampled_noise_shows_no_gain_and_copies_share_a_fold():
    rng = np.random.default_rng(0)
    X, y, arm = rng.normal(size=(400, 5)), rng.normal(size=400), rng.binomial(1, 0.9, 400)
    rows = np.r_[np.flatnonzero(arm), rng.choice(np.flatnonzero(arm == 0), arm.sum())]
    with pytest.warns(ValidityWarning, match="repeat the covariates"):
        report = cross_evaluate(
            ODRL(TreeRule(), GLM, random_state=0, denoise=False),
            X[rows],
            y[rows],
            treatment=arm[rows],
            n_folds=3,
        )
    assert not report.beats_constants
    assert len(set(zip(rows, report.folds, strict=True))) == len(set(rows))
    assert "groups=" in report.notes[0]


def test_near_copies_get_no_interval_until_groups_are_given():
    rng, person = np.random.default_rng(0), np.arange(600) // 4
    data = confounded(150, rng, effect=3.0)
    X, y, arm = data.X[person] + rng.normal(0, 0.03, (600, 5)), data.y[person], data.arm[person]
    options = {"treatment": arm, "nuisance": GLM, "random_state": 0}
    with pytest.warns(ValidityWarning, match="nearly repeat"):
        report = evaluate_decisions((X[:, 1] > 0) * 1, X, y, **options)
    assert not report.beats_constants
    assert "groups=" in report.verdict
    assert "(no interval)" in str(report)
    assert "(no interval)" in html_report(report)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["ci"] == [None, None]
    assert evaluate_decisions((X[:, 1] > 0) * 1, X, y, groups=person, **options).beats_constants


@pytest.mark.slow
@pytest.mark.parametrize("sketch", [True, False])
def test_training_rows_that_cannot_be_recognised_are_not_vouched_for(sketch):
    data = confounded(300, np.random.default_rng(0))
    X = (data.X[:, :3] > 0) * 1 if sketch else data.X
    policy = ODRL("linear", GLM, random_state=0, sketch=sketch).fit(X, data.y, treatment=data.arm)
    report = policy.evaluate(X[1:], data.y[1:], treatment=data.arm[1:])
    assert "could not be checked" in " ".join(str(report).split())


@pytest.mark.slow
@pytest.mark.parametrize(("arms", "refitted"), [(2, False), (2, True), (3, False)])
def test_effects_are_checked_in_the_outcomes_units_and_sign_before_costs(arms, refitted):
    train, test = (confounded(1500, np.random.default_rng(seed), arms) for seed in (0, 1))
    policy = ODRL("linear", GLM, higher_is_better=False, random_state=0)
    columns = {"treatment": test.arm, "cost": 5.0}
    if refitted:
        report = cross_evaluate(policy, test.X, -10 * test.y, n_folds=2, **columns)
        fits = [(fit, report.folds == k) for k, fit in enumerate(report.refits)]
    else:
        policy.fit(train.X, -10 * train.y, treatment=train.arm, cost=5.0)
        report, fits = policy.evaluate(test.X, -10 * test.y, **columns), [(policy, slice(None))]
    groups = report.effect_check.groups
    assert groups.groupby("arm")["rows"].sum().tolist() == [1500] * (arms - 1)
    truth = np.sort(-10 * (test.means[:, 1] - test.means[:, 0])).reshape(5, -1).mean(axis=1)
    assert groups["predicted"][:5].tolist() == pytest.approx(truth, abs=3)
    assert (abs(groups["observed"][:5] - truth) < 3 * groups["std_error"][:5]).all()
    assert groups["std_error"].max() < 2.5
    differs = 0
    for fit, rows in fits:
        effects = -fit.effect(test.X[rows]).reshape(-1, arms - 1) - 5
        differs += np.sum(np.c_[np.zeros(len(effects)), effects].argmax(axis=1) != report.decisions[rows])
    assert report.effect_check.disagreement == pytest.approx(differs / 1500)


@pytest.mark.slow
def test_a_policy_without_effects_is_left_out_with_the_reason():
    data = confounded(200, np.random.default_rng(0))
    policy = ODRL("linear", GLM, random_state=0).fit(data.X, data.y, treatment=data.arm)
    policy.policy_ = replace(policy.policy_, effects=None)
    report = policy.evaluate(-data.X, data.y, treatment=data.arm)
    assert report.effect_check is None
    assert "Fit it again" in report.omitted["effect_check"]
