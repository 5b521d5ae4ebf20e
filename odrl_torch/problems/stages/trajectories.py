"""People's passage through the stages, as a chain of steps that are each an ordinary study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.repeats import Repeats
from odrl_torch.data import cells as cell
from odrl_torch.data.by_arm import as_cost, as_propensity, warn_if_contradicted
from odrl_torch.data.cells import is_blank
from odrl_torch.data.coding import Coding, find_label
from odrl_torch.data.frames import as_numbers
from odrl_torch.data.schema import Covariates, as_covariates
from odrl_torch.data.stages import Stage, at_stage, column, history_names, open_arms, pick
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError
from odrl_torch.policy.regime import NO_DECISION, FeasibleSet, feasible_sets
from odrl_torch.problems.stages.at_risk import AtRisk
from odrl_torch.stats.folds import make_folds

STAYED = 1  # a loss to follow-up is a step with two arms, of which every regime takes this one
_FOLLOW_UP = Coding(("lost", "stayed"), treatment_name="follow-up")


@dataclass(frozen=True, eq=False)
class Step:
    """A choice between the arms of one feasible, or a point at which people were lost.

    Attributes:
        study: The people that its models learn from. The outcome is filled in by the backward pass.
        rows: Their places in the paths. For a feasible, they are all who had at least those arms open and
            received one of them, so that a rare feasible borrows from the wider ones.
        own: Which of those rows pass through this step.
        feasible: The stage's codes for the study's arms, or None for a loss.
    """

    study: Study
    rows: np.ndarray
    own: np.ndarray
    feasible: FeasibleSet | None

    @property
    def is_dropout(self) -> bool:
        """Whether people are lost here, and no arm is chosen."""
        return self.feasible is None

    @property
    def menu(self) -> FeasibleSet | None:
        """The old name of ``feasible``, until its callers have moved."""
        return self.feasible

    @property
    def people(self) -> np.ndarray:
        """The places in the paths of those who pass through it."""
        return self.rows[self.own]

    def wanted(self, decisions: np.ndarray) -> np.ndarray:
        """The study's arm that a stage's decisions give each of ``people``."""
        if self.feasible is None:
            return np.full(len(self.people), STAYED)
        return np.searchsorted(self.feasible, decisions[self.people])


@dataclass(frozen=True, eq=False)
class StageData:
    """One stage of the paths.

    Attributes:
        stage: The caller's description.
        coding: Its labels.
        arm: The arm that each person received, or ``NO_DECISION``.
        available: Whether each arm was open to each person. None is, to those who did not face it.
        earned: Each person's reward, net of the cost of an arm that was the only one open.
        steps: From last to first: dropout after the decision, each feasible set, and dropout before it.
    """

    stage: Stage
    coding: Coding
    arm: np.ndarray
    available: np.ndarray
    earned: np.ndarray
    steps: tuple[Step, ...]

    @property
    def facing(self) -> np.ndarray:
        """Who faced the decision."""
        return self.arm != NO_DECISION

    @property
    def choices(self) -> list[Step]:
        """The steps that are not losses."""
        return [step for step in self.steps if step.feasible is not None]

    @property
    def dropouts_before(self) -> list[Step]:
        """The dropout steps that come before the decision."""
        return list(takewhile(lambda step: step.is_dropout, reversed(self.steps))) if self.choices else []

    @property
    def n_lost(self) -> int:
        """The number lost between learning this stage's covariates and learning the next one's."""
        return sum(int((step.study.arm != STAYED).sum()) for step in self.steps if step.feasible is None)


@dataclass(frozen=True, eq=False)
class Trajectories:
    """One row a person. ``outcome`` is on y's own scale and sign, with 0 for those who were lost."""

    table: pd.DataFrame
    stages: tuple[StageData, ...]
    outcome: np.ndarray
    weight: np.ndarray | None
    groups: np.ndarray | None
    repeats: Repeats | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def coding(self) -> Coding:
        """The outcome's name and direction."""
        return self.stages[0].coding

    @property
    def legs(self) -> tuple[StageData, ...]:
        """The old name of ``stages``, until its callers have moved."""
        return self.stages

    @cached_property
    def strata(self) -> np.ndarray:
        """For each person, the rarest arm of any step that they took."""
        stratum, size, first = np.zeros(len(self), np.int64), np.full(len(self), np.inf), 0
        for step in (step for data in self.stages for step in data.steps):
            counts = np.bincount(step.study.arm)[step.study.arm]
            rarer = counts < size[step.rows]
            stratum[step.rows[rarer]], size[step.rows[rarer]] = first + step.study.arm[rarer], counts[rarer]
            first += step.study.n_arms
        return stratum

    def facts(self) -> dict[str, Any]:
        """JSON values that describe the people as a whole."""
        return {
            "n_rows": len(self),
            "outcome_total": float(np.sum(self.outcome + sum(data.earned for data in self.stages))),
            "weighted": self.weight is not None,
            "clustered": self.groups is not None and self.repeats is None,
        }

    def folds(self, n_folds: int, seed: int) -> np.ndarray:
        """Each person's fold, for all stages. Clusters stay whole, and rare arms are spread."""
        return make_folds(len(self), n_folds, strata=self.strata, groups=self.groups, seed=seed)


