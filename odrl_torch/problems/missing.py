"""An outcome that is missing for some rows, at random given the covariates and the arm."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from odrl_torch.functional import augmented_outcome
from odrl_torch.nuisance.learners import BLENDS, Learners, Task
from odrl_torch.nuisance.plan import Target
from odrl_torch.problems.nuisances import (
    LEAST_FOLLOW_UP,
    Nuisances,
    arm_tasks,
    fit_propensity,
    side_by_side,
    with_pseudo_outcome,
)
from odrl_torch.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class MissingProblem(Problem):
    """Models the outcome and the chance of observing it. With every outcome observed, it is the plain fit."""

    roles: ClassVar[tuple[str, ...]] = (*Problem.roles, "missingness")

    def fit_nuisances(
        self, learners: Learners, roles: Mapping[str, Any], *, arm_means: bool, outcome_mean: Any
    ) -> Nuisances:
        study, observed = self.study, self.study.observed
        if observed is None or observed.all():
            return super().fit_nuisances(learners, roles, arm_means=arm_means, outcome_mean=outcome_mean)
        wholes = [
            Task(Target("outcome", study.outcome, study.weights * observed, study.arm), roles["outcome"]),
            Task(Target("chance of an outcome", observed * 1.0, study.weights), roles["missingness"]),
        ]
        outcomes, chances = (arm_tasks(study, whole.target, whole.learner) for whole in wholes)
        pooled = [whole for whole in wholes if whole.learner in BLENDS]
        propensity, predictions = fit_propensity(
            study, learners, roles["propensity"], pooled + outcomes + chances
        )
        received, means = (np.arange(len(study)), study.arm), side_by_side(predictions, outcomes)
        chance = side_by_side(predictions, chances)[received].clip(LEAST_FOLLOW_UP, 1)
        outcome = augmented_outcome(*map(torch.tensor, (study.outcome, observed, means[received], chance)))
        details = {"chance_complete": chance, "completion_weight": observed / chance}
        return with_pseudo_outcome(study, learners, propensity, means, outcome_mean, outcome.numpy(), details)
