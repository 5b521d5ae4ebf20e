"""A fitted regime: for each stage, a policy for each feasible set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.drift import warn_of_drift
from odrl_torch.data import cells as cell
from odrl_torch.data.cells import Label, is_blank
from odrl_torch.data.coding import Coding
from odrl_torch.data.frames import find_columns
from odrl_torch.data.stages import (
    Stage,
    at_stage,
    column,
    columns_of,
    meets,
    open_arms,
    refuse_new_labels,
    refuse_unknown,
)
from odrl_torch.errors import InputError, suggestion
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import chosen_arms, is_by_arm

NO_DECISION = -1  # the arm code of someone who does not face a stage

FeasibleSet = tuple[int, ...]  # the codes of the arms that are open to someone


def feasible_sets(available: np.ndarray) -> list[tuple[FeasibleSet, np.ndarray]]:
    """Each set of open arms that occurs in a table of shape (n, arms), with its rows. The smallest lead."""
    patterns, pattern = np.unique(available, axis=0, return_inverse=True)
    sets = [(tuple(np.flatnonzero(p).tolist()), pattern.ravel() == j) for j, p in enumerate(patterns)]
    return sorted((pair for pair in sets if pair[0]), key=lambda pair: (len(pair[0]), pair[0]))


@dataclass(frozen=True, eq=False)
class FittedRegime:
    """The rules of all stages.

    Attributes:
        stages: The caller's description of them.
        codings: Each stage's labels.
        policies: For each stage, the policy for each feasible set of two or more arms.
        summary: Facts about the training rows as a whole, as JSON values.
    """

    stages: tuple[Stage, ...]
    codings: tuple[Coding, ...]
    policies: tuple[dict[FeasibleSet, FittedPolicy], ...]
    summary: dict[str, Any]

    @property
    def first_policy(self) -> FittedPolicy:
        """One of the policies, for the facts that they all share."""
        return next(iter(self.policies[0].values()))

    def without_sketch(self) -> "FittedRegime":
        """The regime, unable to recognise its training rows. Only the first stage holds a sketch."""
        first = {feasible: replace(policy, sketch=None) for feasible, policy in self.policies[0].items()}
        return replace(self, policies=(first, *self.policies[1:]))

    def position(self, stage: object) -> int:
        """The place of a stage that the caller named. The only stage needs no name."""
        names = [known.treatment for known in self.stages]
        if stage is None and len(names) == 1:
            return 0
        if not isinstance(stage, str) or (k := int(cell.match_labels([stage], names)[0])) < 0:
            got = "none" if stage is None else f"{stage!r}"
            raise InputError(
                f"stage= must name one of {cell.listed(names)}, but got {got}.{suggestion(stage, names)}"
            )
        return k

    def inputs(self, k: int) -> list[str]:
        """The columns that decision ``k`` needs. All of them are known by then."""
        rules = [
            name
            for policy in self.policies[k].values()
            for name in policy.scorer.schema.inputs(policy.columns_used)
        ]
        own = [*rules, *columns_of(self.stages[k].conditions)]
        checked = [stage for stage in self.stages[:k] if stage.blank != "error" or stage.treatment in own]
        conditions = [stage.eligible for stage in checked if stage.eligible is not None]
        return list(dict.fromkeys([*own, *(stage.treatment for stage in checked), *columns_of(conditions)]))

    def check_labels(self, table: pd.DataFrame, stages: Iterable[int]) -> None:
        """Refuse labels that the fit never saw, in the columns of some stages' conditions."""
        conditions = [condition for k in stages for condition in self.stages[k].conditions]
        refuse_new_labels(table, conditions, self.summary.get("condition_labels", {}))

    def facing(self, table: pd.DataFrame, k: int) -> np.ndarray:
        """Who has reached decision ``k`` and is eligible for it."""
        present, needed = np.ones(len(table), bool), self.inputs(k)
        for j, earlier in enumerate(self.stages[:k]):
            if earlier.treatment in needed:
                eligible, unknown = meets(table, earlier.eligible, self.stages[:j])
                gone = present & (eligible | unknown) & is_blank(column(table, earlier.treatment))
                if earlier.blank == "error" and gone.any():
                    raise InputError(
                        f"The earlier treatment {earlier.treatment!r} is blank in "
                        f"{cell.located(gone, table)}. Fill in the arm that was received."
                    )
                present &= ~gone
        stage = self.stages[k]
        eligible, unknown = meets(table, stage.eligible, self.stages[:k])
        if stage.blank == "error":
            refuse_unknown(present & unknown, table, stage.eligible, "who is eligible")
        return present & eligible

    def decide(
        self, table: pd.DataFrame, k: int, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each person's arm code at stage ``k``, and its score, which is NaN where there was no choice.

        ``rows`` marks those to decide for, where the caller already knows who faces the stage.
        """
        stage, labels = self.stages[k], self.codings[k].labels
        arms, scores = np.full(len(table), NO_DECISION), np.full(len(table), np.nan)
        with at_stage(stage):
            find_columns(self.inputs(k), list(table.columns), "The table")
            if rows is None:
                self.check_labels(table, range(k + 1))
                rows = self.facing(table, k)
            available = np.zeros((len(table), len(labels)), bool)
            available[rows] = open_arms(table[rows], stage, labels, self.stages[:k])
            for feasible, own in feasible_sets(available):
                if len(feasible) == 1:
                    arms[own] = feasible[0]
                    continue
                policy = self._policy(k, feasible, cell.located(own, table))
                inputs = policy.read(table[own])
                # A condition's columns differ between a set and the wider ones that it learnt from.
                names, conditions = policy.scorer.schema.names, columns_of(stage.conditions)
                free = [j for j in policy.columns_used if names[j] not in conditions]
                warn_of_drift(policy.profile, inputs, free)
                by_arm = policy.scores(inputs)
                arms[own] = np.array(feasible)[chosen_arms(by_arm)]
                scores[own] = by_arm.max(axis=1) if is_by_arm(by_arm) else by_arm
        return arms, scores

    def seen_share(self, table: pd.DataFrame) -> float:
        """The share of these people, who face the first stage, that trained the regime; or NaN."""
        shares = [policy.seen_share(policy.schema.read(table)) for policy in self.policies[0].values()]
        return float(np.fmax.reduce(shares))

    def _policy(self, k: int, feasible: FeasibleSet, where: str) -> FittedPolicy:
        if feasible not in self.policies[k]:
            raise InputError(
                f"The open arms are {cell.listed(self.codings[k].decode(feasible))} in {where}, and no one "
                "in the fit had just those, so there is no rule for them. Check the columns of open_to=, or "
                "fit again with such people."
            )
        return self.policies[k][feasible]


def decode(labels: Sequence[Label], arms: np.ndarray) -> np.ndarray:
    """The caller's labels for arm codes, with None for those who face no decision."""
    if (arms == NO_DECISION).any():
        return np.array([*labels, None], object)[arms]
    return Coding(tuple(labels)).decode(arms)