def lay_out(
    table: pd.DataFrame,
    stages: Sequence[Stage],
    codings: Sequence[Coding],
    at_risk: Sequence[AtRisk],
    weight: np.ndarray | None,
    groups: np.ndarray | None,
) -> tuple[StageData, ...]:
    """The legs of a paths, from who masks each stage."""
    people, legs = _People(table, stages, weight, groups), []
    for k, (stage, coding, masks) in enumerate(zip(stages, codings, at_risk, strict=True)):
        with at_stage(stage):
            legs.append(_stage_data(people, k, coding, masks))
    return tuple(legs)


@dataclass(frozen=True)
class _People:
    table: pd.DataFrame
    stages: Sequence[Stage]
    weight: np.ndarray | None
    groups: np.ndarray | None

    def study(self, names: list[str], rows: np.ndarray, arm: np.ndarray, coding: Coding) -> Study:
        weight, groups = (None if part is None else part[rows] for part in (self.weight, self.groups))
        study = Study(self._covariates(names, rows), np.zeros(len(rows)), arm, coding)
        return replace(study, weight=weight, groups=groups).renumbered()

    def loss(self, names: list[str], at_risk: np.ndarray, lost: np.ndarray) -> list[Step]:
        if not lost.any():
            return []
        rows = np.flatnonzero(at_risk)
        study = self.study(names, rows, (~lost[rows]).astype(np.int64), _FOLLOW_UP)
        return [Step(study, rows, np.ones(len(rows), bool), None)]

    def _covariates(self, names: list[str], rows: np.ndarray) -> Covariates:
        """Earlier treatments are labels. A column that none of these people has is left out."""
        history = pick(self.table, names).iloc[rows]
        history = history.astype({s.treatment: "category" for s in self.stages if s.treatment in names})
        recorded = [name for name, cells in history.items() if not is_blank(cells).all()]
        return as_covariates(history[recorded or names])


def _stage_data(people: _People, k: int, coding: Coding, masks: AtRisk) -> StageData:
    table, stage, facing = people.table, people.stages[k], masks.facing
    arm, available = np.full(len(table), NO_DECISION), np.zeros((len(table), len(coding.labels)), bool)
    arm[facing] = coding.encode(column(table, stage.treatment)[facing])
    available[facing] = open_arms(table[facing], stage, coding.labels, people.stages[:k])
    if (closed := facing & ~available[np.arange(len(arm)), arm]).any():
        raise InputError(
            f"The arm received is one that open_to= closes in {cell.located(closed, table)}. Correct the "
            "condition or those rows."
        )
    earned, choices = _rewards(table, stage, masks), []
    for feasible, own in feasible_sets(available):
        if len(feasible) > 1:
            rows = np.flatnonzero(available[:, feasible].all(axis=1) & np.isin(arm, feasible))
            choices.append(
                Step(_choice_study(people, k, coding, feasible, rows, arm), rows, own[rows], feasible)
            )
        elif (cost := _costs(table[own], stage, coding)) is not None:
            earned[own] -= coding.sign * cost[:, feasible[0]]
    known = history_names(people.stages, k)
    after = people.loss([*known, stage.treatment], masks.present & ~masks.lost_before, masks.lost_after)
    before = people.loss(known, masks.present, masks.lost_before)
    return StageData(stage, coding, arm, available, earned, (*after, *choices, *before))


