"""The simple members of a blend: lassos, a bent line for each arm, and additive curves.

The nets are shrunk toward them where the data are few or simple. Where the noise is small beside the signal,
they are also far more exact than a net that has had a few hundred steps.
"""

import math
import warnings

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path
from torch import Tensor

from odrl_torch.nuisance.plan import Candidate, FoldPlan, Target
from odrl_torch.nuisance.table import DeviceTable, Model

_PENALTIES = np.array([2.0, 1.0, 0.4])  # in standard errors of a coefficient
_BASE = 1  # the penalty of the lasso to which curves are added
_MOST_CELLS, _FEWEST_ROWS = 2**20, 5000  # of the lasso's sample
_TALL = 20  # rows for each column, beyond which a lasso needs only the columns' cross products
_INDEX_COLUMNS, _INDEX_ROWS = 48, 1000  # a step of an index model costs the rows times the columns squared
_INDEX_STEPS = 6
_CURVED_COLUMNS, _CURVE_ROWS = 8, 2000
_FIRST_RIDGE = 3.0  # as if each knot had a few rows with nothing left to explain
_KNOTS, _LAST_KNOT = 9, 2.0  # they are evenly spaced, to this many standard deviations each way
_USUAL_BEND = 0.5  # its prior standard deviation, for an index of unit spread


