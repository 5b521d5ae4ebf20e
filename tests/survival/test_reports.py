import json

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

from odrl_torch import ODRL, CrossFitDataModule
from odrl_torch.evaluation import cross_evaluate, evaluate_decisions
from odrl_torch.report import html_report

pytestmark = [
    pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning"),
    pytest.mark.usefixtures("brief_effects", "blank_pictures"),
]
QUICK = {"nuisance": "linear", "random_state": 0}


@pytest.mark.slow
def test_cross_evaluation_finds_the_gain_and_describes_the_final_rule(trial):
    X, time, columns, _ = trial(900)
    policy = ODRL("linear", horizon=12, n_folds=2, **QUICK).fit(X, time, **columns)
    report = cross_evaluate(policy, X, time, **columns, n_folds=2)
    assert report.beats_constants
    assert report.basis.policy is policy.policy_
    lost = ~columns["event"] & (time < 12)
    assert report.follow_up["unknown"].tolist() == np.bincount(columns["treatment"][lost]).tolist()
    np.testing.assert_allclose(report.follow_up["mean_weight"], 1, atol=0.1)
    assert f"corrected for: {lost.sum()}" in " ".join(policy.describe().split())
    facts = report.to_dict(diagnostics=False)
    assert "Independent censoring" in json.dumps(facts, allow_nan=False)
    page = html_report(report)
    assert all(part in page for part in ("<img", "Always treatment = 1", "Outcome unknown"))


def test_with_no_censoring_there_are_curves_and_nothing_to_check(trial):
    X, _, columns, true = trial()
    columns |= {"event": np.ones(400), "horizon": 12}
    report = evaluate_decisions(1 * (X["marker"] > 0), X, true, **columns, **QUICK)
    assert report.follow_up is None
    assert report.survival.groupby("rule")["survival"].last().between(0.2, 0.6).all()


def test_a_wrong_model_of_missingness_is_noted(trial):
    X, time, columns, _ = trial()
    y, wrong = time.where(columns["event"]), DummyRegressor(strategy="constant", constant=0.99)

    def notes(model):
        nuisance = {"propensity": "linear", "outcome": "linear", "missingness": model}
        settings = {"missing_outcome": "model", "nuisance": nuisance, "random_state": 0}
        return " ".join(evaluate_decisions([1] * 400, X, y, treatment=columns["treatment"], **settings).notes)

    assert "fits poorly" in notes(wrong)
    assert "fits poorly" not in notes("linear")


@pytest.mark.slow
def test_dropped_rows_leave_every_other_column_aligned(trial):
    X, time, columns, _ = trial()
    arm, seen = columns["treatment"], np.arange(400) % 5 > 0
    rival = ODRL("linear", **QUICK).fit(*trial(seed=1)[:2], treatment=trial(seed=1)[2]["treatment"])

    def evaluate(rows, **settings):
        x = X[rows]
        further = {"ranking": x["marker"], "compare": {"vigour": 1 * (x["vigour"] > 0), "fitted": rival}}
        y = time.where(seen)[rows]
        return evaluate_decisions(1 * (x["marker"] > 0), x, y, treatment=arm[rows], **further, **settings)

    dropped, complete = evaluate(slice(None), missing_outcome="drop", **QUICK), evaluate(seen, **QUICK)
    for name, contrast in complete.contrasts.items():
        assert dropped.contrasts[name].value == pytest.approx(contrast.value)
    assert dropped.toc.autoc.value == pytest.approx(complete.toc.autoc.value)

    folds = np.arange(400) % 3
    data = CrossFitDataModule(
        X, time.where(seen), treatment=arm, folds=folds, missing_outcome="drop", **QUICK
    )
    np.testing.assert_array_equal(data.nuisances.folds, folds[seen])


@pytest.mark.slow
def test_the_data_module_serves_the_double_residual_of_the_stand_in(trial):
    X, time, columns, _ = trial()
    data = CrossFitDataModule(X, time, **columns, horizon=12, propensity=0.5, **QUICK)
    fitted = ODRL("linear", horizon=12, **QUICK).fit(X, time, **columns, propensity=0.5).nuisances_
    np.testing.assert_allclose(
        data.z, (2 * columns["treatment"] - 1) * (fitted.outcome - fitted.outcome_mean)
    )
