"""Fit a rule at a ladder of prices, and find the price at which it fits the budget."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from sklearn.base import clone

from odrl_torch.rules.base import Rule, Sample, chosen_arms
from odrl_torch.rules.budget.cut import Cut
from odrl_torch.rules.budget.shares import within
from odrl_torch.rules.pairwise import PairwiseRule
from odrl_torch.rules.tree import TreeRule

_ROUNDS, _TREE_ROUNDS = 3, 40  # the most times that the search fits further prices
_NEAR = 0.15  # of the budget: how far a rule's share may be from it for a moved cut to make up the rest
_WASTE = 0.05  # of the budget: ties that leave more than this unused are worth ordering
_UNRANKED = 0.05  # the share of rows that may still be treated at the top of the ladder
_KEPT = 6  # rungs in a fitted model


@dataclass(frozen=True, eq=False)
class Rung:
    """A rule fitted at a price, and what it does on the training rows.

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
    rule: Rule
    cut: Cut
    arms: np.ndarray
    share: float
    gain: float
    exposure: float


def is_tree(rule: Rule) -> bool:
    """Whether a fitted rule is one tree, or a choice that fell on one."""
    return isinstance(getattr(rule, "rule_", rule), TreeRule)


def find_price(rule: Rule, sample: Sample, budget: float) -> tuple[list[Rung], Rung]:
    """Rungs in order of price, and the one among them that meets the budget, at the shadow price."""
    free = _measure(0.0, clone(rule)._fit_sample(sample), sample)
    if not free.share:
        return [free], free
    # Tune where the decision is contested: at a price of 0 the best rule may be to treat everyone.
    floor = 1e-6 * (np.abs(sample.z).mean() / sample.exposure.mean() or 1.0)
    middle = max(_mean_effect(free), floor)
    pivot = _measure(middle, _retuned(free.rule, rule, sample.at_price(middle).named("pivot")), sample)
    noise = _effect_error(free, sample)
    spread = max(_mean_effect(pivot) - middle, 2 * noise, 0.02 * middle)
    rungs = [free, pivot]
    prices = [max(middle - 1.5 * spread, middle / 3), max(middle - 0.7 * spread, middle / 1.5)]
    prices += [middle + step * spread for step in (0.6, 1.3, 2.2)]
    for turn in range(_TREE_ROUNDS if is_tree(pivot.rule) else 1 + _ROUNDS):
        fitted = pivot.rule._fit_prices(sample.named(f"prices{turn}"), prices)
        rungs += [_measure(price, one, sample) for price, one in zip(prices, fitted, strict=True)]
        rungs.sort(key=lambda rung: rung.price)
        if not (prices := _next_prices(rungs, budget, middle, noise)):
            break
    if within(free.share, budget):
        return _thinned(rungs, free), free
    used = _settle(rungs, rule, sample, budget)
    others = [r for r in rungs if r is free or (r.rule is not used.rule and r.price != used.price)]
    return _thinned(sorted([*others, used], key=lambda rung: rung.price), used), used


def _measure(price: float, rule: Rule, sample: Sample, cut: Cut | None = None) -> Rung:
    cut = cut or Cut()
    arms = chosen_arms(cut.apply(rule, sample.covariates)[0])
    share = float(np.average(arms > 0, weights=sample.weight))
    exposure = float(np.mean(sample.exposure * (arms > 0)))
    return Rung(price, rule, cut, arms.astype(np.int8), share, float(_gains(arms, sample).mean()), exposure)


def _retuned(fitted: Rule, rule: Rule, sample: Sample) -> Rule:
    """``rule``, tuned afresh. Rules between two treatments are kept from ``fitted``."""
    return fitted._retuned(sample) if isinstance(fitted, PairwiseRule) else clone(rule)._fit_sample(sample)


def _gains(arms: np.ndarray, sample: Sample) -> np.ndarray:
    gain = sample.gain
    return gain * arms if gain.ndim == 1 else gain[np.arange(len(arms)), arms] - gain[:, 0]


def _mean_effect(rung: Rung) -> float:
    """The overlap-weighted effect among the treated, which is the price at which they break even."""
    return rung.gain / rung.exposure if rung.exposure else 0.0


def _effect_error(rung: Rung, sample: Sample) -> float:
    spread = _gains(rung.arms, sample) - _mean_effect(rung) * sample.exposure * (rung.arms > 0)
    return float(np.linalg.norm(spread) / len(sample) / rung.exposure) if rung.exposure else 0.0


