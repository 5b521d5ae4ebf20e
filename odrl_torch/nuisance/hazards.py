"""Hazards in discrete time: their cells and likelihood, and Kaplan-Meier's and Cox's models of them.

A row at risk in cell j fails there with probability 1 - exp(-baseline[arm, j] * risk), where its relative
risk may differ between a few periods. That is Cox's model for grouped times, so ties are exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

from odrl_torch.data.cells import Label
from odrl_torch.memory import row_blocks
from odrl_torch.nuisance.plan import Target
from odrl_torch.stats.blending import mixing_weights

MOST_CELLS = 64  # five years of whole months stay exact; beyond that, the error is of order 1 / cells^2
PERIODS = 4
MOST_LOG_RISK = 8.0
_PRIOR_EVENTS = 4.0  # how strongly an arm's baseline is drawn to that of all arms
_BASELINE_ROUNDS = 6
_TINY = 1e-12
_MOST_ITERATIONS = 40
_WIDTH = 64  # of a typical table, for the size of a block


class Curves(NamedTuple):
    """Steps that fall at ``times``. The values have shape (rows, arms, times)."""

    times: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values just after other times."""
        if np.array_equal(times, self.times):
            return self.values
        from_start = np.concatenate([np.ones((*self.values.shape[:2], 1)), self.values], axis=2)
        return from_start[:, :, np.searchsorted(self.times, times, side="right")]


