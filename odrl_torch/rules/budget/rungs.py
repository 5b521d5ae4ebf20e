"""A rule fitted at one price, measured on the training rows. Rungs at rising prices form a ladder."""

from dataclasses import dataclass

import numpy as np

from odrl_torch.policy.allocation import lowest_cut
from odrl_torch.policy.budget import Cut
from odrl_torch.policy.scorer import Scorer, chosen_arms
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.estimate import Sampling

_NUDGE = 1e-3  # of a typical margin: enough to order equal scores, and too little to reorder others


@dataclass(frozen=True, eq=False)
class Rung:
    """A rule at a price.

    Attributes:
        price: The price.
        rule: The fitted rule.
        cut: What a row needs to be treated.
        arms: Each row's arm.
        share: The weighted share treated.
        gain: The criterion at a price of 0, against treating no one.
        exposure: What a price of 1 takes from ``gain``.
    """

    price: float
    rule: Scorer
    cut: Cut
    arms: np.ndarray
    share: float
    gain: float
    exposure: float

    @property
    def mean_effect(self) -> float:
        """The overlap-weighted effect among the treated, which is the price at which they break even."""
        return self.gain / self.exposure if self.exposure else 0.0

    def effect_error(self, sample: Sample) -> float:
        """The standard error of ``mean_effect``."""
        sampling = Sampling.of(len(sample), None, sample.groups)
        return sampling.ratio(_gains(self.arms, sample), sample.exposure * (self.arms > 0)).std_error


def measure(price: float, rule: Scorer, sample: Sample, cut: Cut | None = None) -> Rung:
    """What ``rule`` does on the sample."""
    cut = cut or Cut()
    arms = chosen_arms(cut.apply(rule, sample.features).scores)
    share = float(np.average(arms > 0, weights=sample.weight))
    exposure = float(np.mean(sample.exposure * (arms > 0)))
    return Rung(price, rule, cut, arms.astype(np.int8), share, float(_gains(arms, sample).mean()), exposure)


def filled(price: float, rule: Scorer, sample: Sample, budget: float, tie_rule: Scorer | None = None) -> Rung:
    """``rule`` under the cut that treats as much of the sample as the budget allows."""
    margin, tie_weight = rule.contest(sample.features).margin, 0.0
    if tie_rule is not None:
        order = tie_rule.contest(sample.features).margin
        size = np.average(np.abs(margin), weights=sample.weight) or 1.0
        spread = np.sqrt(np.cov(order, aweights=sample.weight, bias=True))
        if spread > 1e-9 * np.abs(order).max():  # or else it would magnify rounding error
            tie_weight = float(_NUDGE * size / spread)
            margin = margin + tie_weight * order
    level = lowest_cut(margin, sample.weight, budget)
    return measure(price, rule, sample, Cut(level, tie_rule if tie_weight else None, tie_weight))


def _gains(arms: np.ndarray, sample: Sample) -> np.ndarray:
    gain = sample.gain
    return gain * arms if gain.ndim == 1 else gain[np.arange(len(arms)), arms] - gain[:, 0]
