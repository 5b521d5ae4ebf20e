import json
import warnings

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Trainer
from scipy.special import expit

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.cli import main
from odrl_torch.errors import InputError, ValidityWarning
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.report import html_report
from odrl_torch.rules import AutoRule, KernelRule, LinearRule, NetRule, TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects", "blank_pictures")

RULES = {
    "net": NetRule(hidden=(8, 8), penalty=1.0, n_folds=2, trainer={"max_steps": 60}),
    "tree": TreeRule(2),
    "linear": LinearRule(),
    "kernel": KernelRule(n_landmarks=12, adaptive=False),
    "auto": AutoRule([TreeRule(1), LinearRule()]),
}


def confounded(seed, n=1000, confounding=1.5):
    """Treatment helps where a > 0. b raises both the chance of treatment and the outcome."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("cba"))
    treated = rng.random(n) < expit(confounding * X["b"])
    y = 10 + 3 * X["b"] + treated * 2 * X["a"] + rng.normal(0, 0.5, n)
    return X, y.to_numpy(), np.where(treated, "sms", "none")


def quick(rule="linear", **settings):
    return ODRL(rule, "linear", random_state=0, **settings)


def true_gain(policy, X):
    return np.mean((policy.predict(X) == "sms") * 2 * X["a"])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_the_rule_reads_only_its_columns_while_the_nuisances_adjust_for_all(rule, tmp_path):
    X, y, arm = confounded(0)
    policy = quick(RULES[rule], tailor=["a"]).fit(X, y, treatment=arm)
    decisions = policy.predict(X[["a"]])
    assert np.mean((decisions == "sms") == (X["a"] > 0)) > 0.93
    policy.save(tmp_path)
    loaded = ODRL.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict(X.assign(b=-X["b"], c="text")), decisions)
    assert loaded.feature_names_in_.tolist() == ["c", "b", "a"]
    assert "may read only a" in " ".join(loaded.describe().split())


def test_dropping_the_confounder_in_place_of_tailoring_treats_too_many():
    X, y, arm = confounded(0)
    assert np.mean(quick().fit(X[["a"]], y, treatment=arm).predict(X) == "sms") > 0.75


def test_an_array_is_tailored_by_position_and_predicted_whole_or_in_part():
    X, y, arm = confounded(0)
    by_name = quick(tailor=["a", "c"]).fit(X, y, treatment=arm).decision_function(X)
    policy = quick(tailor=[2, 0]).fit(X.to_numpy(), y, treatment=arm)
    np.testing.assert_allclose(policy.decision_function(X.to_numpy()), by_name)
    np.testing.assert_allclose(policy.decision_function(X.to_numpy()[:, [2, 0]]), by_name)


def test_columns_cannot_be_mistaken_for_each_other(tmp_path):
    X, y, arm = confounded(0, 300)
    with pytest.raises(InputError, match="could be a position or the column of that name"):
        quick(tailor=[1]).fit(X.set_axis([1, 2, 3], axis=1), y, treatment=arm)
    with pytest.raises(InputError, match="every column of the array in another order"):
        quick(tailor=[2, 1, 0]).fit(X.to_numpy(), y, treatment=arm)
    policy, numbered = quick(tailor=[0, 2]).fit(X.to_numpy(), y, treatment=arm), pd.DataFrame(X.to_numpy())
    np.testing.assert_array_equal(policy.predict(numbered[[2, 0]]), policy.predict(numbered))
    quick(tailor={"a": 1}.keys()).fit(X, y, treatment=arm).save(tmp_path)
    assert ODRL.load(tmp_path).tailor == ("a",)


def test_predict_needs_only_the_columns_that_the_rule_uses():
    X, y, arm = confounded(0)
    policy = quick(TreeRule(1)).fit(X, y, treatment=arm)
    np.testing.assert_array_equal(policy.predict(X[["a"]]), policy.predict(X))
    assert len(quick(TreeRule(0)).fit(X, y, treatment=arm).predict(X[[]])) == len(X)


@pytest.mark.parametrize(
    ("tailor", "message"), [(["aa"], "no column 'aa'. Did you mean 'a'"), ([3], "0 to 2"), ([], "is empty")]
)
def test_a_bad_tailor_is_refused(tailor, message):
    X, y, arm = confounded(0, 100)
    with pytest.raises(InputError, match=message):
        quick(tailor=tailor).fit(X, y, treatment=arm)


@pytest.mark.slow
def test_tailoring_works_with_arms_a_budget_and_cross_evaluation():
    X, y, arm = confounded(0, 900)
    arm = np.where((arm == "sms") & (np.arange(900) % 2 == 0), "call", arm)
    policy = quick(tailor=["a"], budget=0.3).fit(X, y, treatment=arm)
    assert X["a"][policy.predict(X[["a"]], budget=0.1) != "none"].min() > 0.7
    report = cross_evaluate(policy, X, y, treatment=arm, n_folds=3)
    assert report.contrasts["always none"].value == pytest.approx(0.42, abs=0.1)
    assert set(report.balance["covariate"]) == {"a", "b", "c"}
    assert report.importance["covariate"].tolist() == ["a"]
    assert "may read only a" in " ".join(html_report(report).split())


def test_evaluate_names_the_columns_that_it_does_not_use_and_adjusts_for_those_asked():
    (X, y, arm), (X2, y2, arm2) = confounded(0, confounding=0), confounded(1, 2000)
    policy = quick().fit(X[["a"]], y, treatment=arm)
    with pytest.warns(ValidityWarning, match="does not adjust for 'c', 'b'"):
        naive = policy.evaluate(X2, y2, treatment=arm2)
    assert naive.contrasts["always none"].value > true_gain(policy, X2) + 0.5
    assert any("'c', 'b'" in note for note in naive.notes)
    with pytest.warns(ValidityWarning, match="does not adjust for 'c', which"):
        adjusted = policy.evaluate(X2, y2, treatment=arm2, adjust=["b"])
    assert adjusted.contrasts["always none"].value == pytest.approx(true_gain(policy, X2), abs=0.06)
    assert set(adjusted.balance["covariate"]) == {"a", "b"}


def test_an_array_is_adjusted_by_position_and_training_rows_are_still_recognised():
    X, y, arm = confounded(0)
    policy = quick().fit(X[["a"]].to_numpy(), y, treatment=arm)
    with pytest.warns(ValidityWarning, match="100% of these rows trained"):
        report = policy.evaluate(X.to_numpy(), y, treatment=arm, adjust=[0, 1])
    assert set(report.balance["covariate"]) == {"x0", "column 0", "column 1"}


def test_the_outcome_and_treatment_beside_the_covariates_draw_no_warning():
    tables = [X.assign(y=y, arm=arm) for X, y, arm in (confounded(0, 300), confounded(1, 300))]
    policy = quick().fit(tables[0][list("abc")], tables[0]["y"], treatment=tables[0]["arm"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", ValidityWarning)
        policy.evaluate(tables[1], tables[1]["y"], treatment=tables[1]["arm"])
    with pytest.raises(InputError, match="'y' is the outcome"):
        policy.evaluate(tables[1], tables[1]["y"], treatment=tables[1]["arm"], adjust=["y"])


def test_evaluate_refuses_a_table_of_the_tailoring_columns_alone():
    X, y, arm = confounded(0, 300)
    with pytest.raises(InputError, match=r"no columns 'c', 'b'.*every covariate of the fit"):
        quick(tailor=["a"]).fit(X, y, treatment=arm).evaluate(X[["a"]], y, treatment=arm)


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning")
@pytest.mark.slow
def test_z_favours_those_with_overlap_where_the_effect_varies_with_a_column_that_the_rule_cannot_read():
    """Treating all loses (1 - 2) / 2, but the half that gains has five times the other's overlap weight."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=4000), "frail": rng.random(4000) < 0.5})
    propensity = np.where(X["frail"], 0.05, 0.5)
    treated = rng.random(4000) < propensity
    y = treated * np.where(X["frail"], -2, 1) + rng.normal(0, 0.1, 4000)
    policies = {
        objective: quick(TreeRule(0), tailor=["a"], objective=objective).fit(
            X, y, treatment=treated, propensity=propensity
        )
        for objective in ("odrl", "doubly_robust")
    }
    assert policies["odrl"].predict(X).all()
    assert "doubly_robust" in policies["odrl"].describe()
    assert not policies["doubly_robust"].predict(X).any()
    trial = quick(TreeRule(0), tailor=["a"]).fit(X, y, treatment=np.arange(4000) % 2, propensity=0.5)
    assert "doubly_robust" not in trial.describe()


