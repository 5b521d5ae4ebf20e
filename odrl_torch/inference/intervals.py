"""Intervals for means of doubly robust scores, which allow for what the scores' own spread does not show.

A standard error that is computed from the sample is too small when the sample happens to lack a few
influential rows. So an interval is widened where few units carry it, where the outcome is skewed, and where
it needs an arm that is rarely given.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import zip_longest

import numpy as np

from odrl_torch.data.features import Repeats
from odrl_torch.memory import row_blocks, spill
from odrl_torch.stats.estimate import Estimate, Sampling

UNSEEN_EVENTS = 3  # the rule of three: so many events can be expected, and none seen, one time in twenty
ADDED_EVENTS = 2  # as Agresti and Coull add
MODEL_ERROR = 0.5  # of the residuals' standard deviation, allowed for where the outcome model extrapolates
_MANY_DEGREES, _AS_MANY = 60, 0.75  # above either, the plain degrees of freedom give much the same interval
_LEAST_CARRIED = 0.7  # a larger shortfall of weight comes from rare arms, which have their own allowance
_WIDEST_RANGE = 6  # standard deviations, so that one extreme outcome does not set the range


@dataclass(frozen=True, eq=False)
class Scores:
    """A rule's doubly robust score for each row. The difference of two is the score of a gain.

    Attributes:
        benefits: The scores, net of costs and with higher better, laid out as for `Sampling.mean`.
        leverage: The weight of each row's residual in its score.
        contrasts: For each `Choice`, the weight of each arm's mean outcome in the score of each of its rows.
        optimistic: Whether the rule was trained on these rows.
        bias: A possible bias of the scores' mean, which counts as a further error.
    """

    benefits: np.ndarray
    leverage: np.ndarray
    contrasts: Sequence[np.ndarray] = ()
    optimistic: bool = False
    bias: float = 0.0

    @property
    def own(self) -> np.ndarray:
        """One score a row. After cross-evaluation, it comes from the fit that never saw the row."""
        return np.atleast_2d(self.benefits)[0]

    def __sub__(self, other: "Scores") -> "Scores":
        return Scores(
            self.benefits - other.benefits,
            self.leverage - other.leverage,
            [np.subtract(*pair) for pair in zip_longest(self.contrasts, other.contrasts, fillvalue=0)],
            self.optimistic or other.optimistic,
            self.bias - other.bias,
        )

    def spilled(self) -> "Scores":
        """The same, with long arrays on disk. It is for scores that are kept."""
        arrays = spill(self.benefits), spill(self.leverage), list(map(spill, self.contrasts))
        return Scores(*arrays, self.optimistic, self.bias)


@dataclass(frozen=True, eq=False)
class Choice:
    """A point at which people received one of several arms. A single decision has one, and a regime more.

    Attributes:
        propensity: Each arm's chance, of shape (rows, arms), before clipping.
        arm: The arm received.
        outcome: What followed.
        residuals: That, less its prediction.
        weight: Each row's share of the whole evaluation.
        clip: The floor on propensities in the scores.
        floor: The propensity below which no residual can correct the outcome model.
        rare: The propensity below which an arm counts as rarely given.
        rows: Where these rows stand in the whole evaluation.
        completion: What each row's outcome counts for, where some are censored or missing.
    """

    propensity: np.ndarray
    arm: np.ndarray
    outcome: np.ndarray
    residuals: np.ndarray
    weight: np.ndarray
    clip: float
    floor: float
    rare: float
    rows: np.ndarray | slice = field(default_factory=lambda: slice(None))
    completion: np.ndarray | None = None

    def unsupported_share(self, contrast: np.ndarray) -> float:
        """The share of rows in which the contrast needs an arm that such rows almost never receive."""
        return float(self.weight[self._thin] @ (np.abs(contrast[self._thin]) * self._unsupported).sum(axis=1))

    def added_variance(self, contrast: np.ndarray, weight: np.ndarray) -> float:
        """What the spread of the scores leaves out of the variance of their mean under these weights."""
        return self._thin_variance(contrast, weight) + self._borrowed_variance(contrast, weight)

    def _borrowed_variance(self, contrast: np.ndarray, weight: np.ndarray) -> float:
        """Where the known outcomes' weights fall short, the outcome model adds the rest, and its noise."""
        if self.completion is None or not (needed := np.sum(weight @ np.abs(contrast))):
            return 0.0
        received = np.arange(len(self.arm)), self.arm
        pull = weight * np.abs(contrast[received]) / np.maximum(self.propensity[received], self.clip)
        carried = np.clip(pull @ self.completion / needed, _LEAST_CARRIED, 1)
        return float((carried**-2 - 1) * np.sum((pull * self.residuals) ** 2))

    def _thin_variance(self, contrast: np.ndarray, weight: np.ndarray) -> float:
        """What rarely given arms add: the large residuals that this sample lacks, and extrapolation."""
        lacking = unseen = unsupported = 0.0
        for part in row_blocks(len(self._thin), contrast.shape[1]):
            rows = self._thin[part]
            size, propensity = weight[rows, None] * np.abs(contrast[rows]), self.propensity[rows]
            rare, chance = propensity < self.rare, np.maximum(propensity, max(self.clip, self.floor))
            expected = np.divide(size**2, chance, out=np.zeros(chance.shape), where=rare & (chance > 0))
            received = np.arange(len(rows)), self.arm[rows]
            pull = (size * rare)[received] / np.maximum(propensity[received], self.clip)
            seen = pull * self.residuals[rows]
            lacking += self._noise * expected.sum() - seen @ seen
            unseen += np.sum(size * self._unseen[part])
            unsupported += np.sum(size * self._unsupported[part])
        if not (lacking or unseen or unsupported):
            return 0.0
        # Twice the last term is half the outcome's range: where nothing is known, it could lie anywhere.
        bias = MODEL_ERROR * np.sqrt(self._noise) * unseen + self._range / 4 * unsupported
        return float(max(lacking, 0) + bias**2)

    @cached_property
    def _thin(self) -> np.ndarray:
        """The rows in which some arm is rarely given. No other row adds anything."""
        return spill(np.flatnonzero(reduce(np.minimum, self.propensity.T) < self.rare))

    @cached_property
    def _unseen(self) -> np.ndarray:
        """For each arm, the thin rows of lowest propensity among which it may well not be given at all."""
        unseen = np.zeros((len(self._thin), self.propensity.shape[1]), bool)
        for k in range(unseen.shape[1]):
            chance = self.propensity[self._thin, k]
            order = np.argsort(chance, kind="stable")
            order = order[chance[order] < self.rare]
            unseen[order[np.cumsum(chance[order]) <= UNSEEN_EVENTS], k] = True
        return unseen

    @cached_property
    def _unsupported(self) -> np.ndarray:
        """For each thin row and arm, the share of the outcome model's error that no residual can correct."""
        propensity = self.propensity[self._thin]
        if not self.floor:
            return propensity == 0
        return spill(np.maximum(1 - propensity / self.floor, 0).astype(np.float32))

    @cached_property
    def _noise(self) -> float:
        return float(self.weight @ self.residuals**2 / self.weight.sum())

    @cached_property
    def _range(self) -> float:
        mean = np.average(self.outcome, weights=self.weight)
        spread = np.sqrt(np.average((self.outcome - mean) ** 2, weights=self.weight))
        return float(min(np.ptp(self.outcome[self.weight > 0]), _WIDEST_RANGE * spread))


