"""Means of per-row values, with standard errors that respect weights, clusters and refitting."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from odrl_torch import memory
from odrl_torch.data.frames import as_groups, as_numbers, as_weights, check_aligned
from odrl_torch.errors import InputError, check_number

_REFIT_SHARE = 0.9  # 0.7 for a normal score, and a margin for trees, whose estimates have heavier tails
UNBOUNDED = (-np.inf, np.inf)
ESTIMATE_COLUMNS = ["std_error", "low", "high", "optimistic"]


@dataclass(frozen=True)
class Estimate:
    """A number and its uncertainty.

    Attributes:
        value: The estimate.
        std_error: Its standard error.
        df: The degrees of freedom of the t distribution behind the interval.
        optimistic: Whether it was measured on rows that trained the rule.
        bounds: The least and the most that the quantity can be. Its intervals stop there.

    Example:
        >>> print(Estimate(0.25, 0.05, df=999))
        0.250 (95% interval 0.152 to 0.348)
    """

    value: float
    std_error: float
    df: float
    optimistic: bool = False
    bounds: tuple[float, float] = field(default=UNBOUNDED, repr=False, kw_only=True)

    @property
    def ci(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return self.interval(0.95)

    def interval(self, level: float) -> tuple[float, float]:
        """The confidence interval at another level, such as 0.9."""
        check_number("level", level, 0.01, 0.999999)
        margin = float(stdtrit(self.df, (1 + level) / 2)) * self.std_error
        if margin == np.inf:
            return UNBOUNDED
        return max(self.value - margin, self.bounds[0]), min(self.value + margin, self.bounds[1])

    def to_dict(self) -> dict[str, Any]:
        """The estimate as JSON values."""
        figures = {name: getattr(self, name) for name in ("value", "std_error", "df", "optimistic")}
        return figures | {"ci": list(self.ci)}

    def __str__(self) -> str:
        if self.std_error == np.inf:
            return f"{rounded(self.value, np.inf)} (no interval{'; optimistic' * self.optimistic})"
        value, low, high = (rounded(number, self.std_error) for number in (self.value, *self.ci))
        return f"{value} (95% interval {low} to {high}{'; optimistic' * self.optimistic})"


UNKNOWN = Estimate(np.nan, np.nan, 1.0)  # for a group that is too small


def within(estimate: Estimate, low: float, high: float) -> Estimate:
    """The estimate of a quantity that cannot lie outside these bounds."""
    return replace(
        estimate, value=float(np.clip(estimate.value, low, high)), bounds=(float(low), float(high))
    )


def estimate_cells(estimate: Estimate) -> tuple[float, float, float, float, bool]:
    """An estimate's value, followed by the cells named in ``ESTIMATE_COLUMNS``."""
    return estimate.value, estimate.std_error, *estimate.ci, estimate.optimistic


def rounded(number: float, std_error: float) -> str:
    """A number as text, to the precision that its standard error warrants."""
    if not np.isfinite(number):
        return "n/a"
    if not 1e-9 < std_error < 1e12:
        return f"{number:z.4g}"
    return f"{number:z,.{max(0, 1 - int(np.floor(np.log10(std_error))))}f}"


