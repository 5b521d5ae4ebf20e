"""The simple hazards: Kaplan-Meier's, and proportional ones with a lasso penalty."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.survival.timeline import MOST_LOG_RISK, Hazard, Timeline

Inputs = Callable[[np.ndarray], np.ndarray]  # from the indexes of rows to their standardised columns

_MOST_ITERATIONS = 40
_WIDTH = 64  # of a typical table, for the size of a block


def constant_hazard(timeline: Timeline, rows: np.ndarray) -> Hazard:
    """Each arm's Kaplan-Meier curve, whatever the covariates."""
    return Hazard.fit(timeline, rows, lambda rows: np.zeros((1, 1, 1)))


def proportional_hazards(
    timeline: Timeline, inputs: Inputs, rows: np.ndarray, penalties: Sequence[float]
) -> list[Hazard]:
    """A fit for each penalty, in standard errors. An arm's coefficients are shared ones plus its own."""
    likelihood, hazards = _Likelihood(timeline, inputs(rows), rows), []
    n_signed = 2 * likelihood.scale.size
    point = np.zeros(n_signed + len(likelihood.level_scale))
    bounds = [(0, None)] * n_signed + [(None, None)] * len(likelihood.level_scale)
    for penalty in penalties:
        options = {"maxiter": _MOST_ITERATIONS, "gtol": 0.05}
        point = minimize(
            likelihood.loss, point, (penalty,), "L-BFGS-B", True, bounds=bounds, options=options
        ).x
        hazards.append(Hazard.fit(timeline, rows, partial(_log_risk, inputs, likelihood.coefficients(point))))
    return hazards


def _log_risk(inputs: Inputs, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    parts = [inputs(rows[block]) @ coefficients for block in row_blocks(len(rows), _WIDTH)]
    return np.concatenate(parts)[:, :, None]


class _Likelihood:
    """The loss at a point: the coefficients' positive and negative parts, then each cell's and arm's level.

    Every parameter is in units of its standard error, so the problem is well conditioned.
    """

    def __init__(self, timeline: Timeline, x: np.ndarray, rows: np.ndarray) -> None:
        self.x, self.spells = x, timeline.spells(rows)
        self.n_cells, self.n_arms = len(timeline.times), timeline.process.n_arms
        self.in_arm = self.spells.arm[:, None] == np.arange(self.n_arms)
        self.cell = self.spells.survived.clip(max=self.n_cells - 1)
        failures = self.spells.weight * self.spells.failed
        by_arm = failures @ self.in_arm
        self.scale = np.tile(1 / np.sqrt(np.append(by_arm.sum(), by_arm) + 1), (x.shape[1], 1))
        self.level_scale = 1 / np.sqrt(np.append(np.bincount(self.cell, failures, self.n_cells), by_arm) + 1)
        self.start = constant_hazard(timeline, rows).baseline + 1e-12

    def coefficients(self, point: np.ndarray) -> np.ndarray:
        """Shape (columns, arms)."""
        positive, negative = point[: 2 * self.scale.size].reshape(2, *self.scale.shape)
        both = (positive - negative) * self.scale
        return both[:, :1] + both[:, 1:]

    def loss(self, point: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        survived, failed, arm, weight = self.spells
        levels = (point[2 * self.scale.size :] * self.level_scale).clip(-MOST_LOG_RISK, MOST_LOG_RISK)
        baseline = self.start * np.exp(levels[: self.n_cells] + levels[self.n_cells :, None])
        index = (self.x @ self.coefficients(point))[self.in_arm]
        risk = np.exp(index.clip(-4 * MOST_LOG_RISK, 4 * MOST_LOG_RISK))
        cumulative = np.column_stack([np.zeros(self.n_arms), baseline.cumsum(axis=1)])
        before, last = cumulative[arm, survived] * risk, baseline[arm, self.cell] * risk
        loss = weight @ (before - failed * np.log(-np.expm1(-last)))
        credit = weight * failed / exprel(last)
        by_arm = (weight * before - credit)[:, None] * self.in_arm
        slopes = self.x.T @ by_arm
        slopes = (np.column_stack([slopes.sum(axis=1), slopes]) * self.scale).ravel()
        leaving = np.bincount(arm * (self.n_cells + 1) + survived, weight * risk, cumulative.size)
        staying = leaving.reshape(cumulative.shape)[:, :0:-1].cumsum(axis=1)[:, ::-1]
        by_cell = (staying * baseline).sum(axis=0) - np.bincount(self.cell, credit, self.n_cells)
        gradient = [
            penalty + slopes,
            penalty - slopes,
            np.append(by_cell, by_arm.sum(axis=0)) * self.level_scale,
        ]
        return loss + penalty * point[: 2 * self.scale.size].sum(), np.concatenate(gradient)
