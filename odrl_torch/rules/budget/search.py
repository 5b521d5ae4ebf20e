"""Fit a rule at a ladder of prices, and find the price at which it fits the budget."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from sklearn.base import clone

from odrl_torch.rules.base import Rule, Sample, chosen_arms
from odrl_torch.rules.budget.shares import lowest_cut, treatment_margin, within
from odrl_torch.rules.pairwise import PairwiseRule

_ROUNDS, _TREE_ROUNDS = 3, 40  # the most times that the search fits further prices
_NEAR = 0.15  # of the budget: how far a rule's share may be from it for a moved cut to make up the rest
_WASTE = 0.05  # of the budget: ties that leave more than this unused are worth another fit
_UNRANKED = 0.05  # the share of rows that may still be treated at the top of the ladder
_KEPT = 6  # rungs in a fitted model


@dataclass(frozen=True, eq=False)
class Rung:
    """A rule fitted at a price, and what it does on the training rows.

    Attributes:
        price: The price.
        rule: The fitted rule.
        cut: The margin over the control that a treatment needs.
        arms: Each row's arm.
        share: The weighted share treated.
        gain: The criterion at a price of 0, against treating no one.
        exposure: What a price of 1 takes from ``gain``.
    """

    price: float
    rule: Rule
    cut: float
    arms: np.ndarray
    share: float
    gain: float
    exposure: float


def cut_scores(scores: np.ndarray, cut: float) -> np.ndarray:
    """Scores under which a treatment must lead the control by ``cut``."""
    return scores - cut if scores.ndim == 1 else scores + cut * (np.arange(scores.shape[1]) == 0)


def is_tree(rule: Rule) -> bool:
    """Whether a fitted rule is one tree. Its cut never moves, so that it stays the tree that it prints."""
    return getattr(rule, "rule_", rule).name == "tree"


def find_price(rule: Rule, sample: Sample, budget: float) -> tuple[list[Rung], Rung]:
    """Rungs in order of price, and the one among them that meets the budget, at the shadow price."""
    free = _measure(0.0, clone(rule)._fit_sample(sample), sample)
    if not free.share:
        return [free], free
    # Tune where the decision is contested: at a price of 0 the best rule may be to treat everyone.
    floor = 1e-6 * (np.abs(sample.z).mean() / sample.exposure.mean() or 1.0)
    middle = max(_mean_effect(free), floor)
    pivot = _refit(free.rule, rule, sample, middle, "pivot")
    spread = max(_mean_effect(pivot) - middle, 2 * _effect_error(free, sample), 0.02 * middle)
    rungs = [free, pivot]
    prices = [max(middle - 1.5 * spread, middle / 3), max(middle - 0.7 * spread, middle / 1.5)]
    prices += [middle + step * spread for step in (0.6, 1.3, 2.2)]
    for turn in range(_TREE_ROUNDS if is_tree(pivot.rule) else 1 + _ROUNDS):
        fitted = pivot.rule._fit_prices(sample.named(f"prices{turn}"), prices)
        rungs += [_measure(price, one, sample) for price, one in zip(prices, fitted, strict=True)]
        rungs.sort(key=lambda rung: rung.price)
        if not (prices := _next_prices(rungs, budget, middle)):
            break
    if within(free.share, budget):
        return _thinned(rungs, free), free
    used = _settle(rungs, rule, sample, budget)
    others = [r for r in rungs if r is free or (r.rule is not used.rule and r.price != used.price)]
    return _thinned(sorted([*others, used], key=lambda rung: rung.price), used), used


def _measure(price: float, rule: Rule, sample: Sample, budget: float | None = None) -> Rung:
    """Given a budget, the rule's cut moves to meet it."""
    scores = rule._ranking(sample.covariates)
    cut = 0.0 if budget is None else lowest_cut(treatment_margin(scores), sample.weight, budget)
    arms = chosen_arms(cut_scores(scores, cut))
    share = float(np.average(arms > 0, weights=sample.weight))
    exposure = float(np.mean(sample.exposure * (arms > 0)))
    return Rung(price, rule, cut, arms.astype(np.int8), share, float(_gains(arms, sample).mean()), exposure)


def _refit(fitted: Rule, rule: Rule, sample: Sample, price: float, name: str) -> Rung:
    """``rule``, tuned afresh at a price. Rules between two treatments are kept from ``fitted``."""
    priced = sample.at_price(price).named(name)
    if isinstance(fitted, PairwiseRule) and isinstance(rule, PairwiseRule):
        return _measure(price, fitted._refit(rule.rule, priced), sample)
    return _measure(price, clone(rule)._fit_sample(priced), sample)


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


def _next_prices(rungs: list[Rung], budget: float, middle: float) -> list[float]:
    """Higher prices while the top rung still treats many, and closer ones around the budget."""
    higher = []
    if not within(rungs[-1].share, min(budget, _UNRANKED)):
        higher = [middle + factor * (rungs[-1].price - middle) for factor in (1.6, 3)]
    bracket = None if within(rungs[0].share, budget) else _bracket(rungs, budget)
    return higher if bracket is None else [*_prices_between(*bracket, budget), *higher]


def _prices_between(low: Rung, high: Rung, budget: float) -> list[float]:
    width = high.price - low.price
    if is_tree(high.rule):
        # A tree between the two must beat both where they tie. Once none does, that tie is the shadow price.
        price = _tie_price(low, high)
        return [price] if min(price - low.price, high.price - price) > 1e-9 * high.price else []
    if min(low.share - budget, budget - high.share) <= _NEAR * min(budget, 1 - budget):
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
    # Without ties a neighbour's cut fills the budget exactly, and so near the price it moves only a little.
    options = [_measure(r.price, r.rule, sample, budget) for r in (high, low) if not is_tree(r.rule)]
    options += [r for r in rungs if is_tree(r.rule) and within(r.share, budget)]
    best = max(options, key=lambda rung: rung.gain)
    if best.share < (1 - _WASTE) * budget and (finer := _without_ties(rule)) is not None:
        fitted = _refit(high.rule, finer, sample, price, "unpenalised").rule
        best = max(best, _measure(price, fitted, sample, budget), key=lambda rung: rung.gain)
    return replace(best, price=price)


def _without_ties(rule: Rule) -> Rule | None:
    """A rule that keeps the weak covariates which tuning dropped, if the caller's settings allow one."""
    if isinstance(rule, PairwiseRule):
        finer = _without_ties(rule.rule)
        return None if finer is None else PairwiseRule(finer)
    settings = rule.get_params(deep=False)
    if rule.name == "auto" and settings["candidates"] is None:
        from odrl_torch.rules.linear import LinearRule

        return LinearRule(penalty=0, random_state=settings["random_state"])
    tuned = rule.name in ("linear", "net") and settings["penalty"] is None
    return clone(rule).set_params(penalty=0) if tuned else None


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
