"""The evaluated rows, with their nuisances and their scores under each arm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from odrl_torch.data.guards import warn_about_outcome
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, check_number
from odrl_torch.problems.scores import doubly_robust_scores, overlap_scores, overlap_weights
from odrl_torch.stats.estimate import Sampling

DEFAULT_CLIP = 0.01


@dataclass(frozen=True, eq=False)
class ScoredRows:
    """A study and its out-of-fold predictions.

    Attributes:
        study: The rows.
        propensity: Shape (n, arms), before clipping.
        arm_means: Shape (n, arms), on y's own scale and sign.
        clip: The floor on propensities in the doubly robust scores.
        rare: The propensity below which an arm counts as rarely given.
    """

    study: Study
    propensity: np.ndarray
    arm_means: np.ndarray
    clip: float
    rare: float

    @cached_property
    def sampling(self) -> Sampling:
        """The weights and clusters."""
        return Sampling.of(len(self.study), self.study.weight, self.study.groups)

    @property
    def sign(self) -> int:
        """The factor that turns a difference in outcome into a gain."""
        return 1 if self.study.coding.higher_is_better else -1

    @cached_property
    def values(self) -> np.ndarray:
        """Doubly robust scores net of costs, on y's own scale and sign, shape (n, arms)."""
        y, arm = self.study.outcome, self.study.arm
        return self._net(doubly_robust_scores(y, arm, self.propensity, self.arm_means, clip=self.clip))

    @property
    def observed(self) -> np.ndarray:
        """Each row's own outcome, net of the cost of the arm it received."""
        outcomes = np.broadcast_to(self.study.outcome[:, None], self.arm_means.shape)
        return self.received(self._net(outcomes))

    @cached_property
    def overlap_weight(self) -> np.ndarray:
        """The weights under which the arms should be alike."""
        return overlap_weights(self.study.arm, self.propensity)

    @cached_property
    def overlap_values(self) -> np.ndarray:
        """The overlap-weighted counterpart of ``values``."""
        residual = self.study.outcome - self.received(self.arm_means)
        return overlap_scores(residual, self.study.arm, self._net(self.arm_means), self.overlap_weight)

    def received(self, by_arm: np.ndarray) -> np.ndarray:
        """Each row's entry for the arm it received."""
        return by_arm[np.arange(len(by_arm)), self.study.arm]

    def _net(self, by_arm: np.ndarray) -> np.ndarray:
        return by_arm if self.study.cost is None else by_arm - self.sign * self.study.cost


def score_rows(
    study: Study,
    nuisance: Any,
    *,
    clip: float | None,
    n_folds: int,
    seed: int,
    folds: np.ndarray | None = None,
    accelerator: str = "cpu",
) -> ScoredRows:
    """Cross-fit the nuisances on the evaluated rows themselves."""
    from odrl_torch.nuisance import cross_fit
    from odrl_torch.training.features import resolve_device  # these load torch, which only fitting needs

    floor = _floor(study, clip)
    _check_arms(study)
    warn_about_outcome(study)
    unused = np.zeros(len(study))  # E[Y | x] follows from the arms' means, so it needs no model of its own
    fitted = cross_fit(
        study,
        nuisance,
        n_folds=n_folds,
        folds=folds,
        seed=seed,
        arm_means=True,
        outcome_mean=unused,
        device=resolve_device(accelerator),
    )
    propensity, arm_means = (np.asarray(part, np.float64) for part in (fitted.propensity, fitted.arm_means))
    return ScoredRows(study, propensity, arm_means, floor, fitted.overlap["threshold"])


def _floor(study: Study, clip: float | None) -> float:
    """Known propensities need no floor, and a rare arm's must stay well under its usual propensity."""
    if clip is not None:
        check_number("clip", clip, 0, 1 / study.n_arms)
        return float(clip)
    if study.propensity is not None:
        return 0.0
    mass = np.bincount(study.arm, study.weight, study.n_arms)
    return min(DEFAULT_CLIP, float(mass.min() / mass.sum()) / 10)


def _check_arms(study: Study) -> None:
    sampling = Sampling.of(len(study), study.weight, study.groups)
    for k, label in enumerate(study.coding.labels):
        if (count := sampling.take(study.arm == k).units) < 2:
            raise InputError(
                f"Evaluation needs at least 2 {'rows' if study.groups is None else 'clusters'} of every arm, "
                f"but {label!r} has {count}. Evaluate on more rows, or use cross_evaluate on all the data."
            )
