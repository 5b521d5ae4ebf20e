"""People's passage through the stages, as a chain of steps that are each an ordinary study."""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.repeats import Repeats
from odrl_torch.data.coding import Coding
from odrl_torch.data.stages import Stage
from odrl_torch.data.study import Study
from odrl_torch.policy.regime import NO_DECISION, FeasibleSet
from odrl_torch.stats.folds import make_folds

STAYED = 1  # a dropout is a step with two arms, of which every regime takes this one


@dataclass(frozen=True, eq=False)
class Step:
    """A choice between the arms of one feasible set, or a point at which people were lost.

    Attributes:
        study: The people that its models learn from. The outcome is filled in by the backward pass.
        rows: Their places among all people. For a feasible set, they are all who had at least those arms open
            and received one of them, so that a rare set borrows from the wider ones.
        own: Which of those rows pass through this step.
        feasible: The stage's codes for the study's arms, or None for a dropout.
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
    def people(self) -> np.ndarray:
        """The places among all people of those who pass through it."""
        return self.rows[self.own]

    def wanted(self, decisions: np.ndarray) -> np.ndarray:
        """The study's arm that a stage's decisions give each of ``people``."""
        if self.feasible is None:
            return np.full(len(self.people), STAYED)
        return np.searchsorted(self.feasible, decisions[self.people])


@dataclass(frozen=True, eq=False)
class StageData:
    """What everyone had open, received and earned at one stage.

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
        """The steps that are not dropouts."""
        return [step for step in self.steps if not step.is_dropout]

    @property
    def dropouts_before(self) -> list[Step]:
        """The dropout steps that come before the decision."""
        return list(takewhile(lambda step: step.is_dropout, reversed(self.steps))) if self.choices else []

    @property
    def n_lost(self) -> int:
        """The number lost between learning this stage's covariates and learning the next one's."""
        return sum(int((step.study.arm != STAYED).sum()) for step in self.steps if step.is_dropout)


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
