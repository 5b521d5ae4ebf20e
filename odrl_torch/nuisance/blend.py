"""Convex blends of candidate models, weighted on each fold's own tuning rows."""

from collections.abc import Sequence

import numpy as np

from odrl_torch import memory
from odrl_torch.nuisance.plan import Forecast, Plan, Target
from odrl_torch.stats.blending import convex_weights


def blend(
    target: Target, plan: Plan, candidates: Sequence[Sequence[Forecast]]
) -> tuple[list[Forecast], np.ndarray]:
    """Each use's blended forecast, and the weight of each of the candidates' columns, averaged over folds."""
    by_use = list(zip(*candidates, strict=True))
    tune = [np.column_stack([forecast.tune for forecast in forecasts]) for forecasts in by_use]
    weights = []
    for fold in range(int(plan.folds.max()) + 1):
        own = [index for index, use in enumerate(plan.uses) if use.fold == fold]
        rows = np.concatenate([plan.uses[index].tune for index in own])
        predictions = np.concatenate([tune[index] for index in own])
        weights.append(convex_weights(predictions, target.values[rows], target.weights(rows)))
    blended = [
        Forecast(
            columns @ weights[use.fold],
            memory.spill(np.column_stack([f.predict for f in forecasts]) @ weights[use.fold]),
        )
        for use, columns, forecasts in zip(plan.uses, tune, by_use, strict=True)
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
            moved.append(Forecast((tune + shift).clip(0, 1), memory.spill((predict + shift).clip(0, 1))))
        else:
            moved.append(Forecast(tune + shift, memory.spill(predict + shift)))
    return moved


def out_of_fold(plan: Plan, forecasts: Sequence[Forecast]) -> np.ndarray:
    """Each row's prediction: the mean of its fold's two uses."""
    total = np.zeros(len(plan.folds))
    for use, forecast in zip(plan.uses, forecasts, strict=True):
        total[use.predict] += forecast.predict.reshape(-1) / 2
    return memory.spill(total)