def _choice_study(
    people: _People, k: int, coding: Coding, feasible: FeasibleSet, rows: np.ndarray, arm: np.ndarray
) -> Study:
    stage, table = people.stages[k], people.table.iloc[rows]
    labels = tuple(coding.labels[code] for code in feasible)
    narrowed = replace(coding, labels=labels, control_known=coding.control_known and feasible[0] == 0)
    study = people.study(
        history_names(people.stages, k), rows, np.searchsorted(feasible, arm[rows]), narrowed
    )
    _check_arms(study)
    cost, tailor = _costs(table, stage, coding), None
    if stage.tailor is not None:
        schema = study.covariates.schema
        recorded = [name for name in stage.tailor if not is_blank(column(table, name)).all()]
        tailor = schema.locate("tailor", recorded or stage.tailor)
    propensity = _propensity(table, stage, coding, study)
    if propensity is not None:
        warn_if_contradicted(propensity, study.arm, narrowed, study.groups)
    return replace(
        study, propensity=propensity, cost=None if cost is None else cost[:, feasible], tailor=tailor
    )


def _check_arms(study: Study) -> None:
    if scarce := study.scarce_arm():
        label, count = scarce
        unit = "people" if study.groups is None else "clusters"
        raise InputError(
            f"Cross-fitting needs at least 2 {unit} in each arm, but among those who could have had "
            f"{cell.listed(study.coding.labels)}, {label!r} has {count}. Check the label, or close "
            "the arm with open_to=."
        )


def _rewards(table: pd.DataFrame, stage: Stage, masks: AtRisk) -> np.ndarray:
    """Those who face no decision need have no reward, and the lost have theirs imputed."""
    earned = np.zeros(len(table))
    if stage.reward is not None:
        cells = column(table, stage.reward)
        counted = ~is_blank(cells) | (masks.facing & ~masks.lost_after)
        earned[counted] = as_numbers("reward", cells[counted], int(counted.sum()))
    return earned


def _values(table: pd.DataFrame, setting: Any) -> Any:
    if isinstance(setting, Mapping):
        return {label: _values(table, part) for label, part in setting.items()}
    return column(table, setting) if isinstance(setting, str) else setting


def _costs(table: pd.DataFrame, stage: Stage, coding: Coding) -> np.ndarray | None:
    return as_cost(_values(table, stage.cost), len(table), coding)


def _propensity(table: pd.DataFrame, stage: Stage, coding: Coding, study: Study) -> np.ndarray | None:
    """Known chances of a feasible's arms, given that one of them is received."""
    given = _values(table, stage.propensity)
    if given is None or stage.open_to is None or len(coding.labels) == 2:
        return as_propensity(given, study.arm, study.coding)
    keys = given if isinstance(given, Mapping) else {}
    named = {coding.labels[find_label("Each key of propensity", key, coding.labels)]: key for key in keys}
    if missing := [label for label in study.coding.labels if label not in named]:
        raise InputError(
            f"With open_to=, propensity must be a dict by label, but lacks {cell.listed(missing)}. "
            "Each person's values are rescaled over their open arms, so equal values mean equal chances."
        )
    parts = {
        label: as_numbers("propensity", np.broadcast_to(given[named[label]], len(table)), len(table))
        for label in study.coding.labels
    }
    total = np.maximum(sum(parts.values()), np.finfo(float).tiny)
    return as_propensity({label: part / total for label, part in parts.items()}, study.arm, study.coding)
