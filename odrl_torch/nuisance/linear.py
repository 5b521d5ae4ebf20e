"""The simple members of a blend: a constant, lassos, and a bent line for each arm, and additive curves.

The nets are shrunk toward them where the data are few or simple. Where the noise is small beside the signal,
they are also far more exact than a net that has had a few hundred steps.
"""

import warnings

import numpy as np
from scipy.special import expit, exprel, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from odrl_torch import memory
from odrl_torch.nuisance.plan import FoldPlan, Forecast, Target

_PENALTIES = np.array([2.0, 1.0, 0.4])  # in standard errors of a coefficient
_BASE = 2  # the column of the lasso to which curves are added
_MOST_CELLS = 2**20
_INDEX_COLUMNS, _INDEX_ROWS = 48, 1000  # a step of an index model costs the rows times the columns squared
_INDEX_STEPS = 6
_CURVED_COLUMNS = 8
_FIRST_RIDGE = 3.0  # as if each knot had a few rows with nothing left to explain
_KNOTS = np.linspace(-2, 2, 9)  # in standard deviations
_USUAL_BEND = 0.5  # its prior standard deviation, for an index of unit spread


def simple_names(target: Target) -> list[str]:
    """The kind of model in each column of ``simple_forecasts``."""
    return [
        "constant",
        *["lasso"] * len(_PENALTIES),
        *["single index", "additive"] * (target.arm is not None),
    ]


