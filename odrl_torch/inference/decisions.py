"""A rule's decisions on the evaluated rows, and all that an evaluation is computed from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odrl_torch import memory
from odrl_torch.data.features import Features
from odrl_torch.data.study import Study
from odrl_torch.inference.intervals import Intervals
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.stats.folds import out_of_fold

OBSERVED, RANDOM, RULE = "observed", "random allocation", "rule"
# Where two rules differ in fewer rows, the interval rests on too few outcomes to support a claim.
FEWEST_DIFFERENCES = 20


@dataclass(frozen=True, eq=False)
class Decisions:
    """A rule's arm for each evaluated row.

    Attributes:
        arms: Arm codes of shape (1, n), or (folds, n) for a refitted rule, laid out as in `Sampling.mean`.
        optimistic: Whether the rule was trained on these rows.
        unchecked: Whether that could not be told of a fitted policy.
    """

    arms: np.ndarray
    optimistic: bool = False
    unchecked: bool = False

    @property
    def own(self) -> np.ndarray:
        """The decisions that are being evaluated."""
        return self.arms[0]

    def contrast(self, n_arms: int) -> np.ndarray:
        """Shape (n, arms), with 1 at each row's decision and 0 elsewhere."""
        return np.eye(n_arms, dtype=np.int8)[self.own]

    def pick(self, scores: np.ndarray) -> np.ndarray:
        """Each row's score at its decision, from scores of shape (n, arms)."""
        return memory.spill(scores[np.arange(len(scores)), self.arms])


def by_fold(arms: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Reorder every refit's decision for every row, so that the fit that never saw the row comes first."""
    return np.take_along_axis(arms, (folds + np.arange(len(arms))[:, None]) % len(arms), axis=0)


def constant_name(label: Any) -> str:
    """The name of the rule that gives everyone one arm."""
    return f"always {label}"


@dataclass(frozen=True, eq=False)
class Basis:
    """The rows and the rules of an evaluation.

    Attributes:
        rows: The rows, with their scores under each arm.
        rule: The decisions that are evaluated.
        others: Those of the rules that it is compared with, by name.
        seed: Seeds the nuisances and the diagnostics.
        ranking: Each row's priority for treatment, for the TOC curve.
        policy: The fitted policy that the report describes, if there is one.
        refits: After cross-evaluation, the policy fitted without each fold.
        folds: After cross-evaluation, each row's fold.
        unused: Columns that the caller gave and that were not adjusted for.
    """

    rows: ScoredRows
    rule: Decisions
    others: dict[str, Decisions]
    seed: int
    ranking: np.ndarray | None = None
    policy: FittedPolicy | None = None
    refits: tuple[FittedPolicy, ...] = ()
    folds: np.ndarray | None = None
    unused: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    @property
    def study(self) -> Study:
        """The rows' columns."""
        return self.rows.study

    @property
    def fits(self) -> tuple[FittedPolicy, ...]:
        """The policies whose decisions are evaluated: the refits, the one policy, or none."""
        return self.refits or (() if self.policy is None else (self.policy,))

    @property
    def budget(self) -> float | None:
        """The budget under which they were fitted."""
        return self.fits[0].budget if self.fits else None

    @cached_property
    def intervals(self) -> Intervals:
        """Turns the rows' scores into estimates."""
        return Intervals(self.rows)

    def effect_contrast(self, arm: int) -> np.ndarray:
        """The contrast of an arm with the control."""
        identity = np.eye(self.study.n_arms, dtype=np.int8)
        return np.broadcast_to(identity[arm] - identity[0], (len(self.study), len(identity)))

    @cached_property
    def constants(self) -> dict[str, Decisions]:
        """The rules that give everyone one arm, by name."""
        shape, labels = (1, len(self.study)), self.study.coding.labels
        return {constant_name(label): Decisions(np.broadcast_to(k, shape)) for k, label in enumerate(labels)}

    @cached_property
    def shown(self) -> np.ndarray:
        """The decisions of the rule that the report describes: the final fit, where there is one."""
        if self.policy is None or not self.refits:
            return self.rule.own
        return self.policy.arms(self.study.tailored)

    def differences(self, name: str) -> int:
        """The number of rows in which the rule departs from a constant rule."""
        return int(np.count_nonzero(self.rows.sampling.weight[self.rule.own != self.constants[name].own]))

    def too_close(self, name: str) -> bool:
        """Whether those are too few to compare the two."""
        return self.differences(name) < FEWEST_DIFFERENCES

    def decide(self, inputs: Features, rows: np.ndarray) -> np.ndarray:
        """Decisions for altered inputs of the given rows, each from the fit that scores that row."""
        if self.folds is None:
            return self.fits[0].arms(inputs)
        arms = out_of_fold(self.folds[rows], lambda fold, inside: self.refits[fold].arms(inputs.take(inside)))
        return arms.astype(np.int64)