def simple_forecasts(table: DeviceTable, target: Target, plan: FoldPlan, seed: int) -> dict[str, Candidate]:
    """The candidates by name. A target that does not read the arm has only the lassos."""
    most, models = max(_FEWEST_ROWS, _MOST_CELLS // table.n_columns), []
    for model, rows in enumerate(map(target.counted, plan.train)):
        sample = np.random.default_rng([seed, 2, model]).choice(rows, min(most, len(rows)), replace=False)
        models.append(_fit(table, target, sample))
    return {
        name: [table.forecast(table.raw, models[split.model][name], target, split) for split in plan.splits]
        for name in models[0]
    }


def _fit(table: DeviceTable, target: Target, rows: np.ndarray) -> dict[str, Model]:
    """The models of one training set, whose rows are in random order."""
    lasso = _Lasso(table, target, rows)
    if target.arm is None:
        return {"lasso": lasso}

    def sample(rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        return table.raw(table.send(rows)), table.send(target.values[rows]), table.send(target.weights(rows))

    arms = target.arms[rows]
    x, values, weight = sample(rows[:_CURVE_ROWS])
    residuals = values - lasso(x, table.send(arms[:_CURVE_ROWS]).long())[:, _BASE]
    curves, indexes = _Curves(lasso.leading(x), residuals, weight), []
    for arm in range(len(target.arm_inputs)):
        x, values, weight = sample((rows[arms == arm] if arm in arms else rows)[:_INDEX_ROWS])
        indexes.append(_fit_index(lasso.leading(x), values, weight))
    by_arm = torch.stack(indexes)
    return {
        "lasso": lasso,
        "single index": lambda x, arms: _predict_index(lasso.leading(x), by_arm, arms)[:, None],
        "additive": lambda x, arms: (lasso(x, arms)[:, _BASE] + curves(lasso.leading(x)))[:, None],
    }


class _Lasso:
    """Lasso fits at each penalty. A 0/1 target's linear index is recalibrated by logistic regression."""

    def __init__(self, table: DeviceTable, target: Target, rows: np.ndarray) -> None:
        values, weight = table.send(target.values[rows]), table.send(target.weights(rows))
        arm_inputs, width, root = table.send(target.arm_inputs), table.n_columns, weight.sqrt()[:, None]
        arms = arm_inputs.index_select(0, table.send(target.arms[rows]).long())
        z = torch.column_stack([table.raw(table.send(rows)), arms, values])
        center, mean = weight @ z / len(z), target.moments(rows)[0]
        scale = (z.sub_(center).mul_(root).square().sum(dim=0) / len(z)).sqrt()
        divisor = torch.where(scale > 1e-12 * center.abs(), scale, math.inf)
        path = table.send(_lasso_path(z.div_(divisor))) * scale[-1]
        slopes, intercept = path / divisor[:-1, None], center[-1]
        self.binary = target.is_binary(rows)
        if self.binary:
            intercept, steepness = _calibrate(z[:, :-1] @ path / root, values, weight, mean)
            slopes *= steepness
        self.center, self.scale, self.slopes = center[:width], divisor[:width], slopes[:width]
        self.intercepts = (arm_inputs - center[width:-1]) @ slopes[width:] + intercept
        self.bounds = min(float(values.min()), mean), max(float(values.max()), mean)
        self.columns = path[:width, -1].abs().argsort(descending=True, stable=True)[:_INDEX_COLUMNS]

    def __call__(self, x: Tensor, arms: Tensor) -> Tensor:
        index = (x - self.center) @ self.slopes + self.intercepts.index_select(0, arms)
        return index.sigmoid() if self.binary else index.clamp(*self.bounds)

    def leading(self, x: Tensor) -> Tensor:
        """The columns with the largest slopes, standardised."""
        chosen = x.gather(1, self.columns.expand(len(x), -1))
        return chosen.sub_(self.center[self.columns]).div_(self.scale[self.columns])


def _lasso_path(table: Tensor) -> np.ndarray:
    """For each penalty, the slopes of the last column on the others."""
    n_rows = len(table)
    if n_rows > _TALL * table.shape[1]:  # a square table with the same cross products has the same fit
        variances, axes = np.linalg.eigh((table.T @ table).cpu().numpy())
        short = (axes * np.sqrt(variances.clip(0))).T
    else:
        short = table.cpu().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the blend judges the fit as it stands
        return lasso_path(
            np.asfortranarray(short[:, :-1]),
            np.ascontiguousarray(short[:, -1]),
            alphas=_PENALTIES * math.sqrt(n_rows) / len(short),
            precompute=False,
            check_input=False,
            tol=1e-3,
            max_iter=200,
            random_state=0,  # it is never used, but None draws from the global generator
        )[1]


def _calibrate(index: Tensor, values: Tensor, weight: Tensor, mean: float) -> tuple[Tensor, Tensor]:
    """The intercept and slope, for each column, that turn a linear probability into a logistic one.

    The slope is the logistic's at the mean, so that it keeps the lasso's shrinkage; Newton's method then
    restores the mean.
    """
    variance = mean * (1 - mean)
    slope = 1 / (variance - weight @ index.square() / len(index)).clamp(min=0.1 * variance)
    intercept = torch.full_like(slope, mean).logit()
    for _ in range(5):
        p = (intercept + slope * index).sigmoid()
        intercept += (weight @ (values[:, None] - p) / (weight @ (p * (1 - p)) + 1)).clamp(-1, 1)
    return intercept, slope


def _fit_index(x: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """Fit level + (exp(bend * u) - 1) / bend, where u is linear in x. It spans lines and log-linear models.

    It takes Gauss-Newton steps, under a ridge that is the noise's variance over the slopes'.

    Returns:
        The least and the greatest prediction, the level, the bend and the slopes.
    """
    mean, (n_rows, n_slopes) = weight @ values / len(x), x.shape
    spread = float(weight @ (values - mean).square() / n_rows) ** 0.5 or 1.0
    y, root, point = (values - mean) / spread, weight.sqrt(), x.new_zeros(n_slopes + 2)
    noise, signal, fitted = 0.5, 0.5, 0.0
    for _ in range(_INDEX_STEPS):
        index = x @ point[2:]
        power = _power(index, point[1])
        by_bend = index.square() / 2 * _exprel(2 / 3 * power)  # close to the curve's derivative in the bend
        design = torch.column_stack([torch.ones_like(y), by_bend, power.exp()[:, None] * x]) * root[:, None]
        errors = (y - point[0] - index * _exprel(power)) * root
        if fitted:
            noise = float(errors @ errors) / max(n_rows - fitted, 1) + 1e-9
            signal = float(point[2:] @ point[2:]) * n_slopes / max(fitted - 2, 1) + 1e-6
        ridge = noise * x.new_tensor([1e-6, _USUAL_BEND**-2, *[n_slopes / signal] * n_slopes])
        inverse = torch.linalg.inv(design.T @ design + ridge.diag())
        point += inverse @ (design.T @ errors - ridge * point)
        fitted = len(ridge) - float(inverse.diagonal() @ ridge)  # the degrees of freedom
    # A curve that is extrapolated can go anywhere, so it may pass the values seen only by their range.
    low, high = 2 * values.min() - values.max(), 2 * values.max() - values.min()
    return torch.cat(
        [torch.stack([low, high, mean + spread * point[0], point[1] / spread]), spread * point[2:]]
    )


def _predict_index(x: Tensor, by_arm: Tensor, arms: Tensor) -> Tensor:
    low, high, level, bend = by_arm[:, :4].index_select(0, arms).T
    index = (x @ by_arm[:, 4:].T).gather(1, arms[:, None])[:, 0]
    return (level + index * _exprel(_power(index, bend))).clamp(low, high)


def _power(index: Tensor, bend: Tensor) -> Tensor:
    return (bend * index).clamp(-30, 5)


def _exprel(x: Tensor) -> Tensor:
    return torch.where(x == 0, 1.0, x.expm1() / x)


class _Curves:
    """A broken line in each of the few columns that best explain what a line has left."""

    def __init__(self, x: Tensor, residuals: Tensor, weight: Tensor) -> None:
        places = _knot_places(x)
        nearest, totals = places.round().long(), x.new_zeros(_KNOTS, x.shape[1])
        sums, sizes = (
            totals.scatter_add(0, nearest, by_row[:, None].expand_as(x))
            for by_row in (weight * residuals, weight)
        )
        self.columns = (sums.square() / (sizes + 1)).sum(dim=0).argsort(stable=True)[-_CURVED_COLUMNS:]
        distance = places[:, self.columns, None] - torch.arange(_KNOTS, device=x.device)
        basis = (1 - distance.abs()).relu().flatten(1)
        gram, moments = basis.T * weight @ basis, basis.T @ (weight * residuals)
        # Each column's ridge is the noise's variance over that of its own curve, which a first fit shows.
        first = torch.linalg.solve(gram + torch.full_like(moments, _FIRST_RIDGE).diag(), moments)
        noise = float(weight @ (residuals - basis @ first).square()) / len(x) or 1.0
        by_chance = 1.5 * _KNOTS / len(x)  # a height's variance, over that of the noise
        signal = first.view(-1, _KNOTS).square().mean(dim=1) / noise - by_chance
        ridge = 1 / signal.clamp(1e-4, 1e3).repeat_interleave(_KNOTS)
        self.heights = torch.linalg.solve(gram + ridge.diag(), moments).view(-1, _KNOTS).T

    def __call__(self, x: Tensor) -> Tensor:
        places = _knot_places(x.gather(1, self.columns.expand(len(x), -1)))
        left = places.long().clamp(max=_KNOTS - 2)
        return self.heights.gather(0, left).lerp(self.heights.gather(0, left + 1), places - left).sum(dim=1)


def _knot_places(x: Tensor) -> Tensor:
    return (x.clamp(-_LAST_KNOT, _LAST_KNOT) + _LAST_KNOT) * ((_KNOTS - 1) / (2 * _LAST_KNOT))
