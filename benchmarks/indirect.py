"""The linear indirect methods: each models the effect as linear in x, and treats where that is positive.

Each returns the effect's intercept and then its slopes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LassoCV, RidgeCV

_PENALTIES = np.logspace(0, -3, 20)  # for a standardised response


class Rows(NamedTuple):
    """What the methods read.

    Attributes:
        x: Standardised covariates.
        treated: 1 for a treated row and 0 for a control.
        y: Outcomes; higher is better.
        pi: The probability of treatment.
        main_effect: The average of the two arms' mean outcomes.
    """

    x: np.ndarray
    treated: np.ndarray
    y: np.ndarray
    pi: np.ndarray
    main_effect: np.ndarray

    @property
    def sign(self) -> np.ndarray:
        return 2.0 * self.treated - 1

    @property
    def chance(self) -> np.ndarray:
        """The probability of the arm received."""
        return np.where(self.treated == 1, self.pi, 1 - self.pi)


def q_learning(rows: Rows) -> np.ndarray:
    """The lasso of Y on x, A and A x (Qian and Murphy 2011)."""
    terms = np.c_[rows.x, rows.sign[:, None] * _with_ones(rows.x)]
    return 2 * _lasso(terms, rows.y, np.ones(len(terms)))[1 + rows.x.shape[1] :]


def dwols(rows: Rows) -> np.ndarray:
    """Least squares of Y on x and treated * x, weighted by |treated - pi| (Wallace and Moodie 2015)."""
    x, root = _with_ones(rows.x), np.sqrt(1 - rows.chance)
    terms = np.c_[x, rows.treated[:, None] * x]
    return np.linalg.lstsq(root[:, None] * terms, root * rows.y, rcond=None)[0][x.shape[1] :]


def a_learning(rows: Rows) -> np.ndarray:
    """The same linear model, with residuals orthogonal to x and (treated - pi) x (Schulte et al. 2014)."""
    x = _with_ones(rows.x)
    terms, instruments = np.c_[x, rows.treated[:, None] * x], np.c_[x, (rows.treated - rows.pi)[:, None] * x]
    return np.linalg.lstsq(instruments.T @ terms, instruments.T @ rows.y, rcond=None)[0][x.shape[1] :]


def d_learning(rows: Rows) -> np.ndarray:
    """The lasso of 2 A Y on x, under inverse propensity weights (Qi and Liu 2018)."""
    return _lasso(rows.x, 2 * rows.sign * rows.y, 1 / rows.chance)


def e_learning(rows: Rows) -> np.ndarray:
    """D-learning on Y less its main effect, with each row's efficient weight (Mo and Liu 2022).

    A first fit takes the noise to be even. Its squared residuals then give each arm's variance.
    """

    def fit(control_variance: np.ndarray | float, treated_variance: np.ndarray | float) -> np.ndarray:
        variance = control_variance / (1 - rows.pi) + treated_variance / rows.pi
        return _lasso(rows.x, response, 1 / (rows.chance * variance))

    def variance_in(arm: np.ndarray) -> np.ndarray:
        model = RidgeCV(np.logspace(1, 5, 9)).fit(rows.x[arm], squares[arm])
        return model.predict(rows.x).clip(squares[arm].mean() / 4)

    response = 2 * rows.sign * (rows.y - rows.main_effect)
    squares = (response - _with_ones(rows.x) @ fit(1.0, 1.0)) ** 2
    return fit(variance_in(rows.treated == 0), variance_in(rows.treated == 1))


METHODS: dict[str, Callable[[Rows], np.ndarray]] = {
    "Q-learning": q_learning,
    "dWOLS": dwols,
    "A-learning": a_learning,
    "E-learning": e_learning,
    "D-learning": d_learning,
}


def _with_ones(x: np.ndarray) -> np.ndarray:
    return np.c_[np.ones(len(x)), x]


def _lasso(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    model = LassoCV(alphas=_PENALTIES * y.std(), cv=5, tol=1e-3, random_state=0).fit(x, y, weight)
    return np.r_[model.intercept_, model.coef_]
