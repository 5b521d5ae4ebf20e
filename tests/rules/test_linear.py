import re

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import linprog
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge

from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.rules import LinearRule
from odrl_torch.rules import linear as linear_rule
from odrl_torch.rules.convex import LOSSES, Loss, Matrix, Penalty, minimise


def draw(n=300):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 4)) * [1, 10, 0.1, 1] + [0, 50, 0, 0]
    return x, x[:, 0] - 0.1 * (x[:, 1] - 48) + rng.standard_normal(n), rng.uniform(0.5, 2, n)


def coefficients(model):
    return np.r_[model.intercept_, model.coef_.ravel()]


def test_unpenalised_robinson_is_least_squares_on_the_residuals():
    x, y, weight = draw()
    a = np.random.default_rng(1).uniform(-2, 2, len(y))
    rule = LinearRule(penalty=0).fit(x, a * y, sample_weight=weight, overlap=a**2)
    reference = LinearRegression(fit_intercept=False).fit(np.c_[a, a[:, None] * x], y, weight)
    np.testing.assert_allclose(coefficients(rule), reference.coef_, rtol=1e-5)


def test_robinson_without_overlap_is_the_adaptive_lasso_of_z():
    x, z, _ = draw()
    size, standard = np.abs(z).mean(), (x - x.mean(axis=0)) / x.std(axis=0)
    pilot = np.abs(Ridge(alpha=5 * 4).fit(standard, z / size).coef_)
    reference = Lasso(alpha=0.02 / 2, tol=1e-12).fit(standard * pilot, z / size)
    rule = LinearRule(penalty=0.02).fit(x, z)
    np.testing.assert_allclose(rule.coef_, size * reference.coef_ * pilot / x.std(axis=0), rtol=1e-5)
    assert np.count_nonzero(rule.coef_) == 2


def test_unpenalised_logistic_is_weighted_logistic_regression():
    x, z, weight = draw()
    rule = LinearRule("logistic", penalty=0).fit(x, z, sample_weight=weight)
    reference = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10).fit(
        x, z > 0, weight * np.abs(z)
    )
    np.testing.assert_allclose(coefficients(rule), coefficients(reference), rtol=1e-4)


@pytest.mark.parametrize("strength", [0.001, 0.05])
def test_the_hinge_lasso_reaches_the_optimum_of_its_linear_program(strength):
    x, z, _ = draw()
    x, z, n = np.c_[np.ones(len(z)), (x - x.mean(axis=0)) / x.std(axis=0)], z / np.abs(z).mean(), len(z)
    penalty = Penalty(strength, np.array([1, 0.5, 0.2, 2]))
    prices, signed = np.r_[0, strength / penalty.freedom], np.sign(z)[:, None] * x
    best = linprog(np.r_[prices, prices, np.abs(z) / n], -np.c_[signed, -signed, np.eye(n)], -np.ones(n)).fun
    coef = minimise(Matrix.of(x), Loss("hinge", z, np.ones(n)), penalty)
    assert np.mean(np.abs(z) * np.maximum(1 - signed @ coef, 0)) + penalty(coef) == pytest.approx(
        best, abs=2e-4
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_cross_validation_finds_a_sparse_linear_boundary(loss):
    study, fresh = simulate(3, 1000, random_state=0), simulate(3, 5000, random_state=1)
    rule = LinearRule(loss, random_state=0).fit(study.X, study.treatment * (study.y - study.m))
    assert rule.coef_[:2].min() > 8 * np.abs(rule.coef_[2:]).max()
    assert np.count_nonzero(rule.coef_) <= 5
    assert fresh.regret(rule.predict(fresh.X)) < 0.005


def test_a_flag_too_rare_for_the_tuning_rows_is_still_found(monkeypatch):
    monkeypatch.setattr(linear_rule, "_TUNING_ROWS", 100)
    x, z, _ = draw(5000)
    flag = np.arange(5000) < 5
    rule = LinearRule(random_state=0).fit(np.c_[x, flag], z + 30 * flag)
    assert rule.coef_[[0, 1, 4]] == pytest.approx([1, -0.1, 30], rel=0.1)


@pytest.mark.parametrize("basis", ["polynomial", "spline", "fourier", "haar"])
def test_a_series_fits_a_band_and_its_printed_formula_gives_the_scores(basis):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.uniform(2000, 2020, 600), "dose": rng.uniform(-3, 1, 600)})
    z = np.cos((table.year - 2010) * np.pi / 10) + 0.2 * (table.year - 2010) * (table.dose + 1) / 10
    rule = LinearRule(basis=basis, random_state=0).fit(table, z)
    assert (
        rule.score(table, z)
        > 0.95 * np.abs(z).mean()
        > 2 * LinearRule(random_state=0).fit(table, z).score(table, z)
    )

    names = {
        **{name: table[name].to_numpy() for name in table},
        **{"sin": np.sin, "cos": np.cos, "pi": np.pi},
        "bspline": lambda x, *knots: np.nan_to_num(BSpline.basis_element(knots, extrapolate=False)(x)),
        "haar": lambda x, a, b, c: 1.0 * ((b <= x) & (x < c)) - ((a <= x) & (x < b)),
    }
    formula = rule.describe().split("score =")[1].replace("\n", "").replace("^", "**").replace(";", ",")
    np.testing.assert_allclose(eval(formula, names), rule.decision_function(table), atol=1e-3)


def test_a_polynomial_has_interactions_but_no_term_that_repeats_another_or_is_always_zero():
    table = pd.DataFrame({"a": [-1, 0, 1, 0] * 3, "flag": [0, 1] * 6, "site": ["p", "q", "q"] * 4})
    rule = LinearRule(basis="polynomial", penalty=0.1).fit(table, table.a)
    linear = ["a", "flag", "[site = p]", "[site = q]"]
    products = [
        "a * flag",
        "a * [site = p]",
        "a * [site = q]",
        "a^2",
        "flag * [site = p]",
        "flag * [site = q]",
    ]
    assert rule.term_names_ == linear + products


def test_the_description_names_levels_gaps_and_decisions():
    table = pd.DataFrame({"region": ["north", "south", "west"] * 20, "age": [30, 50, 70, np.nan] * 15})
    z = 4 * (table.region == "south") + 2 * table.age.isna() + table.age.fillna(50) / 50 - 3
    text = LinearRule(random_state=0).fit(table, z).describe("wait", "operate")
    assert text.startswith("If the score is 0 or more: operate. Otherwise: wait.")
    assert re.findall(r"\+ [\d.]+ \* (.*)", text) == ["[region = south]", "[age is missing]", "age"]
    assert "A missing age counts as 50." in text
    assert LinearRule(penalty=1e3).fit(table, z - 9).describe("wait", "operate") == "Everyone: wait."


def test_powers_that_overflow_are_refused():
    x, z, _ = draw()
    with pytest.raises(InputError, match="overflow"):
        LinearRule(basis="polynomial", basis_size=10).fit(1e20 * x[:, :1], z)


@pytest.mark.parametrize("loss", ["robinson", "logistic"])
def test_a_category_with_two_levels_takes_one_term(loss):
    x, z, _ = draw()
    table = pd.DataFrame({"x": x[:, 0], "sex": np.where(x[:, 3] > 0, "f", "m")})
    rule = LinearRule(loss, penalty=0.01).fit(table, z + 2 * (table.sex == "f"))
    assert np.count_nonzero(rule.coef_[1:]) == 1
