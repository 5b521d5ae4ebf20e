"""A regime's value, its contrasts and its report."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor

from odrl_torch import ODRL
from odrl_torch.datasets.sequences import simulate_stages
from odrl_torch.dynamic import DynamicODRL, Stage
from odrl_torch.errors import InputError, ValidityWarning
from odrl_torch.report import html_report
from odrl_torch.rules import TreeRule

pytestmark = pytest.mark.usefixtures("brief_effects", "blank_pictures")

QUICK = {"rule": TreeRule(depth=1), "nuisance": "linear", "n_folds": 2, "random_state": 0}
SMART = [
    Stage("a1", ["x1", "x2"], propensity=0.5),
    Stage(
        "a2",
        ["s1", "s2"],
        eligible={"responded": 0},
        open_to={"add": {"a1": "drug"}},
        propensity=dict.fromkeys(("stay", "switch", "add"), 1),
    ),
]


def draw(n, seed, follow=None):
    return simulate_stages("smart", n, follow=follow, random_state=seed)


def near(estimate, truth):
    """No standard error in these studies is above 0.08, so an inflated one cannot buy a pass."""
    return abs(estimate.value - truth) < 3 * estimate.std_error < 0.24


@pytest.fixture(scope="module")
def regime():
    return DynamicODRL(SMART, **QUICK).fit(draw(900, 0), "y")


@pytest.fixture(scope="module")
def followed(regime):
    return draw(60_000, 2, regime.predict)


@pytest.fixture(scope="module")
def report(regime):
    return regime.evaluate(draw(12_000, 1), "y")


def test_the_values_are_those_of_people_who_follow_each_regime(report, followed):
    assert near(report.estimate, followed["y"].mean())
    assert report.baselines["observed"].value == pytest.approx(draw(12_000, 1)["y"].mean())
    sequences = [
        ("drug", "add"),
        ("drug", "stay"),
        ("drug", "switch"),
        ("therapy", "stay"),
        ("therapy", "switch"),
    ]
    assert list(report.basis.constants) == [f"a1 = {first}, a2 = {second}" for first, second in sequences]

    def drug_then_add(table, stage):
        return np.full(len(table), "drug") if stage == "a1" else np.where(table["responded"], None, "add")

    truth = draw(60_000, 2, drug_then_add)["y"].mean()
    assert near(report.contrasts["a1 = drug, a2 = add"], followed["y"].mean() - truth)
    assert report.beats_constants


def test_known_propensities_forgive_a_useless_outcome_model(regime, followed):
    report = regime.evaluate(draw(12_000, 1), "y", nuisance={"outcome": DummyRegressor()})
    assert near(report.estimate, followed["y"].mean())


def test_the_flow_and_the_followers_are_those_of_the_regime(regime, report, followed):
    truth = followed.fillna({"a2": "none"}).groupby(["a1", "a2"]).size() / len(followed)
    flow = report.flow.query("stage == 'a2'").fillna({"arm": "none"}).set_index(["previous", "arm"])["share"]
    np.testing.assert_allclose(flow.loc[truth.index], truth, atol=0.02)
    table = draw(12_000, 1)
    agrees = [(regime.predict(table, name) == table[name]) | table[name].isna() for name in ("a1", "a2")]
    assert report.stages["followed"].tolist() == np.cumprod(agrees, axis=0).sum(axis=1).tolist()
    assert report.stages["lowest_propensity"].tolist() == pytest.approx([1 / 2, 1 / 3])


@pytest.mark.slow
def test_one_stage_has_the_value_and_error_of_odrl():
    old, new = (simulate_stages("delayed", 300, random_state=seed) for seed in (0, 1))
    names, columns = (
        ["x1", "x2", "x3"],
        {"sample_weight": 1 + np.arange(300) % 3, "groups": np.arange(300) // 4},
    )
    regime = DynamicODRL([Stage("a1", names, cost=0.2)], **QUICK, higher_is_better=False).fit(old, "y")
    policy = ODRL(**QUICK, higher_is_better=False).fit(old[names], old["y"], treatment=old["a1"], cost=0.2)
    ours = regime.evaluate(new, "y", **columns)
    theirs = policy.evaluate(new[names], new["y"], treatment=new["a1"], cost=0.2, **columns)
    assert (ours.value, ours.std_error) == pytest.approx((theirs.value, theirs.std_error))
    assert ours.contrasts["a1 = 1"].value == pytest.approx(theirs.contrasts["always 1"].value)
    assert ours.contrasts["observed"].value == pytest.approx(theirs.contrasts["observed"].value)


@pytest.mark.slow
@pytest.mark.parametrize("when", ["before the covariates", "before the decision", "before the outcome"])
def test_the_lost_are_corrected_for(regime, followed, when):
    table, rng = draw(12_000, 3), np.random.default_rng(0)
    cause = table["x1"] if when == "before the covariates" else table["s1"]
    table["y"] += 2 * cause  # of mean 0, so the true values stay as they were
    lost = rng.random(len(table)) < expit(1.5 * cause - 1)
    blanks = {"before the covariates": ["responded", "s1", "s2", "a2"], "before the decision": ["a2"]}
    if when == "before the decision":
        lost &= table["responded"] == 0
    table = table.astype({"responded": float})
    table.loc[lost, [*blanks.get(when, []), "y"]] = np.nan
    tolerant = DynamicODRL(SMART, **QUICK, missing_outcome="model")
    tolerant.regime_ = replace(regime.regime_, stages=(SMART[0], replace(SMART[1], blank="lost")))
    report, complete = tolerant.evaluate(table, "y"), draw(12_000, 3)["y"].mean()
    assert near(report.estimate, followed["y"].mean())
    assert near(report.baselines["observed"], complete)
    assert (
        abs(report.baselines["observed"].value - table["y"].mean())
        > 3 * report.baselines["observed"].std_error
    )
    assert report.stages["lost"].tolist() == [lost.sum(), 0][:: 1 if when == "before the covariates" else -1]
    assert report.flow.groupby("stage")["share"].sum().tolist() == pytest.approx([1, 1])
    assert "lost to follow-up" in " ".join(report.notes)


@pytest.mark.slow
def test_costs_and_rewards_shift_the_values_by_their_amounts():
    old, new = (simulate_stages("three_stages", 500, random_state=seed).assign(bonus=2.0) for seed in (0, 1))
    stages = [Stage("a2", ["s2"], propensity=0.6), Stage("a3", ["t2"], open_to={0: {"a2": 0}})]
    priced = [replace(stages[0], cost=0.5, reward="bonus"), replace(stages[1], cost=0.25)]
    exact = {"outcome": DummyRegressor(), "propensity": "linear"}
    plain, paid = (
        DynamicODRL(s, **QUICK).fit(old, "y").evaluate(new, "y", nuisance=exact) for s in (stages, priced)
    )
    shifts = {name: paid.baselines[name].value - plain.baselines[name].value for name in plain.baselines}
    assert shifts["a2 = 1, a3 = 1"] == pytest.approx(2 - 0.5 - 0.25)  # the forced arm is paid for too
    assert shifts["observed"] == pytest.approx(2 - 0.5 * new["a2"].mean() - 0.25 * new["a3"].mean())


def test_rivals_may_be_regimes_or_decisions_but_may_not_give_a_closed_arm(regime):
    new = draw(600, 4)
    own = {name: regime.predict(new, name) for name in ("a1", "a2")}
    rivals = {"itself": regime, "its decisions": own, "plain": {"a1": "drug", "a2": "stay"}}
    report = regime.evaluate(new, "y", compare=rivals)
    assert [report.contrasts[name].value for name in ("itself", "its decisions")] == [0, 0]
    assert report.baselines["plain"] == report.baselines["a1 = drug, a2 = stay"]
    with pytest.raises(InputError, match="gives an arm that is closed"):
        regime.evaluate(new, "y", compare={"wrong": {"a1": "drug", "a2": "add"}})
    with pytest.raises(InputError, match="not known until after"):
        regime.evaluate(new, "y", adjust={"a1": ["a2"]})
    assert regime.evaluate(new, "y", adjust={"a1": ["x3", "x4"]}).std_error < report.std_error


def test_no_gain_is_claimed_on_the_training_people(regime):
    with pytest.warns(ValidityWarning, match="trained the regime"):
        report = regime.evaluate(draw(900, 0), "y")
    assert report.optimistic
    assert not report.beats_constants
    assert report.verdict.startswith("No gain can be claimed")


@pytest.mark.slow
def test_cross_evaluation_scores_each_person_by_a_fit_that_never_saw_them():
    table, regime = draw(600, 5), DynamicODRL(SMART, **QUICK)
    report = regime.cross_evaluate(
        table, "y", groups=np.arange(600) // 3, n_folds=2, compare={"twin": regime}
    )
    assert not hasattr(regime, "regime_")
    for fold, refit in enumerate(report.refits):
        inside = report.folds == fold
        assert refit.regime_.summary["n_rows"] == (~inside).sum()
        assert (refit.predict(table[inside], "a1") == report.decisions["a1"][inside]).all()
    assert report.contrasts["twin"].value == 0
    assert report.std_error > report.basis.sampling.std_error(report.row_values)


@pytest.mark.slow
def test_the_page_and_the_json_keep_labels_as_text():
    def renamed(seed):
        table = draw(500, seed).replace({"a1": {"therapy": "<b>$x^$"}})
        return table.assign(y=np.where(table["y"] > 1.5, "well", "ill"))

    regime = DynamicODRL(SMART, **QUICK, good_outcome="well").fit(renamed(0), "y")
    report = regime.evaluate(renamed(1), "y")
    page, figures = html_report(report), json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert "<b>" not in page
    assert page.count("<img") == 2
    assert figures["measure"] == "share with y = well"
    assert figures["baselines"]["observed"]["value"] == pytest.approx((renamed(1)["y"] == "well").mean())
    assert pd.DataFrame(figures["stages"])["faced"].tolist() == [500, renamed(1)["a2"].count()]
    assert "observed practice" in str(report)


def test_copies_of_people_do_not_narrow_the_interval(regime):
    new = draw(500, 6)
    with pytest.warns(ValidityWarning, match="rows repeat"):
        copied = regime.evaluate(pd.concat([new] * 4, ignore_index=True), "y")
    assert copied.std_error == pytest.approx(regime.evaluate(new, "y").std_error, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*known propensity does not fit")
def test_no_gain_over_every_sequence_is_claimed_if_no_one_followed_one(regime, monkeypatch):
    table = draw(400, 7)
    report = regime.evaluate(table[(table["a1"] != "therapy") | (table["a2"] != "switch")], "y")
    monkeypatch.setattr(report, "beats", lambda name: True)
    assert len(report.basis.constants) == 4
    assert not report.beats_constants
    assert "There are others" in " ".join(report.notes)


def test_few_treated_clusters_widen_a_regimes_intervals_as_they_do_a_rules():
    rng, site = np.random.default_rng(1), np.arange(2000) // 50
    old = pd.DataFrame({"x": rng.normal(size=2000), "a": (rng.random(2000) < 3 / 40) * 1})
    new = pd.DataFrame({"x": rng.normal(size=2000), "a": (site < 3) * 1})
    old_y, y = (
        5 * old["a"].to_numpy() + rng.normal(size=2000),
        rng.normal(size=40)[site] + rng.normal(size=2000),
    )
    regime = DynamicODRL([Stage("a", ["x"], propensity=3 / 40)], **QUICK).fit(old, old_y)
    policy = ODRL(**QUICK).fit(old[["x"]], old_y, treatment=old["a"], propensity=3 / 40)
    ours = regime.evaluate(new, y, groups=site)
    theirs = policy.evaluate(new[["x"]], y, treatment=new["a"], propensity=3 / 40, groups=site)
    assert ours.contrasts["a = 0"].df == pytest.approx(theirs.contrasts["always 0"].df)
    assert ours.contrasts["a = 0"].df < 3
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.05)
    assert any("has only 3 clusters" in note for note in ours.notes)
