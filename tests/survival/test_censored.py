import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn

from odrl_torch import ODRL
from odrl_torch.nuisance import hazards
from odrl_torch.nuisance.modules import NuisanceNet
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.reading import read_problem
from odrl_torch.rules import AutoRule, KernelRule, NetRule, TreeRule
from odrl_torch.stats.kaplan_meier import kaplan_meier

pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning"),
    pytest.mark.usefixtures("brief_effects"),
]


def quick(rule="linear", nuisance="linear", **settings):
    return ODRL(rule, nuisance, **{"horizon": 12, "random_state": 0, **settings})


def first_stage(X, time, columns, nuisance="linear", **settings):
    problem = read_problem(X, time, **columns, **{"horizon": 12, "propensity": 0.5, **settings})
    return cross_fit(problem, nuisance, seed=0)


def true_mean(X):
    """The mean of min(T, 12) in arm 1."""
    rate = np.exp(-X["vigour"] - 1.5 * X["marker"]) / 10
    return np.expm1(-12 * rate) / np.expm1(-rate)


def effect_error(fitted, columns, true):
    """The arms' difference in the stand-in, less that in the same people's uncensored outcomes."""
    errors, treated = fitted.outcome - np.minimum(true, 12), columns["treatment"] == 1
    return errors[treated].mean() - errors[~treated].mean()


@pytest.mark.parametrize("target", ["restricted_mean", "survival"])
@pytest.mark.slow
def test_with_no_censoring_it_is_the_plain_fit(trial, target):
    X, _, columns, true = trial()
    # Censoring at the horizon hides nothing.
    censored = quick(target=target).fit(X, np.minimum(true, 12), **columns | {"event": true <= 12})
    y = np.minimum(true, 12) if target == "restricted_mean" else 1.0 * (true > 12)
    plain = quick(horizon=None).fit(X, y, treatment=columns["treatment"])
    np.testing.assert_array_equal(censored.decision_function(X), plain.decision_function(X))


@pytest.mark.slow
def test_one_right_model_removes_the_bias_of_informative_drop_out(trial):
    X, time, columns, true = trial(30_000)

    def error(outcome, censoring):
        nuisance = {"outcome": outcome, "censoring": censoring}
        return effect_error(first_stage(X, time, columns, nuisance), columns, true)

    blind = DummyRegressor()
    assert abs(error("linear", blind)) < 0.12
    assert abs(error(blind, "linear")) < 0.12
    assert abs(error(blind, blind)) > 0.3


@pytest.mark.parametrize(("nuisance", "n_folds"), [("net", 5), ("linear", 3), (Ridge(), 5)], ids=str)
@pytest.mark.slow
def test_no_row_informs_its_own_curves(trial, nuisance, n_folds):
    X, time, columns, _ = trial(150)
    row = int(np.flatnonzero(columns["event"] & (time < 6))[0])

    def fit(time, event):
        problem = read_problem(X, time, **columns | {"event": event}, horizon=12, propensity=0.5)
        return cross_fit(problem, nuisance, n_folds=n_folds, seed=0)

    own = np.arange(150) == row
    before, after = fit(time, columns["event"]), fit(time.mask(own, 7.3), columns["event"] & ~own)
    fold = before.folds == before.folds[row]
    for get in (lambda f: f.arm_means, lambda f: f.outcome_mean, lambda f: f.details["chance_complete"]):
        np.testing.assert_allclose(get(before)[fold], get(after)[fold], rtol=1e-12)
        assert np.abs(get(before) - get(after))[~fold].max() > 1e-4


@pytest.mark.slow
def test_the_nets_learn_hazards_that_are_not_proportional():
    rng = np.random.default_rng(0)
    X, arm = rng.uniform(-1, 1, (1500, 3)), rng.integers(2, size=1500)
    scale = 12 * np.exp(-2.5 * X[:, 0] ** 2)
    true, lost = rng.exponential(scale), rng.exponential(25, 1500)
    columns, truth = {"treatment": arm, "event": true <= lost}, scale * -np.expm1(-12 / scale)
    net, line = (first_stage(X, np.minimum(true, lost), columns, name) for name in ("net", "linear"))
    assert np.std(net.outcome_mean - truth) < 0.4 * np.std(line.outcome_mean - truth)
    assert net.blend["survival"]["net"] > 0.7


