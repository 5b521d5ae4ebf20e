"""The evaluated people, with the nuisances that give their score under any regime."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from odrl_torch.errors import OverlapWarning, silenced
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP
from odrl_torch.problems.rows import propensity_floor
from odrl_torch.problems.stages.trajectories import (
    Predictions,
    Step,
    Trajectories,
    backward,
    fit_step,
    net_of_cost,
    pseudo_outcome,
    sequential_scores,
)
from odrl_torch.stats.estimate import Sampling
from odrl_torch.training.context import TrainingContext


@dataclass(eq=False)
class ScoredTrajectories:
    """Cross-fits each step's propensity once, and its outcome model once for each set of later decisions.

    Attributes:
        paths: The people.
        nuisance: The learners.
        folds: Each person's fold.
        seed: Seeds the models.
        context: Where the nets train.
        clip: The floor on each step's propensities. None chooses as for a single decision.
        chances: Each step's propensities, once they are fitted.
    """

    paths: Trajectories
    nuisance: object
    folds: np.ndarray
    seed: int
    context: TrainingContext
    clip: float | None = None
    chances: dict[Step, np.ndarray] = field(default_factory=dict)
    _fitted: dict[tuple[Step, bytes], Predictions] = field(default_factory=dict)

    @cached_property
    def sampling(self) -> Sampling:
        """The weights and clusters."""
        return Sampling.of(len(self.paths), self.paths.weight, self.paths.groups)

    @cached_property
    def floors(self) -> dict[Step, float]:
        """The smallest propensity that each step divides by."""
        return {
            step: LEAST_FOLLOW_UP if step.is_dropout else propensity_floor(step.study, self.clip)
            for data in self.paths.stages
            for step in data.steps
        }

    def scores(self, decisions: np.ndarray | None) -> np.ndarray:
        """Scores of shape (versions, n), for arms of shape (versions, stages, n) or for observed practice."""
        versions = [None] if decisions is None else [list(version) for version in decisions]
        predictions = self.regressions(None if decisions is None else decisions[0])[1]
        return np.stack([sequential_scores(self.paths, one, predictions, self.floors) for one in versions])

    def regressions(self, arms: np.ndarray | None) -> tuple[dict[Step, np.ndarray], dict[Step, Predictions]]:
        """For each step, its people's outcomes had the later ``arms`` been given, and their predictions."""
        outcomes, predictions = {}, {}

        def visit(k: int, step: Step, outcome: np.ndarray) -> np.ndarray:
            wanted = step.wanted(self.paths.stages[k].arm if arms is None else arms[k])
            if arms is None and not step.is_dropout:
                return net_of_cost(step, outcome[step.people], wanted)
            key = step, outcome[step.rows].tobytes()
            if key not in self._fitted:
                self._fitted[key] = self._fit(step, outcome)
            outcomes[step], predictions[step] = outcome[step.people], self._fitted[key]
            self.chances[step] = predictions[step].chance
            return pseudo_outcome(step, outcome, wanted, predictions[step])

        backward(self.paths, visit)
        return outcomes, predictions

    def _fit(self, step: Step, outcome: np.ndarray) -> Predictions:
        with silenced(OverlapWarning):  # the report describes limited overlap for the regime's own arms
            return fit_step(
                step, outcome, self.nuisance, self.folds, self.seed, self.context, self.chances.get(step)
            )
