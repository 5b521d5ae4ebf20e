"""Curves from a user's models: scikit-survival's estimators, and any regressor or module as a risk score."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from odrl_torch.errors import InputError
from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.copies import check_takes_weights, fit_copy
from odrl_torch.nuisance.estimators import Estimators, gives_probabilities
from odrl_torch.nuisance.hazards import (
    CurveModel,
    Curves,
    Hazard,
    Process,
    Timeline,
    constant_hazard,
    proportional_hazards,
)
from odrl_torch.nuisance.plan import FoldPlan, Forecast, Target

_FEWEST_FAILURES = 10  # an arm with fewer gets its Kaplan-Meier curve, since an estimator may not converge
_SCORE_PENALTY = 0.5
_LARGEST_SCORE = 4.0  # standard deviations


def predicts_survival(learner: Any) -> bool:
    """Whether this is an estimator of survival curves, or a pipeline or search that ends in one."""
    return hasattr(learner, "predict_survival_function")


def estimator_curves(
    estimators: Estimators, plan: FoldPlan, process: Process, estimator: Any
) -> list[CurveModel]:
    """For each split, copies of the estimator: one for each arm, fitted to all the other folds."""
    if np.ptp(process.weight[process.weight > 0]) > 0:
        check_takes_weights(estimator)
    folds = range(int(plan.folds.max()) + 1)
    by_fold = [_EstimatorCurves(estimators, plan, process, estimator, fold) for fold in folds]
    return [by_fold[split.fold] for split in plan.splits]


def score_hazards(
    plan: FoldPlan,
    process: Process,
    regressors: Sequence[Any],
    forecast: Callable[[Any, Target], list[Forecast]],
) -> list[Hazard]:
    """For each split, a proportional hazard in the regressors' scores, fitted to rows they did not train on.

    In each arm they predict d / (d + e), with weight d + e, where d marks a failure and e is the share of
    the period that the row was at risk. The odds of that mean are the rate of failure.
    """
    for regressor in regressors:
        _check_regressor(regressor, process)
    amount = process.failed + np.minimum(process.time / process.horizon, 1)
    share = np.divide(process.failed, amount, out=np.zeros(len(amount)), where=amount > 0)
    targets = [
        Target(f"{process.name} under {label!r}", share, process.weight * amount * (process.arm == k))
        for k, label in enumerate(process.labels)
    ]
    forecasts = [forecast(regressor, target) for regressor in regressors for target in targets]
    hazards = []
    for split, *columns in zip(plan.splits, *forecasts, strict=True):
        tune = np.hstack([column.tune for column in columns])
        predict = np.column_stack([column.predict.ravel() for column in columns])
        spread = np.where(np.ptp(tune, axis=0) > 1e-9, tune.std(axis=0), np.inf)
        scores = ((np.vstack([tune, predict]) - tune.mean(axis=0)) / spread).clip(
            -_LARGEST_SCORE, _LARGEST_SCORE
        )
        scored, first = np.unique(np.append(split.tune, split.predict), return_index=True)
        rows, inputs = process.counted(split.tune), partial(_look_up, scored, scores[first])
        hazards += proportional_hazards(Timeline.of(process, rows), inputs, rows, [_SCORE_PENALTY])
    return hazards


def _check_regressor(learner: Any, process: Process) -> None:
    name = type(learner).__name__
    if gives_probabilities(learner):
        raise InputError(
            f"A censored time needs a survival model or a regressor for its {process.name}, but got the "
            f'classifier {name}. Pass it as nuisance={{"propensity": classifier}}.'
        )
    try:
        if not isinstance(learner, nn.Module):
            check_takes_weights(learner)
    except InputError as error:
        raise InputError(
            f"A regressor of a censored time weights each row by its follow-up, but {name} takes no "
            "sample_weight. Choose one that does, or a scikit-survival estimator."
        ) from error


def _look_up(scored: np.ndarray, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return scores[np.searchsorted(scored, rows)]


class _EstimatorCurves:
    """One fold's curves, read at the ends of the timeline's cells."""

    def __init__(
        self, estimators: Estimators, plan: FoldPlan, process: Process, estimator: Any, fold: int
    ) -> None:
        self.estimators, self.process, self.estimator, self.fold = estimators, process, estimator, fold
        self.rows = process.counted(np.flatnonzero(plan.folds != fold))
        self.timeline = Timeline.of(process, self.rows)
        self.constant = constant_hazard(self.timeline, self.rows)
        # The others leave a moment later, so that a row which left first is not at risk at its own time.
        self._delay = 1e-7 * process.horizon * process.left_first.any()
        self.models: dict[int, tuple[Any, np.ndarray]] = {}

    def __call__(self, rows: np.ndarray) -> Curves:
        curves = self.constant(rows)
        for arm in range(self.process.n_arms):
            train = self.rows[self.process.arm[self.rows] == arm]
            if self.process.failed[train].sum() < _FEWEST_FAILURES:
                continue
            try:
                if arm not in self.models:
                    self.models[arm] = self._fit(train)
                for block in row_blocks(len(rows), len(train) // 16):
                    curves.values[block, arm] = self._predict(*self.models[arm], rows[block])
            except (ValueError, ArithmeticError, TypeError, KeyError) as error:
                raise InputError(
                    f"The model of {self.process.name} under {self.process.labels[arm]!r} "
                    f"({type(self.estimator).__name__}) failed in fold {self.fold} (counting from 0) with "
                    f"{type(error).__name__}: {str(error).strip()}"
                ) from error
        return curves

    def _fit(self, rows: np.ndarray) -> tuple[Any, np.ndarray]:
        process, design = self.process, self.estimators.tables.design
        # Cox's model is singular on a constant, and on a column for every level of a category.
        varies = np.ptp(self._table(rows, slice(None)), axis=0) > 0
        levels = np.flatnonzero(np.asarray(varies) & (design.level >= 0))
        reference = levels[np.unique(design.source[levels], return_index=True)[1]]
        columns = np.setdiff1d(np.flatnonzero(varies), reference)
        time = np.minimum(process.time[rows], process.horizon)
        y = np.empty(len(rows), [("event", bool), ("time", float)])
        y["event"], y["time"] = process.failed[rows], time + self._delay * ~process.left_first[rows]
        weight, groups = process.weight[rows], self.estimators.groups
        weights = weight / weight.mean() if np.ptp(weight) > 0 else None
        x, groups = self._table(rows, columns), None if groups is None else groups[rows]
        return fit_copy(self.estimator, x, y, weights, groups, self.estimators.seed), columns

    def _predict(self, model: Any, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ends = self.timeline.ends + self._delay
        steps = model.predict_survival_function(self._table(rows, columns))
        values = np.array(
            [np.append(1.0, step.y)[np.searchsorted(step.x, ends, side="right")] for step in steps]
        )
        if not np.isfinite(values).all():
            raise ValueError("its curves are not finite. Regularise it more.")
        return np.minimum.accumulate(values.clip(0, 1), axis=1)

    def _table(self, rows: np.ndarray, columns: np.ndarray | slice) -> Any:
        design, covariates = self.estimators.tables.design, self.estimators.covariates
        table = design.transform(covariates.take(rows))[:, columns]
        return (
            pd.DataFrame(table, columns=np.array(design.names)[columns]) if covariates.schema.named else table
        )