@pytest.mark.parametrize("target", ["restricted_mean", "survival"])
@pytest.mark.slow
def test_in_a_trial_each_arm_and_its_curve_agree_with_kaplan_meier(trial, target):
    X, _, columns, true = trial(3000, arms=3)
    lost, arm = np.random.default_rng(1).integers(1, 25, 3000), columns["treatment"]
    time, columns = np.minimum(true, lost), columns | {"event": true <= lost, "propensity": 1 / 3}
    policy = quick(target=target).fit(X[:300], time[:300], treatment=arm[:300], event=columns["event"][:300])
    report = policy.evaluate(X * 0 + np.random.default_rng(2).random((3000, 3)), time, **columns)
    for k in range(3):
        curve = kaplan_meier(time[arm == k], columns["event"][arm == k], np.ones((arm == k).sum()))[1][:12]
        expected = 1 + curve[:11].sum() if target == "restricted_mean" else curve[11]
        value = report.baselines[f"always {k}"]
        assert abs(value.value - expected) < 0.3 * value.std_error
        np.testing.assert_allclose(
            report.survival.query(f"rule == 'always {k}'")["survival"], curve, atol=0.005
        )
    if target == "survival":
        assert report.survival.query("rule == 'rule'")["survival"].iloc[-1] == pytest.approx(
            report.value, 1e-5
        )


@pytest.mark.slow
def test_the_unit_of_time_and_the_number_of_cells_hardly_matter(trial, monkeypatch):
    X, time, columns, _ = trial(1500)
    time = time - np.random.default_rng(0).random(1500)
    months = first_stage(X, time, columns).outcome
    np.testing.assert_allclose(
        first_stage(X, 32 * time, columns, horizon=384).outcome, 32 * months, rtol=1e-6
    )
    monkeypatch.setattr(hazards, "MOST_CELLS", 200)
    finer = first_stage(X, time, columns).outcome
    assert abs(finer.mean() - months.mean()) < 0.01
    assert np.corrcoef(finer, months)[0, 1] > 0.999


def test_rows_of_no_weight_teach_nothing(trial):
    X, time, columns, _ = trial()
    weight = 1.0 * (np.arange(400) >= 100)
    one, other = (first_stage(X, t, columns, sample_weight=weight) for t in (time, time.mask(weight == 0, 1)))
    np.testing.assert_allclose(one.outcome[100:], other.outcome[100:])


@pytest.mark.slow
def test_a_survival_forest_follows_the_true_prognosis(trial):
    forest = pytest.importorskip("sksurv.ensemble").RandomSurvivalForest(8, min_samples_leaf=15)
    X, time, columns, _ = trial(500)
    fitted = first_stage(X, time, columns, forest)
    assert np.corrcoef(fitted.arm_means[:, 1], true_mean(X))[0, 1] > 0.8
    assert np.corrcoef(fitted.outcome, first_stage(X, time, columns).outcome)[0, 1] > 0.9


@pytest.mark.slow
def test_the_super_learner_blends_trees_into_both_curves(trial):
    X, time, columns, _ = trial(400)
    problem = read_problem(X, time, **columns, horizon=12, propensity=0.5)
    fitted = cross_fit(problem, "super_learner", seed=0)
    for process in ("survival", "censoring"):
        assert set(fitted.blend[process]) == {"Kaplan-Meier", "Cox", "net", "trees"}
        assert sum(fitted.blend[process].values()) == pytest.approx(1)
    assert np.corrcoef(fitted.arm_means[:, 1], true_mean(X))[0, 1] > 0.9


@pytest.mark.parametrize(
    "rule",
    [
        "tree",
        KernelRule(n_landmarks=12, adaptive=False),
        AutoRule([TreeRule(1), "linear"], n_folds=2),
        NetRule(penalty=1.0, n_folds=2, trainer={"max_steps": 30}),
    ],
    ids=["tree", "kernel", "auto", "net"],
)
@pytest.mark.slow
def test_every_rule_class_learns_from_censored_times(trial, rule):
    X, time, columns, _ = trial(390)
    assert np.mean(quick(rule).fit(X, time, **columns).predict(X) == (X["marker"] > 0)) > 0.75


