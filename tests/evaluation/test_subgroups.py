"""Average effects, subgroups, the test of heterogeneity and the recommendation."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import heterogeneity
from odrl_torch import ODRL
from odrl_torch.errors import InputError, OverlapWarning
from odrl_torch.evaluation import cross_evaluate, estimate_mean, evaluate_decisions
from odrl_torch.report import html_report, plot_subgroups

pytestmark = pytest.mark.usefixtures("brief_effects", "blank_pictures")

GLM = {"propensity": LogisticRegression(), "outcome": LinearRegression()}


def trial(effect, n=1200, seed=0, arms=("A", "B")):
    """The last arm has the ``effect``."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"age": rng.uniform(31, 83, n), "sex": rng.choice(["f", "m"], n), "z": rng.normal(size=n)}
    )
    arm = rng.choice(arms, n)
    y = X["z"] + (arm == arms[-1]) * effect(X) + rng.normal(size=n)
    return {"X": X, "y": y.to_numpy(), "treatment": arm, "propensity": dict.fromkeys(arms, 1 / len(arms))}


def evaluate(study, rule=lambda X: np.where(X["sex"] == "f", "B", "A"), **options):
    options = {"control": "A", "nuisance": GLM, "random_state": 0} | study | options
    return evaluate_decisions(rule(study["X"]), **options)


def by_sex(X):
    return np.where(X["sex"] == "f", 1.0, -0.5)


def test_an_average_effect_is_in_the_outcomes_own_sign_and_before_costs():
    study = trial(lambda X: 2.0, arms=("A", "B", "C"))
    plain = evaluate(study).average_effects
    assert [effect.value for effect in plain.values()] == pytest.approx([0, 2], abs=0.2)
    turned = evaluate(study, higher_is_better=False, cost={"A": 0, "B": 1, "C": 5})
    assert turned.average_effects["C"].ci == pytest.approx(plain["C"].ci)
    assert turned.to_dict(diagnostics=False)["average_effects"][1]["value"] == pytest.approx(plain["C"].value)


def test_subgroups_are_means_of_the_scores_with_intervals_that_allow_for_their_number():
    study = trial(by_sex)
    report = evaluate(study, by=["sex", "age"])
    table, women = report.subgroups, (study["X"]["sex"] == "f").to_numpy()
    assert table["level"].tolist() == ["f", "m", "under 50", "50 to under 70", "70 or more"]
    assert table["rows"][2] == (study["X"]["age"] < 50).sum()
    slow = estimate_mean(report.basis.arm_gain(1).own[women])
    assert table.loc[0, ["low", "high"]].tolist() == pytest.approx(slow.interval(0.95 ** (1 / 5)))
    assert table["effect"][:2].tolist() == pytest.approx([1, -0.5], abs=0.2)
    assert table["share"][:2].tolist() == pytest.approx([1, 0])
    assert table["gain"][:2].tolist() == pytest.approx([slow.value, 0])
    z = (table["effect"][2:] / table["std_error"][2:] ** 2).sum() / (table["std_error"][2:] ** -2).sum()
    cochran = (((table["effect"][2:] - z) / table["std_error"][2:]) ** 2).sum()
    assert table["p_interaction"][2] == pytest.approx(stats.chi2.sf(cochran, 2), abs=0.01)
    assert table["p_interaction"][0] < 1e-6
    drawn = plot_subgroups(report, Figure().subplots()).collections[0].get_segments()[1:]
    np.testing.assert_allclose([segment[:, 0] for segment in drawn], table[["low", "high"]])
    assert "sex: f" in str(report)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["subgroups"][0]["level"] == "f"


def test_awkward_columns_give_groups_that_hold_everyone():
    study, rng = trial(by_sex), np.random.default_rng(0)
    by = pd.DataFrame(
        {
            "earnings": np.maximum(rng.normal(0, 8000, 1200), 0),
            "site": [f"s{k}" for k in rng.integers(40, size=1200)],
            "stage": np.r_[9.0, rng.choice([1, 2, np.nan], 1199)],
            "same": 1,
        }
    )
    report = evaluate(study, by=by)
    table = report.subgroups.set_index("column")
    assert table.groupby("column")["rows"].sum().tolist() == [1200] * 4
    assert table["level"]["earnings"].tolist() == ["0", "over 0 to under 5000", "5000 or more"]
    assert table["level"]["site"].iloc[-1] == "(other)"
    assert table["level"]["stage"].tolist() == ["1", "2", "9", "(missing)"]
    assert table["effect"]["stage"].isna().tolist() == [False, False, True, False]
    assert np.isnan(table["p_interaction"]["same"])
    assert "too few people" in html_report(report)


