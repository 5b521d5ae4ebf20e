"""Values, contrasts and diagnostics for an array of decisions, on studies whose truth is known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax
from sklearn.dummy import DummyRegressor

from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.evaluation import evaluate_decisions


def confounded(n=2000, seed=0, effect=2.0):
    """Treating adds ``effect * a``. Covariate b raises both the chance of treatment and the outcome."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("abc"))
    treated = rng.random(n) < expit(1.5 * X["b"])
    y = 10 + 3 * X["b"] + treated * effect * X["a"] + rng.normal(0, 0.5, n)
    return X, y, np.where(treated, "sms", "none")


def evaluate(decisions, X, y, treatment, **options):
    options = {"nuisance": "linear", "random_state": 0} | options
    return evaluate_decisions(decisions, X, y, treatment=treatment, **options)


def near(estimate, truth):
    """No standard error in these studies is above 0.08, so an inflated one cannot buy a pass."""
    return abs(estimate.value - truth) < 3 * estimate.std_error < 0.24


X, Y, A = confounded()
BEST = np.where(X["a"] > 0, "sms", "none")


@pytest.fixture(scope="module")
def report():
    return evaluate(
        BEST, X, Y, A, ranking=X["a"], compare={"same": BEST, "by c": np.where(X["c"] > 0, "sms", "none")}
    )


def test_values_and_gains_find_the_truth_despite_confounding(report):
    assert near(report, 10.5)
    assert near(report.baselines["always sms"], 10)
    assert report.baselines["observed"].value == pytest.approx(Y.mean())
    for name in ("always none", "always sms", "by c"):
        assert near(report.contrasts[name], 0.5)
        assert near(report.overlap_gains[name], 0.5)
    assert report.beats_constants
    assert "does better than giving everyone" in report.verdict


def test_contrasts_are_paired(report):
    assert report.contrasts["always none"].std_error < 0.6 * report.std_error
    for gains in (report.contrasts, report.overlap_gains):
        assert (gains["same"].value, gains["same"].std_error, gains["same"].ci) == (0, 0, (0, 0))


def test_lower_is_better_keeps_the_sign_of_y_and_of_a_gain(report):
    mirrored = evaluate(BEST, X, -Y, A, higher_is_better=False, ranking=X["a"])
    assert mirrored.value == pytest.approx(-report.value)
    for name in ("always none", "always sms"):
        assert mirrored.contrasts[name].ci == pytest.approx(report.contrasts[name].ci)
        assert mirrored.overlap_gains[name].ci == pytest.approx(report.overlap_gains[name].ci)
    assert mirrored.toc.autoc.value == pytest.approx(report.toc.autoc.value)
    assert mirrored.leaves["gain"].tolist() == pytest.approx(report.leaves["gain"].tolist())
    assert "lower is better" in " ".join(str(mirrored).split())


@pytest.mark.parametrize("sign", [1, -1])
def test_costs_count_against_the_rule_in_either_direction(report, sign):
    net = evaluate(BEST, X, sign * Y, A, cost=0.8, higher_is_better=sign > 0)
    assert net.value == pytest.approx(sign * (report.value - 0.8 * report.shares["sms"]))
    assert net.baselines["observed"].value == pytest.approx(sign * (Y.mean() - 0.8 * np.mean(A == "sms")))
    assert near(net.overlap_gains["always none"], 0.1)
    assert "costs" in str(net)


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (1, 2), (False, True)])
def test_the_labels_change_only_the_words(report, labels):
    relabelled = evaluate(np.array(labels)[(BEST == "sms") * 1], X, Y, np.array(labels)[(A == "sms") * 1])
    assert relabelled.ci == pytest.approx(report.ci)
    assert list(relabelled.shares) == list(labels)
    assert f"always {labels[1]}" in relabelled.contrasts


def test_a_large_offset_moves_the_value_and_no_gain(report):
    shifted = evaluate(BEST, X, Y + 1e6, A)
    assert shifted.value - 1e6 == pytest.approx(report.value, abs=1e-4)
    assert shifted.overlap_gains["always sms"].ci == pytest.approx(
        report.overlap_gains["always sms"].ci, abs=1e-4
    )


