"""Cross-fitted predictions, and the gains and diagnostics that follow from them."""

from dataclasses import dataclass, field

import numpy as np
import torch

from odrl_torch.data.study import Study
from odrl_torch.functional import double_residual

LIMITED_OVERLAP = 0.05


@dataclass(frozen=True, eq=False)
class Nuisances:
    """Each row's predictions, from models that never saw it. Outcomes are on y's own scale and sign.

    Attributes:
        propensity: The probability of each arm, control first, of shape (n, arms).
        outcome_mean: m(x) = E[Y | x].
        arm_means: E[Y | x, arm] of shape (n, arms), where it was asked for.
        folds: Each row's fold.
        losses: Out-of-fold losses, each beside that of a constant (``..._baseline``).
        blend: For each target that was blended, the weight of each kind of model.
    """

    propensity: np.ndarray
    outcome_mean: np.ndarray
    arm_means: np.ndarray | None
    folds: np.ndarray
    losses: dict[str, float] = field(default_factory=dict)
    blend: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def overlap(self) -> dict[str, float]:
        """The range of the propensity, and the share of rows with little chance of some arm."""
        n_arms = self.propensity.shape[1]
        shown = self.propensity[:, 1] if n_arms == 2 else self.propensity
        threshold = LIMITED_OVERLAP * 2 / n_arms
        return {
            "smallest_propensity": float(shown.min()),
            "largest_propensity": float(shown.max()),
            "threshold": threshold,
            "share_limited": float(np.mean(self.propensity.min(axis=1) < threshold)),
        }


def two_arm_gains(study: Study, nuisances: Nuisances) -> tuple[np.ndarray, np.ndarray]:
    """Z, net of any cost and with higher always better, and (A - e)^2."""
    treatment, e = 2.0 * study.arm - 1, 2 * nuisances.propensity[:, 1] - 1
    sign = 1.0 if study.coding.higher_is_better else -1.0
    columns = (treatment, study.outcome, e, nuisances.outcome_mean)
    z = sign * double_residual(*(torch.tensor(column) for column in columns)).numpy()
    overlap = (treatment - e) ** 2
    if study.cost is not None:
        z -= (study.cost[:, 1] - study.cost[:, 0]) * overlap / 2
    return z, overlap


def out_of_fold_losses(study: Study, propensity: np.ndarray, outcome_mean: np.ndarray) -> dict[str, float]:
    """The log loss of the treatment, and the outcome's log loss if it is 0/1 or else its squared error."""

    def mean(values: np.ndarray) -> float:
        return float(np.average(values, weights=study.weight))

    def log_loss(chance_of_what_happened: np.ndarray) -> float:
        return mean(-np.log(chance_of_what_happened.clip(1e-12)))

    y = study.outcome
    shares = np.bincount(study.arm, study.weight, study.n_arms)
    losses = {
        "treatment_log_loss": log_loss(propensity[np.arange(len(study)), study.arm]),
        "treatment_log_loss_baseline": log_loss(shares[study.arm] / shares.sum()),
    }
    binary = ((y == 0) | (y == 1)).all()
    for suffix, prediction in (("", outcome_mean), ("_baseline", mean(y))):
        if binary:
            losses[f"outcome_log_loss{suffix}"] = log_loss(np.where(y == 1, prediction, 1 - prediction))
        else:
            losses[f"outcome_squared_error{suffix}"] = mean((y - prediction) ** 2)
    return losses