def test_subgroups_refuse_an_unknown_column_the_outcome_and_another_length():
    study = trial(by_sex, 200)
    for by, message in (
        (["agee"], "'age'"),
        ({"outcome": study["y"]}, "is the outcome"),
        ({"a": [1, 2]}, "200"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate(study, by=by)


def test_the_projection_is_least_squares_on_the_scores():
    study = trial(lambda X: 0.03 * X["age"] - (X["sex"] == "m"))
    report = evaluate(study, by=["age", "sex"])
    x = np.column_stack([np.ones(1200), study["X"]["age"], study["X"]["sex"] == "m"])
    scores, hat = report.basis.arm_gain(1).own, np.linalg.pinv(x)
    errors = np.sqrt(hat**2 @ (scores - x @ hat @ scores) ** 2)
    assert report.projection["slope"].tolist() == pytest.approx((hat @ scores)[1:])
    assert report.projection["std_error"].tolist() == pytest.approx(errors[1:], rel=0.01)
    assert report.projection["term"][1].endswith("m")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_highest_risk_is_the_worst_outlook_whichever_way_the_outcome_runs(sign):
    study = trial(lambda X: 1.0 * (X["z"] < 0))
    table = evaluate(study | {"y": sign * study["y"]}, higher_is_better=sign > 0).by_risk
    assert (sign * table["effect"]).tolist() == pytest.approx([0, 0, 1, 1], abs=0.35)
    assert (sign * table["control"]).is_monotonic_decreasing


def test_folds_are_not_taken_for_quarters_of_risk():
    assert evaluate(trial(by_sex), nuisance={"outcome": DummyRegressor()}).by_risk is None


def test_the_test_finds_what_varies_and_ignores_a_large_common_effect():
    found = evaluate(trial(lambda X: 0.5 * (X["z"] > 0.8), 3000)).heterogeneity
    assert (found.p_value < 0.01, found.covariate) == (True, "z")
    none, common = (evaluate(trial(lambda X, size=size: size)).heterogeneity.p_value for size in (0.0, 50.0))
    assert common == pytest.approx(none, abs=0.002)
    assert none > 0.05


@pytest.mark.slow
def test_the_test_keeps_its_level_where_clusters_share_their_noise():
    rejected = [heterogeneity.replicate("null:clusters", seed)["rejects"] for seed in range(60)]
    assert sum(rejected) <= 8


@pytest.mark.parametrize(
    ("effect", "recommendation", "advice"),
    [
        (by_sex, None, "Use this rule."),
        (lambda X: 0.0, "A", "The data cannot tell"),
        (lambda X: 1.0 * (X["sex"] == "f") + 0.02, "B", "Give everyone B. The data do not show"),
        (lambda X: -1.0, "A", "Do not use this rule: it is harmful, compared with giving everyone A. Give"),
    ],
)
def test_the_advice_is_the_rule_one_arm_or_that_the_data_cannot_tell(effect, recommendation, advice):
    report = evaluate(trial(effect))
    assert report.recommendation == recommendation
    assert report.advice.startswith(advice)
    assert str(report).startswith(advice)


def test_two_arms_that_beat_the_control_are_not_told_apart():
    study = trial(lambda X: 1.0, arms=("A", "B", "C"))
    report = evaluate(study | {"y": study["y"] + (study["treatment"] == "B")}, lambda X: ["B"] * len(X))
    assert "It is better than A. It is not shown to be better than" in report.advice


@pytest.mark.slow
@pytest.mark.parametrize(("effect", "arms"), [(by_sex, {"A", "B"}), (lambda X: 1.0, {"B"})])
def test_the_recommended_policy_is_saved_and_decides(effect, arms, tmp_path):
    study, policy = trial(effect, 600), ODRL("linear", GLM, control="A", random_state=0)
    report = cross_evaluate(policy.fit(**study), **study, n_folds=3)
    policy.fit(**trial(lambda X: -1.0, 200))  # which must not change what the report recommends
    report.recommended_policy().save(tmp_path / "model")
    assert set(ODRL.load(tmp_path / "model").predict(study["X"])) == arms
    decisions = np.array([refit.predict(study["X"]) for refit in report.refits])
    np.testing.assert_allclose(
        report.stability, np.maximum(*((decisions == arm).mean(axis=0) for arm in "AB"))
    )


def test_those_who_lack_overlap_are_named_and_their_arm_is_not_recommended_for_everyone():
    study, rng = trial(lambda X: 1.0), np.random.default_rng(1)
    X = study["X"].assign(nodes=rng.poisson(0.8, 1200))
    arm = np.where((X["nodes"] > 0) & (rng.random(1200) < 0.4), "B", "A")
    study = {"X": X, "y": (arm == "B") + rng.normal(size=1200), "treatment": arm}
    with pytest.warns(OverlapWarning):
        report = evaluate(study, lambda X: ["B"] * len(X), propensity=0.4 * (X["nodes"] > 0))
    count = (X["nodes"] == 0).sum()
    (note,) = (note for note in report.notes if note.startswith("Limited overlap"))
    assert f"Of the {count} people with nodes = 0, 0 received B, yet the rule gives it to {count}" in note
    assert report.recommendation == "A"
    assert report.advice.startswith("The data cannot tell")
