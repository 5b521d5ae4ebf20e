"""Fit a rule at a ladder of prices, and find the price at which it fits the budget."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from sklearn.base import clone

from odrl_torch.policy.allocation import within
from odrl_torch.policy.scorer import Scorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.budget.rungs import Rung, filled, measure
from odrl_torch.rules.linear import LinearRule
from odrl_torch.rules.pairwise import PairwiseRule
from odrl_torch.rules.sample import Sample

_ROUNDS, _TREE_ROUNDS = 3, 40  # the most times that the search fits further prices
_NEAR = 0.15  # of the budget: how far a rule's share may be from it for a moved cut to make up the rest
_WASTE = 0.05  # of the budget: ties that leave more than this unused are worth ordering
_UNRANKED = 0.05  # the share of rows that may still be treated at the top of the ladder
_KEPT = 6  # rungs in a fitted model
# The first prices, in spreads from the pivot's. For normal effects they treat about 90% to 4% of the rows.
_STEPS_DOWN, _STEPS_UP = (1.5, 0.7), (0.6, 1.3, 2.2)
_LOWEST_FRACTIONS = (1 / 3, 2 / 3)  # of the pivot's price, which keep the steps down above 0
_LEAST_SPREAD_IN_ERRORS, _LEAST_SPREAD_IN_PRICE = 2, 0.02  # closer rungs would differ by noise alone
_EXTENSIONS = (1.6, 3)  # of the top rung's distance from the pivot, where the ladder must reach higher


def find_price(rule: Rule, sample: Sample, budget: float) -> tuple[list[Rung], Rung]:
    """Rungs in order of price, and the one among them that meets the budget, at the shadow price."""
    fitted = clone(rule).fit_sample(sample)
    free = measure(0.0, fitted.scorer_, sample)
    if not free.share:
        return [free], free
    # Tune where the decision is contested: at a price of 0 the best rule may be to treat everyone.
    negligible = 1e-6 * (np.abs(sample.z).mean() / sample.exposure.mean() or 1.0)
    middle = max(free.mean_effect, negligible)
    tuned = fitted.retuned(sample.at_price(middle).named("pivot"))
    pivot, noise = measure(middle, tuned.scorer_, sample), free.effect_error(sample)
    rungs, prices = [free, pivot], _first_prices(pivot, noise)
    for turn in range(_TREE_ROUNDS if pivot.rule.tree else 1 + _ROUNDS):
        priced = tuned.fit_prices(sample.named(f"prices{turn}"), prices)
        rungs += [measure(price, one, sample) for price, one in zip(prices, priced, strict=True)]
        rungs.sort(key=lambda rung: rung.price)
        if not (prices := _next_prices(rungs, budget, middle, noise)):
            break
    if within(free.share, budget):
        return _thinned(rungs, free), free
    used = _settle(rungs, rule, sample, budget)
    others = [r for r in rungs if r is free or (r.rule is not used.rule and r.price != used.price)]
    return _thinned(sorted([*others, used], key=lambda rung: rung.price), used), used


def _first_prices(pivot: Rung, noise: float) -> list[float]:
    """Prices on either side of the pivot's. How far its treated rows exceed it shows how effects spread."""
    price = pivot.price
    spread = max(pivot.mean_effect - price, _LEAST_SPREAD_IN_ERRORS * noise, _LEAST_SPREAD_IN_PRICE * price)
    down = zip(_STEPS_DOWN, _LOWEST_FRACTIONS, strict=True)
    lower = [max(price - step * spread, fraction * price) for step, fraction in down]
    return lower + [price + step * spread for step in _STEPS_UP]


def _bracket(rungs: list[Rung], budget: float) -> tuple[Rung, Rung] | None:
    """The cheapest rung within the budget and the one before it, or None if all are over."""
    return next(((low, high) for low, high in pairwise(rungs) if within(high.share, budget)), None)


def _next_prices(rungs: list[Rung], budget: float, middle: float, noise: float) -> list[float]:
    """Higher prices while the top rung still treats many, and closer ones around the budget."""
    higher = []
    if not within(rungs[-1].share, min(budget, _UNRANKED)):
        higher = [middle + factor * (rungs[-1].price - middle) for factor in _EXTENSIONS]
    bracket = None if within(rungs[0].share, budget) else _bracket(rungs, budget)
    return higher if bracket is None else [*_prices_between(*bracket, budget, noise), *higher]


def _prices_between(low: Rung, high: Rung, budget: float, noise: float) -> list[float]:
    width = high.price - low.price
    if high.rule.tree:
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
        price = _tie_price(low, high) if high.rule.tree else _interpolated_price(low, high, budget)
    moved = rule.moved_to_budget([rung.rule for rung in rungs], sample, budget)
    rungs = rungs + [measure(price, one, sample) for one in moved]
    trees = [rung for rung in rungs if rung.rule.tree and within(rung.share, budget)]
    if trees:
        best = max(trees, key=lambda rung: rung.gain)
        # A tree that was asked for stays as it prints. One that was chosen does if it wastes little.
        if rule.stays_as_printed or (high.rule.tree and not _wasteful(best, budget)):
            return replace(best, price=price)
    return _fill_budget([high.rule, low.rule], price, sample, budget)


def _fill_budget(rules: list[Scorer], price: float, sample: Sample, budget: float) -> Rung:
    """The better of the neighbouring rules. So near the price, their cuts have to move only a little."""
    options = [filled(price, rule, sample, budget) for rule in rules]
    if any(_wasteful(option, budget) for option in options) and sample.features.table is not None:
        tie_rule = _tie_rule(sample.at_price(price))
        options = [
            filled(price, option.rule, sample, budget, tie_rule) if _wasteful(option, budget) else option
            for option in options
        ]
    return max(options, key=lambda rung: rung.gain)


def _wasteful(rung: Rung, budget: float) -> bool:
    return rung.share < (1 - _WASTE) * budget


def _tie_rule(sample: Sample) -> Scorer:
    """A best guess at who gains more among rows that a sparse rule cannot tell apart."""
    plain = LinearRule(penalty=0, random_state=0)
    rule: Rule = plain if sample.z.ndim == 1 else PairwiseRule(plain)
    return rule.fit_sample(sample).scorer_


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
