"""The constant and sparse linear models that the nets are shrunk toward where the data are few or simple."""

import warnings

import numpy as np
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from odrl_torch import memory
from odrl_torch.nuisance.plan import FoldPlan, Forecast, Target

_PENALTIES = np.array([2.0, 1.0, 0.4])  # in standard errors of a coefficient
_MOST_CELLS = 2**20

NAMES = ["constant", *["lasso"] * len(_PENALTIES)]


def simple_forecasts(x: np.ndarray, target: Target, plan: FoldPlan, seed: int) -> list[Forecast]:
    """For each split, the columns of ``NAMES``."""
    rng = np.random.default_rng([seed, 2])
    most = max(5000, _MOST_CELLS // x.shape[1])
    models = []
    for train in plan.train:
        rows = target.counted(rng.permutation(train))[:most]
        models.append(_Lasso(x[rows].astype(np.float64), target, rows))
    return [
        Forecast(models[u.model].predict(x, u.tune), memory.spill(models[u.model].predict(x, u.predict)))
        for u in plan.splits
    ]


class _Lasso:
    """Lasso fits at each penalty. A 0/1 target's linear index is recalibrated by logistic regression."""

    def __init__(self, x: np.ndarray, target: Target, rows: np.ndarray) -> None:
        values, weight = target.values[rows], target.weights(rows)
        self.mean, spread = target.moments(rows)
        self.center = weight @ x / len(x)
        x -= self.center
        scale = np.sqrt(weight @ x**2 / len(x))
        scale = np.where(scale > 1e-12 * np.abs(self.center), scale, np.inf)
        root = np.sqrt(weight)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the blend judges the fit as it stands
            path = lasso_path(
                np.asfortranarray(x * root[:, None] / scale),
                (values - self.mean) * root / (spread or 1.0),
                alphas=_PENALTIES / np.sqrt(len(x)),
                precompute=len(x) > 20 * x.shape[1],
                tol=1e-3,
                max_iter=200,
                random_state=0,  # it is never used, but None draws from the global generator
            )[1]
        self.coefficients = np.column_stack([np.zeros(len(path)), path * spread / scale[:, None]])
        self.bounds = min(values.min(), self.mean), max(values.max(), self.mean)
        self.binary = target.is_binary(rows)
        self.intercept = np.full(len(NAMES), self.mean)
        if self.binary:
            self.intercept, slope = _calibrate(x @ self.coefficients, values, weight, self.mean)
            self.coefficients *= slope

    def predict(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        parts = np.array_split(rows, 1 + len(rows) * x.shape[1] // _MOST_CELLS)
        index = (
            np.concatenate([(x[part] - self.center) @ self.coefficients for part in parts]) + self.intercept
        )
        return expit(index) if self.binary else index.clip(*self.bounds)


def _calibrate(
    index: np.ndarray, values: np.ndarray, weight: np.ndarray, mean: float
) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and slope, for each column, that turn a linear probability into a logistic one.

    The slope is the logistic's at the mean, so that it keeps the lasso's shrinkage; Newton's method then
    restores the mean.
    """
    slope = np.full(index.shape[1], 1 / (mean * (1 - mean)))
    slope /= np.maximum(1 - weight @ index**2 / len(index) * slope, 0.1)  # the variance left unexplained
    intercept = np.full(index.shape[1], logit(mean))
    for _ in range(5):
        p = expit(intercept + slope * index)
        intercept += (weight @ (values[:, None] - p) / (weight @ (p * (1 - p)) + 1)).clip(-1, 1)
    return intercept, slope
