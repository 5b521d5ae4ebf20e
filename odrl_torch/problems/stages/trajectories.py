"""People's passage through the stages, as a chain of ordinary problems, and the pass back along it.

docs/stages.md derives the formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.repeats import Repeats
from odrl_torch.data.coding import Coding
from odrl_torch.data.stages import Stage, at_stage
from odrl_torch.data.study import Study
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.plan import Target
from odrl_torch.policy.regime import NO_DECISION, FeasibleSet
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP, Nuisances, warn_about_follow_up
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.scores import doubly_robust_scores
from odrl_torch.stats.folds import make_folds
from odrl_torch.training.context import TrainingContext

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


# The largest weight on a residual, for each open arm. At 1, a trial with equal arms is just doubly robust.
WEIGHT_PER_ARM = 1.0


@dataclass(frozen=True, eq=False)
class Predictions:
    """The chance of each of a step's arms, and the mean outcome under it. Both have shape (rows, arms)."""

    chance: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, nuisances: Nuisances) -> "Predictions":
        """Those of a first stage that has the arms' means."""
        return cls(np.asarray(nuisances.propensity, float), np.asarray(nuisances.arm_means, float))

    def take(self, rows: np.ndarray) -> "Predictions":
        """Those of some of the rows."""
        return Predictions(self.chance[rows], self.means[rows])


def bounded_outcome(
    outcome: np.ndarray, arm: np.ndarray, wanted: np.ndarray, predicted: Predictions, largest_weight: float
) -> np.ndarray:
    """The outcome had each row received its ``wanted`` arm d: Q(d) + c (Y - Q(A)), with c bounded.

    Those who received d get c = min(1 / g, ``largest_weight``), where g is the chance of d. The others share
    what that leaves of a mean weight of 1, so an error in Q that is common to the arms cancels. The result is
    the doubly robust score where g is large enough, and Y + Q(d) - Q(A) at a largest weight of 1.

    Example:
        >>> predicted = Predictions(np.array([[0.5, 0.5], [0.9, 0.1], [0.9, 0.1]]), np.zeros((3, 2)))
        >>> bounded_outcome(np.ones(3), np.array([1, 1, 0]), np.ones(3, int), predicted, 2).round(2).tolist()
        [2.0, 2.0, 0.89]
    """
    rows = np.arange(len(outcome))
    chance = predicted.chance[rows, wanted]
    weight = 1 / np.maximum(chance, 1 / largest_weight)
    rest = (1 - chance * weight) / np.maximum(1 - chance, 1e-12)
    residual = outcome - predicted.means[rows, arm]
    return predicted.means[rows, wanted] + np.where(arm == wanted, weight, rest) * residual


def robust_outcome(
    outcome: np.ndarray, arm: np.ndarray, wanted: np.ndarray, predicted: Predictions, clip: float
) -> np.ndarray:
    """The doubly robust score at the ``wanted`` arm."""
    scores = doubly_robust_scores(outcome, arm, predicted.chance, predicted.means, clip=clip)
    return scores[np.arange(len(outcome)), wanted]


def pseudo_outcome(step: Step, outcome: np.ndarray, wanted: np.ndarray, predicted: Predictions) -> np.ndarray:
    """What the steps before this one regress on, for its own people. ``outcome`` covers everyone."""
    own = outcome[step.people], step.study.arm[step.own], wanted, predicted.take(step.own)
    if step.feasible is None:  # the lost have no residual to share
        return robust_outcome(*own, LEAST_FOLLOW_UP)
    return net_of_cost(step, bounded_outcome(*own, WEIGHT_PER_ARM * len(step.feasible)), wanted)


def net_of_cost(step: Step, outcome: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The outcome of a step's own people once the ``wanted`` arm is paid for, on y's own scale and sign."""
    study = step.study
    if study.cost is None:
        return outcome
    return outcome - study.coding.sign * study.cost[np.flatnonzero(step.own), wanted]


def backward(paths: Trajectories, visit: Callable[[int, Step, np.ndarray], np.ndarray]) -> np.ndarray:
    """Pass the outcome back to the start. ``visit(k, step, outcome)`` gives that of the step's own people.

    A feasible set is visited before the wider ones that it borrows from, so it sees their outcomes unchanged.
    """
    outcome = paths.outcome
    for k, data in reversed(list(enumerate(paths.stages))):
        outcome = outcome + data.earned
        with at_stage(data.stage):
            for step in data.steps:
                outcome[step.people] = visit(k, step, outcome)
    return outcome


def sequential_scores(
    paths: Trajectories,
    decisions: Sequence[np.ndarray] | None,
    predictions: dict[Step, Predictions],
    floors: dict[Step, float],
) -> np.ndarray:
    """Each person's sequentially doubly robust score for a regime's decisions, or for observed practice."""

    def visit(k: int, step: Step, score: np.ndarray) -> np.ndarray:
        arm = step.study.arm[step.own]
        if decisions is None and not step.is_dropout:
            return net_of_cost(step, score[step.people], arm)
        wanted = step.wanted(paths.stages[k].arm if decisions is None else decisions[k])
        own = robust_outcome(score[step.people], arm, wanted, predictions[step].take(step.own), floors[step])
        return net_of_cost(step, own, wanted)

    return backward(paths, visit)


@dataclass(frozen=True, eq=False)
class DropoutProblem(Problem):
    """A dropout. Its nuisances are the chance of staying, and the mean outcome of those who stayed."""

    @property
    def strata(self) -> None:
        """As few as one person may be lost."""

    def fit_nuisances(
        self, learners: Learners, arm_means: bool, outcome_mean: np.ndarray | None
    ) -> Nuisances:
        study, stayed = self.study, self.study.arm == STAYED
        targets = [Target("outcome", np.where(stayed, study.outcome, 0), study.weights * stayed)]
        if study.propensity is None:
            targets.append(Target("chance of staying", stayed * 1.0, study.weights, role="propensity"))
        predicted, chance = learners.predict(targets), study.propensity
        if chance is None:
            staying = predicted["chance of staying"].clip(1e-6, 1 - 1e-6)
            warn_about_follow_up(study, staying)
            chance = np.column_stack([1 - staying, staying])
        mean = predicted["outcome"]
        return Nuisances(chance, mean, np.column_stack([mean, mean]), learners.plan.folds)


def step_problem(step: Step, outcome: np.ndarray, chance: np.ndarray | None = None) -> Problem:
    """The problem that a step poses, given everyone's pseudo-outcome, and any ``chance`` fitted before."""
    known = step.study.propensity if chance is None else chance
    study = replace(step.study, outcome=outcome[step.rows], propensity=known)
    return DropoutProblem(study) if step.is_dropout else Problem(study)


def fit_step(
    step: Step,
    outcome: np.ndarray,
    nuisance: object,
    folds: np.ndarray,
    seed: int,
    context: TrainingContext,
    chance: np.ndarray | None = None,
) -> Predictions:
    """Cross-fit a step's outcome under each arm, and its ``chance`` unless that is given or known."""
    problem, own_folds = step_problem(step, outcome, chance), folds[step.rows]
    fitted = cross_fit(problem, nuisance, folds=own_folds, seed=seed, arm_means=True, context=context)
    return Predictions.of(fitted)
