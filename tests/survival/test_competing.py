import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from odrl_torch import ODRL, CrossFitDataModule
from odrl_torch._curves import FollowUp, incidence_steps, pseudo_outcome, worth_of_event
from odrl_torch.errors import DataWarning
from odrl_torch.evaluation import cross_evaluate, evaluate_decisions
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.reading import read_problem
from odrl_torch.report import html_report

pytestmark = pytest.mark.usefixtures("brief_effects")

HORIZON = 12
RELAPSE = {"horizon": HORIZON, "cause": "relapse", "censored": "alive", "target": "time_lost"}
CODES = np.array(["alive", "relapse", "stroke", "other"])


def cohort(n=600, seed=0, arms=2, toxicity=0.0, leaving=20, frailty=1):
    """Whole months. Arm 1 delays relapse where the marker is high, and the frail leave it early."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["vigour", "marker"])
    arm = rng.integers(arms, size=n)
    treated, vigour = arm == 1, X["vigour"].to_numpy()
    scales = [
        15 * np.exp(frailty * vigour + 2 * treated * X["marker"]),
        40 * np.exp(-toxicity * treated),
        np.full(n, 60),
    ]
    times = rng.exponential(scales)
    true, cause = np.ceil(times.min(axis=0)), 1 + times.argmin(axis=0)
    lost = np.ceil(rng.exponential(leaving * np.exp(np.where(treated, 1.5, -1.5) * vigour)))
    columns = {"treatment": arm, "event": CODES[cause * (true <= lost)]}
    return X, np.minimum(true, lost), columns, (HORIZON - true).clip(0) * (cause == 1)


def aalen_johansen(time, happened, event, end):
    free, incidence = 1.0, 0.0
    for t in np.unique(time[time <= end]):
        at_risk = (time >= t).sum()
        incidence += free * (happened & (time == t)).sum() / at_risk
        free *= 1 - (event & (time == t)).sum() / at_risk
    return incidence


def test_whatever_the_curves_the_restricted_mean_and_the_times_lost_add_up_to_the_horizon_in_every_row():
    generator, grid = torch.Generator().manual_seed(0), torch.arange(1.0, 16, dtype=torch.float64)
    *curves, censoring = (1 - 0.2 * torch.rand(4, 200, 15, generator=generator).double()).cumprod(-1)
    time = torch.randint(0, 32, (200,), generator=generator).double() / 2
    status = torch.randint(0, 4, (200,), generator=generator)
    survival, steps = incidence_steps(torch.stack(curves))
    known = (status == torch.arange(1, 4)[:, None]) * worth_of_event(time, HORIZON, "time_lost")
    follow_up = FollowUp(time, status > 0, grid, censoring, HORIZON)
    correction = (steps * follow_up.step_weights(survival)) @ worth_of_event(grid, HORIZON, "time_lost")
    lost = known * follow_up.weight + correction
    lived = pseudo_outcome(time, status > 0, grid, survival, censoring, HORIZON, "restricted_mean")[0]
    torch.testing.assert_close(lived + lost.sum(dim=0), torch.full_like(time, HORIZON))


def test_with_no_covariates_the_pseudo_outcomes_average_to_the_curve_of_aalen_and_johansen():
    _, time, columns, _ = cohort(300)
    status, grid = (columns["event"][:, None] == CODES).argmax(axis=1), np.arange(1.0, HORIZON + 1)
    order, curves = np.where(status == 0, 4, status), []
    for kind in (1, 2, 3, 4):  # Kaplan-Meier's curve of each, of which the earlier wins a tie
        at_risk = [((time > t) | ((time == t) & (order >= kind))).sum() for t in grid]
        curves.append(
            np.cumprod(1 - np.array([((time == t) & (order == kind)).sum() for t in grid]) / at_risk)
        )
    *causes, censoring = torch.tensor(np.array(curves))[:, None].expand(-1, 300, -1)
    survival, steps = incidence_steps(torch.stack(causes))
    times, grid, event = torch.tensor(time), torch.tensor(grid), torch.tensor(status > 0)
    for end, k in ((3, 0), (HORIZON, 0), (HORIZON, 2)):
        expected = aalen_johansen(time, status == k + 1, status > 0, end)
        known = torch.tensor(status == k + 1) * worth_of_event(times, end, "incidence")
        follow_up = FollowUp(times, event, grid, censoring, end)
        correction = (steps[k] * follow_up.step_weights(survival)) @ worth_of_event(grid, end, "incidence")
        outcome = known * follow_up.weight + correction
        assert [steps[k, 0, :end].sum(), outcome.mean()] == pytest.approx([expected] * 2, abs=1e-12)


@pytest.fixture(scope="module")
def blind_report():
    """An evaluation with nothing to adjust for."""
    _, time, columns, _ = cohort(1500)
    settings = RELAPSE | {"target": "incidence", "nuisance": "linear", "random_state": 0}
    return (
        evaluate_decisions(np.arange(1500) % 2, np.zeros((1500, 1)), time, **columns, **settings),
        time,
        columns,
    )


def test_with_no_covariates_the_reports_curves_are_those_of_each_arm(blind_report):
    report, time, columns = blind_report
    for r in report.incidence.query("rule != 'rule'").itertuples():
        own = columns["treatment"] == int(r.rule[-1])
        status = columns["event"][own]
        assert r.incidence == pytest.approx(
            aalen_johansen(time[own], status == r.cause, status != "alive", r.time), abs=0.003
        )


def test_the_value_the_table_of_causes_and_the_curves_agree(blind_report):
    report, time, columns = blind_report
    table, last = (
        report.by_cause.query("rule == 'rule'"),
        report.incidence.query("rule == 'rule' and time == 12"),
    )
    assert table["cause"].tolist() == ["relapse", "other", "stroke", None]
    assert table["value"].sum() == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(
        last[["incidence", "low", "high"]], table[["value", "low", "high"]][:3], atol=1e-6
    )
    assert table[["value", "low", "high"]].iloc[0].tolist() == pytest.approx([report.value, *report.ci])
    at_risk = json.loads(json.dumps(report.to_dict()))["at_risk"]
    assert {"arm": 1, "time": 6, "at_risk": ((time >= 6) & (columns["treatment"] == 1)).sum()} in at_risk


@pytest.mark.slow
@pytest.mark.parametrize("nuisance", ["linear", "net"])
def test_informative_censoring_is_corrected(nuisance):
    X, time, columns, truth = cohort(4000, leaving=12, frailty=2)

    def error(X, nuisance):
        errors = cross_fit(read_problem(X, time, **columns, **RELAPSE), nuisance, seed=0).outcome - truth
        return abs(errors[columns["treatment"] == 1].mean() - errors[columns["treatment"] == 0].mean())

    assert error(X, nuisance) < 0.15
    assert error(np.zeros((4000, 1)), "linear") > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "target"),
    [("linear", "incidence"), ("tree", "time_lost"), ("kernel", "time_lost"), ("net", "incidence")],
)
def test_every_rule_class_lowers_the_cause(rule, target):
    X, time, columns, _ = cohort(700)
    policy = ODRL(rule, "linear", **RELAPSE | {"target": target}, random_state=0).fit(X, time, **columns)
    assert np.mean(policy.predict(X) == (X["marker"] > 0)) > 0.8
    assert np.corrcoef(policy.effect(X), X["marker"])[0, 1] < -0.8


def test_where_a_shorter_time_is_better_the_cause_is_raised_and_a_warning_says_so():
    X, time, columns, _ = cohort()
    with pytest.warns(DataWarning, match='make "relapse" come sooner'):
        policy = ODRL("linear", "linear", **RELAPSE, higher_is_better=False, random_state=0).fit(
            X, time, **columns
        )
    assert np.mean(policy.predict(X) == (X["marker"] < 0)) > 0.8


def test_causes_that_are_taken_together_are_one_cause_and_without_censoring_the_outcome_is_as_seen():
    X, time, columns, _ = cohort(300)
    both = read_problem(X, time, **columns, **RELAPSE | {"cause": ["relapse", "stroke"]})
    merged = columns | {"event": np.where(columns["event"] == "stroke", "relapse", columns["event"])}
    fits = [cross_fit(one, "linear", seed=0) for one in (both, read_problem(X, time, **merged, **RELAPSE))]
    np.testing.assert_allclose(fits[0].outcome, fits[1].outcome)
    codes = 1 + (columns["event"] != "relapse")
    seen = read_problem(X, time, **columns | {"event": codes}, **RELAPSE | {"cause": 1, "censored": 0})
    np.testing.assert_allclose(
        cross_fit(seen, "linear", seed=0).outcome, (HORIZON - time).clip(0) * (codes == 1)
    )


@pytest.mark.slow
def test_it_works_with_arms_weights_clusters_saving_refitting_and_the_data_module(tmp_path):
    X, time, columns, _ = cohort(900, arms=3)
    columns |= {"sample_weight": 1 + np.arange(900) % 3, "groups": np.arange(900) // 3}
    policy = ODRL("linear", "linear", **RELAPSE, random_state=0).fit(X, time, **columns)
    policy.save(tmp_path / "model")
    loaded = ODRL.load(tmp_path / "model")
    assert np.mean((loaded.predict(X) == 1) == (X["marker"] > 0)) > 0.8
    assert 'Lower the mean time lost to "relapse"' in " ".join(loaded.describe().split())
    report = cross_evaluate(loaded, X, time, **columns, n_folds=2)
    assert report.contrasts["always 0"].value > 0
    assert report.value < report.baselines["always 0"].value
    assert report.by_cause.groupby("rule")["value"].sum().tolist() == pytest.approx([HORIZON] * 4)
    data = CrossFitDataModule(X, time, **columns, **RELAPSE, nuisance="linear", random_state=0)
    np.testing.assert_allclose(data.nuisances.outcome, policy.nuisances_.outcome)


@pytest.mark.parametrize("toxicity", [0.0, 2.5])
def test_the_report_says_when_one_cause_is_traded_for_another(toxicity):
    X, time, columns, _ = cohort(1200, toxicity=toxicity)
    report = evaluate_decisions(
        (X["marker"] > 0) * 1, X, time, **columns, **RELAPSE, nuisance="linear", random_state=0
    )
    assert (
        "traded for another: compared with giving everyone treatment = 0" in " ".join(report.notes)
    ) == bool(toxicity)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pictures")
def test_the_page_shows_every_cause_and_the_numbers_at_risk(blind_report):
    page = str(html_report(blind_report[0]))
    assert all(f"Cumulative incidence of &quot;{cause}&quot;" in page for cause in CODES[1:])
    assert "Number at risk" in page


@pytest.mark.slow
def test_the_times_lost_after_transplants_are_those_that_mets_prints(data_dir):
    if not (path := data_dir / "mets_bmt.txt").exists():
        pytest.skip(f"{path.name} is not in the data folder")
    table = pd.read_csv(path, sep=" ")
    question = {"event": table["cause"], "horizon": 40, "cause": 1, "censored": 0, "target": "time_lost"}
    with warnings.catch_warnings(action="ignore"):
        report = evaluate_decisions(
            table["tcell"] * 0,
            table[["platelet"]],
            table["time"],
            treatment=table["tcell"],
            **question,
            random_state=0,
        )
    printed = {
        (1, 0): (14.514, 0.958),
        (1, 1): (9.365, 2.417),
        (2, 0): (6.205, 0.714),
        (2, 1): (10.301, 2.217),
    }
    for (cause, arm), (value, std_error) in printed.items():
        found = report.by_cause.query(f"cause == {cause} and rule == 'always {arm}'")["value"].item()
        assert abs(found - value) < std_error / 2
