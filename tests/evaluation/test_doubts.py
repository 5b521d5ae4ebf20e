"""A doubt travels with the result, whatever the user does with Python's warnings."""

import html
import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from odrl_torch import ODRL
from odrl_torch.errors import (
    DataWarning,
    InputError,
    OverlapWarning,
    ValidityWarning,
    collect_doubts,
    issue,
    prefixed,
    silenced,
    warn,
)
from odrl_torch.evaluation import evaluate_decisions
from odrl_torch.report import html_report

pytestmark = pytest.mark.usefixtures("blank_pictures", "brief_effects")

GLM = {"propensity": LogisticRegression(), "outcome": LinearRegression()}


def test_doubts_are_collected_once_each_though_the_user_ignores_warnings():
    with warnings.catch_warnings(action="ignore"), collect_doubts() as outer:
        warn("First.", topic="one fault")
        with collect_doubts() as inner:
            warn("Again.", topic="one fault")
            warn("Second.")
            warn("This is slow.", doubt=False)
    assert list(map(str, outer)) == ["First.", "Second."]
    assert list(map(str, inner)) == ["Again.", "Second."]


def test_a_silenced_warning_reaches_only_the_collectors_inside():
    with (
        warnings.catch_warnings(record=True, action="always") as shown,
        collect_doubts() as outer,
        silenced(OverlapWarning),
        collect_doubts() as inner,
    ):
        warn("Overlap.", OverlapWarning)
        warn("Data.", DataWarning)
    assert [str(one.message) for one in shown] == list(map(str, outer)) == ["Data."]
    assert len(inner) == 2


def test_a_doubt_keeps_its_saved_words_under_a_prefix_and_between_processes():
    sent = pickle.dumps(DataWarning("It holds '007'.", saved="It has leading zeros.", remedies=["drop"]))
    with pytest.warns(DataWarning, match="At 2: It holds"), collect_doubts() as doubts, prefixed("At 2: "):
        issue(pickle.loads(sent))
    assert (doubts[0].saved, doubts[0].remedies) == ("At 2: It has leading zeros.", ("drop",))


def study(seed, n=1500, confounding=0.0):
    """A drug that cures the old and makes everyone bleed. ``severity`` may guide who gets it."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.uniform(40, 80, n), "severity": rng.normal(size=n)})
    drug = pd.Series(rng.random(n) < expit(confounding * X["severity"]), name="drug").astype(int)
    cured = rng.random(n) < 0.4 + 0.3 * drug * np.sign(X["age"] - 55)
    bleed = rng.random(n) < 0.02 + 0.2 * drug
    return X, drug, pd.DataFrame({"cured": cured, "bleed": bleed}).astype(int)


@pytest.fixture(scope="module")
def policy(brief_effects):
    X, drug, y = study(0)
    return ODRL("linear", GLM, tailor=["age"], random_state=0).fit(X, y["cured"], treatment=drug)


def everywhere(report):
    """The report's text, its JSON, and its page down to the first heading."""
    opening = html.unescape(html_report(report)).partition("<h2>")[0]
    return " ".join(str(report).split()), json.dumps(report.to_dict(diagnostics=False)), opening


@pytest.mark.slow
def test_a_warning_of_the_evaluation_or_of_the_saved_fit_is_in_every_form(tmp_path):
    (X, drug, y), (new_X, new_drug, new_y) = study(0, 400), study(1, 400)
    with warnings.catch_warnings(action="ignore"):
        ODRL("linear", "linear").fit(X, y["cured"], treatment=drug, propensity=0.9).save(tmp_path / "model")
        policy = ODRL.load(tmp_path / "model")
        report = policy.evaluate(new_X.assign(year=1), new_y["cured"], treatment=new_drug, nuisance=GLM)
    assert "does not fit the data" in " ".join(policy.describe().split())
    text, figures, page = everywhere(report)
    for form in (text, figures, page):
        assert "From the fit: The known propensity does not fit" in form
        assert "does not adjust for 'year'" in form
    assert "adjust=" in text
    assert not re.search(r"\badjust=|\brows\b", page)


def test_a_trials_propensity_is_doubted_on_routine_records_and_not_on_another_trial(policy):
    X, drug, y = study(1, confounding=1.0)
    with pytest.warns(ValidityWarning, match="depends on 'severity'"):
        policy.evaluate(X, y["cured"], treatment=drug, propensity=0.5)
    X, drug, y = study(1)
    assert policy.evaluate(X, y["cured"], treatment=drug, propensity=0.5).notes == []


def test_another_outcome_has_its_own_name_and_direction(policy):
    X, drug, y = study(1)
    with pytest.warns(ValidityWarning, match="higher is taken to be better"):
        unstated = policy.evaluate(X, y["bleed"], treatment=drug)
    stated = policy.evaluate(X, y["bleed"], treatment=drug, higher_is_better=False)
    assert "cured" not in str(unstated)
    assert stated.notes == []
    assert stated.contrasts["always 0"].value == pytest.approx(-unstated.contrasts["always 0"].value)
    assert stated.advice.startswith("Do not use this rule")
    assert stated.effect_check is None


def test_a_trial_needs_only_the_columns_that_the_rule_reads(policy):
    X, drug, y = study(1)
    whole = policy.evaluate(X, y["cured"], treatment=drug, propensity=0.5)
    part = policy.evaluate(X[["age"]], y["cured"], treatment=drug, propensity=0.5)
    assert part.value == pytest.approx(whole.value, abs=0.005)
    with pytest.raises(InputError, match="give its propensity="):
        policy.evaluate(X[["age"]], y["cured"], treatment=drug)
    with pytest.raises(InputError, match="'age'"):
        policy.evaluate(X[["severity"]], y["cured"], treatment=drug, propensity=0.5)


def test_a_change_of_units_is_noted(policy):
    X, drug, y = study(1)
    with pytest.warns(DataWarning, match="'age'"):
        report = policy.evaluate(X.assign(age=12 * X["age"]), y["cured"], treatment=drug)
    assert "'age'" in report.notes[0]


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning")
@pytest.mark.parametrize("higher_is_better", [True, False])
def test_values_and_gains_stay_within_what_a_share_can_be(higher_is_better):
    X, drug, y = study(1)
    old, outcome = X["age"] > 65, (y["bleed"] == 0) * 1
    options = {"propensity": 0.5 * old, "higher_is_better": higher_is_better, "nuisance": GLM}
    report = evaluate_decisions(np.ones(1500, int), X, outcome, treatment=drug * old, **options)
    assert report.std_error > 0.02
    assert report.ci[1] == 1
    rise = report.average_effects[1].ci[1]
    assert rise == pytest.approx(1 - report.baselines["always 0"].interval(0.999)[0])
    low, high = report.contrasts["always 0"].ci
    assert (high if higher_is_better else -low) == pytest.approx(rise)
