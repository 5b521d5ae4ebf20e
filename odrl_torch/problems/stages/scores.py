"""The evaluated people, with the nuisances that give their score under any regime."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from odrl_torch.errors import OverlapWarning
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP
from odrl_torch.problems.problem import cross_fit
from odrl_torch.problems.rows import propensity_floor
from odrl_torch.problems.stages.backward import (
    Predictions,
    backward,
    carried,
    fit_step,
    net_of_cost,
    sequential_scores,
    step_problem,
)
from odrl_torch.problems.stages.trajectories import Step, Trajectories
from odrl_torch.stats.estimate import Sampling
from odrl_torch.training.context import TrainingContext


@dataclass(eq=False)
class ScoredCourse:
    """Cross-fits each step's propensity once, and its outcome model once for each course of later decisions.

    Attributes:
        course: The people.
        nuisance: The learners.
        folds: Each person's fold.
        seed: Seeds the models.
        place: Where the nets train.
        clip: The floor on each step's propensities. None chooses as for a single decision.
        chances: Each step's propensities, once they are fitted.
    """

    course: Trajectories
    nuisance: Any
    folds: np.ndarray
    seed: int
    place: TrainingContext
    clip: float | None = None
    chances: dict[Step, np.ndarray] = field(default_factory=dict)
    _fitted: dict[tuple[Step, bytes], Predictions] = field(default_factory=dict)

    @cached_property
    def sampling(self) -> Sampling:
        """The weights and clusters."""
        return Sampling.of(len(self.course), self.course.weight, self.course.groups)

    @cached_property
    def floors(self) -> dict[Step, float]:
        """The smallest propensity that each step divides by."""
        return {step: self._floor(step) for leg in self.course.legs for step in leg.steps}

    def scores(self, decisions: Sequence[np.ndarray] | None) -> np.ndarray:
        """Scores laid out as in ``Sampling.mean``, from each stage's arms in that layout or for practice."""
        if decisions is None:
            return sequential_scores(self.course, None, self._predictions(None), self.floors)[None]
        versions = list(zip(*decisions, strict=True))
        predictions = self._predictions(versions[0])
        return np.stack([sequential_scores(self.course, one, predictions, self.floors) for one in versions])

    def _predictions(self, decisions: Sequence[np.ndarray] | None) -> dict[Step, Predictions]:
        predictions = {}

        def visit(k: int, step: Step, outcome: np.ndarray) -> np.ndarray:
            wanted = step.wanted(self.course.legs[k].arm if decisions is None else decisions[k])
            if decisions is None and step.menu is not None:
                return net_of_cost(step, outcome[step.people], wanted)
            key = step, outcome[step.rows].tobytes()
            if key not in self._fitted:
                self._fitted[key] = self._fit(step, outcome)
            predictions[step], self.chances[step] = self._fitted[key], self._fitted[key].chance
            return carried(step, outcome, wanted, predictions[step])

        backward(self.course, visit)
        return predictions

    def _fit(self, step: Step, outcome: np.ndarray) -> Predictions:
        chance = self.chances.get(step, step.study.propensity)
        if step.menu is None:
            return fit_step(step, outcome, self.nuisance, self.folds, self.seed, self.place, chance)
        problem = step_problem(step, outcome)
        problem = replace(problem, study=replace(problem.study, propensity=chance))
        # The evaluation reports limited overlap itself, for the regime's own arms.
        with warnings.catch_warnings(action="ignore", category=OverlapWarning):
            options = {"folds": self.folds[step.rows], "seed": self.seed, "place": self.place}
            fitted = cross_fit(problem, self.nuisance, arm_means=True, **options)
        assert fitted.arm_means is not None
        return Predictions(np.asarray(fitted.propensity, float), np.asarray(fitted.arm_means, float))

    def _floor(self, step: Step) -> float:
        return LEAST_FOLLOW_UP if step.menu is None else propensity_floor(step.study, self.clip)
