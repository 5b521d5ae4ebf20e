"""Who faced each stage, and who was lost when, from the blanks in a table.

Visit k is all that is recorded between decisions k - 1 and k, and the last visit holds the outcome. Each
dropout is modelled on what was recorded before it, so a visit has a dropout for each point at which people's
records stop.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import is_blank
from odrl_torch.data.stages import (
    Stage,
    at_stage,
    column,
    columns_of,
    history_names,
    meets,
    refuse_unknown,
    unique_names,
)
from odrl_torch.errors import DataWarning, InputError, ValidityWarning, warn

_BY_CHANCE = 0.01  # an excess of blanks among the lost that is less likely than this is put down to the loss
_ENOUGH_PEOPLE = 20  # to fit a model to, or to show that no one of some kind ever stays
_NEGLIGIBLE_SHARE = 0.02  # of the people: so few cannot move a value by much


@dataclass(frozen=True, eq=False)
class Dropout:
    """A point at which people were lost: the columns known by then, and masks over all people."""

    known: list[str]
    at_risk: np.ndarray
    lost: np.ndarray


@dataclass(eq=False)
class AtRisk:
    """How all people stand to one stage.

    Attributes:
        facing: Received one of its arms.
        lost: Had a blank treatment that means lost.
        kind: A code that is shared by those who face it, or do not, for the same recorded reason.
        no_reward: Have a blank reward that does not stand for 0.
        before: The dropouts before the decision, in order of time.
        after: Those after it, before any of the next stage's covariates.
    """

    facing: np.ndarray
    lost: np.ndarray
    kind: np.ndarray
    no_reward: np.ndarray
    before: list[Dropout] = field(default_factory=list)
    after: list[Dropout] = field(default_factory=list)


def find_at_risk(
    table: pd.DataFrame, stages: Sequence[Stage], no_outcome: np.ndarray, missing_outcome: str
) -> tuple[list[AtRisk], np.ndarray]:
    """Each stage's masks and dropouts, and who was followed to the end."""
    masks = _follow(table, stages)
    n_stages = len(stages)
    lost_at = np.where(no_outcome | masks[-1].no_reward, n_stages, np.inf)
    for k, stage_masks in enumerate(masks):
        lost_at[stage_masks.lost] = k
    if missing_outcome == "error" and (unseen := lost_at == n_stages).any():
        raise InputError(
            f"The outcome or the last reward is missing in {cell.located(unseen, table)}, of people who were "
            "not lost at any stage. Fill it in, or correct for it with missing_outcome='model'."
        )
    for k in range(n_stages, 1, -1):
        lost_at[(lost_at == k) & _left_a_visit_earlier(table, stages, masks, k)] = k - 1
    for k, stage in enumerate(stages):
        with at_stage(stage):
            if (gap := masks[k].no_reward & (lost_at > k + 1)).any():
                raise InputError(
                    f"The reward {stage.reward!r} is blank in {cell.located(gap, table)}, of people who were "
                    "not lost just then. Fill it in, with 0 if they earned nothing."
                )
            _add_dropouts(table, stages, masks, k + 1, lost_at)
    return masks, np.isinf(lost_at)


def _follow(table: pd.DataFrame, stages: Sequence[Stage]) -> list[AtRisk]:
    """Go through the stages in order. Those who have finished or are lost face no later one."""
    masks: list[AtRisk] = []
    active, gone = np.ones(len(table), bool), np.zeros(len(table), bool)
    for k, stage in enumerate(stages):
        with at_stage(stage):
            facing, absent = _facing(table, stages, k, active)
        lost = absent & (stage.blank == "lost")
        conditions = [_codes(column(table, name)) * active for name in _eligibility_columns(stage)]
        kind = _combined([active, absent & ~lost, *conditions])
        gone = gone | lost
        no_reward = np.zeros(len(table), bool)
        if stage.reward is not None:
            # A blank stands for 0 only where nobody who faces no decision for that reason earns anything.
            rewards = cell.read_numbers("reward", column(table, stage.reward))[0]
            alike = _combined([kind, *(earlier.kind for earlier in masks[-1:])])
            earning = np.isin(alike, alike[~gone & (np.abs(rewards) > 0)])
            no_reward = ~gone & is_blank(column(table, stage.reward)) & (facing | earning)
        masks.append(AtRisk(facing, lost, kind, no_reward))
        active = active & ~absent
    return masks


