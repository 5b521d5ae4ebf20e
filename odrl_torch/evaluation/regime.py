"""Evaluate a regime of several stages, on held-out people or by refitting it in folds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from odrl_torch.data import cells as cell
from odrl_torch.data.frames import as_column, check_aligned, find_columns
from odrl_torch.data.stages import at_stage, history_names
from odrl_torch.errors import DataWarning, InputError, silenced
from odrl_torch.evaluation.comparators import compared, first_seed, held_out, recode, refit, warn_of_omissions
from odrl_torch.evaluation.result import RegimeEvaluation
from odrl_torch.fitting.modules import warn_if_replaced
from odrl_torch.inference.basis import Decisions, by_fold
from odrl_torch.inference.heterogeneity import warn_unless_randomised
from odrl_torch.inference.regime import RegimeBasis, fixed_sequences
from odrl_torch.policy.regime import NO_DECISION, FittedRegime
from odrl_torch.problems.stages.scores import ScoredTrajectories
from odrl_torch.problems.stages.trajectories import StageData, Trajectories
from odrl_torch.training.context import TrainingContext

__all__ = ["RegimeEvaluation", "cross_evaluate_regime", "evaluate_regime"]


def evaluate_regime(
    estimator: BaseEstimator,
    paths: Trajectories,
    *,
    compare: object,
    clip: float | None,
    nuisance: object,
    random_state: int | None,
) -> RegimeEvaluation:
    """Evaluate a fitted ``DynamicODRL`` on these people."""
    regime = estimator.regime_
    _warn_of_differences(estimator, paths, nuisance)

    def decisions_of(name: str, model: BaseEstimator) -> Decisions:
        if not hasattr(model, "regime_"):
            raise InputError(f"{name} is not fitted. Fit it first, or use cross_evaluate.")
        arms = _decide(name, model.regime_, paths)
        with silenced(DataWarning):  # deciding has warned of the columns that matter
            seen = model.regime_.seen_share(paths.table[paths.stages[0].facing])
        return held_out(arms, seen, name)

    rule, others = decisions_of("the regime", estimator), _rivals(compare, paths, decisions_of)
    seed = first_seed(random_state, regime.summary["seed"])
    scored = _scored(estimator, paths, paths.folds(estimator.n_folds, seed), seed, nuisance, clip)
    return RegimeEvaluation(RegimeBasis(scored, rule, others, seed, regime))


def cross_evaluate_regime(
    estimator: BaseEstimator,
    paths: Trajectories,
    y: Any,
    *,
    compare: object,
    clip: float | None,
    nuisance: object,
    n_folds: int,
    random_state: int | None,
) -> RegimeEvaluation:
    """Refit a ``DynamicODRL`` without each fold in turn, and score it on the fold left out."""
    final = getattr(estimator, "regime_", None)
    if final is not None:
        _warn_of_differences(estimator, paths, nuisance)
    seed = first_seed(random_state, estimator.random_state, final and final.summary["seed"])
    folds = paths.folds(n_folds, seed)

    def decisions(name: str, fits: Sequence[BaseEstimator]) -> Decisions:
        with silenced(DataWarning):  # a level may be new to one refit
            return Decisions(by_fold(np.stack([_decide(name, fit.regime_, paths) for fit in fits]), folds))

    def decisions_of(name: str, rival: BaseEstimator) -> Decisions:
        if (rival.higher_is_better, rival.good_outcome) != (
            estimator.higher_is_better,
            estimator.good_outcome,
        ):
            raise InputError(f"{name} must have this regime's higher_is_better and good_outcome.")
        return decisions(name, _fit_folds(rival, paths, y, folds, seed))

    others, fits = _rivals(compare, paths, decisions_of), _fit_folds(estimator, paths, y, folds, seed)
    is_final = final is not None and paths.facts().items() <= final.summary.items()
    scored, regimes = _scored(estimator, paths, folds, seed, nuisance, clip), [fit.regime_ for fit in fits]
    rule, final = decisions("the regime", fits), final if is_final else None
    return RegimeEvaluation(RegimeBasis(scored, rule, others, seed, final, regimes, folds), fits)


def _fit_folds(
    estimator: BaseEstimator, paths: Trajectories, y: Any, folds: np.ndarray, seed: int
) -> list[BaseEstimator]:
    by_row = y is not None and not isinstance(y, str)
    if by_row:
        y = as_column("y", y).set_axis(paths.table.index)
    if estimator.random_state is None:
        estimator = clone(estimator).set_params(random_state=seed)

    def fit_on(rows: np.ndarray) -> BaseEstimator:
        weight, groups = (None if part is None else part[rows] for part in (paths.weight, paths.groups))
        return clone(estimator).fit(
            paths.table[rows], y[rows] if by_row else y, sample_weight=weight, groups=groups
        )

    return refit(fit_on, folds)


def _scored(
    estimator: BaseEstimator,
    paths: Trajectories,
    folds: np.ndarray,
    seed: int,
    nuisance: object,
    clip: float | None,
) -> ScoredTrajectories:
    for step in (step for data in paths.stages for step in data.choices):
        warn_unless_randomised(step.study)
    learners = estimator.nuisance if nuisance is None else nuisance
    return ScoredTrajectories(paths, learners, folds, seed, TrainingContext.on(estimator.accelerator), clip)


def _warn_of_differences(estimator: BaseEstimator, paths: Trajectories, nuisance: object) -> None:
    """Warn of what the fit had and the evaluation lacks."""
    warn_of_omissions("regime", estimator.regime_.summary, groups=paths.groups, sample_weight=paths.weight)
    if nuisance is None:
        warn_if_replaced(estimator.regime_.first_policy, estimator.nuisance)


def _rivals(
    compare: object, paths: Trajectories, of_model: Callable[[str, BaseEstimator], Decisions]
) -> dict[str, Decisions]:
    def decide(name: str, rival: object) -> Decisions:
        if isinstance(rival, Mapping | pd.DataFrame):
            return _given(name, rival, paths)
        if hasattr(rival, "stages"):
            return of_model(name, rival)
        raise InputError(
            f"{name} must be a DynamicODRL or a dict of decisions by stage, such as "
            f"{{'a1': 1, 'a2': decisions}}, but got a {type(rival).__name__}."
        )

    return compared(compare, fixed_sequences(paths), decide)


def _given(name: str, given: Mapping[str, Any] | pd.DataFrame, paths: Trajectories) -> Decisions:
    keys, by_stage = list(given.keys()), []
    places = find_columns([data.stage.treatment for data in paths.stages], keys, name)
    for data, place in zip(paths.stages, places, strict=True):
        labels = given[keys[place]]
        check_aligned(table=paths.table, **{name: labels})
        cells = as_column(name, [labels] * len(paths) if np.isscalar(labels) else labels, len(paths))
        arms = np.full(len(paths), NO_DECISION)
        with at_stage(data.stage):
            arms[data.facing] = data.coding.encode(cells[data.facing], name)
        by_stage.append(_open(name, arms, data, paths))
    return Decisions(np.array([by_stage]))


def _decide(name: str, regime: FittedRegime, paths: Trajectories) -> np.ndarray:
    stages = [data.stage for data in paths.stages]
    ours, theirs = ([stage.treatment for stage in each] for each in (stages, regime.stages))
    if ours != theirs:
        raise InputError(f"{name} must have the stages {cell.listed(ours)}, but has {cell.listed(theirs)}.")
    by_stage = []
    for k, data in enumerate(paths.stages):
        known = {column.casefold() for column in history_names(stages, k)}
        if unknown := [column for column in regime.inputs(k) if column.casefold() not in known]:
            raise InputError(
                f"At stage {data.stage.treatment!r}, {name} reads {cell.listed(unknown)}, which the "
                "evaluation does not adjust for by then. If that is known by then, add it with adjust=."
            )
        codes = np.append(recode(name, regime.codings[k], data.coding), NO_DECISION)
        by_stage.append(_open(name, codes[regime.decide(paths.table, k, data.facing)[0]], data, paths))
    return np.array(by_stage)


def _open(name: str, arms: np.ndarray, data: StageData, paths: Trajectories) -> np.ndarray:
    if (closed := data.facing & ~data.available[np.arange(len(arms)), arms]).any():
        raise InputError(
            f"At stage {data.stage.treatment!r}, {name} gives an arm that is closed in "
            f"{cell.located(closed, paths.table)}. Give each person one of their open arms."
        )
    return arms
