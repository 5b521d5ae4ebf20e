"""From the caller's table and stages to a paths."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.repeats import Repeats, find_repeats
from odrl_torch.data import cells as cell
from odrl_torch.data.cells import is_blank
from odrl_torch.data.coding import Coding, infer_coding
from odrl_torch.data.frames import as_column, as_groups, as_weights, check_aligned
from odrl_torch.data.schema import as_covariates
from odrl_torch.data.stages import (
    REWARDS_ALONE,
    Stage,
    as_table,
    at_stage,
    check_labels,
    check_stages,
    column,
    pick,
)
from odrl_torch.errors import InputError, ValidityWarning, check_choice, warn
from odrl_torch.problems.stages.at_risk import find_at_risk
from odrl_torch.problems.stages.trajectories import Trajectories, lay_out


def read_trajectories(
    table: Any,
    y: Any,
    stages: Sequence[Stage],
    *,
    sample_weight: Any = None,
    groups: Any = None,
    higher_is_better: bool = True,
    good_outcome: Any = None,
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
    y = as_column("y", y, n)
    for stage in stages if codings is None else ():
        with at_stage(stage):
            check_labels(frame, stage)
    at_risk = find_at_risk(frame, stages, is_blank(y))
    last = at_risk[-1]
    if missing_outcome == "error" and last.lost_after.any():
        raise InputError(
            f"The outcome or the last reward is missing in {cell.located(last.lost_after, frame)}, of people "
            "who were not lost at any stage. Fill it in, or correct for it with missing_outcome='model'."
        )
    seen = last.present & ~last.lost_before & ~last.lost_after
    if codings is None:
        codings = []
        for stage, masks in zip(stages, at_risk, strict=True):
            with at_stage(stage):
                if not masks.facing.any():
                    raise InputError("No one faces this decision. Check its column and eligible=.")
                treatment = column(frame, stage.treatment)[masks.facing]
                codings.append(
                    infer_coding(y[seen], treatment, stage.control, higher_is_better, good_outcome)
                )
    outcome = np.zeros(n)
    outcome[seen] = codings[0].encode_outcome(y[seen], int(seen.sum()))
    weight, clusters = as_weights(sample_weight, n), as_groups(groups, n)
    paths = Trajectories(
        frame, lay_out(frame, stages, codings, at_risk, weight, clusters), outcome, weight, clusters
    )
    repeats, found = _repeats(paths, seen) if groups is None else (None, None)
    if found is not None:
        paths = replace(paths, stages=lay_out(frame, stages, codings, at_risk, weight, found), groups=found)
    return replace(paths, repeats=repeats)


def _repeats(paths: Trajectories, seen: np.ndarray) -> tuple[Repeats | None, np.ndarray | None]:
    """Copies of a person, as after a join, would make noise look like a gain."""
    first = paths.stages[0]
    total = np.where(seen, paths.outcome + sum(data.earned for data in paths.stages), np.nan)
    repeats, found = find_repeats(as_covariates(pick(paths.table, first.stage.own)), total, first.arm.clip(0))
    if repeats is not None:
        warn(repeats.message, ValidityWarning)
    return repeats, found


def _no_final_outcome(
    frame: pd.DataFrame, stages: Sequence[Stage], codings: Sequence[Coding] | None
) -> pd.Series:
    if codings is not None and codings[0].outcome_name != REWARDS_ALONE:
        raise InputError(f"The regime was fitted to the outcome {codings[0].outcome_name!r}, but got none.")
    if all(stage.reward is None for stage in stages):
        raise InputError("There is nothing to improve: give an outcome, or give the stages a reward.")
    return pd.Series(0.0, frame.index, name=REWARDS_ALONE)
