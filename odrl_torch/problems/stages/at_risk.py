"""Who faced each stage, who had finished and who was lost, from the blanks in a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import is_blank
from odrl_torch.data.stages import Stage, at_stage, column, history_names, meets, refuse_unknown
from odrl_torch.errors import DataWarning, InputError, warn


@dataclass(frozen=True, eq=False)
class AtRisk:
    """Masks over all people, for one stage.

    Attributes:
        present: Not lost before its covariates were recorded. That includes those who had finished.
        facing: Received one of its arms.
        lost_before: Present, but lost before the decision.
        lost_after: Lost after the decision, with nothing further recorded.
    """

    present: np.ndarray
    facing: np.ndarray
    lost_before: np.ndarray
    lost_after: np.ndarray


def find_at_risk(table: pd.DataFrame, stages: Sequence[Stage], no_outcome: np.ndarray) -> list[AtRisk]:
    """Each stage's at_risk.

    A loss is modelled on all that was recorded before it. So someone who has some of a stage's covariates is
    lost at that stage, and someone who has none is lost after the stage before.
    """
    present, active, nobody = np.ones(len(table), bool), np.ones(len(table), bool), np.zeros(len(table), bool)
    at_risk: list[AtRisk] = []
    for k, stage in enumerate(stages):
        with at_stage(stage):
            facing, absent = _facing(table, stages, k, active)
        lost = absent if stage.blank == "lost" else nobody
        if lost.any():
            new = history_names(stages, k)[len(history_names(stages, k - 1)) + 1 :]
            unseen = np.all([lost, *(is_blank(column(table, name)) for name in new)], axis=0)
            unseen |= lost & _no_reward(table, stages[k - 1], at_risk[-1])
            at_risk[-1] = replace(at_risk[-1], lost_after=unseen)
            present = present & ~unseen
        at_risk.append(AtRisk(present, facing, present & lost, nobody))
        present, active = present & ~lost, active & ~absent
    unseen = no_outcome | _no_reward(table, stages[-1], at_risk[-1])
    at_risk[-1] = replace(at_risk[-1], lost_after=present & unseen)
    return at_risk


def _facing(
    table: pd.DataFrame, stages: Sequence[Stage], k: int, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Who received an arm, and who should have but has a blank."""
    stage = stages[k]
    treatment = column(table, stage.treatment)
    blank, (eligible, unknown) = is_blank(treatment), meets(table, stage.eligible, stages[:k])
    absent = active & blank & (eligible | unknown)
    if absent.any() and (k == 0 or stage.blank == "error"):
        advice = (
            "Say who faces this decision with eligible=, or what a blank means: blank='finished' if no "
            "decision was left, or blank='lost' if they were lost to follow-up."
        )
        first = "Remove those rows, or say who faces the first decision with eligible=."
        raise InputError(f"The treatment is blank in {cell.located(absent, table)}. {advice if k else first}")
    refuse_unknown(active & unknown & ~blank, table, stage.eligible, "who is eligible")
    if (returned := ~active & ~blank).any():
        raise InputError(
            f"A treatment is recorded after an earlier blank that means finished or lost, in "
            f"{cell.located(returned, table)}. If people can skip a stage, say who faces it with eligible=."
        )
    if treatment[active & ~eligible & ~blank].nunique() > 1:
        warn(
            f"{stage.treatment!r} varies among people who are not eligible for it, in "
            f"{cell.located(active & ~eligible & ~blank, table)}. They count as facing no decision, and as "
            "treated in the way that they were. Check the condition in eligible=.",
            DataWarning,
        )
    return active & eligible & ~blank, absent


def _no_reward(table: pd.DataFrame, stage: Stage, masks: AtRisk) -> np.ndarray:
    return masks.facing & (stage.reward is not None and is_blank(column(table, stage.reward)))