CurveModel = Callable[[np.ndarray], Curves]  # from the indexes of rows
Inputs = Callable[[np.ndarray], np.ndarray]  # from the indexes of rows to their standardised columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Process(Target):
    """A target that is a hazard: that of one kind of event, or of censoring. Either is called a failure.

    Attributes:
        values: When each row left.
        failed: Whether it left by this process, in time to matter.
        left_first: Whether it left by a process that wins a tie with this one, as events do with censoring.
        labels: The arms' labels.
        horizon: The end of the period of interest.
    """

    failed: np.ndarray
    left_first: np.ndarray
    labels: tuple[Label, ...]
    horizon: float

    @property
    def n_arms(self) -> int:
        return len(self.labels)

    def blend_weights(self, predictions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The share of each candidate, from a column of its log likelihoods for these rows."""
        return mixing_weights(predictions, self.weight[rows] + _TINY)


class Spells(NamedTuple):
    """Rows on a timeline. Each came through ``survived`` cells, and then failed in the next or left."""

    survived: np.ndarray
    failed: np.ndarray
    arm: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Timeline:
    """Cells of time with about equally many failures. Where times are few, each is a cell.

    Attributes:
        process: What fails.
        times: Each cell's mean time of failure, at which the curve falls.
        ends: Each cell's last time of failure.
        period: Each cell's period, and a last entry for the rows that outlive them all.
    """

    process: Process
    times: np.ndarray
    ends: np.ndarray
    period: np.ndarray

    @classmethod
    def of(cls, process: Process, rows: np.ndarray) -> "Timeline":
        """The cells of these rows' failures, so that no other row has a say in them."""
        values, counts = np.unique(process.values[rows[process.failed[rows]]], return_counts=True)
        if not len(values):  # one cell, in which nothing happens
            values, counts = np.zeros(1), np.ones(1, np.intp)
        rank = (counts.cumsum() - counts / 2) / counts.sum()
        cell = np.arange(len(values)) if len(values) <= MOST_CELLS else (rank * MOST_CELLS).astype(int)
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        ends = np.maximum.reduceat(values, first)
        means = np.add.reduceat(values * counts, first) / np.add.reduceat(counts, first)
        period = np.append((rank[first] * PERIODS).astype(int), PERIODS - 1)
        return cls(process, means.clip(values[first], ends), ends, period)

    def spells(self, rows: np.ndarray) -> Spells:
        """The rows' places. One that left first was not at risk at its own time."""
        process = self.process
        time, failed = process.values[rows], process.failed[rows]
        own = np.searchsorted(self.ends[:-1], time)
        other = np.searchsorted(self.times, time, side="right")
        other = np.where(process.left_first[rows], np.searchsorted(self.times, time), other)
        return Spells(np.where(failed, own, other), failed, process.arms[rows], process.weights(rows))

    def exposures(self, baseline: np.ndarray) -> np.ndarray:
        """The baseline hazard in each period of the first k cells, of shape (arms, cells + 1, periods)."""
        by_period = baseline[:, :, None] * (self.period[:-1, None] == np.arange(PERIODS))
        return np.pad(by_period.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    def log_likelihood(self, spells: Spells, baseline: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Each row's, given relative risks of shape (..., rows, periods) under the arm that it received."""
        cell, own = spells.survived.clip(max=len(self.times) - 1), np.arange(len(spells.arm))
        last = baseline[spells.arm, cell] * risk[..., own, self.period[cell]]
        survived = (self.exposures(baseline)[spells.arm, spells.survived] * risk).sum(axis=-1)
        return np.where(spells.failed, np.log(_TINY - np.expm1(-last)), 0) - survived

    def baseline(self, spells: Spells, risk: np.ndarray) -> np.ndarray:
        """The hazards of shape (arms, cells) that go with relative risks of shape (rows, periods).

        With one arm and equal risks they give Kaplan-Meier's curve. Several arms are drawn toward each other.
        """
        shape = self.process.n_arms, len(self.times) + 1
        place, size = spells.arm * shape[1] + spells.survived, shape[0] * shape[1]

        def totals(values: np.ndarray) -> np.ndarray:
            return np.bincount(place, values * spells.weight, size).reshape(shape)

        leaving = np.stack([totals(column) for column in risk.T], axis=-1)
        staying = leaving[:, :0:-1].cumsum(axis=1)[:, ::-1][:, np.arange(shape[1] - 1), self.period[:-1]]
        last = spells.failed * risk[np.arange(len(risk)), self.period[spells.survived]]
        failures, hazard = totals(spells.failed)[:, :-1], np.zeros(shape)
        for _ in range(_BASELINE_ROUNDS):  # the EM algorithm, for the part of its last cell that a row lived
            whole = (hazard.ravel()[place] * last).clip(1e-6, 50)
            exposure = staying + totals(last * (1 - 1 / exprel(whole)) / whole)[:, :-1]
            hazard[:, :-1] = self._pooled(failures, exposure)
        return hazard[:, :-1]

    def _pooled(self, failures: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The hazards of all arms together, moved toward each arm's: overall, by period, then by cell."""
        hazard = failures.sum(axis=0) / (exposure.sum(axis=0) + _TINY)
        period = self.period[:-1]
        for together in (np.ones((len(period), 1)), period[:, None] == period, np.eye(len(period))):
            seen, expected = failures @ together, (hazard * exposure) @ together
            hazard = hazard * (seen + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)
        return hazard


@dataclass(frozen=True, eq=False)
class Hazard:
    """A fitted hazard. ``log_risk`` maps rows to an array that broadcasts to (rows, arms, periods)."""

    timeline: Timeline
    baseline: np.ndarray
    log_risk: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def fit(
        cls, timeline: Timeline, rows: np.ndarray, log_risk: Callable[[np.ndarray], np.ndarray]
    ) -> "Hazard":
        """These relative risks, with the baseline that suits them on ``rows``."""
        unfitted = cls(timeline, np.zeros(0), log_risk)
        return cls(timeline, timeline.baseline(timeline.spells(rows), unfitted.own_risk(rows)), log_risk)

    def risk(self, rows: np.ndarray) -> np.ndarray:
        """Relative risks of shape (rows, arms, periods)."""
        risk = np.exp(self.log_risk(rows).clip(-MOST_LOG_RISK, MOST_LOG_RISK))
        return np.broadcast_to(risk, (len(rows), self.timeline.process.n_arms, PERIODS))

    def own_risk(self, rows: np.ndarray) -> np.ndarray:
        """Those of the arm that each row received."""
        return self.risk(rows)[np.arange(len(rows)), self.timeline.process.arms[rows]]

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        """How well it predicts each row."""
        return self.timeline.log_likelihood(self.timeline.spells(rows), self.baseline, self.own_risk(rows))

    def __call__(self, rows: np.ndarray) -> Curves:
        hazards = self.risk(rows)[:, :, self.timeline.period[:-1]] * self.baseline
        return Curves(self.timeline.times, np.exp(-hazards.cumsum(axis=2)))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted mean of curves."""

    hazards: Sequence[Hazard]
    shares: np.ndarray

    def __call__(self, rows: np.ndarray) -> Curves:
        members = zip(self.shares, self.hazards, strict=True)
        parts = [(share, hazard(rows)) for share, hazard in members if share]
        times = reduce(np.union1d, [curves.times for _, curves in parts])
        return Curves(times, reduce(np.add, (share * curves.at(times) for share, curves in parts)))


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