def _bracket(rungs: list[Rung], budget: float) -> tuple[Rung, Rung] | None:
    """The cheapest rung within the budget and the one before it, or None if all are over."""
    return next(((low, high) for low, high in pairwise(rungs) if within(high.share, budget)), None)


def _next_prices(rungs: list[Rung], budget: float, middle: float, noise: float) -> list[float]:
    """Higher prices while the top rung still treats many, and closer ones around the budget."""
    higher = []
    if not within(rungs[-1].share, min(budget, _UNRANKED)):
        higher = [middle + factor * (rungs[-1].price - middle) for factor in (1.6, 3)]
    bracket = None if within(rungs[0].share, budget) else _bracket(rungs, budget)
    return higher if bracket is None else [*_prices_between(*bracket, budget, noise), *higher]


def _prices_between(low: Rung, high: Rung, budget: float, noise: float) -> list[float]:
    width = high.price - low.price
    if is_tree(high.rule):
        # A tree between the two must beat both where they tie. Once none does, that tie is the shadow price.
        price = _tie_price(low, high)
        return [price] if min(price - low.price, high.price - price) > 1e-9 * high.price else []
    if width <= noise or min(low.share - budget, budget - high.share) <= _NEAR * min(budget, 1 - budget):
        return []
    guess = np.clip(_interpolated_price(low, high, budget), low.price + width / 4, high.price - width / 4)
    return [float(guess - width / 8), float(guess + width / 8)]


def _tie_price(low: Rung, high: Rung) -> float:
    """The price, between the two rungs', at which their rules are equally good."""
    if low.exposure <= high.exposure:
        return high.price
    return float(np.clip((low.gain - high.gain) / (low.exposure - high.exposure), low.price, high.price))


def _interpolated_price(low: Rung, high: Rung, budget: float) -> float:
    return low.price + (high.price - low.price) * min(1.0, (low.share - budget) / (low.share - high.share))


def _settle(rungs: list[Rung], rule: Rule, sample: Sample, budget: float) -> Rung:
    """The best rule that fits the budget, from the rungs on either side of it, at the shadow price."""
    low, high = _bracket(rungs, budget) or (rungs[-1], rungs[-1])
    price = high.price
    if low is not high:
        price = _tie_price(low, high) if is_tree(high.rule) else _interpolated_price(low, high, budget)
    trees = [rung for rung in rungs if is_tree(rung.rule) and within(rung.share, budget)]
    best = max(trees, key=lambda rung: rung.gain, default=None)
    # A tree that was asked for stays the tree that it prints. One that was chosen does if it wastes little.
    if best is not None and (
        isinstance(rule, TreeRule) or (is_tree(high.rule) and not _wasteful(best, budget))
    ):
        return replace(best, price=price)
    # So near the price, a neighbour's cut has to move only a little to fill the budget.
    options = [_measure(price, r.rule, sample, Cut.filling(budget, r.rule, sample)) for r in (high, low)]
    if any(_wasteful(option, budget) for option in options):
        tie_rule = _tie_rule(sample)._fit_sample(sample.at_price(price))
        options = [
            _measure(price, option.rule, sample, Cut.filling(budget, option.rule, sample, tie_rule))
            if _wasteful(option, budget)
            else option
            for option in options
        ]
    return max(options, key=lambda rung: rung.gain)


def _wasteful(rung: Rung, budget: float) -> bool:
    return rung.share < (1 - _WASTE) * budget


def _tie_rule(sample: Sample) -> Rule:
    """A best guess at who gains more among rows that a sparse rule cannot tell apart."""
    from odrl_torch.rules.linear import LinearRule

    plain = LinearRule(penalty=0, random_state=0)
    return plain if sample.z.ndim == 1 else PairwiseRule(plain)


def _thinned(rungs: list[Rung], used: Rung) -> list[Rung]:
    """Drop the rungs that add least to the ranking, so that a saved model stays small."""
    rungs = list(rungs)

    def worth(k: int) -> float:
        """Rows still treated at the top rung have no price; those between two rungs have a rough one."""
        above = rungs[k].share - rungs[k + 1].share if k + 1 < len(rungs) else 1.0
        return abs((rungs[k - 1].share - rungs[k].share) * above)

    while len(rungs) > _KEPT:
        del rungs[min((k for k in range(1, len(rungs)) if rungs[k] is not used), key=worth)]
    return rungs