def simple_forecasts(x: np.ndarray, target: Target, plan: FoldPlan, seed: int) -> list[Forecast]:
    """A forecast for each split."""
    rng = np.random.default_rng([seed, 2])
    most = max(5000, _MOST_CELLS // x.shape[1])
    models = [_SimpleModels(x, target, target.counted(rng.permutation(train))[:most]) for train in plan.train]
    forecasts = []
    for split in plan.splits:
        model, own = models[split.model], (target.arms_of(split.tune), np.arange(len(split.tune)))
        predict = np.concatenate(model.predict(split.predict))
        forecasts.append(Forecast(model.predict(split.tune)[own], memory.spill(predict)))
    return forecasts


class _SimpleModels:
    """Those of one training set."""

    def __init__(self, x: np.ndarray, target: Target, rows: np.ndarray) -> None:
        self.x, self.target, arms = x, target, target.arms_of(rows)
        self.lasso = _Lasso(np.column_stack([x[rows], target.arm_inputs[arms]]), target, rows)
        self.columns = np.argsort(-self.lasso.importance[: x.shape[1]], kind="stable")[:_INDEX_COLUMNS]
        self.indexes: list[_SingleIndex] = []
        if target.arm is None:
            return
        few = rows[: 2 * _INDEX_ROWS]
        lines = self.lasso.predict(x[few], target.arm_inputs)[arms[: len(few)], np.arange(len(few)), _BASE]
        self.curves = _Curves(self._scaled(x[few]), target.values[few] - lines, target.weights(few))
        for arm in range(len(target.arm_inputs)):
            own = (rows[arms == arm] if (arms == arm).any() else rows)[:_INDEX_ROWS]
            self.indexes.append(_SingleIndex(self._scaled(x[own]), target.values[own], target.weights(own)))

    def predict(self, rows: np.ndarray) -> np.ndarray:
        """Shape (arms, rows, models)."""
        blocks = []
        for block in np.array_split(rows, 1 + len(rows) * self.x.shape[1] // _MOST_CELLS):
            x = self.x[block]
            by_arm = self.lasso.predict(x, self.target.arm_inputs)
            if self.indexes:
                scaled = self._scaled(x)
                indexes = [index.predict(scaled) for index in self.indexes]
                by_arm = np.dstack([by_arm, indexes, by_arm[..., _BASE] + self.curves.predict(scaled)])
            blocks.append(by_arm)
        return np.concatenate(blocks, axis=1)

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (x[:, self.columns] - self.lasso.center[self.columns]) / self.lasso.scale[self.columns]


class _SingleIndex:
    """level + (exp(bend * u) - 1) / bend, where u is linear in x. It spans lines and log-linear models.

    It is fitted by Gauss-Newton steps, under a ridge that is the noise's variance over the slopes'.
    """

    def __init__(self, x: np.ndarray, values: np.ndarray, weight: np.ndarray) -> None:
        self.mean = weight @ values / len(x)
        self.spread = np.sqrt(weight @ (values - self.mean) ** 2 / len(x))
        y, root, n_slopes = (values - self.mean) / (self.spread or 1.0), np.sqrt(weight), x.shape[1]
        self.point = np.zeros(n_slopes + 2)  # the level, the bend and the slopes
        noise, signal, fitted = 0.5, 0.5, 0.0
        for _ in range(_INDEX_STEPS):
            index = x @ self.point[2:]
            curve, slope = _bent(index, self.point[1])
            # This is close to the curve's derivative in the bend.
            by_bend = index**2 / 2 * exprel(2 / 3 * np.log(slope))
            design = np.column_stack([np.ones(len(x)), by_bend, slope[:, None] * x]) * root[:, None]
            errors = (y - self.point[0] - curve) * root
            if fitted:
                noise = errors @ errors / max(len(x) - fitted, 1) + 1e-9
                signal = self.point[2:] @ self.point[2:] * n_slopes / max(fitted - 2, 1) + 1e-6
            ridge = noise * np.r_[1e-6, _USUAL_BEND**-2, np.full(n_slopes, n_slopes / signal)]
            inverse = np.linalg.inv(design.T @ design + np.diag(ridge))
            self.point += inverse @ (design.T @ errors - ridge * self.point)
            fitted = len(ridge) - inverse.diagonal() @ ridge  # the degrees of freedom
        # A curve that is extrapolated can go anywhere, so it may pass the values seen only by their range.
        self.bounds = 2 * values.min() - values.max(), 2 * values.max() - values.min()

    def predict(self, x: np.ndarray) -> np.ndarray:
        standardised = self.point[0] + _bent(x @ self.point[2:], self.point[1])[0]
        return (self.mean + self.spread * standardised).clip(*self.bounds)


class _Curves:
    """A broken line in each of the few columns that best explain what a line has left."""

    def __init__(self, x: np.ndarray, residuals: np.ndarray, weight: np.ndarray) -> None:
        explained = []
        for nearest in _knot_places(x).round().astype(np.intp).T:
            sums, sizes = np.bincount(nearest, weight * residuals), np.bincount(nearest, weight)
            explained.append(sums**2 @ (1 / (sizes + 1)))
        self.columns = np.argsort(explained, kind="stable")[-_CURVED_COLUMNS:]
        basis = self._basis(x)
        gram, moments = basis.T * weight @ basis, basis.T @ (weight * residuals)
        # Each column's ridge is the noise's variance over that of its own curve, which a first fit shows.
        first = np.linalg.solve(gram + _FIRST_RIDGE * np.eye(len(gram)), moments)
        noise = weight @ (residuals - basis @ first) ** 2 / len(x) or 1.0
        by_chance = 1.5 * len(_KNOTS) / len(x)  # a height's variance, over that of the noise
        signal = (first.reshape(-1, len(_KNOTS)) ** 2).mean(axis=1) / noise - by_chance
        ridge = 1 / signal.clip(1e-4, 1e3).repeat(len(_KNOTS))
        self.heights = np.linalg.solve(gram + np.diag(ridge), moments)

    def predict(self, x: np.ndarray) -> np.ndarray:
        by_column = zip(x[:, self.columns].T, self.heights.reshape(-1, len(_KNOTS)), strict=True)
        return np.sum([np.interp(values, _KNOTS, heights) for values, heights in by_column], axis=0)

    def _basis(self, x: np.ndarray) -> np.ndarray:
        distance = np.abs(_knot_places(x[:, self.columns])[..., None] - np.arange(len(_KNOTS)))
        return (1 - distance).clip(0).reshape(len(x), -1)


def _knot_places(x: np.ndarray) -> np.ndarray:
    return (x.clip(_KNOTS[0], _KNOTS[-1]) - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])


def _bent(index: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
    """(exp(bend * index) - 1) / bend, and its slope."""
    power = (bend * index).clip(-30, 5)
    return index * exprel(power), np.exp(power)


class _Lasso:
    """Lasso fits at each penalty. A 0/1 target's linear index is recalibrated by logistic regression."""

    def __init__(self, x: np.ndarray, target: Target, rows: np.ndarray) -> None:
        values, weight = target.values[rows], target.weights(rows)
        self.mean, spread = target.moments(rows)
        self.center = weight @ x / len(x)
        x -= self.center
        scale = np.sqrt(weight @ x**2 / len(x))
        self.scale = scale = np.where(scale > 1e-12 * np.abs(self.center), scale, np.inf)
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
        self.importance = np.abs(path[:, -1])
        self.bounds = min(values.min(), self.mean), max(values.max(), self.mean)
        self.binary = target.is_binary(rows)
        self.intercept = np.full(1 + len(_PENALTIES), self.mean)
        if self.binary:
            self.intercept, slope = _calibrate(x @ self.coefficients, values, weight, self.mean)
            self.coefficients *= slope

    def predict(self, x: np.ndarray, arm_inputs: np.ndarray) -> np.ndarray:
        """Shape (arms, rows, models)."""
        width = x.shape[1]
        by_arm = (arm_inputs - self.center[width:]) @ self.coefficients[width:] + self.intercept
        index = (x - self.center[:width]) @ self.coefficients[:width] + by_arm[:, None]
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
