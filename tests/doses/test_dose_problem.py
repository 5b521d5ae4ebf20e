"""The basis, the chance of each dose and the shifted curve, against what is known of simulated doses."""

import numpy as np
import pytest
from scipy.stats import norm

from odrl_torch.effects.shifted_curve import fit_shifted_curve
from odrl_torch.errors import InputError, OverlapWarning
from odrl_torch.fitting import dose as fitting
from odrl_torch.fitting.policy import Recipe
from odrl_torch.problems.dose import read_dose_problem
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.reading import read_problem


def posed(dose, X=None, **columns):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(len(dose), 2)) if X is None else X, rng.normal(size=len(dose))
    return read_dose_problem(X, y, dose, None, lambda arms: read_problem(X, y, treatment=arms, **columns))


def with_nuisances(dose, X):
    problem = posed(dose, X)
    return problem, cross_fit(problem, "linear", seed=0)


@pytest.fixture(scope="module")
def confounded():
    """Each person's dose is normal about their first covariate."""
    X, noise = np.random.default_rng(1).normal(size=(4000, 2)), np.random.default_rng(2).normal(size=4000)
    return X[:, 0], *with_nuisances(X[:, 0] + 0.7 * noise, X)


def test_the_basis_spans_any_curve_over_a_few_doses_and_a_smooth_one_over_many():
    rng = np.random.default_rng(0)
    for dose, curve in ((rng.choice([0, 1, 5, 20], 500), np.cos), (rng.uniform(0, 2, 500), np.square)):
        columns = np.column_stack([np.ones(500), posed(dose).basis.at(dose)])
        error = curve(dose) - columns @ np.linalg.lstsq(columns, curve(dose), rcond=None)[0]
        assert error.std() < 0.01 * curve(dose).std()


def test_the_residuals_of_the_basis_do_not_depend_on_the_covariates(confounded):
    x, problem, nuisances = confounded
    residuals, values = problem.residuals(nuisances)[0], problem.basis.at(problem.dose)
    for k, shape in enumerate([x, x**2]):
        assert abs(np.corrcoef(values[:, k], shape)[0, 1]) > 0.4
        assert abs(np.corrcoef(residuals[:, k], shape)[0, 1]) < 0.05


def test_the_usual_range_is_the_middle_of_each_persons_own_distribution(confounded):
    x, problem, nuisances = confounded
    low, high = problem.usual_range(nuisances, np.arange(len(x)))[np.abs(x) < 0.5].T - x[np.abs(x) < 0.5]
    np.testing.assert_allclose([low.mean(), high.mean()], norm.ppf([0.025, 0.975], scale=0.7), atol=0.1)


def test_those_near_an_advised_dose_are_weighted_to_resemble_everyone(confounded):
    x, problem, nuisances = confounded
    weights = problem.weights_near(np.full(len(x), 0.5), nuisances, 0.3)
    possible = np.abs(x - 0.5) < 1.5  # the others next to never get that dose
    x, weights = x[possible], weights[possible]
    assert x[weights > 0].mean() > x.mean() + 0.1
    assert np.average(x, weights=weights) == pytest.approx(x.mean(), abs=0.05)
    assert weights.mean() == pytest.approx(1, abs=0.1)


def test_a_common_dose_is_matched_exactly():
    dose = np.random.default_rng(0).choice([0.0, 10.0, 20.0], 900)
    problem, nuisances = with_nuisances(dose, None)
    assert ((problem.weights_near(np.full(900, 10.0), nuisances, 0.1) > 0) == (dose == 10)).all()


def test_only_doses_that_were_seen_are_allowed():
    rng = np.random.default_rng(0)
    gapped = posed((rng.random(1000) < 0.5) * rng.uniform(10, 30, 1000))
    allowed = gapped.allowed(bounds=(0, 25))
    assert (allowed[0], allowed[-1]) == (0, 25)
    assert allowed[1] == pytest.approx(10, abs=0.3)
    with pytest.warns(OverlapWarning, match="doses 1.0, 9.0, 40.0, so they are never advised"):
        assert gapped.allowed(doses=[0, 1, 9, 20, 40]).tolist() == [0, 20]
    assert posed(rng.choice([0, 10, 20], 300)).allowed(bounds=(0, 11)).tolist() == [0, 10]
    with pytest.raises(InputError, match="two or more doses to choose from"):
        gapped.allowed(bounds=(40, 50))


def test_a_dose_that_the_covariates_settle_draws_a_warning():
    X = np.random.default_rng(0).normal(size=(500, 3))
    with pytest.warns(OverlapWarning, match="People who are alike got much the same dose"):
        with_nuisances(X[:, 0] + 0.1 * X[:, 2], X[:, :2])


@pytest.mark.slow
@pytest.mark.usefixtures("brief_effects")
def test_the_two_kinds_of_curve_leave_out_the_same_folds(monkeypatch):
    fits, fit_effects = [], fitting.fit_effects
    monkeypatch.setattr(fitting, "fit_effects", lambda *given: fits.append(fit_effects(*given)) or fits[0])
    problem = posed(np.random.default_rng(3).random(120), groups=np.arange(120) // 3)
    curves = fitting.fit_curves(problem, Recipe(nuisance="linear", random_state=0))
    np.testing.assert_array_equal(curves.folds, fits[0].folds)


def test_the_shifted_curve_finds_the_covariates_that_move_the_best_dose():
    rng = np.random.default_rng(0)
    X, position = rng.uniform(-1, 1, (1000, 6)), rng.random(1000)
    best = 0.4 + 0.2 * (X[:, 1] > 0) + 0.15 * X[:, 3]
    y = np.sin(3 * X[:, 0]) - 8 * np.abs(position - best) + rng.normal(0, 0.2, 1000)
    baseline, curve = fit_shifted_curve(X, X, position, y, np.ones(1000))
    grid = np.linspace(0, 1, 201)
    assert np.abs(grid[curve.of(X, grid).argmax(axis=1)] - best).mean() < 0.02
    assert {column for column, _, _ in curve.shift.pieces} == {1, 3}
    assert (y - baseline.of(X) - curve.of(X, position[:, None])[:, 0]).std() < 0.25