def _facing(
    table: pd.DataFrame, stages: Sequence[Stage], k: int, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Who received an arm, and who should have but has a blank."""
    stage = stages[k]
    treatment = column(table, stage.treatment)
    blank, (eligible, unknown) = is_blank(treatment), meets(table, stage.eligible, stages[:k])
    if blank.all():
        raise InputError("The treatment is blank in every row. Check that it is the right column.")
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
            f"{stage.treatment!r} varies among people who are not eligible for it. They count as facing no "
            "decision, and as treated in the way that they were. Check the condition in eligible=.",
            DataWarning,
        )
    return active & eligible & ~blank, absent


def _left_a_visit_earlier(
    table: pd.DataFrame, stages: Sequence[Stage], masks: Sequence[AtRisk], k: int
) -> np.ndarray:
    """Whose record stops within visit k - 1. With no treatment due there, no blank one shows it."""
    since = [*_new_columns(stages, k), *filter(None, [stages[k - 1].reward])]
    nothing_since = _blanks(table, since).all(axis=1)
    incomplete = _blanks(table, _new_columns(stages, k - 1)).any(axis=1) | masks[k - 2].no_reward
    return ~masks[k - 1].facing & nothing_since & incomplete


def _add_dropouts(
    table: pd.DataFrame, stages: Sequence[Stage], masks: Sequence[AtRisk], k: int, lost_at: np.ndarray
) -> None:
    """Give the dropouts of visit k to the stages on either side of it."""
    previous, present, lost = masks[k - 1], lost_at >= k, lost_at == k
    treatment = stages[k - 1].treatment
    rewards = [stage.reward for stage in stages[:k] if stage.reward]
    known = unique_names([*history_names(stages, k - 1), treatment, *rewards])
    strata = _combined([previous.kind, _codes(column(table, treatment))])

    if (first := lost & previous.no_reward).any():
        earlier = [name for name in known if name != stages[k - 1].reward]
        previous.after.append(_dropout(table, earlier, present, first, strata))
        present, lost = present & ~first, lost & ~first

    new = _new_columns(stages, k)
    following = masks[k] if k < len(stages) else previous
    conditions = _eligibility_columns(stages[k]) if k < len(stages) else []
    for recorded, leaving in _stopping_points(table, new, lost, lost_at > k, following.kind):
        names = unique_names([*known, *recorded])
        kind_is_known = len(unique_names([*names, *conditions])) == len(names)
        groups = _combined([strata, following.kind]) if kind_is_known else strata
        side = following.before if recorded else previous.after
        side.append(_dropout(table, names, present, leaving, groups))
        present = present & ~leaving


def _stopping_points(
    table: pd.DataFrame, names: list[str], lost: np.ndarray, stayed: np.ndarray, kind: np.ndarray
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Split those lost at a visit by the columns that they had by then, from the fewest to the most.

    A blank that is as common among those who stayed is a value like any other. One that goes with the loss
    came after it, and a model that saw it would find no one to stand for the lost.
    """
    blank = _blanks(table, names)
    usual = pd.DataFrame(blank[stayed]).groupby(kind[stayed]).mean().reindex(kind, fill_value=0).to_numpy()

    def unrecorded(people: np.ndarray) -> np.ndarray:
        if not people.any():
            return np.zeros(len(names), bool)
        counts = blank[people].sum(axis=0)
        return bdtrc(counts - 1, people.sum(), usual[people].mean(axis=0)) < _BY_CHANCE

    while lost.any():
        later = unrecorded(lost)
        leaving = lost & blank[:, later].all(axis=1)
        if later.any() and unrecorded(lost & ~leaving)[later].all():  # the blanks are in no order
            scattered = lost & ~leaving & blank[:, later].any(axis=1)
            _warn_of_unused_values(np.compress(later, names).tolist(), scattered)
            leaving |= scattered
        yield np.compress(~later, names).tolist(), leaving
        lost = lost & ~leaving


def _dropout(
    table: pd.DataFrame, known: list[str], present: np.ndarray, lost: np.ndarray, strata: np.ndarray
) -> Dropout:
    """Strata that lost no one, such as the dead, are not at risk, and so never stand for the lost."""
    enough = np.clip(len(table) / 20, 5, _ENOUGH_PEOPLE)
    blanks = _blanks(table, known)
    for name, blank in [(None, np.zeros(len(table), bool)), *zip(known, blanks.T, strict=True)]:
        cells = 2 * strata + blank
        alone = lost & ~np.isin(cells, cells[present & ~lost])
        if np.bincount(cells[alone]).max(initial=0) >= enough:
            _refuse_without_stayers(name, cell.located(alone, table))
    at_risk = present & np.isin(strata, strata[lost])
    return Dropout(known, at_risk if (at_risk & ~lost).sum() >= _ENOUGH_PEOPLE else present, lost)


def _refuse_without_stayers(blank_column: str | None, where: str) -> None:
    if blank_column is not None:
        raise InputError(
            f"{blank_column!r} is blank in {where}, of people who were all lost later, so there is no one "
            "like them whose outcome is known. Fill it in, or leave that column out."
        )
    raise InputError(
        f"Everyone with some treatment or eligibility was lost after this decision, in {where}, so there is "
        "no one like them whose outcome is known. If they faced no later decision, as after death, add this "
        "stage's condition to each later stage's eligible=, and record their outcome."
    )


def _warn_of_unused_values(names: list[str], people: np.ndarray) -> None:
    if people.mean() > _NEGLIGIBLE_SHARE:
        warn(
            f"{people.sum():,} people who were lost have some of {cell.listed(names)} and lack others, in no "
            "common order. The correction for their loss assumes that it did not depend on those columns.",
            ValidityWarning,
        )


def _new_columns(stages: Sequence[Stage], k: int) -> list[str]:
    """Those that join the history at visit k, which is not the first."""
    return history_names(stages, k)[len(history_names(stages, k - 1)) + 1 :] if k < len(stages) else []


def _eligibility_columns(stage: Stage) -> list[str]:
    return [] if stage.eligible is None else columns_of([stage.eligible])


def _blanks(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Of shape (people, columns), even where there are no columns."""
    return np.array([is_blank(column(table, name)) for name in names], bool).reshape(-1, len(table)).T


def _codes(cells: pd.Series) -> np.ndarray:
    """A number from 1 for each label, and 0 for a blank."""
    return np.where(is_blank(cells), 0, 1 + cell.distinct(f"Column {cells.name!r}", cells)[0])


def _combined(codes: Sequence[np.ndarray]) -> np.ndarray:
    """One code for each combination."""
    return pd.DataFrame(dict(enumerate(codes))).groupby(list(range(len(codes)))).ngroup().to_numpy()
