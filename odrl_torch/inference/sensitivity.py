"""How strong an unmeasured confounder must be to explain a gain away.

This is the omitted-variable bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short".
A confounder's strength is two shares: of the outcome's residual variance that it would explain, and of the
mean square of the inverse-propensity weights that would be due to it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import softmax, stdtrit

from odrl_torch.data.design import Design
from odrl_torch.data.features import require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import check_number
from odrl_torch.inference.basis import RULE, ArmBasis, once
from odrl_torch.inference.comparison import comparison
from odrl_torch.inference.explain import input_positions
from odrl_torch.inference.intervals import Scores
from odrl_torch.memory import by_block, spill
from odrl_torch.stats.estimate import Estimate

_STRONGEST = 1 - 1e-9
MOST_ROWS, MOST_COLUMNS = 20_000, 500
_RIDGE = 1e-6  # a category's indicators are collinear
_COLUMNS = ["gain", "covariate", "outcome_share", "treatment_share", "lowest", "highest", "low", "high"]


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


@once
def sensitivities(basis: ArmBasis) -> dict[str, Sensitivity]:
    """That of the rule's gain over each of the baselines."""
    own, gains = basis.scored[RULE], comparison(basis).contrasts
    return {name: _sensitivity(basis, gains[name], own - theirs) for name, theirs in basis.baselines()}


def _sensitivity(basis: ArmBasis, gain: Estimate, difference: Scores) -> Sensitivity:
    rows, sampling, intervals = basis.rows, basis.sampling, basis.intervals
    scores, contrast = difference.own, difference.contrasts[0]

    def expected_square(part: slice) -> np.ndarray:
        return (contrast[part] ** 2 / np.maximum(rows.propensity[part], rows.clip)) @ np.ones(
            contrast.shape[1]
        )

    expected = by_block(scores.shape, expected_square)
    weights = spill(2 * expected - difference.leverage**2)  # orthogonal to errors in the propensity
    if not sampling.weight @ weights > 0:
        weights = expected
    mean_square = float(sampling.weight @ weights)
    scale = float(np.sqrt(intervals.noise * mean_square))
    influence = (mean_square * rows.residuals**2 + intervals.noise * weights) / (2 * scale or 1)
    variance = sampling.variance(influence)
    ratio = (sampling.std_error(scores) or 1) / (np.sqrt(variance) or 1)  # so that neither swamps the other
    of_sum, of_difference = (sampling.variance(scores + part * influence) for part in (ratio, -ratio))
    return Sensitivity(gain, scale, variance, float((of_sum - of_difference) / (4 * ratio)))


def _checked_strength(outcome: float, treatment: float, correlation: float) -> float:
    check_number("outcome, a share such as 0.05,", outcome, 0, 1)
    check_number("treatment, a share such as 0.05,", treatment, 0, _STRONGEST)
    check_number("correlation", correlation, -1, 1)
    return float(abs(correlation) * strength(outcome, treatment))


def benchmark_table(basis: ArmBasis) -> pd.DataFrame:
    """For each gain, the bounds under a hidden confounder as strong as each covariate.

    Nothing is refitted. What a covariate alone contributes is taken to be the linear effect, on the outcome
    and on the log odds of the arms, of the part of it that the other covariates do not predict.
    """
    rows, chosen = basis.rows, basis.sample(MOST_ROWS, np.random.default_rng(basis.seed))
    table = require_table(rows.study.covariates, "A benchmark").take(chosen)
    weight, outcome = rows.sampling.take(chosen).weight, rows.study.outcome[chosen]
    x, spans = _blocks(table, weight)
    floor = max(rows.clip, 1e-6)
    log_odds = np.log(np.maximum(rows.propensity[chosen], floor))
    arms = np.eye(rows.study.n_arms)[rows.study.arm[chosen]]
    with_arms = np.column_stack([x, arms - weight @ arms])
    outcome_model = _LinearFit(with_arms, (outcome - weight @ outcome)[:, None], weight)
    treatment_model = _LinearFit(x, log_odds - weight @ log_odds, weight)
    noise = weight @ rows.residuals[chosen] ** 2
    chances = softmax(log_odds, axis=1)
    gains, ours = sensitivities(basis), basis.scored[RULE]
    squares = {
        name: weight[:, None] * (ours - theirs).contrasts[0][chosen] ** 2
        for name, theirs in basis.baselines()
    }

    records = []
    for covariate, span in spans.items():
        by_chance = (span.stop - span.start) * (weight @ weight)
        explained = weight @ outcome_model.own_part(span)[:, 0] ** 2 / (noise or 1) - by_chance
        own = treatment_model.own_part(span)
        # Without the covariate, the propensity is an average over the values that it might have had.
        blind = (chances + softmax(log_odds - 2 * own, axis=1)) / 2
        for name, sensitivity in gains.items():
            kept = np.sum(squares[name] / blind) / (np.sum(squares[name] / chances) or 1)
            shares = float(np.clip(explained, 0, 1)), float(np.clip(1 - kept, 0, 0.99) if kept else 0)
            bounds = *sensitivity.bounds(*shares), *sensitivity.interval(*shares)
            records.append((name, covariate, *shares, *bounds))
    found = pd.DataFrame(records, columns=_COLUMNS).sort_values("lowest", kind="stable")
    return pd.concat([found[found["gain"] == name] for name in gains], ignore_index=True)


def _blocks(table: Covariates, weight: np.ndarray) -> tuple[np.ndarray, dict[str, slice]]:
    """The standardised design, and the span in it of each of the caller's columns."""
    blocks, spans, start = [], {}, 0
    for name, positions in input_positions(table.schema).items():
        part = table.select(positions)
        block = Design.fit(part).transform(part)
        block = block - weight @ block
        spread = np.sqrt(weight @ block**2)
        varies = np.ptp(block, axis=0) > 0
        blocks.append(block[:, varies] / spread[varies])
        spans[name] = slice(start, start + int(varies.sum()))
        start = spans[name].stop
    return np.column_stack(blocks), spans


class _LinearFit:
    """Weighted least squares on centred columns."""

    def __init__(self, x: np.ndarray, targets: np.ndarray, weight: np.ndarray) -> None:
        self.x = x
        self.precision = np.linalg.inv((x.T * weight) @ x + _RIDGE * np.eye(x.shape[1]))
        self.slopes = self.precision @ (x.T @ (weight[:, None] * targets))

    def own_part(self, span: slice) -> np.ndarray:
        """The fitted values less those of a fit without the columns in ``span``."""
        change = self.precision[:, span] @ np.linalg.solve(self.precision[span, span], self.slopes[span])
        return self.x @ change
