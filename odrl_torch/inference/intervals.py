"""Intervals for means of doubly robust scores, which allow for what the scores' own spread does not show.

Every value and gain is the mean of sum_k c_k(x) mu_k(x). The table c is its *contrast*: for a value, 1 at the
rule's arm; for a gain, that less the other rule's. A row's residual enters with the *leverage* c_A / pi_A.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odrl_torch.memory import row_blocks, spill
from odrl_torch.problems.rows import ScoredRows, propensity_floor
from odrl_torch.stats.estimate import Estimate, Sampling

UNSEEN_EVENTS = 3  # the rule of three: so many events can be expected, and none seen, one time in twenty
ADDED_EVENTS = 2  # as Agresti and Coull add
MODEL_ERROR = 0.5  # of the residuals' standard deviation, allowed for where the outcome model extrapolates
MOST_UNSUPPORTED = 0.05  # of the rows; a gain that needs the outcomes of more is not claimed
_MANY_DEGREES, _AS_MANY = 60, 0.75  # above either, the plain degrees of freedom give much the same interval
_WIDEST_RANGE = 6  # standard deviations, so that one extreme outcome does not set the range


@dataclass(frozen=True, eq=False)
class Intervals:
    """Turns per-row scores into estimates."""

    rows: ScoredRows

    def mean(
        self,
        scores: np.ndarray,
        contrast: np.ndarray,
        optimistic: bool = False,
        inside: np.ndarray | None = None,
    ) -> Estimate:
        """The mean of ``scores``, laid out as for `Sampling.mean`, over all rows or over those ``inside``."""
        chosen = slice(None) if inside is None else inside
        sampling = self.rows.sampling if inside is None else self.rows.sampling.take(inside)
        leverage = self.leverage(contrast)
        estimate = self._calibrated(
            sampling.mean(scores[..., chosen], optimistic), sampling, leverage[chosen]
        )
        if not self._rare.any():
            return estimate
        weight = np.zeros(len(leverage))
        weight[chosen] = sampling.weight
        thin = self._thin_variance(contrast, leverage, weight)
        return replace(estimate, std_error=float(np.sqrt(estimate.std_error**2 + thin)))

    def observed(self, outcomes: np.ndarray) -> Estimate:
        """The mean of what happened, which needs no model."""
        sampling = self.rows.sampling
        return self._calibrated(sampling.mean(outcomes), sampling, np.ones(len(outcomes)))

    def overlap_mean(self, scores: np.ndarray, contrast: np.ndarray, optimistic: bool) -> Estimate:
        """The overlap-weighted counterpart of ``mean``. It gives next to no weight to rarely given arms."""
        sampling, weight = self.rows.sampling, self.rows.overlap_weight
        squares = spill(weight**2)
        estimate = sampling.ratio(scores, squares, optimistic)
        leverage = self.rows.received(contrast) * weight / max(sampling.weight @ squares, 1e-300)
        return self._calibrated(estimate, sampling, leverage)

    def leverage(self, contrast: np.ndarray) -> np.ndarray:
        """The weight of each row's residual."""
        rows = self.rows
        return spill(rows.received(contrast) / np.maximum(rows.received(rows.propensity), rows.clip))

    def unsupported_share(self, contrast: np.ndarray) -> float:
        """The share of rows in which the contrast needs an arm that such rows are next to never given."""
        return float(self.rows.sampling.weight @ (np.abs(contrast) * self._unsupported).sum(axis=1))

    @cached_property
    def noise(self) -> float:
        """The residuals' mean square."""
        return float(self.rows.sampling.weight @ self.rows.residuals**2)

    @cached_property
    def withheld(self) -> bool:
        """Whether the rows depend on each other in a way that no interval here allows for."""
        repeats = self.rows.study.repeats
        return repeats is not None and not repeats.grouped

    def _calibrated(self, estimate: Estimate, sampling: Sampling, leverage: np.ndarray) -> Estimate:
        """Take the degrees of freedom from the units that carry the estimate, and allow for skewness.

        A sample that happens to hold few of an outcome's rare, large values understates both its mean and
        its variance. So the variance of a few more is added.
        """
        pull = np.abs(sampling.weight * leverage)
        if self.withheld and estimate.std_error:
            return replace(estimate, std_error=np.inf)
        if not pull.any():
            return estimate
        unseen = ADDED_EVENTS * self._squared_event * (pull @ pull) / np.count_nonzero(pull)
        shares = np.bincount(sampling.unit, pull) ** 2  # of the variance, if a cluster's rows move together
        df = max(float(shares.sum() ** 2 / (shares @ shares)) - 1, 1.0)
        if df > min(_MANY_DEGREES, _AS_MANY * estimate.df):
            df = estimate.df
        return replace(estimate, std_error=float(np.sqrt(estimate.std_error**2 + unseen)), df=df)

    def _thin_variance(self, contrast: np.ndarray, leverage: np.ndarray, weight: np.ndarray) -> float:
        """What rarely given arms add: the large residuals that this sample lacks, and extrapolation."""
        rows, expected, unseen, unsupported = self.rows, 0.0, 0.0, 0.0
        for part in row_blocks(*contrast.shape):
            size, rare = np.abs(contrast[part]), self._rare[part]
            chance = np.maximum(rows.propensity[part], max(rows.clip, self._floor))
            inverse = np.divide(size**2, chance, out=np.zeros(chance.shape), where=rare & (chance > 0))
            expected += self.noise * weight[part] ** 2 @ inverse.sum(axis=1)
            unseen += weight[part] @ (size * self._unseen[part]).sum(axis=1)
            unsupported += weight[part] @ (size * self._unsupported[part]).sum(axis=1)
        given = rows.received(self._rare)
        seen = np.sum((weight[given] * leverage[given] * rows.residuals[given]) ** 2)
        # Twice the last term is half the outcome's range: where nothing is known, it could lie anywhere.
        bias = MODEL_ERROR * np.sqrt(self.noise) * unseen + self._range / 4 * unsupported
        return float(max(expected - seen, 0) + bias**2)

    @cached_property
    def _rare(self) -> np.ndarray:
        return self.rows.propensity < self.rows.rare

    @cached_property
    def _floor(self) -> float:
        return propensity_floor(self.rows.study, None)

    @cached_property
    def _unseen(self) -> np.ndarray:
        """For each arm, the rows of lowest propensity among which it may well not be given at all."""
        unseen = np.zeros_like(self._rare)
        for k, chance in enumerate(self.rows.propensity.T):
            rare = np.flatnonzero(self._rare[:, k])
            rare = rare[np.argsort(chance[rare], kind="stable")]
            unseen[rare[np.cumsum(chance[rare]) <= UNSEEN_EVENTS], k] = True
        return unseen

    @cached_property
    def _unsupported(self) -> np.ndarray:
        """For each row and arm, the share of the outcome model's error that no residual can correct."""
        propensity = self.rows.propensity
        if not self._floor:
            return propensity == 0
        return spill(np.maximum(1 - propensity / self._floor, 0).astype(np.float32))

    @cached_property
    def _squared_event(self) -> float:
        """The squared size of rare values: near 1 for a rare event, 0 for a skewness below 1."""
        size = float(self.rows.sampling.weight @ self.rows.residuals**3) / (self.noise or 1)
        return max(size**2 - self.noise, 0.0)

    @cached_property
    def _range(self) -> float:
        outcome, weight = self.rows.study.outcome, self.rows.sampling.weight
        spread = np.sqrt(weight @ (outcome - weight @ outcome) ** 2)
        return float(min(np.ptp(outcome[weight > 0]), _WIDEST_RANGE * spread))