@dataclass(frozen=True, eq=False)
class Intervals:
    """Turns per-row scores into estimates.

    Attributes:
        sampling: The weights and clusters.
        residuals: Each outcome less its prediction.
        choices: The points at which arms were given.
        repeats: The rows that were found to repeat.
    """

    sampling: Sampling
    residuals: np.ndarray
    choices: Sequence[Choice]
    repeats: Repeats | None

    @property
    def withheld(self) -> bool:
        """Whether the rows depend on each other in a way that no interval here allows for."""
        return self.repeats is not None and not self.repeats.grouped

    def estimate(self, scores: Scores, rows: np.ndarray | None = None) -> Estimate:
        """The mean of the scores, over all rows or over those with these indexes."""
        sampling, weight, chosen = self.sampling, self.sampling.weight, slice(None) if rows is None else rows
        if rows is not None:
            sampling, weight = sampling.take(rows), np.zeros(len(weight))
            weight[rows] = sampling.weight
        plain = sampling.mean(scores.benefits[..., chosen], scores.optimistic)
        estimate = self.calibrated(plain, sampling, scores.leverage[chosen])
        pairs = zip(self.choices, scores.contrasts, strict=False)  # observed practice has no contrasts
        added = sum(choice.added_variance(contrast, weight[choice.rows]) for choice, contrast in pairs)
        return replace(estimate, std_error=float(np.sqrt(estimate.std_error**2 + added + scores.bias**2)))

    def unsupported_share(self, scores: Scores) -> float:
        """The share of rows whose scores need an arm that such rows almost never receive."""
        pairs = zip(self.choices, scores.contrasts, strict=False)
        return max((choice.unsupported_share(contrast) for choice, contrast in pairs), default=0.0)

    def calibrated(self, estimate: Estimate, sampling: Sampling, leverage: np.ndarray) -> Estimate:
        """Take the degrees of freedom from the units that carry the estimate, and allow for skewness.

        A sample that happens to hold few of an outcome's rare, large values understates both its mean and
        its variance. So the variance of a few more is added.
        """
        if self.withheld and estimate.std_error:
            return replace(estimate, std_error=np.inf)
        pull = np.abs(sampling.weight * leverage)
        if not (pulling := np.count_nonzero(pull > 0)):
            return estimate
        unseen = ADDED_EVENTS * self._squared_event * (pull @ pull) / pulling
        shares = sampling.totals(pull)
        shares **= 2  # of the variance, if a cluster's rows move together
        df = max(float(shares.sum() ** 2 / (shares @ shares)) - 1, 1.0)
        if df > min(_MANY_DEGREES, _AS_MANY * estimate.df):
            df = estimate.df
        return replace(estimate, std_error=float(np.sqrt(estimate.std_error**2 + unseen)), df=df)

    @cached_property
    def noise(self) -> float:
        """The residuals' mean square."""
        return float(self.sampling.weight @ self.residuals**2)

    @cached_property
    def _squared_event(self) -> float:
        """The squared size of rare values: near 1 for a rare event, 0 for a skewness below 1."""
        size = float((self.sampling.weight * self.residuals) @ self.residuals**2) / (self.noise or 1)
        return max(size**2 - self.noise, 0.0)
