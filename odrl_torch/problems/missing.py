"""An outcome that is missing for some rows, at random given the covariates and the arm."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from odrl_torch.functional import augmented_outcome
from odrl_torch.nuisance.learners import Learners
from odrl_torch.nuisance.plan import Target
from odrl_torch.problems.nuisances import LEAST_FOLLOW_UP, Nuisances, fit_propensity, side_by_side
from odrl_torch.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class MissingProblem(Problem):
    """Models the outcome and the chance of observing it. With every outcome observed, it is the plain fit."""

    roles: ClassVar[tuple[str, ...]] = (*Problem.roles, "missingness")

    def fit_nuisances(
        self, learners: Learners, arm_means: bool, outcome_mean: np.ndarray | None
    ) -> Nuisances:
        study, observed = self.study, self.study.observed
        if observed is None or observed.all():
            return super().fit_nuisances(learners, arm_means, outcome_mean)
        wholes = [
            Target("outcome", study.outcome, study.weights * observed, study.arm),
            Target("chance of an outcome", observed * 1.0, study.weights, role="missingness"),
        ]
        outcomes, chances = (whole.within_arms(study.arm, study.coding.labels) for whole in wholes)
        pooled = [whole for whole in wholes if learners.is_built_in_blend(whole)]
        propensity, predictions = fit_propensity(study, learners, pooled + outcomes + chances)
        received, means = (np.arange(len(study)), study.arm), side_by_side(predictions, outcomes)
        chance = side_by_side(predictions, chances)[received].clip(LEAST_FOLLOW_UP, 1)
        outcome = augmented_outcome(*map(torch.tensor, (study.outcome, observed, means[received], chance)))
        parts = {"outcome": outcome.numpy(), "means": means}
        parts |= {"chance_complete": chance, "completion_weight": observed / chance}
        return self._with_pseudo_outcome(learners, propensity, outcome_mean, parts)
