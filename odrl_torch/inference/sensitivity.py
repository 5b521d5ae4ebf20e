"""How strong an unmeasured confounder must be to explain a gain away.

This is the omitted-variable bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short".
A confounder's strength is two shares: of the outcome's residual variance that it would explain, and of the
mean square of the inverse-propensity weights that would be due to it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import stdtrit

from odrl_torch.errors import check_number
from odrl_torch.inference.intervals import Intervals
from odrl_torch.memory import by_block, spill
from odrl_torch.stats.estimate import Estimate

_STRONGEST = 1 - 1e-9


@dataclass(frozen=True)
class Sensitivity:
    """What unmeasured confounding could do to one gain.

    Attributes:
        gain: The gain, if there is no such confounding.
        scale: The largest bias for each unit of strength: the root of the residual variance times the mean
            square of the weights.
        scale_variance: The sampling variance of ``scale``.
        covariance: Its covariance with the gain.
    """

    gain: Estimate
    scale: float
    scale_variance: float
    covariance: float

    @property
    def robustness_value(self) -> float:
        """The share, the same for outcome and treatment, at which the bound reaches a gain of 0."""
        if not self.scale or not self.gain.value:
            return float(bool(self.gain.value))
        return float(2 / (1 + np.sqrt(1 + 4 * (self.scale / self.gain.value) ** 2)))

    @cached_property
    def interval_robustness_value(self) -> float:
        """The share at which the bound's 95% interval reaches 0. It is 0 if the gain's own holds 0."""
        side = 1 if self.gain.value > 0 else -1

        def margin(share: float) -> float:
            return float(side * self.limit(-side * strength(share, share), -side))

        if not margin(0) > 0:
            return 0.0
        top = min(self.robustness_value, _STRONGEST)
        return float(brentq(margin, 0, top)) if margin(top) < 0 else self.robustness_value

    def bounds(self, outcome: float, treatment: float, *, correlation: float = 1.0) -> tuple[float, float]:
        """The lowest and highest gain under a confounder that explains these shares.

        ``correlation`` is that between the errors which it causes in the outcome model and in the weights.
        1 is the worst case.
        """
        bias = self.scale * _checked_strength(outcome, treatment, correlation)
        return self.gain.value - bias, self.gain.value + bias

    def interval(self, outcome: float, treatment: float, *, correlation: float = 1.0) -> tuple[float, float]:
        """The ``bounds``, widened to a 95% interval."""
        size = _checked_strength(outcome, treatment, correlation)
        return float(self.limit(-size, -1)), float(self.limit(size, 1))

    def limit(self, size: Any, side: int) -> Any:
        """The lower (-1) or upper (1) confidence limit of the gain plus ``size`` times ``scale``."""
        variance = self.gain.std_error**2 + 2 * size * self.covariance + size**2 * self.scale_variance
        margin = stdtrit(self.gain.df, 0.975) * np.sqrt(np.maximum(variance, 0))
        return self.gain.value + size * self.scale + side * margin

    def to_dict(self) -> dict[str, float]:
        """The figures as JSON values."""
        names = "robustness_value", "interval_robustness_value", "scale"
        return {name: getattr(self, name) for name in names}


def strength(outcome: ArrayLike, treatment: ArrayLike) -> Any:
    """The largest bias, in units of `Sensitivity.scale`, from a confounder that explains these shares."""
    return np.sqrt(np.multiply(outcome, treatment) / np.subtract(1, treatment))


def sensitivity_of(
    intervals: Intervals, gain: Estimate, scores: np.ndarray, contrast: np.ndarray
) -> Sensitivity:
    """The sensitivity of the mean of ``scores``."""
    rows, sampling = intervals.rows, intervals.rows.sampling
    expected = by_block(
        scores.shape, lambda k: (contrast[k] ** 2 / np.maximum(rows.propensity[k], rows.clip)).sum(axis=1)
    )
    weights = spill(
        2 * expected - intervals.leverage(contrast) ** 2
    )  # orthogonal to errors in the propensity
    if not sampling.weight @ weights > 0:
        weights = expected
    mean_square = float(sampling.weight @ weights)
    scale = float(np.sqrt(intervals.noise * mean_square))
    influence = spill((mean_square * rows.residuals**2 + intervals.noise * weights) / (2 * scale or 1))
    variance = sampling.variance(influence)
    ratio = (sampling.std_error(scores) or 1) / (np.sqrt(variance) or 1)  # so that neither swamps the other
    of_sum, of_difference = (sampling.variance(spill(scores + part * influence)) for part in (ratio, -ratio))
    return Sensitivity(gain, scale, variance, float((of_sum - of_difference) / (4 * ratio)))


def _checked_strength(outcome: float, treatment: float, correlation: float) -> float:
    check_number("outcome, a share such as 0.05,", outcome, 0, 1)
    check_number("treatment, a share such as 0.05,", treatment, 0, _STRONGEST)
    check_number("correlation", correlation, -1, 1)
    return float(abs(correlation) * strength(outcome, treatment))
