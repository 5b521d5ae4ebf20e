"""From the caller's table and stages to trajectories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.checks.repeats import find_repeats
from odrl_torch.data import cells as cell
from odrl_torch.data.by_arm import as_cost, as_propensity, warn_if_contradicted
from odrl_torch.data.cells import is_blank
from odrl_torch.data.coding import Coding, find_label, infer_coding
from odrl_torch.data.frames import as_column, as_groups, as_numbers, as_weights, check_aligned
from odrl_torch.data.schema import as_covariates
from odrl_torch.data.stages import (
    REWARDS_ALONE,
    Stage,
    as_table,
    at_stage,
    check_labels,
    check_stages,
    column,
    history_names,
    open_arms,
    pick,
)
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, ValidityWarning, check_choice, warn
from odrl_torch.policy.regime import NO_DECISION, FeasibleSet, feasible_sets
from odrl_torch.problems.stages.at_risk import AtRisk, Dropout, find_at_risk
from odrl_torch.problems.stages.trajectories import StageData, Step, Trajectories

_FOLLOW_UP = Coding(("lost", "stayed"), treatment_name="follow-up")


def read_trajectories(
    table: object,
    y: ArrayLike | str | None,
    stages: Sequence[Stage],
    *,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    higher_is_better: bool = True,
    good_outcome: object = None,
    missing_outcome: str = "error",
    codings: Sequence[Coding] | None = None,
) -> Trajectories:
    """Check and encode a study of several stages. Given a fitted regime's ``codings``, conform to those."""
    if missing_outcome == "drop":
        raise InputError(
            "missing_outcome='drop' does not combine with stages: who stays depends on earlier treatments, "
            "so dropping the rest biases every earlier rule. Use missing_outcome='model'."
        )
    check_choice("missing_outcome", missing_outcome, ("error", "model"))
    frame = as_table(table)
    y = column(frame, y) if isinstance(y, str) else y
    stages = check_stages(stages, getattr(y, "name", None))
    if y is None:
        y = _no_final_outcome(frame, stages, codings)
    elif codings is not None and codings[0].outcome_name == REWARDS_ALONE:
        raise InputError("The regime was fitted to its stages' rewards alone, so give it no outcome here.")
    rows = table if hasattr(table, "iloc") else np.empty(len(frame))  # only pandas has an index to compare
    check_aligned(table=rows, y=y, sample_weight=sample_weight, groups=groups)
    if not (n := len(frame)):
        raise InputError("The table has no rows.")
    final = as_column("y", y, n)
    for stage in stages if codings is None else ():
        with at_stage(stage):
            check_labels(frame, stage)
    masks, followed = find_at_risk(frame, stages, is_blank(final), missing_outcome)

    def infer(stage: Stage, facing: np.ndarray) -> Coding:
        with at_stage(stage):
            if not facing.any():
                raise InputError("No one faces this decision. Check its column and eligible=.")
            treatment = column(frame, stage.treatment)[facing]
            return infer_coding(final[followed], treatment, stage.control, higher_is_better, good_outcome)

    codings = codings or [infer(stage, own.facing) for stage, own in zip(stages, masks, strict=True)]
    outcome = np.zeros(n)
    outcome[followed] = codings[0].encode_outcome(final[followed], int(followed.sum()))
    clusters, repeats = as_groups(groups, n), None
    if groups is None:  # copies of a person, as after a join, would make noise look like a gain
        total = np.where(followed, outcome + sum(_rewards(frame, stage) for stage in stages), np.nan)
        arm = _arms(frame, stages[0], codings[0], masks[0].facing).clip(0)
        repeats, clusters = find_repeats(as_covariates(pick(frame, stages[0].own)), total, arm)
        if repeats is not None:
            warn(repeats.message, ValidityWarning)
    reader = _Reader(frame, stages, codings, as_weights(sample_weight, n), clusters)
    by_stage = tuple(reader.stage_data(k, own) for k, own in enumerate(masks))
    return Trajectories(frame, by_stage, outcome, reader.weight, clusters, repeats)


