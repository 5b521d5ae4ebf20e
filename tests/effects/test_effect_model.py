"""What the effect model learns, and what it must not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from odrl_torch import ODRL
from odrl_torch.data.schema import as_covariates
from odrl_torch.effects import Baseline, Residuals, fit_effects
from odrl_torch.errors import InputError
from odrl_torch.rules import TreeRule

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")]


def trial(effect, n=600, width=5, seed=0):
    """A fair coin, and noise of standard deviation 1."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(n, width)), rng.integers(2, size=n)
    return x, (arm - 0.5) * effect(x) + rng.normal(size=n), arm


def residuals(x, y, arm):
    return Residuals(as_covariates(x), (arm - 0.5)[:, None], y, np.ones(len(y)))


def error(fit, x, effect):
    return np.sqrt(np.mean((fit.model.mean(as_covariates(x))[:, 0] - effect(x)) ** 2))


def policy(x, y, arm, rule="linear", **settings):
    return ODRL(rule, "linear", random_state=0, **settings).fit(x, y, treatment=arm, propensity=0.5)


EFFECTS = {
    "box": lambda x: 3.0 * (x[:, 0] > 0.3) * (x[:, 1] < 0.5) - 1,
    "product": lambda x: 1.5 * x[:, 2] * x[:, 4],
    "wave": lambda x: 2 * np.sin(x[:, 0] + x[:, 1] - x[:, 2]),
    "line": lambda x: x @ [0.6, -0.6, 0.6, -0.6, 0.6],
}


@pytest.mark.parametrize("effect", EFFECTS.values(), ids=EFFECTS)
def test_it_finds_most_of_an_effect_and_its_intervals_hold_the_rest(effect):
    x, y, arm = trial(effect)
    fit, table = fit_effects(residuals(x, y, arm), 0), as_covariates(x)
    assert error(fit, x, effect) < 0.4 * effect(x).std()
    missed = np.abs(fit.model.mean(table)[:, 0] - effect(x))
    assert np.mean(missed < 1.96 * fit.model.spread(table)[:, 0]) > 0.8


def test_a_folds_candidates_know_nothing_of_its_outcomes():
    x, y, arm = trial(EFFECTS["box"], 300)
    fit = fit_effects(residuals(x, y, arm), 0)
    other = fit_effects(residuals(x, np.where(fit.folds == 2, -y, y), arm), 0)
    assert not np.allclose(other.model.mean(as_covariates(x)), fit.model.mean(as_covariates(x)), atol=0.1)
    shared = fit.without(2).candidates.keys() & other.without(2).candidates.keys()
    assert shared
    for name in shared:
        means = (one.without(2).candidates[name].mean(x) for one in (fit, other))
        np.testing.assert_allclose(*means, atol=1e-4)


@pytest.mark.usefixtures("brief_effects")
def test_the_outcomes_units_the_weights_scale_and_rows_of_no_weight_change_nothing():
    x, y, arm = trial(EFFECTS["line"], 200)
    plain = replace(residuals(x, y, arm), weight=np.arange(200) % 4 * 1.0)
    other = replace(plain, outcome=2.0**70 * np.where(plain.weight > 0, y, 99), weight=4 * plain.weight)
    before, after = (fit_effects(one, 0).model.mean(plain.covariates) for one in (plain, other))
    np.testing.assert_allclose(after / 2.0**70, before, atol=1e-5)


@pytest.mark.usefixtures("brief_effects")
@pytest.mark.parametrize("fault", ["no noise", "no outcome", "no overlap", "constant columns", "four rows"])
def test_degenerate_rows_give_finite_effects(fault):
    x, y, arm = trial(lambda x: 1, 4 if fault == "four rows" else 60)
    x = 0 * x if fault == "constant columns" else x
    rows = residuals(x, {"no noise": arm - 0.5, "no outcome": 0 * y}.get(fault, y), arm)
    rows = replace(rows, baseline=Baseline(rows.covariates, 0 * y))
    model = fit_effects(replace(rows, treatment=rows.treatment * (fault != "no overlap")), 0).model
    assert np.isfinite([model.mean(rows.covariates), model.spread(rows.covariates)]).all()
    if fault == "no noise":
        np.testing.assert_allclose(model.mean(rows.covariates), 1, atol=0.05)


def test_copies_of_a_person_in_one_cluster_do_not_narrow_the_intervals():
    x, y, arm = trial(lambda x: 0.5, 150)
    copies = np.repeat(np.arange(150), 6)
    copied = residuals(x[copies], y[copies], arm[copies])
    cases = residuals(x, y, arm), replace(copied, groups=copies)
    alone, clustered = (fit_effects(one, 0).model.spread(as_covariates(x)).mean() for one in cases)
    assert clustered > 0.7 * alone  # without the clusters it would be 1 / sqrt(6) of it


def test_a_baseline_that_the_first_stage_missed_is_taken_out():
    x, y, arm = trial(EFFECTS["line"])
    rows = residuals(x, y + 6 * (x[:, 0] > 0) * x[:, 1], arm)
    refitted = replace(rows, baseline=Baseline(rows.covariates, np.zeros(len(y))))
    before, after = (error(fit_effects(one, 0), x, EFFECTS["line"]) for one in (rows, refitted))
    assert after < 0.5 * before


