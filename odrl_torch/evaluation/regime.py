"""Evaluate a regime of several stages, on held-out people or by refitting it in folds."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from odrl_torch.data import cells as cell
from odrl_torch.data.frames import as_column, check_aligned, find_columns
from odrl_torch.data.stages import at_stage, history_names
from odrl_torch.errors import DataWarning, InputError, ODRLWarning, ValidityWarning, warn
from odrl_torch.evaluation.comparators import SEEN_BY_CHANCE, recode
from odrl_torch.fitting.modules import warn_if_replaced
from odrl_torch.inference.decisions import OBSERVED, by_fold
from odrl_torch.inference.regime import Plan, RegimeFindings, fixed_sequences
from odrl_torch.policy.regime import NO_DECISION, FittedRegime
from odrl_torch.problems.stages.scores import ScoredCourse
from odrl_torch.problems.stages.trajectories import StageData, Trajectories
from odrl_torch.report import regime_text
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import resolve_device


class RegimeEvaluation(RegimeFindings):
    """How good a regime is. Print it for a summary, or pass it to ``html_report``.

    Attributes:
        value: The mean outcome if everyone followed the regime, with rewards added and net of costs.
        std_error: Its standard error.
        ci: Its 95% interval.
        estimate: Those three as an `Estimate`.
        optimistic: Whether the regime was trained on the evaluated people.
        baselines: The values of each fixed sequence, such as "a1 = 0, a2 = 1", of "observed" practice, and of
            each regime in ``compare``.
        contrasts: The regime's paired gain over each of those. Positive is better, whichever way y runs.
        row_values: Each person's score. ``value`` is their weighted mean.
        seed: The seed of the nuisances.
        refits: After cross-evaluation, the regime fitted without each fold.
    """

    refits: tuple[Any, ...] = ()

    @property
    def verdict(self) -> str:
        """What the contrasts with the fixed sequences allow one to say, in plain words."""
        return regime_text.verdict(self)

    @property
    def notes(self) -> list[str]:
        """Reasons for caution that the data show, such as few followers."""
        return regime_text.notes(self)

    def to_dict(self) -> dict[str, Any]:
        """The evaluation as strict JSON values. It holds no row of the data."""
        return regime_text.as_dict(self)

    def __str__(self) -> str:
        return regime_text.as_text(self)

    def __repr__(self) -> str:
        return f"<RegimeEvaluation: value {self.estimate}>"


def fitted_plan(name: str, regime: FittedRegime, course: Trajectories) -> Plan:
    """A fitted regime's decisions, with a warning if it has seen these people."""
    arms = _decide(name, regime, course)
    # Deciding has warned of the columns that matter.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        seen = regime.seen_share(course.table[course.legs[0].facing])
    if seen > SEEN_BY_CHANCE:
        warn(
            f"About {seen:.0%} of these people trained {name}, so its result is optimistic. Evaluate on "
            "held-out people, or use cross_evaluate.",
            ValidityWarning,
        )
    return Plan([stage[None] for stage in arms], bool(seen > SEEN_BY_CHANCE), not np.isnan(seen))


