"""Cross-fit hazards: the built-in blend, scikit-survival's estimators, or any regressor as a risk score."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from torch import nn

from odrl_torch.data.schema import Table
from odrl_torch.errors import InputError
from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.copies import check_takes_weights
from odrl_torch.nuisance.estimators import Learner, failures_named, gives_probabilities, super_learner_library
from odrl_torch.nuisance.hazards import (
    CurveModel,
    Curves,
    Hazard,
    Mixture,
    Process,
    Timeline,
    constant_hazard,
    proportional_hazards,
)
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.nets import HazardJob
from odrl_torch.nuisance.plan import Target, fold_weights, shares_by_name

_COX_PENALTIES = (1.75, 0.6)  # in standard errors of a coefficient; the nets start from the first
_LINEAR_PENALTY, _SCORE_PENALTY = 0.25, 0.5  # just enough to be stable
_MOST_CELLS, _FEWEST_ROWS = 2**19, 5000  # of the sample for baselines and proportional hazards
_FEWEST_FAILURES = 10  # an arm with fewer gets its Kaplan-Meier curve, since an estimator may not converge
_LARGEST_SCORE = 4.0  # standard deviations


def predicts_survival(learner: object) -> bool:
    """Whether this is an estimator of survival curves, or a pipeline or search that ends in one."""
    return hasattr(learner, "predict_survival_function")


def curve_models(learners: Learners, processes: Sequence[Process]) -> list[Sequence[CurveModel]]:
    """For each process, a model for each split. Call and use it inside ``learners.working``.

    Curves are too large to keep for every row, so the caller takes what it needs a block at a time.
    """
    blended = [one for one in processes if learners.is_built_in_blend(one) and one.failed.any()]
    simple = {one: _simple_hazards(learners, one, _COX_PENALTIES) for one in blended}
    jobs = [
        HazardJob(hazards[1], process.counted(train), sample)
        for process in blended
        for train, (sample, hazards) in zip(learners.plan.train, simple[process], strict=True)
    ]
    mixtures = {}
    for process, nets in zip(blended, learners.nets.hazards(jobs) if jobs else (), strict=True):
        by_split = zip(learners.plan.splits, nets, strict=True)
        candidates = [[*simple[process][split.model][1], net] for split, net in by_split]
        mixtures[process] = _mixtures(learners, process, candidates)
    return [mixtures.get(process) or _single_model(learners, process) for process in processes]


def _mixtures(learners: Learners, process: Process, candidates: list[list[Hazard]]) -> list[Mixture]:
    """Each split's mixture of its Kaplan-Meier, Cox and net hazards, and the super learner's trees."""
    plan, names = learners.plan, ["Kaplan-Meier", *["Cox"] * len(_COX_PENALTIES), "net"]
    if learners.roles[process.role] == "super_learner":
        # The others are pipelines whose first steps would ignore the weights.
        library = [super_learner_library(binary=False)[name] for name in ("forest", "boosting")]
        names.append("trees")
        for own, trees in zip(candidates, _score_hazards(learners, process, library), strict=True):
            own.append(trees)
    by_split = list(zip(plan.splits, candidates, strict=True))
    tune = [np.column_stack([one.log_likelihood(split.tune) for one in own]) for split, own in by_split]
    weights = fold_weights(plan, tune, process.blend_weights)
    learners.weights[process.name] = shares_by_name(names, weights)
    return [Mixture(own, weights[split.fold]) for split, own in by_split]


def _single_model(learners: Learners, process: Process) -> Sequence[CurveModel]:
    learner, splits = learners.roles[process.role], learners.plan.splits
    if not process.failed.any():
        return [constant_hazard(Timeline.of(process, split.tune), split.tune) for split in splits]
    if learner == "linear":
        cox = [hazards[-1] for _, hazards in _simple_hazards(learners, process, [_LINEAR_PENALTY])]
        return [cox[split.model] for split in splits]
    if not predicts_survival(learner):
        _check_regressor(learner, process)
        return _score_hazards(learners, process, [learner])
    if process.is_weighted:
        check_takes_weights(learner)
    by_fold = {fold: _EstimatorCurves(learners, process, fold) for fold in {split.fold for split in splits}}
    return [by_fold[split.fold] for split in splits]


def _simple_hazards(
    learners: Learners, process: Process, penalties: Sequence[float]
) -> list[tuple[np.ndarray, list[Hazard]]]:
    """For each model, a sample of its rows, and on it Kaplan-Meier's hazard and the proportional ones."""
    table, fits = learners.table, []

    def inputs(rows: np.ndarray) -> np.ndarray:
        return table.scaled(table.send(rows)).cpu().double().numpy()

    for train in learners.plan.train:
        rows = process.counted(np.random.default_rng([learners.seed, 7]).permutation(train))
        rows = rows[: max(_FEWEST_ROWS, _MOST_CELLS // max(table.n_columns, 32))]
        timeline = Timeline.of(process, rows)
        proportional = proportional_hazards(timeline, inputs, rows, penalties)
        fits.append((rows, [constant_hazard(timeline, rows), *proportional]))
    return fits


def _score_hazards(learners: Learners, process: Process, regressors: Sequence[Learner]) -> list[Hazard]:
    """For each split, a proportional hazard in the regressors' scores, fitted to rows they did not train on.

    In each arm they predict d / (d + e), with weight d + e, where d marks a failure and e is the share of
    the period that the row was at risk. The odds of that mean are the rate of failure.
    """
    amount = process.failed + np.minimum(process.values / process.horizon, 1)
    share = np.divide(process.failed, amount, out=np.zeros(len(amount)), where=amount > 0)
    targets = Target(process.name, share, process.weight * amount).within_arms(process.arms, process.labels)
    forecasts = [learners.forecasts(regressor, target) for regressor in regressors for target in targets]
    hazards = []
    for split, *columns in zip(learners.plan.splits, *forecasts, strict=True):
        tune = np.hstack([column.tune for column in columns])
        predict = np.column_stack([column.predict.ravel() for column in columns])
        spread = np.where(np.ptp(tune, axis=0) > 1e-9, tune.std(axis=0), np.inf)
        scores = (np.vstack([tune, predict]) - tune.mean(axis=0)) / spread
        scored, first = np.unique(np.append(split.tune, split.predict), return_index=True)
        inputs = partial(_look_up, scored, scores[first].clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        rows = process.counted(split.tune)
        hazards += proportional_hazards(Timeline.of(process, rows), inputs, rows, [_SCORE_PENALTY])
    return hazards


def _check_regressor(learner: Learner, process: Process) -> None:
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
    """One fold's curves, from a copy of the estimator for each arm, read at the ends of the cells."""

    def __init__(self, learners: Learners, process: Process, fold: int) -> None:
        self.estimators, self.process, self.fold = learners.estimators, process, fold
        self.estimator = learners.roles[process.role]
        self.rows = process.counted(np.flatnonzero(learners.plan.folds != fold))
        self.timeline = Timeline.of(process, self.rows)
        self.constant = constant_hazard(self.timeline, self.rows)
        # The others leave a moment later, so that a row which left first is not at risk at its own time.
        self._delay = 1e-7 * process.horizon * process.left_first.any()
        self.models: dict[int, tuple[BaseEstimator, np.ndarray]] = {}

    def __call__(self, rows: np.ndarray) -> Curves:
        curves = self.constant(rows)
        for arm in range(self.process.n_arms):
            train = self.rows[self.process.arms[self.rows] == arm]
            if self.process.failed[train].sum() < _FEWEST_FAILURES:
                continue
            name = f"{self.process.name} under {self.process.labels[arm]!r}"
            with failures_named(self.estimator, name, self.fold):
                if arm not in self.models:
                    self.models[arm] = self._fit(train)
                for block in row_blocks(len(rows), len(train) // 16):
                    curves.values[block, arm] = self._predict(*self.models[arm], rows[block])
        return curves

    def _fit(self, rows: np.ndarray) -> tuple[BaseEstimator, np.ndarray]:
        process, design = self.process, self.estimators.tables.design
        # Cox's model is singular on a constant, and on a column for every level of a category.
        varies = np.ptp(self._table(rows, slice(None)), axis=0) > 0
        levels = np.flatnonzero(np.asarray(varies) & (design.level >= 0))
        reference = levels[np.unique(design.source[levels], return_index=True)[1]]
        columns = np.setdiff1d(np.flatnonzero(varies), reference)
        time = np.minimum(process.values[rows], process.horizon)
        y = np.empty(len(rows), [("event", bool), ("time", float)])
        y["event"], y["time"] = process.failed[rows], time + self._delay * ~process.left_first[rows]
        return self.estimators.fit(self.estimator, self._table(rows, columns), y, process, rows), columns

    def _predict(self, model: BaseEstimator, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ends = self.timeline.ends + self._delay
        steps = model.predict_survival_function(self._table(rows, columns))
        values = np.array(
            [np.append(1.0, step.y)[np.searchsorted(step.x, ends, side="right")] for step in steps]
        )
        if not np.isfinite(values).all():
            raise ValueError("its curves are not finite. Regularise it more.")
        return np.minimum.accumulate(values.clip(0, 1), axis=1)

    def _table(self, rows: np.ndarray, columns: np.ndarray | slice) -> Table:
        design, covariates = self.estimators.tables.design, self.estimators.tables.covariates
        table, names = design.transform(covariates.take(rows))[:, columns], np.array(design.names)[columns]
        return pd.DataFrame(table, columns=names) if covariates.schema.named else table
