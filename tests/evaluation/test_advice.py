"""The advice, the recommendation and the recommended policy agree with each other and with the figures."""

import numpy as np
import pandas as pd
import pytest

from odrl_torch import ODRL, DoseODRL
from odrl_torch.errors import InputError
from odrl_torch.evaluation import evaluate_decisions
from odrl_torch.limits import Harm, Share

pytestmark = [
    pytest.mark.usefixtures("brief_effects"),
    pytest.mark.filterwarnings("ignore:The outcome .* is unlike", "ignore:About 100% of these rows"),
]

QUICK = {"control": "A", "nuisance": "linear", "n_folds": 2, "random_state": 0}


def trial(effect, seed=0, n=400, chance=lambda X: 0.5):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": rng.uniform(-1, 1, n)})
    propensity = np.broadcast_to(chance(X), n)
    arm = np.where(rng.random(n) < propensity, "B", "A")
    y = (arm == "B") * effect(X) + rng.normal(0, 0.3, n)
    return {"X": X, "y": y, "treatment": arm, "propensity": propensity}


def test_a_rule_that_does_worse_than_observed_practice_is_not_recommended():
    def effect(X):
        return np.sign(X.x) + 3 * np.sign(X.z)

    policy = ODRL("linear", **QUICK).fit(**trial(lambda X: X.x))
    report = policy.evaluate(**trial(effect, 1, 3000, lambda X: np.where(X.z > 0, 0.9, 0.1)))
    assert report.beats_constants
    assert report.advice.startswith("Do not use this rule: it is harmful, compared with observed practice.")
    assert report.recommendation == "observed"
    with pytest.raises(InputError, match="worse than observed practice"):
        report.recommended_policy()


def test_the_advice_names_a_compared_rule_that_does_better():
    study = trial(lambda X: 2 * X.x)
    rough, best = (np.where(study["X"].x > cut, "B", "A") for cut in (0.5, 0))
    report = evaluate_decisions(rough, **study, **QUICK, compare={"guideline": best})
    assert report.advice == 'This rule is better than treating everyone alike, but worse than "guideline".'


def test_the_recommendation_leaves_a_baseline_only_on_evidence():
    policy = ODRL("linear", **QUICK, baseline="A", confidence=0.9).fit(**trial(lambda X: -1.0))
    study = trial(lambda X: 0.0, 1)
    lead = 0.01 - policy.evaluate(**study).average_effects["B"].value
    report = policy.evaluate(**trial(lambda X: lead, 1))
    assert report.baselines["always B"].value > report.baselines["always A"].value
    assert report.recommendation == "A"
    assert "keep to the baseline, A: B has the best estimate" in report.advice
    assert report.advice in report.recommended_policy().summary_["doubts"][-1]
    assert set(report.recommended_policy().fit(**trial(lambda X: 1.0)).predict(study["X"])) == {"B"}


def test_no_single_treatment_is_advised_where_each_breaks_a_limit():
    policy = ODRL("linear", **QUICK, limits=[Share("A", 0.6), Share("B", 0.6)]).fit(**trial(lambda X: X.x))
    report = policy.evaluate(**trial(lambda X: -1.0, 1))
    assert report.advice.endswith("No one treatment can be given to everyone within the rule's limits.")
    with pytest.raises(InputError, match="within its limits"):
        report.recommended_policy()


def test_a_treatment_that_is_advised_because_it_kills_first_draws_a_caution():
    study, rng = trial(lambda X: 0.0), np.random.default_rng(1)
    times = rng.exponential(1, (2, 400)) * [np.ones(400), np.where(study["treatment"] == "B", 0.2, 5)]
    study |= {"y": times.min(axis=0), "event": 1 + times.argmin(axis=0)}
    report = evaluate_decisions(
        ["A"] * 400, **study, **QUICK, horizon=1, target="incidence", cause=1, censored=0
    )
    assert report.recommendation == "B"
    traded = "is traded for another: compared with giving everyone A, giving everyone B lowers"
    assert any(traded in note for note in report.notes)


def test_noise_is_seldom_taken_for_a_trade_between_causes():
    noted = 0
    for seed in range(12):
        study, rng = trial(lambda X: 0.0, seed, 200), np.random.default_rng([seed, 1])
        times = rng.exponential(1, (2, 200))
        study |= {"y": times.min(axis=0), "event": 1 + times.argmin(axis=0)}
        rule = np.where(study["X"].x > 0, "B", "A")
        report = evaluate_decisions(
            rule, **study, **QUICK, horizon=1, target="incidence", cause=1, censored=0
        )
        noted += any("traded for another" in note for note in report.notes)
    assert noted <= 2


def test_subgroups_can_be_given_as_one_value_a_person():
    study = trial(lambda X: 1.0)
    groups = (study["X"].z > 0.5).astype(int).to_numpy()
    table = evaluate_decisions(["A"] * 400, **study, **QUICK, by=groups).subgroups
    assert table["rows"].tolist() == np.bincount(groups).tolist()


@pytest.mark.slow
def test_a_harm_is_an_outcome_and_so_neither_a_subgroup_nor_a_confounder():
    study = trial(lambda X: X.x, n=200)
    study["X"]["bleed"] = np.random.default_rng(1).integers(0, 2, 200)
    policy = ODRL("linear", **QUICK, limits=[Harm("bleed", 0.5)]).fit(**study)
    for argument in ("by", "adjust"):
        with pytest.raises(InputError, match="'bleed' is an outcome"):
            policy.evaluate(**study, **{argument: ["bleed"]})


@pytest.mark.slow
def test_the_advice_on_a_dose_speaks_of_no_limit_that_was_not_set():
    def study(seed):
        rng = np.random.default_rng(seed)
        dose = rng.uniform(0, 10, 200)
        return {
            "X": rng.normal(size=(200, 2)),
            "y": rng.normal(size=200) - (dose - 5) ** 2 / 10,
            "treatment": dose,
        }

    policy = DoseODRL(rule="linear", nuisance="linear", n_folds=2, random_state=0).fit(**study(0))
    assert policy.evaluate(**study(1)).advice.endswith("has the best estimate.")
