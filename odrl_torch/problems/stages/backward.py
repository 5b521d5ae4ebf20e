"""Backward induction: the outcome "had the later rules been followed", for learning and for evaluation.

docs/stages.md derives the formulas.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odrl_torch.data.stages import at_stage
from odrl_torch.nuisance.learners import Learners, Task, learners_by_role
from odrl_torch.nuisance.plan import Target, make_plan
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.scores import doubly_robust_scores
from odrl_torch.problems.stages.trajectories import STAYED, Step, Trajectories
from odrl_torch.training.context import TrainingContext

# The largest weight on a residual, for each open arm. At 1, a trial with equal arms is just doubly robust.
WEIGHT_PER_ARM = 1.0


@dataclass(frozen=True, eq=False)
class Predictions:
    """The chance of each of a step's arms, and the mean outcome under it. Both have shape (rows, arms)."""

    chance: np.ndarray
    means: np.ndarray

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
    """What the steps before this one regress on, for its own people. ``outcome`` covers the whole paths."""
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

    A feasible is visited before the wider sets that it borrows from, so it sees their outcomes unchanged.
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
        if decisions is None and step.feasible is not None:
            return net_of_cost(step, score[step.people], arm)
        wanted = step.wanted(paths.stages[k].arm if decisions is None else decisions[k])
        own = robust_outcome(score[step.people], arm, wanted, predictions[step].take(step.own), floors[step])
        return net_of_cost(step, own, wanted)

    return backward(paths, visit)


def step_problem(step: Step, outcome: np.ndarray) -> Problem:
    """The ordinary problem that a step poses, given what stands in for everyone's outcome."""
    return Problem(replace(step.study, outcome=outcome[step.rows]))


def fit_dropout(
    step: Step,
    outcome: np.ndarray,
    nuisance: Any,
    folds: np.ndarray,
    seed: int,
    place: TrainingContext,
    chance: np.ndarray | None = None,
) -> Predictions:
    """Cross-fit the mean outcome of those who stayed, and the ``chance`` of staying unless it is given."""
    study, roles = step.study, learners_by_role(nuisance, Problem.roles)
    weight, stayed = study.weights, study.arm == STAYED
    plan = make_plan(np.unique(folds[step.rows], return_inverse=True)[1], study.groups, seed)
    tasks = [
        Task(Target("outcome", np.where(stayed, outcome[step.rows], 0), weight * stayed), roles["outcome"])
    ]
    if chance is None:
        tasks.append(Task(Target("chance of staying", stayed * 1.0, weight), roles["propensity"]))
    predicted = Learners(study.covariates, study.groups, plan, seed, place).predict(tasks)
    if chance is None:
        staying = predicted["chance of staying"].clip(1e-6, 1 - 1e-6)
        chance = np.column_stack([1 - staying, staying])
    return Predictions(chance, np.column_stack([predicted["outcome"]] * 2))


carried = pseudo_outcome  # until scores.py has moved