@dataclass(frozen=True)
class _Reader:
    table: pd.DataFrame
    stages: Sequence[Stage]
    codings: Sequence[Coding]
    weight: np.ndarray | None
    groups: np.ndarray | None

    def stage_data(self, k: int, masks: AtRisk) -> StageData:
        table, stage, coding, facing = self.table, self.stages[k], self.codings[k], masks.facing
        arm, earned = _arms(table, stage, coding, facing), _rewards(table, stage)
        available, choices = np.zeros((len(table), len(coding.labels)), bool), []
        with at_stage(stage):
            available[facing] = open_arms(table[facing], stage, coding.labels, self.stages[:k])
            if (closed := facing & ~available[np.arange(len(arm)), arm]).any():
                raise InputError(
                    f"The arm received is one that open_to= closes in {cell.located(closed, table)}. Correct "
                    "the condition or those rows."
                )
            for feasible, own in feasible_sets(available):
                if len(feasible) > 1:
                    rows = np.flatnonzero(available[:, feasible].all(axis=1) & np.isin(arm, feasible))
                    choices.append(Step(self._choice(k, feasible, rows, arm), rows, own[rows], feasible))
                elif (cost := _costs(table[own], stage, coding)) is not None:
                    earned[own] -= coding.sign * cost[:, feasible[0]]
            after, before = ([*map(self._dropout, reversed(side))] for side in (masks.after, masks.before))
        return StageData(stage, coding, arm, available, earned, (*after, *choices, *before))

    def _dropout(self, dropout: Dropout) -> Step:
        rows = np.flatnonzero(dropout.at_risk)
        study = self._study(dropout.known, rows, (~dropout.lost[rows]).astype(np.int64), _FOLLOW_UP)
        return Step(study, rows, np.ones(len(rows), bool), None)

    def _choice(self, k: int, feasible: FeasibleSet, rows: np.ndarray, arm: np.ndarray) -> Study:
        stage, coding, table = self.stages[k], self.codings[k], self.table.iloc[rows]
        labels = tuple(coding.labels[code] for code in feasible)
        narrowed = replace(coding, labels=labels, control_known=coding.control_known and feasible[0] == 0)
        received = np.searchsorted(feasible, arm[rows])
        study = self._study(history_names(self.stages, k), rows, received, narrowed)
        if scarce := study.scarce_arm():
            raise InputError(
                f"Cross-fitting needs at least 2 {'people' if self.groups is None else 'clusters'} in each "
                f"arm, but among those who could have had {cell.listed(labels)}, {scarce[0]!r} has "
                f"{scarce[1]}. Check the label, or close the arm with open_to=."
            )
        if stage.tailor is not None:
            recorded = [name for name in stage.tailor if not is_blank(column(table, name)).all()]
            study = replace(study, tailor=study.covariates.schema.locate("tailor", recorded or stage.tailor))
        if (cost := _costs(table, stage, coding)) is not None:
            study = replace(study, cost=cost[:, feasible])
        if (propensity := _propensity(table, stage, coding, study)) is not None:
            warn_if_contradicted(propensity, study.arm, narrowed, study.groups)
        return replace(study, propensity=propensity)

    def _study(self, names: list[str], rows: np.ndarray, arm: np.ndarray, coding: Coding) -> Study:
        """Earlier treatments are labels. A column that none of these people has is left out."""
        history = pick(self.table, names).iloc[rows]
        history = history.astype({s.treatment: "category" for s in self.stages if s.treatment in names})
        recorded = [name for name, cells in history.items() if not is_blank(cells).all()]
        weight, groups = (None if part is None else part[rows] for part in (self.weight, self.groups))
        covariates = as_covariates(history[recorded or names])
        return Study(covariates, np.zeros(len(rows)), arm, coding, weight=weight, groups=groups).renumbered()


def _arms(table: pd.DataFrame, stage: Stage, coding: Coding, facing: np.ndarray) -> np.ndarray:
    arm = np.full(len(table), NO_DECISION)
    with at_stage(stage):
        arm[facing] = coding.encode(column(table, stage.treatment)[facing])
    return arm


def _rewards(table: pd.DataFrame, stage: Stage) -> np.ndarray:
    """By now a blank is known to stand for 0, or to be that of someone lost, for whom others stand."""
    earned = np.zeros(len(table))
    if stage.reward is not None:
        cells = column(table, stage.reward)
        recorded = ~is_blank(cells)
        with at_stage(stage):
            earned[recorded] = as_numbers("reward", cells[recorded], int(recorded.sum()))
    return earned


def _no_final_outcome(
    frame: pd.DataFrame, stages: Sequence[Stage], codings: Sequence[Coding] | None
) -> pd.Series:
    if codings is not None and codings[0].outcome_name != REWARDS_ALONE:
        raise InputError(f"The regime was fitted to the outcome {codings[0].outcome_name!r}, but got none.")
    if all(stage.reward is None for stage in stages):
        raise InputError("There is nothing to improve: give an outcome, or give the stages a reward.")
    return pd.Series(0.0, frame.index, name=REWARDS_ALONE)


def _values(table: pd.DataFrame, setting: Any) -> Any:
    if isinstance(setting, Mapping):
        return {label: _values(table, part) for label, part in setting.items()}
    return column(table, setting) if isinstance(setting, str) else setting


def _costs(table: pd.DataFrame, stage: Stage, coding: Coding) -> np.ndarray | None:
    return as_cost(_values(table, stage.cost), len(table), coding)


def _propensity(table: pd.DataFrame, stage: Stage, coding: Coding, study: Study) -> np.ndarray | None:
    """Known chances of a feasible set's arms, given that one of them is received."""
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