def test_a_table_wider_than_the_candidates_take_is_screened_without_the_held_out_fold(monkeypatch):
    monkeypatch.setattr("odrl_torch.effects.regression.MOST_INPUTS", 5)
    x, y, arm = trial(lambda x: 2 * x[:, 77], 300, 100)
    fit = fit_effects(residuals(x, y, arm), 0)
    assert error(fit, x, lambda x: 2 * x[:, 77]) < 0.5
    assert len({tuple(fit.without(k).columns_used) for k in range(5)}) > 1


def test_one_more_row_than_any_candidate_takes_makes_no_jump(monkeypatch):
    for limit in ("sparse.SEARCHED_ROWS", "process.TUNING_ROWS", "process.MOST_ROWS", "baseline.MOST_ROWS"):
        monkeypatch.setattr(f"odrl_torch.effects.{limit}", 600)
    x, y, arm = trial(EFFECTS["box"], 601)
    errors = [np.std(policy(x[:n], y[:n], arm[:n]).effect(x) - EFFECTS["box"](x)) for n in (600, 601)]
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("rule", ["net", "tree", "linear"])
def test_an_arm_that_is_equally_better_for_all_goes_to_all(rule):
    x, y, arm = trial(lambda x: 0.4)
    assert policy(x, y, arm, rule).predict(x).mean() > 0.98


def test_a_tree_splits_at_the_true_threshold():
    x, y, arm = trial(lambda x: 0, 800)
    X = pd.DataFrame({"age": np.random.default_rng(1).integers(20, 80, 800), "other": x[:, 0]})
    fitted = policy(X, y + (arm - 0.5) * np.where(X.age > 50, 2, -2), arm, "tree")
    assert "age <= 50.5" in fitted.describe()


def test_without_denoising_a_rule_learns_from_the_double_residual_itself():
    x, y, arm = trial(EFFECTS["line"], 200)
    fitted = policy(x, y, arm, TreeRule(), denoise=False)
    z = (2 * arm - 1) * (y - fitted.nuisances_.outcome_mean)
    np.testing.assert_allclose(fitted.decision_function(x), TreeRule().fit(x, z).decision_function(x))
    assert not fitted.summary_["denoised"]


def test_one_arms_modifier_does_not_leak_into_anothers_tailored_effect():
    """Arm 1 does nothing. Arm 2 is best, and commonest, where the covariate that the rule lacks is high."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shown": rng.normal(size=3000), "hidden": rng.integers(2, size=3000)})
    propensity = np.array([[0.1, 0.8, 0.1], [0.45, 0.1, 0.45]])[X.hidden]
    arm = (rng.random(3000)[:, None] > propensity.cumsum(axis=1)).sum(axis=1)
    y = (arm == 2) * 8 * X.hidden + rng.normal(size=3000)
    fitted = ODRL("linear", "linear", tailor=["shown"], random_state=0)
    fitted.fit(X, y, treatment=arm, propensity=dict(enumerate(propensity.T)))
    assert np.abs(fitted.effect(X)[:, 0]).mean() < 0.2


class TestACautiousRule:
    def test_it_stays_on_the_baseline_where_the_plain_rule_follows_noise(self):
        x, y, arm = trial(lambda x: 0.05, 300)
        assert 0.1 < policy(x, y, arm).predict(x).mean() < 0.9
        assert policy(x, y, arm, baseline=1).predict(x).mean() > 0.98

    def test_it_moves_those_who_clearly_gain_and_fewer_at_a_higher_confidence(self, tmp_path):
        x, y, arm = trial(lambda x: 1 + 2 * x[:, 0])
        policy(x, y, arm, baseline=True).save(tmp_path)
        cautious, sure = ODRL.load(tmp_path), policy(x, y, arm, baseline=1, confidence=0.9999)
        assert cautious.summary_["baseline"] == {"arm": 1, "confidence": 0.9}
        assert not cautious.predict(x)[x[:, 0] < -1].any()
        assert cautious.predict(x).sum() < sure.predict(x).sum()

    @pytest.mark.parametrize(
        ("settings", "reason"),
        [
            ({"confidence": 0.9}, "Add baseline="),
            ({"baseline": 7}, "one of the labels"),
            ({"baseline": 0, "confidence": 95}, "confidence must be"),
            ({"baseline": 0, "denoise": False}, "by the effect model"),
            ({"baseline": 0, "budget": 0.2}, "one or the other"),
        ],
    )
    def test_what_cannot_work_is_refused_with_the_reason(self, settings, reason):
        with pytest.raises(InputError, match=reason):
            policy(*trial(lambda x: 0, 40), **settings)


def test_intervals_surround_the_effect_follow_its_sign_and_are_saved(tmp_path):
    x, y, arm = trial(EFFECTS["line"], 200)
    fitted = policy(x, y, arm, higher_is_better=False)
    fitted.save(tmp_path)
    (low, high), (inner_low, inner_high) = fitted.effect_interval(x), fitted.effect_interval(x, level=0.5)
    np.testing.assert_allclose((low + high) / 2, fitted.effect(x), atol=1e-12)
    np.testing.assert_allclose((inner_high - inner_low) / (high - low), 0.6745 / 1.96, rtol=1e-3)
    truth = EFFECTS["line"](x)
    assert np.corrcoef(low + high, truth)[0, 1] > 0.8
    assert np.mean((low < truth) & (truth < high)) > 0.9
    np.testing.assert_array_equal(ODRL.load(tmp_path).effect_interval(x), (low, high))