def refitted_plan(
    name: str, regimes: Sequence[FittedRegime], course: Trajectories, folds: np.ndarray
) -> Plan:
    """The decisions of the regimes that were fitted without each fold."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # a level may be new to one refit
        by_stage = zip(*(_decide(name, regime, course) for regime in regimes), strict=True)
    return Plan([by_fold(np.stack(arms), folds) for arms in by_stage])


def refit(estimator: Any, course: Trajectories, y: Any, folds: np.ndarray, seed: int) -> list[Any]:
    """A copy of a ``DynamicODRL`` for the people outside each fold. The whole study has had its warnings."""
    fits, by_row = [], y is not None and not isinstance(y, str)
    if by_row:
        y = as_column("y", y).set_axis(course.table.index)
    if estimator.random_state is None:
        estimator = clone(estimator).set_params(random_state=seed)
    for fold in range(folds.max() + 1):
        rows = folds != fold
        weight, groups = (None if part is None else part[rows] for part in (course.weight, course.groups))
        study = course.table[rows], y[rows] if by_row else y
        try:
            with warnings.catch_warnings(action="ignore", category=ODRLWarning):
                fits.append(clone(estimator).fit(*study, sample_weight=weight, groups=groups))
        except InputError as error:
            raise InputError(f"The refit without fold {fold} failed: {error}") from error
    return fits


def warn_of_columns_left_out(regime: FittedRegime, course: Trajectories) -> None:
    """Warn of weights and clusters that the fit had and the evaluation lacks."""
    columns = {"sample_weight=": ("weighted", course.weight), "groups=": ("clustered", course.groups)}
    for name, (fact, given) in columns.items():
        if regime.summary[fact] and given is None:
            warn(
                f"The fit was given {name}, but this evaluation is not. Pass it if it applies.",
                ValidityWarning,
            )


def rival_plans(compare: Any, course: Trajectories, plan_of: Callable[[str, Any], Plan]) -> dict[str, Plan]:
    """The plans of ``compare``. Those that are not decisions by stage go to ``plan_of``."""
    if not isinstance(compare, Mapping | None) or not all(isinstance(name, str) for name in compare or ()):
        raise InputError(
            "compare must map names to regimes or to decisions by stage, such as "
            f"{{'guideline': {{'a1': 1, 'a2': decisions}}}}, but got a {type(compare).__name__}."
        )
    if clashes := sorted({OBSERVED, *fixed_sequences(course)}.intersection(compare or ())):
        raise InputError(
            f"compare cannot use the name {clashes[0]!r}, which the report uses. Choose another."
        )
    return {
        name: _given_plan(f"compare[{name!r}]", rival, course)
        if isinstance(rival, Mapping | pd.DataFrame)
        else plan_of(f"compare[{name!r}]", rival)
        for name, rival in (compare or {}).items()
    }


def _given_plan(name: str, given: Any, course: Trajectories) -> Plan:
    keys, plan = list(given.keys()), []
    places = find_columns([leg.stage.treatment for leg in course.legs], keys, name)
    for leg, place in zip(course.legs, places, strict=True):
        labels = given[keys[place]]
        check_aligned(table=course.table, **{name: labels})
        cells = as_column(name, [labels] * len(course) if np.isscalar(labels) else labels, len(course))
        arms = np.full(len(course), NO_DECISION)
        with at_stage(leg.stage):
            arms[leg.facing] = leg.coding.encode(cells[leg.facing], name)
        plan.append(_open(name, arms, leg, course)[None])
    return Plan(plan)


def _decide(name: str, regime: FittedRegime, course: Trajectories) -> list[np.ndarray]:
    stages = [leg.stage for leg in course.legs]
    ours, theirs = ([stage.treatment for stage in each] for each in (stages, regime.stages))
    if ours != theirs:
        raise InputError(f"{name} must have the stages {cell.listed(ours)}, but has {cell.listed(theirs)}.")
    plan = []
    for k, leg in enumerate(course.legs):
        known = {column.casefold() for column in history_names(stages, k)}
        if unknown := [column for column in regime.inputs(k) if column.casefold() not in known]:
            raise InputError(
                f"At stage {leg.stage.treatment!r}, {name} reads {cell.listed(unknown)}, which the "
                "evaluation does not adjust for by then. If that is known by then, add it with adjust=."
            )
        codes = np.append(recode(name, regime.codings[k], leg.coding), NO_DECISION)
        plan.append(_open(name, codes[regime.decide(course.table, k, leg.facing)[0]], leg, course))
    return plan


def _open(name: str, arms: np.ndarray, leg: StageData, course: Trajectories) -> np.ndarray:
    if (closed := leg.facing & ~leg.available[np.arange(len(arms)), arms]).any():
        raise InputError(
            f"At stage {leg.stage.treatment!r}, {name} gives an arm that is closed in "
            f"{cell.located(closed, course.table)}. Give each person one of their open arms."
        )
    return arms


def evaluate_regime(
    estimator: Any,
    paths: Trajectories,
    *,
    compare: Any,
    clip: float | None,
    nuisance: Any,
    random_state: int | None,
) -> RegimeEvaluation:
    """Evaluate a fitted ``DynamicODRL`` on these people."""
    regime = estimator.regime_
    warn_of_columns_left_out(regime, paths)
    if nuisance is None:
        warn_if_replaced(regime.first_policy, estimator.nuisance)

    def plan_of(name: str, rival: Any) -> Plan:
        if not hasattr(_regime(name, rival), "regime_"):
            raise InputError(f"{name} is not fitted. Fit it first, or use cross_evaluate.")
        return fitted_plan(name, rival.regime_, paths)

    plan, others = fitted_plan("the regime", regime, paths), rival_plans(compare, paths, plan_of)
    seed = resolve_seed(regime.summary["seed"] if random_state is None else random_state)
    scored = _scored(estimator, paths, paths.folds(estimator.n_folds, seed), seed, nuisance, clip)
    return RegimeEvaluation(scored, plan, others, regime)


def cross_evaluate_regime(
    estimator: Any,
    paths: Trajectories,
    y: Any,
    *,
    compare: Any,
    clip: float | None,
    nuisance: Any,
    n_folds: int,
    random_state: int | None,
) -> RegimeEvaluation:
    """Refit a ``DynamicODRL`` without each fold in turn, and score it on the fold left out."""
    final = getattr(estimator, "regime_", None)
    if final is not None:
        warn_of_columns_left_out(final, paths)
        if nuisance is None:
            warn_if_replaced(final.first_policy, estimator.nuisance)
    seeds = (random_state, estimator.random_state, final and final.summary["seed"])
    seed = resolve_seed(next((given for given in seeds if given is not None), None))
    folds = paths.folds(n_folds, seed)

    def plan_of(name: str, rival: Any) -> Plan:
        direction = _regime(name, rival).higher_is_better, rival.good_outcome
        if direction != (estimator.higher_is_better, estimator.good_outcome):
            raise InputError(f"{name} must have this regime's higher_is_better and good_outcome.")
        theirs = refit(rival, paths, y, folds, seed)
        return refitted_plan(name, [one.regime_ for one in theirs], paths, folds)

    others, fits = rival_plans(compare, paths, plan_of), refit(estimator, paths, y, folds, seed)
    plan = refitted_plan("the regime", [one.regime_ for one in fits], paths, folds)
    is_final = final is not None and paths.facts().items() <= final.summary.items()
    scored = _scored(estimator, paths, folds, seed, nuisance, clip)
    report = RegimeEvaluation(scored, plan, others, final if is_final else None)
    report.refits = tuple(fits)
    return report


def _scored(
    estimator: Any, paths: Trajectories, folds: np.ndarray, seed: int, nuisance: Any, clip: float | None
) -> ScoredCourse:
    place = TrainingContext(resolve_device(estimator.accelerator))
    return ScoredCourse(paths, estimator.nuisance if nuisance is None else nuisance, folds, seed, place, clip)


def _regime(name: str, rival: Any) -> Any:
    if not hasattr(rival, "stages"):
        raise InputError(
            f"{name} must be a DynamicODRL or a dict of decisions by stage, but got a {type(rival).__name__}."
        )
    return rival