def test_weights_change_the_population_and_clusters_the_interval():
    weight, groups = np.where(X["a"] > 0, 3.0, 1.0), np.floor(5 * X["b"])
    assert near(evaluate(BEST, X, Y, A, sample_weight=weight), 10.75)
    clustered = evaluate(BEST, X, Y, A, sample_weight=weight, groups=groups)
    share = pd.Series(weight / weight.sum())
    totals = (share * (clustered.row_values - share @ clustered.row_values)).groupby(groups).sum()
    sizes = share.groupby(groups).sum()
    margin = stats.t.ppf(0.975, 1 / (sizes @ sizes) - 1) * np.sqrt(np.sum(totals**2 / (1 - sizes)))
    assert clustered.ci == pytest.approx((clustered.value - margin, clustered.value + margin))
    assert "effectively only 10 clusters" in clustered.notes[0]


def test_known_propensities_rescue_a_useless_outcome_model():
    assert near(evaluate(BEST, X, Y, A, propensity=expit(1.5 * X["b"]), nuisance=DummyRegressor()), 10.5)


def test_beating_one_constant_rule_is_not_a_gain():
    X, y, a = confounded(effect=0)
    found = evaluate(BEST, X, y + (a == "sms"), a)
    assert not found.beats_constants
    assert 'worse than "always sms". It does better than "always none"' in found.verdict
    constant = evaluate(np.full(len(X), "sms"), X, y + (a == "sms"), a)
    assert not constant.beats_constants
    assert 'the same as "always sms"' in constant.verdict


def test_a_handful_of_rows_supports_no_claim():
    few = np.where(X["a"].rank(ascending=False) <= 12, "sms", "none")
    found = evaluate(few, X, Y - (A == "sms"), A)
    assert all(found.contrasts[name].ci[0] > 0 for name in ("always none", "always sms"))
    assert not found.beats_constants
    assert "for too few people to compare them" in found.verdict


def test_poor_overlap_gives_finite_results_one_warning_and_counted_clipping():
    a = np.where(X["b"] < 0, "none", A)
    step = X.assign(b=np.sign(X["b"]))
    with pytest.warns(ODRLWarning, match="Limited overlap") as caught:
        found = evaluate(BEST, step, Y, a, clip=0.04)
    assert len(caught) == 1
    assert np.isfinite([*found.ci, *found.overlap_gains["always sms"].ci]).all()
    assert found.contrasts["always sms"].std_error > 5 * found.overlap_gains["always sms"].std_error
    assert not found.beats_constants
    assert 'cannot be compared with "always none" and "always sms"' in found.verdict
    assert (found.clip, found.n_clipped) == (0.04, (X["b"] < 0).sum())
    assert found.overlap["share_rare_but_recommended"][1] == pytest.approx(
        np.mean((X["b"] < 0) & (X["a"] > 0))
    )
    assert [note.split(":")[0] for note in found.notes] == ["Limited overlap", "Clipping"]


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning")
def test_under_limited_overlap_the_weighted_gain_is_the_effect_among_those_who_could_get_either_arm():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (6000, 3)), columns=list("abc"))
    pi, effect = expit(10 * X["b"]), 1 + 2 * X["b"].abs()
    treated = 1 * (rng.random(6000) < pi)
    y = 3 * X["b"] + (treated - pi) * effect + rng.normal(0, 0.5, 6000)
    truth = np.average(effect, weights=pi * (1 - pi))
    assert truth < effect.mean() - 0.7
    assert near(evaluate(np.ones(6000, int), X, y, treated).overlap_gains["always 0"], truth)


def test_by_default_neither_known_propensities_nor_a_rare_arm_are_clipped():
    a = np.where(np.arange(len(X)) % 125 == 0, "none", "sms")
    assert evaluate(BEST, X, Y, a, propensity=0.992).clip == 0
    with pytest.warns(ODRLWarning, match="overlap"):
        assert evaluate(BEST, X, Y, a).clip == pytest.approx(0.0008)


