"""Bounds under hidden confounding, against DoubleML and against a confounder of known strength."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from odrl_torch.errors import InputError
from odrl_torch.evaluation import evaluate_decisions
from odrl_torch.report import plot_sensitivity

GLM = {"propensity": LogisticRegression(), "outcome": LinearRegression()}


def study(n, seed=0):
    """The effect is 1. "seen" and "hidden" confound alike, and "idle" does not."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["seen", "hidden", "idle"])
    arm = (rng.random(n) < expit(0.5 * X["seen"] + 0.5 * X["hidden"])) * 1
    return X, 0.5 * X["seen"] + 0.5 * X["hidden"] + arm + rng.normal(size=n), arm


def evaluate(X, y, arm, decisions=None, **options):
    decisions = np.ones(len(y), int) if decisions is None else decisions
    return evaluate_decisions(decisions, X, y, treatment=arm, nuisance=GLM, random_state=0, **options)


@pytest.fixture(scope="module")
def report():
    return evaluate(*study(1500))


def test_bounds_and_robustness_values_are_those_of_doubleml(report):
    doubleml = pytest.importorskip("doubleml")
    X, y, arm = study(1500)
    rows = report.basis.rows
    data = doubleml.DoubleMLData.from_arrays(X.to_numpy(), y.to_numpy(), arm.to_numpy())
    theirs = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression())
    given = {"ml_g0": rows.arm_means[:, :1], "ml_g1": rows.arm_means[:, 1:], "ml_m": rows.propensity[:, 1:]}
    theirs.fit(external_predictions={"d": given})
    theirs.sensitivity_analysis(cf_y=0.1, cf_d=0.05, rho=0.8, level=0.975)  # its limits are one-sided
    found, ours = theirs.sensitivity_params, report.sensitivity["always 0"]
    bounds, interval = ([found[key][end][0] for end in ("lower", "upper")] for key in ("theta", "ci"))
    assert ours.bounds(0.1, 0.05, correlation=0.8) == pytest.approx(bounds, abs=1e-9)
    assert ours.interval(0.1, 0.05, correlation=0.8) == pytest.approx(interval, abs=1e-3)
    found = theirs.sensitivity_analysis(level=0.975).sensitivity_params
    assert ours.robustness_value == pytest.approx(found["rv"][0], abs=1e-4)
    assert ours.interval_robustness_value == pytest.approx(found["rva"][0], abs=1e-3)


def test_bounds_and_robustness_values_are_those_that_doubleml_gave(report):
    """The figures of DoubleML 0.11.4 in the test above, for where it is not installed."""
    ours = report.sensitivity["always 0"]
    assert ours.bounds(0.1, 0.05, correlation=0.8) == pytest.approx([0.846016, 1.099717], abs=1e-5)
    assert ours.interval(0.1, 0.05, correlation=0.8) == pytest.approx([0.735291, 1.210184], abs=1e-3)
    assert ours.robustness_value == pytest.approx(0.356944, abs=1e-4)
    assert ours.interval_robustness_value == pytest.approx(0.322031, abs=1e-3)


@pytest.mark.parametrize("tailored", [False, True])
def test_the_bound_at_a_hidden_confounders_true_strength_holds_the_truth(tailored):
    X, y, arm = study(40_000)
    treats = (X["idle"] > 0 if tailored else np.ones(len(X), bool)) * 1
    found = evaluate(X.drop(columns="hidden"), y, arm, treats)
    sensitivity, truth = found.sensitivity["always 0"], treats.mean()
    assert sensitivity.gain.ci[0] > 1.15 * truth

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    weights /= weights.sum()
    long = expit(0.5 * nodes[:, None] + 0.5 * nodes)
    short = long @ weights
    treatment = 1 - weights @ (1 / (short * (1 - short))) / (weights @ (1 / (long * (1 - long))) @ weights)
    outcome = 1 - 1 / found.basis.intervals.noise
    lowest = sensitivity.bounds(outcome, treatment)[0]
    # The confounder acts in all rows, so the bound is sharp only for a gain that rests on them all.
    assert lowest == pytest.approx(truth - 0.05 * tailored, abs=0.04)

    twin = found.benchmarks.query("gain == 'always 0'").iloc[0]
    assert twin["covariate"] == "seen"
    strengths = 0.25 / found.basis.intervals.noise, 1 - 4 / (weights @ (1 / (short * (1 - short))))
    assert (twin["outcome_share"], twin["treatment_share"]) == pytest.approx(strengths, rel=0.15)


def test_the_robustness_values_are_where_the_bounds_reach_zero(report):
    found = report.sensitivity["always 0"]
    assert found.bounds(*[found.robustness_value] * 2)[0] == pytest.approx(0, abs=1e-9)
    assert found.interval(*[found.interval_robustness_value] * 2)[0] == pytest.approx(0, abs=1e-6)
    assert found.interval(0, 0) == pytest.approx(found.gain.ci)
    with pytest.raises(InputError, match="a share such as"):
        found.bounds(5, 5)


def test_units_and_direction_leave_the_robustness_alone(report):
    X, y, arm = study(1500)
    mirrored = evaluate(X, -1000 * y, arm, higher_is_better=False)
    for name, found in report.sensitivity.items():
        ours, theirs = (one.interval_robustness_value for one in (found, mirrored.sensitivity[name]))
        assert ours == pytest.approx(theirs)


def test_the_text_json_and_plot_give_the_same_robustness_value(report):
    value = report.sensitivity["always 0"].robustness_value
    facts = json.loads(json.dumps(report.to_dict(diagnostics=False), allow_nan=False))
    assert facts["sensitivity"]["always 0"]["robustness_value"] == value
    text = " ".join(str(report).split())
    assert f"{value:.1%}".replace(".0%", "%") in text
    assert "A hidden confounder as strong as" in text
    contours = plot_sensitivity(report, Figure().subplots()).collections
    zero = next(lines for lines in contours if lines.levels.tolist() == [0]).get_paths()[0].vertices
    zero = zero[np.argsort(zero[:, 0])]
    assert np.interp(value, *zero.T) == pytest.approx(value, rel=0.01)


def test_known_propensities_leave_it_out_with_the_reason():
    known = evaluate(*study(200), propensity=0.5)
    assert known.sensitivity is known.benchmarks is None
    assert "known" in known.omitted["sensitivity"]
    assert "hidden confounder" not in str(known)
