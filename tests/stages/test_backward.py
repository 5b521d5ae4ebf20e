"""The mathematics of the backward pass, by enumeration and against the R package polle."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from odrl_torch.data.stages import Stage
from odrl_torch.datasets.sequences import simulate_stages
from odrl_torch.problems.stages.reading import read_trajectories
from odrl_torch.problems.stages.trajectories import (
    Predictions,
    bounded_outcome,
    robust_outcome,
    sequential_scores,
)

Q = np.array([1.0, 3.0])  # the true mean outcomes, of which arm 1's is wanted


def mean_outcome(g, fitted_g, fitted_q, q=Q, largest_weight=2.0):
    """The exact mean of the bounded outcome, which is linear in Y."""
    predicted = Predictions(np.tile([1 - fitted_g, fitted_g], (2, 1)), np.tile(fitted_q, (2, 1)))
    return np.array([1 - g, g]) @ bounded_outcome(q, np.arange(2), np.ones(2, int), predicted, largest_weight)


@pytest.mark.parametrize(("g", "fitted_g"), [(0.02, 0.9), (0.7, 0.001), (0.3, 0.5)])
def test_a_right_outcome_model_forgives_any_propensity(g, fitted_g):
    assert mean_outcome(g, fitted_g, Q) == pytest.approx(3)


@pytest.mark.parametrize("g", [0.5, 0.7, 0.99])
def test_a_right_propensity_forgives_any_outcome_model_where_the_wanted_arm_is_common(g):
    assert mean_outcome(g, g, Q + np.array([5, -2])) == pytest.approx(3)


@pytest.mark.parametrize("g", [0.001, 0.1, 0.4])
def test_where_it_is_rare_only_a_part_of_the_error_in_the_effect_remains(g):
    assert mean_outcome(g, g, Q + 7) == pytest.approx(3)
    assert mean_outcome(g, g, Q + np.array([7, 8])) == pytest.approx(3 + (1 - 2 * g))


def test_the_bias_is_the_formula_of_the_manual():
    rng = np.random.default_rng(0)
    for g, fitted, largest in zip(rng.random(50), rng.random(50), rng.uniform(1, 5, 50), strict=True):
        error = rng.normal(size=2)
        c = min(1 / fitted, largest)
        other = (1 - fitted * c) / (1 - fitted)
        bias = (1 - fitted * c) * (error[1] - error[0]) + (fitted - g) * (c * error[1] - other * error[0])
        assert mean_outcome(g, fitted, Q + error, largest_weight=largest) - 3 == pytest.approx(bias)


@pytest.mark.parametrize(("g2", "effect_error", "order"), [(0.7, 1, 2), (0.1, 0, 2), (0.1, 1, 1)])
def test_the_first_stages_gain_is_orthogonal_except_to_a_rare_arms_effect(g2, effect_error, order):
    later = np.array([Q, Q + np.array([0.5, -1])])  # by first arm

    def gain(step):
        """E[(A - e)(Y* - m)], with all four nuisances off by ``step``."""
        errors = step * np.array([1, 1 + effect_error])
        means = np.array([mean_outcome(g2, g2 + step, q + errors * (1 + a), q) for a, q in enumerate(later)])
        chance = np.array([0.7, 0.3])
        residual = 2 * (np.arange(2) - (0.3 + step))
        return chance @ (residual * (means - (chance @ later[:, 1] + 2 * step)))

    assert np.log10(abs((gain(1e-3) - gain(0)) / (gain(1e-4) - gain(0)))) == pytest.approx(order, abs=0.02)


def test_no_weight_exceeds_the_bound_and_the_ends_are_the_two_textbook_forms():
    rng = np.random.default_rng(1)
    predicted = Predictions(rng.dirichlet([0.3] * 3, 500), rng.normal(size=(500, 3)))
    (arm, wanted), y, rows = rng.integers(3, size=(2, 500)), rng.normal(size=500), np.arange(500)
    weight = bounded_outcome(y + 1, arm, wanted, predicted, 3) - bounded_outcome(y, arm, wanted, predicted, 3)
    assert weight.min() > -1e-6
    assert weight.max() == pytest.approx(3)
    shifted = y + predicted.means[rows, wanted] - predicted.means[rows, arm]
    np.testing.assert_allclose(bounded_outcome(y, arm, wanted, predicted, 1), shifted, atol=1e-6)
    robust = robust_outcome(y, arm, wanted, predicted, 0)
    np.testing.assert_allclose(bounded_outcome(y, arm, wanted, predicted, 1e300), robust, atol=1e-6)


@pytest.mark.parametrize(("arm", "value", "error"), [(1, "0.8213233", "0.1115"), (0, "-0.06123", "0.0881")])
def test_polles_nuisance_predictions_give_its_printed_values(data_dir, arm, value, error):
    table = pd.read_csv(data_dir / "polle_two_stage_seed1.csv")
    stages = [Stage(f"A_{k}", ["B", "BB", f"L_{k}", f"C_{k}"]) for k in (1, 2)]
    paths = read_trajectories(table, table["U_1"] + table["U_2"] + table["U_3"], stages)
    x = [
        pd.get_dummies(table[list(s.covariates)], drop_first=True).assign(one=1).to_numpy(float)
        for s in stages
    ]
    a = [table[stage.treatment].to_numpy() for stage in stages]
    pooled = LogisticRegression(C=1e15, fit_intercept=False, solver="newton-cholesky", tol=1e-14)
    pooled.fit(np.vstack(x), np.concatenate(a))
    predictions, later = {}, paths.outcome
    for k, earned in ((1, table["U_1"] + table["U_2"]), (0, table["U_1"])):
        fitted = [
            np.linalg.lstsq(x[k][a[k] == j], (later - earned)[a[k] == j], rcond=None)[0] for j in (0, 1)
        ]
        means = x[k] @ np.transpose(fitted) + earned.to_numpy()[:, None]
        predictions[paths.stages[k].steps[0]] = Predictions(pooled.predict_proba(x[k]), means)
        later = means[:, arm]
    always = [np.full(len(table), arm)] * 2
    scores = sequential_scores(paths, always, predictions, dict.fromkeys(predictions, 0.0))
    assert f"{scores.mean():.{len(value.partition('.')[2])}f}" == value
    assert f"{scores.std() / np.sqrt(len(scores)):.4f}" == error
    if arm:
        assert (scores - scores.mean())[:3].round(7).tolist() == [2.5515875, -5.6787782, 4.9506000]


def test_the_score_is_the_sum_over_products_of_weights():
    table, rng = simulate_stages("three_stages", 200, random_state=0), np.random.default_rng(0)
    stages = [Stage("a1", ["x1"]), Stage("a2", ["s1"]), Stage("a3", ["t1"], open_to={0: {"a2": 0}})]
    paths = read_trajectories(table, "y", stages)
    decisions = [np.where(data.available[:, 0], rng.integers(2, size=200), 1) for data in paths.stages]
    predictions, values, weights = {}, [], []
    for data, wanted in zip(paths.stages, decisions, strict=True):
        chance, means = rng.dirichlet([3, 3], 200), rng.normal(size=(200, 2))
        (step,) = data.steps
        predictions[step] = Predictions(chance[step.rows], means[step.rows])
        values.append(means[np.arange(200), wanted])
        weights.append(
            (data.arm == wanted) / np.where(data.available[:, 0], chance[np.arange(200), wanted], 1)
        )
    values.append(paths.outcome)
    slow = values[0] + (np.cumprod(weights, axis=0) * np.diff(values, axis=0)).sum(axis=0)
    scores = sequential_scores(paths, decisions, predictions, dict.fromkeys(predictions, 0.0))
    np.testing.assert_allclose(scores, slow)
