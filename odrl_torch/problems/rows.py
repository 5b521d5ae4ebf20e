"""The evaluated rows, with their nuisances and their scores under each arm."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odrl_torch.checks.leaks import warn_about_outcome
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, OverlapWarning, check_number, warn
from odrl_torch.memory import by_block, spill
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import LIMITED_SHARE, Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.scores import doubly_robust_scores, net_benefit, overlap_scores, overlap_weights
from odrl_torch.stats.estimate import Sampling
from odrl_torch.training.context import TrainingContext

DEFAULT_CLIP = 0.01


@dataclass(frozen=True, eq=False)
class ScoredRows:
    """A study and its out-of-fold predictions.

    Attributes:
        problem: The rows, and what is asked of them.
        nuisances: Their predictions, with each arm's mean outcome.
        clip: The floor on propensities in the doubly robust scores.
    """

    problem: Problem
    nuisances: Nuisances
    clip: float

    @cached_property
    def study(self) -> Study:
        """The rows, with a number for every outcome."""
        return self.problem.completed(self.nuisances)

    @cached_property
    def propensity(self) -> np.ndarray:
        """Shape (n, arms), before clipping."""
        return np.asarray(self.nuisances.propensity, np.float64)

    @cached_property
    def arm_means(self) -> np.ndarray:
        """Shape (n, arms), on y's own scale and sign."""
        return np.asarray(self.nuisances.arm_means, np.float64)

    @cached_property
    def rare(self) -> float:
        """The propensity below which an arm counts as rarely given."""
        return self.nuisances.overlap["threshold"]

    @cached_property
    def limited_share(self) -> float:
        """The share of rows in which some arm is rarely given."""
        return float(self.sampling.weight @ (self.nuisances.least_propensity < self.rare))

    @cached_property
    def n_clipped(self) -> int:
        """The number of rows in which some arm's propensity is below the floor."""
        return int(np.sum(self.nuisances.least_propensity < self.clip))

    @property
    def clipping(self) -> str:
        """That, in words."""
        return (
            f"Clipping: a propensity below {self.clip:.2g} was raised to it in {self.n_clipped:,} of "
            f"{len(self.study):,} rows. That steadies the estimates, and makes them lean more on the outcome "
            "model. To see how much it matters, try another clip=."
        )

    @cached_property
    def sampling(self) -> Sampling:
        """The weights and clusters."""
        return Sampling.of(len(self.study), self.study.weight, self.study.groups)

    @cached_property
    def benefits(self) -> np.ndarray:
        """Doubly robust scores of shape (n, arms), net of costs and with higher always better."""
        study = self.study

        def compute(rows: slice) -> np.ndarray:
            columns = study.outcome[rows], study.arm[rows], self.propensity[rows], self.arm_means[rows]
            return net_benefit(doubly_robust_scores(*columns, clip=self.clip), study.coding, self._cost(rows))

        return by_block(self.propensity.shape, compute)

    @property
    def observed(self) -> np.ndarray:
        """Each row's benefit under the arm that it received."""
        study = self.study
        return net_benefit(
            study.outcome, study.coding, None if study.cost is None else self.received(study.cost)
        )

    @cached_property
    def overlap_weight(self) -> np.ndarray:
        """The weights under which the arms should be alike."""
        arm = self.study.arm
        return by_block(arm.shape, lambda rows: overlap_weights(arm[rows], self.propensity[rows]))

    @cached_property
    def residuals(self) -> np.ndarray:
        """Each outcome less its prediction."""
        return spill(self.study.outcome - self.received(self.arm_means))

    @cached_property
    def overlap_benefits(self) -> np.ndarray:
        """The overlap-weighted counterpart of ``benefits``."""
        study, residuals, weight = self.study, self.residuals, self.overlap_weight

        def compute(rows: slice) -> np.ndarray:
            scores = overlap_scores(residuals[rows], study.arm[rows], self.arm_means[rows], weight[rows])
            return net_benefit(scores, study.coding, self._cost(rows), weight[rows, None] ** 2)

        return by_block(self.propensity.shape, compute)

    def received(self, by_arm: np.ndarray) -> np.ndarray:
        """Each row's entry for the arm it received."""
        return by_arm[np.arange(len(by_arm)), self.study.arm]

    def _cost(self, rows: slice) -> np.ndarray | None:
        return None if self.study.cost is None else self.study.cost[rows]


def score_rows(
    problem: Problem,
    nuisance: object,
    *,
    clip: float | None,
    n_folds: int,
    seed: int,
    folds: np.ndarray | None = None,
    accelerator: str = "cpu",
    trainer: Mapping[str, Any] | None = None,
) -> ScoredRows:
    """Cross-fit the nuisances on the evaluated rows, in the processes that ``trainer`` asks for."""
    floor = propensity_floor(problem.study, clip)
    _check_arms(problem.study)
    warn_about_outcome(problem.study)
    context = TrainingContext.on(accelerator, trainer=trainer)
    fitted = cross_fit(
        problem, nuisance, n_folds=n_folds, folds=folds, seed=seed, arm_means=True, context=context
    )
    rows = ScoredRows(problem, fitted, floor)
    # Limited overlap has a warning of its own, unless the propensities are known and the same for all.
    constant = problem.study.propensity is not None and not np.ptp(rows.propensity, axis=0).any()
    if rows.n_clipped and (rows.limited_share <= LIMITED_SHARE or constant):
        warn(rows.clipping, OverlapWarning)
    return rows


def propensity_floor(study: Study, clip: float | None) -> float:
    """Known propensities need no floor, and a rare arm's must stay well under its usual propensity."""
    if clip is not None:
        check_number("clip", clip, 0, 1 / study.n_arms)
        return float(clip)
    if study.propensity is not None:
        return 0.0
    mass = np.bincount(study.arm, study.weight, study.n_arms)
    return min(DEFAULT_CLIP, float(mass.min() / mass.sum()) / 10)


def _check_arms(study: Study) -> None:
    if scarce := study.scarce_arm():
        label, count = scarce
        raise InputError(
            f"Evaluation needs at least 2 {'rows' if study.groups is None else 'clusters'} of every arm, "
            f"but {label!r} has {count}. Evaluate on more rows, or use cross_evaluate on all the data."
        )