@pytest.mark.parametrize("bare", [True, False])
@pytest.mark.slow
def test_scikit_survival_estimators_correct_the_bias(trial, bare):
    cox = pytest.importorskip("sksurv.linear_model").CoxPHSurvivalAnalysis(ties="efron")
    X, time, columns, true = trial(500 if bare else 2000)
    X["site"] = np.resize(["north", "south", "west"], len(X))
    fitted = first_stage(X, time, columns, cox if bare else {"outcome": cox, "censoring": "linear"})
    reference = first_stage(X, time, columns)
    assert np.corrcoef(fitted.outcome, reference.outcome)[0, 1] > 0.95
    assert np.corrcoef(fitted.arm_means[:, 1], reference.arm_means[:, 1])[0, 1] > 0.95
    assert bare or abs(effect_error(fitted, columns, true)) < 0.3
    assert not hasattr(cox, "coef_")


@pytest.mark.slow
def test_a_module_reads_images_for_both_curves(trial):
    X, time, columns, true = trial(600)
    images = torch.tensor(X.to_numpy(), dtype=torch.float32)[:, :, None, None].expand(-1, -1, 2, 2)
    layer = nn.Linear(12, 1)
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    module = NuisanceNet(nn.Sequential(nn.Flatten(), layer), learning_rate=0.05, trainer={"max_steps": 20})
    fitted = first_stage(images, time, columns, {"outcome": module})
    reference = first_stage(X, time, columns)
    assert np.corrcoef(fitted.arm_means[:, 1], reference.arm_means[:, 1])[0, 1] > 0.8
    assert np.corrcoef(*(f.details["chance_complete"] for f in (fitted, reference)))[0, 1] > 0.7
    assert abs(fitted.outcome.mean() - np.minimum(true, 12).mean()) < 0.4


def test_a_classifier_is_refused_for_a_time(trial):
    X, time, columns, _ = trial()
    with pytest.raises(ValueError, match="needs a survival model or a regressor"):
        quick(nuisance=LogisticRegression()).fit(X, time, **columns)


@pytest.mark.slow
def test_it_works_with_arms_a_budget_costs_weights_clusters_tailoring_and_saving(trial, tmp_path):
    def study(seed):
        X, time, columns, _ = trial(900, seed, arms=3)
        extras = {"cost": 0.1, "groups": np.arange(900) // 3, "sample_weight": 1 + np.arange(900) % 2}
        return X, time, columns | extras

    X, time, columns = study(0)
    policy = quick(budget=0.3, tailor=["marker"]).fit(X, time, **columns, workdir=tmp_path / "work")
    again = quick(budget=0.3, tailor=["marker"]).fit(X, time, **columns, workdir=tmp_path / "work")
    np.testing.assert_array_equal(again.nuisances_.outcome, policy.nuisances_.outcome)
    policy.save(tmp_path / "model")
    loaded, (X, time, columns) = ODRL.load(tmp_path / "model"), study(1)
    assert np.mean(loaded.predict(X)[X["marker"] > 0.7] == 1) > 0.8
    effect = loaded.effect(X)[:, 0]
    assert effect[X["marker"] > 0.5].mean() > 1 > -1 > effect[X["marker"] < -0.5].mean()
    report = loaded.evaluate(X, time, **columns)
    assert report.value == policy.evaluate(X, time, **columns).value
    assert report.contrasts["always 0"].value > 0
    assert 'restricted mean of "months" up to 12' in report.to_dict(False)["measure"]
    with pytest.raises(ValueError, match="needs event="):
        loaded.evaluate(X, time, **columns | {"event": None})


@pytest.mark.slow
def test_where_shorter_is_better_the_rule_is_reversed(trial):
    X, time, columns, _ = trial()
    longer, shorter = (quick(higher_is_better=flag).fit(X, time, **columns) for flag in (True, False))
    assert np.mean(longer.predict(X) == (X["marker"] > 0)) > 0.8
    assert np.mean(longer.predict(X) != shorter.predict(X)) > 0.98


def test_a_saved_model_decides_as_it_did_and_asks_the_same_question(trial):
    folder = Path(__file__).parents[1] / "fixtures" / "format2" / "censored"
    policy, expected = ODRL.load(folder), json.loads((folder / "expected.json").read_text())
    np.testing.assert_allclose(policy.decision_function(pd.DataFrame(expected["rows"])), expected["scores"])
    X, time, columns, _ = trial(seed=1)
    report = policy.evaluate(X, time.mask(time.index < 5), **columns)
    assert report.to_dict(False)["measure"] == 'probability that "months" exceeds 12'
