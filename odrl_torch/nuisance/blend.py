"""Convex blends of candidate models, weighted on each fold's own tuning rows."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from odrl_torch.nuisance.plan import Forecast, Plan, Target


def convex_weights(predictions: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weights, not negative and summing to 1, whose blend has the least squared error.

    A slight ridge shares weight between candidates that are alike.
    """
    errors = (predictions - values[:, None]) * np.sqrt(weight)[:, None]
    gram = errors.T @ errors
    size = len(gram)
    unit = max(gram.diagonal().min(), 1e-9 * gram.diagonal().max())
    if not unit > 0:
        return np.full(size, 1 / size)
    root = np.linalg.cholesky(gram / unit + 1e-3 * np.eye(size)).T
    # The objective is homogeneous, so a soft constraint on the sum gives the exact direction.
    weights = nnls(np.vstack([root, np.ones(size)]), np.append(np.zeros(size), 1.0), maxiter=100 * size)[0]
    return weights / weights.sum()


def side_by_side(*candidates: Sequence[Forecast]) -> list[Forecast]:
    """Join the candidates' columns, use by use."""
    return [
        Forecast(np.column_stack([f.tune for f in use]), np.column_stack([f.predict for f in use]))
        for use in zip(*candidates, strict=True)
    ]


def blend(target: Target, plan: Plan, forecasts: Sequence[Forecast]) -> tuple[list[Forecast], np.ndarray]:
    """Each use's blended forecast, and the candidates' weights averaged over the folds."""
    weights = []
    for fold in range(int(plan.folds.max()) + 1):
        own = [
            (use, forecast) for use, forecast in zip(plan.uses, forecasts, strict=True) if use.fold == fold
        ]
        rows = np.concatenate([use.tune for use, _ in own])
        predictions = np.concatenate([forecast.tune for _, forecast in own])
        weights.append(convex_weights(predictions, target.values[rows], target.weights(rows)))
    blended = [
        Forecast(forecast.tune @ weights[use.fold], forecast.predict @ weights[use.fold])
        for use, forecast in zip(plan.uses, forecasts, strict=True)
    ]
    return blended, np.mean(weights, axis=0)


def shifted(target: Target, plan: Plan, forecasts: Sequence[Forecast]) -> list[Forecast]:
    """Another target's blended forecasts, moved to this one's level.

    For one arm's mean outcome, this lends the strength of the rows of all arms.
    """
    moved = []
    for use, (tune, predict) in zip(plan.uses, forecasts, strict=True):
        shift = np.average(target.values[use.tune] - tune, weights=target.weights(use.tune))
        if target.is_binary(use.tune):
            moved.append(Forecast((tune + shift).clip(0, 1), (predict + shift).clip(0, 1)))
        else:
            moved.append(Forecast(tune + shift, predict + shift))
    return moved


def out_of_fold(plan: Plan, forecasts: Sequence[Forecast]) -> np.ndarray:
    """Each row's prediction: the mean of its fold's two uses."""
    total = np.zeros(len(plan.folds))
    for use, forecast in zip(plan.uses, forecasts, strict=True):
        total[use.predict] += forecast.predict.reshape(-1) / 2
    return total