@pytest.mark.slow
def test_a_tailored_lightning_module_becomes_a_policy(tmp_path):
    (X, y, arm), (X2, y2, arm2) = confounded(0), confounded(1)
    data = CrossFitDataModule(X, y, treatment=arm, nuisance="linear", tailor=["a"], random_state=0)
    module = ODRLModule(data.n_features, hidden=(8,), random_state=0)
    with pytest.raises(InputError, match="not been trained"):
        ODRL.from_module(module, data)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    Trainer(max_epochs=8, accelerator="cpu", **dict.fromkeys(quiet, False)).fit(module, data)
    ODRL.from_module(module, data).save(tmp_path)
    policy = ODRL.load(tmp_path)
    assert data.feature_names == ["a"]
    np.testing.assert_allclose(policy.decision_function(X2), module(data.transform(X2)).detach(), atol=1e-5)
    gain = policy.evaluate(X2, y2, treatment=arm2).contrasts["always none"]
    assert gain.value == pytest.approx(0.5, abs=0.08)


@pytest.mark.slow
def test_the_command_line_tailors_predicts_from_one_column_and_adjusts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, (X, y, arm) in {"fit": confounded(0), "new": confounded(1)}.items():
        X.assign(y=y, arm=arm).to_csv(f"{name}.csv", index=False)
    X[["a"]].to_csv("few.csv", index=False)
    fit = "fit fit.csv --treatment arm --outcome y --rule linear --nuisance linear --seed 0"
    assert main(f"{fit} --tailor a --out tailored".split()) == 0
    assert main(["predict", "tailored", "few.csv", "--out", "decisions.csv"]) == 0
    assert np.mean((pd.read_csv("decisions.csv")["recommendation"] == "sms") == (X["a"] > 0)) > 0.95

    assert main(f"{fit} --features a --out narrow".split()) == 0
    capsys.readouterr()
    assert main(["evaluate", "narrow", "new.csv", "--adjust", "b", "--out", "page.html"]) == 0
    assert "does not adjust for 'c', which" in (warning := capsys.readouterr().err)
    assert "--adjust" in warning
    figures = json.loads((tmp_path / "page.json").read_text())
    assert {row["covariate"] for row in figures["balance"]} == {"a", "b"}
    assert any("'c'" in note for note in figures["notes"])
