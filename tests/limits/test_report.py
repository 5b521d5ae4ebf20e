"""What a summary and an evaluation say of limits."""

import json

import numpy as np
import pytest

from odrl_torch import ODRL
from odrl_torch.errors import InputError
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.limits import Harm, Share, Spend
from odrl_torch.report import html_report
from tests.limits.test_limits import ARMS, NEW, PRICE, STUDY
from tests.limits.test_programme import optimum

pytestmark = [pytest.mark.usefixtures("brief_effects"), pytest.mark.slow]


def evaluate(policy, X=NEW.table):
    return policy.evaluate(X, NEW.y, treatment=ARMS[NEW.arm], propensity=1 / 3)


@pytest.fixture(scope="module")
def policy(brief_effects):
    return STUDY.fit()


@pytest.fixture(scope="module")
def report(policy):
    return evaluate(policy)


def test_the_summary_says_which_limits_bind_and_what_more_would_buy(policy):
    text = " ".join(policy.describe().split())
    price = policy.summary_["limits"][0]["price"]
    assert f"under a limit of 0.25. It binds: each further unit would gain about {price:.3g}" in text
    assert "under a limit of 100.0%. It does not bind." in " ".join(
        STUDY.fit(limits=[Share("sms", 1)]).describe().split()
    )


def test_each_limits_use_on_new_people_has_an_interval(policy, report):
    table, truth = report.limits, NEW.results(policy.predict(NEW.X))[1]
    np.testing.assert_allclose(table["use"][[0, 1, 3]], truth[[0, 1, 3]])
    assert table["low"][2] < truth[2] < table["high"][2] < truth[2] + 0.006
    treated = (policy.predict(NEW.X) != "none").astype(float)
    variances = [treated[NEW.X.sex == sex].var() / np.sum(NEW.X.sex == sex) for sex in "fm"]
    assert table["std_error"][3] == pytest.approx(np.sqrt(sum(variances)), rel=0.01)
    assert "increase in bleed" in str(report)
    assert not report.notes


def test_the_rule_is_compared_with_what_could_be_afforded(policy, report):
    assert report.contrasts["always call"].ci[1] < 0
    assert report.recommendation is None
    shares = np.array([report.shares[arm] for arm in ARMS])
    scale = report.limits["use"][0] / (NEW.uses[0].mean(axis=0) @ shares)
    assert scale < 0.97  # the rule picks those who are cheap to call
    by_chance = report.baselines["random allocation"].value - report.baselines["always none"].value
    averages = [0, *(report.average_effects[arm].value for arm in ARMS[1:])]
    assert by_chance == pytest.approx(scale * shares @ averages)


def test_the_curve_by_spend_follows_the_best_that_each_sum_could_gain(report):
    table = report.by_spend
    assert (table["spent"] <= table["spend"] + 1e-12).all()
    for row in table.iloc[[0, 4]].itertuples():
        assert row.gain == pytest.approx(
            optimum(NEW.gains, NEW.uses[:1], [row.spend])[0], abs=3 * row.std_error
        )
        assert row.random_gain < row.low


def test_another_models_effects_are_compared_in_pairs(policy, report):
    same = report.compare_by_spend(policy.effect(NEW.X))
    np.testing.assert_allclose(same[["difference", "std_error"]], 0, atol=1e-12)
    np.testing.assert_allclose(same["other_gain"], report.by_spend["gain"])
    shuffled = np.random.default_rng(0).permutation(policy.effect(NEW.X))
    assert (report.compare_by_spend(shuffled)["low"] > 0).all()
    with pytest.raises(InputError, match="a column for each"):
        report.compare_by_spend(shuffled[:, 0])


def test_more_harm_buys_more_benefit(report):
    table = report.by_harm
    assert table["gain"].is_monotonic_increasing
    np.testing.assert_allclose(table["harm"], table["bound"], atol=0.01)


@pytest.mark.usefixtures("blank_pictures")
def test_the_page_and_the_json_hold_the_tables(report):
    assert all(title in html_report(report) for title in ("keep its limits", "other sums", "against harm"))
    facts = json.loads(json.dumps(report.to_dict()))
    assert [len(facts[key]) for key in ("limits", "by_spend", "by_harm")] == [4, 11, 11]


def test_a_harm_that_has_grown_is_noted_and_one_that_is_absent_is_asked_for(policy):
    notes = evaluate(policy, NEW.table.assign(bleed=2 * NEW.table.bleed)).notes
    assert ["increase in bleed" in note and "over the limit of 0.03" in note for note in notes] == [True]
    with pytest.raises(InputError, match="each harm that the policy limits, has no column 'bleed'"):
        evaluate(policy, NEW.X)


def test_cross_evaluation_refits_under_the_limits():
    policy = ODRL("linear", "linear", limits=[Spend(0.25, price=PRICE), Harm("bleed", 0.03)], random_state=0)
    report = cross_evaluate(policy, STUDY.table, STUDY.y, treatment=ARMS[STUDY.arm], n_folds=2)
    np.testing.assert_allclose(report.limits["use"], [0.25, 0.03], rtol=0.15)
    assert report.by_spend["gain"].iloc[-1] > report.by_spend["gain"].iloc[0] > 0