def test_three_arms_under_confounding_with_costs():
    rng = np.random.default_rng(1)
    chances = softmax(np.outer(X["b"], [0, 1, -1]) + np.log([0.5, 0.3, 0.2]), axis=1)
    arm = (rng.random((len(X), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = 2 * X["b"] + np.choose(arm, [0, 2 * X["a"], -2 * X["a"]]) + rng.normal(0, 0.5, len(X))
    labels = np.array(["none", "sms", "call"])
    found = evaluate(labels[np.where(X["a"] > 0, 1, 2)], X, y, labels[arm], cost={"sms": 0.1, "call": 0.3})
    assert near(found, 0.8)
    for name, truth in {"always none": 0.8, "always sms": 0.9, "always call": 1.1}.items():
        assert near(found.contrasts[name], truth)
        assert near(found.overlap_gains[name], truth)
    assert found.beats_constants
    assert found.toc is None
    assert "two arms" in found.omitted["toc"]
    assert found.balance["after"].max() < 0.1 < found.balance["before"].max()
    assert found.leaves.query("recommended == arm")["gain"].min() > 0.5
    with pytest.raises(InputError, match="between two arms"):
        evaluate(labels[arm], X, y, labels[arm], ranking=X["a"])


def test_balance_matches_a_direct_calculation():
    pi = expit(1.5 * X["b"])
    table = evaluate(BEST, X, Y, A, propensity=pi).balance.set_index("covariate")
    b, treated = X["b"], A == "sms"
    spread = np.sqrt((b[treated].var(ddof=0) + b[~treated].var(ddof=0)) / 2)
    after = np.average(b[treated], weights=1 - pi[treated]) - np.average(b[~treated], weights=pi[~treated])
    assert table.loc["b", "before"] == pytest.approx((b[treated].mean() - b[~treated].mean()) / spread)
    assert table.loc["b", "after"] == pytest.approx(abs(after) / spread)


def test_calibration_tells_a_right_propensity_from_a_wrong_one(report):
    def worst_gap(found):
        bins = found.calibration.query("model == 'propensity of sms'")
        assert bins["rows"].sum() == len(X)
        return (bins["predicted"] - bins["observed"]).abs().max()

    blind = {"propensity": DummyRegressor(strategy="constant", constant=0.2), "outcome": "linear"}
    assert worst_gap(report) < 0.1 < worst_gap(evaluate(BEST, X, Y, A, nuisance=blind))


def test_toc_agreement_summary_tree_and_leaves_describe_the_rule(report):
    assert near(report.toc.autoc, 1)  # the curve is 2(1 - q)
    assert near(report.toc.qini, 1 / 3)
    assert report.agreement.loc["rule", "by c"] == pytest.approx(np.mean((X["a"] > 0) == (X["c"] > 0)))
    assert report.agreement.loc["observed", "rule"] == pytest.approx(np.mean(A == BEST))
    assert report.tree.is_summary
    assert report.tree.fidelity == pytest.approx(
        np.mean((report.tree.rule.predict(X) > 0) == (BEST == "sms"))
    )
    assert report.tree.fidelity > 0.98
    assert report.leaves["gain"].tolist() == pytest.approx([-1, 1], abs=0.15)
    assert report.importance is None


def test_the_json_is_strict_even_where_a_leaf_lacks_an_arm():
    decisions, a = np.where(X["a"] > 0.9, "sms", "none"), np.where(X["a"] > 0.8, "none", A)
    found = evaluate(decisions, X, Y, a, ranking=X["b"])
    facts = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert facts["ci"] == list(found.ci)
    assert facts["leaves"][-1]["gain"] is None
    assert facts["toc"]["autoc"]["value"] == found.toc.autoc.value
    assert "leaves" not in found.to_dict(diagnostics=False)


@pytest.mark.parametrize(
    ("decisions", "options", "message"),
    [
        (np.where(BEST == "sms", 1, -1), {}, "decisions must hold the labels 'none', 'sms'"),
        (BEST[:-1], {}, "decisions has 1,999"),
        (pd.Series(BEST, index=X.index[::-1]), {}, "different pandas indexes"),
        (BEST, {"compare": [BEST]}, "compare must map names"),
        (BEST, {"compare": {"observed": BEST}}, "cannot use the name 'observed'"),
        (BEST, {"compare": {"model": DummyRegressor()}}, "Pass its predict"),
        (BEST, {"clip": 0.7}, "clip must be a number from 0 to 0.5"),
    ],
)
def test_bad_input_is_refused_by_name(decisions, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(decisions, X, Y, A, **options)