def estimate_mean(
    values: ArrayLike, *, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
) -> Estimate:
    """The mean of one value a row, with its standard error.

    Args:
        values: One number a row, such as a column of `doubly_robust_scores`.
        sample_weight: Sampling weights. Their scale does not matter, so they are not counts of rows.
        groups: Cluster labels. Rows of one cluster may depend on each other.

    Example:
        >>> mean = estimate_mean([1, 1, 3, 3], groups=["a", "a", "b", "b"])
        >>> mean.value, round(mean.std_error, 4), mean.df
        (2.0, 1.0, 1.0)
    """
    check_aligned(values=values, sample_weight=sample_weight, groups=groups)
    n = len(np.asarray(values))
    sampling = Sampling.of(n, as_weights(sample_weight, n), as_groups(groups, n))
    if sampling.units < 2:
        raise InputError(f"A standard error needs at least 2 rows or clusters, but got {sampling.units}.")
    return sampling.mean(as_numbers("values", values, n))


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were drawn. A unit is a cluster, or a row where there are no clusters.

    Attributes:
        weight: Each row's weight. They sum to 1.
        unit: Each row's unit, as a code.
        unit_weight: Each unit's total weight.
        clustered: Whether a unit may hold several rows.
    """

    weight: np.ndarray
    unit: np.ndarray
    unit_weight: np.ndarray
    clustered: bool

    def __post_init__(self) -> None:
        memory.spill_fields(self)

    @classmethod
    def of(cls, n: int, weight: np.ndarray | None, groups: np.ndarray | None) -> "Sampling":
        """The sampling of ``n`` rows."""
        weight = np.ones(n) if weight is None else weight
        weight = weight / (weight.sum() or 1)
        if groups is None:
            weight = memory.spill(weight)
            return cls(weight, np.arange(n), weight, clustered=False)
        return cls(weight, groups, np.bincount(groups, weight), clustered=True)

    def take(self, rows: np.ndarray) -> "Sampling":
        """The sampling of some of the rows."""
        weight = self.weight[rows]
        return self.of(len(weight), weight, self.unit[rows] if self.clustered else None)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of the values in each unit."""
        return np.bincount(self.unit, values) if self.clustered else values

    @cached_property
    def units(self) -> int:
        """The number of units that carry weight."""
        return int(np.count_nonzero(self.unit_weight))

    @cached_property
    def df(self) -> float:
        """One less than the effective number of units, which unequal sizes and weights reduce."""
        return max(round(1 / float(self.unit_weight @ self.unit_weight) - 1, 6), 1.0)

    def variance(self, values: np.ndarray) -> float:
        """The variance of the weighted mean: the sandwich, with each unit's leverage undone (CR2)."""
        if self.units < 2:
            return np.nan
        terms = values - self.weight @ values
        terms *= self.weight
        totals = self.totals(terms)
        totals **= 2
        return float(totals @ self._corrections)

    def std_error(self, values: np.ndarray) -> float:
        """The standard error of the weighted mean."""
        return float(np.sqrt(self.variance(values)))

    def mean(self, values: np.ndarray, optimistic: bool = False) -> Estimate:
        """The weighted mean of one value a row, or of a refitted rule's values (see ``refit_variance``)."""
        own, *others = np.atleast_2d(values)
        variance = self.refit_variance(self.variance(own), own, others)
        return Estimate(float(self.weight @ own), float(np.sqrt(variance)), self.df, optimistic)

    def ratio(self, values: np.ndarray, per: np.ndarray, optimistic: bool = False) -> Estimate:
        """The weighted mean of ``values`` over that of ``per``, with the delta method's standard error."""
        scale = max(float(self.weight @ per), np.finfo(float).tiny)
        ratio = float(self.weight @ np.atleast_2d(values)[0]) / scale
        linearised = self.mean(values - ratio * per)
        return Estimate(ratio, linearised.std_error / scale, linearised.df, optimistic)

    def refit_variance(self, variance: float, own: np.ndarray, others: Sequence[np.ndarray]) -> float:
        """``variance``, widened for a rule that was refitted without each fold in turn.

        ``own`` is each row's value under the rule that left its fold out, and ``others[j]`` its value under
        the rule that left out the fold j + 1 places further on.

        Such folds are correlated, because each trains the others' rules. By the Efron-Stein inequality, the
        covariances add at most half the variance of each difference from ``own``, since two of those rules
        differ by one fold of training rows. That bound vanishes for a stable rule. But a decision is a sign,
        and two scores that differ by d disagree in sign in proportion to d, not to its square. So with K
        folds the covariances are only about 0.7 / sqrt(K - 1) of the bound.
        """
        bound = sum(self.variance(other - own) for other in others) / 2
        return variance + _REFIT_SHARE * bound / np.sqrt(len(others) or 1)

    @cached_property
    def _corrections(self) -> np.ndarray:
        return memory.spill(1 / np.maximum(1 - self.unit_weight, 1e-12))
