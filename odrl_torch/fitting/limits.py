"""Fit a rule under limits: learn it at their shadow prices, and then hold it to them on the training rows.

A tree is held to them by changing its arms and thresholds, and any other rule by a shift of its scores.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from odrl_torch.data.features import require_table
from odrl_torch.data.study import Study
from odrl_torch.errors import BudgetWarning, InputError, warn
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.fitting.prices import Pricing
from odrl_torch.limits import kinds
from odrl_torch.limits.kinds import Budget, Harm, Limit, LimitFacts, Limits, Parity
from odrl_torch.limits.programme import Programme, prices_and_cuts, within
from odrl_torch.policy.allocation import people_in
from odrl_torch.policy.choice import ChosenScorer
from odrl_torch.policy.limited import LimitedScorer, Linear, arm_scores
from odrl_torch.policy.scorer import Scorer, chosen_arms
from odrl_torch.policy.tree import Leaf, Size, TreeScorer, leaf_arms
from odrl_torch.rules.base import Rule, with_scorer
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.limits import within_bounds
from odrl_torch.rules.tree.rule import TreeRule, fit_tree
from odrl_torch.rules.wrappers import BudgetRule
from odrl_torch.stats.estimate import Sampling

_TREE_ROUNDS = 6
_NUDGE = 1e-3  # of a typical gain: enough to order equal scores, and too little to reorder others
_FULL, _WELL_USED = 0.95, 0.8  # of a limit that binds: enough to look no further, and not to warn


class _Option(NamedTuple):
    """A rule and its shift, the prices at which they keep the limits, and their mean gain and uses."""

    scorer: Scorer
    shift: Linear | None
    prices: np.ndarray
    means: np.ndarray


def check_limits(study: Study, limits: Limits, budget: float | None) -> None:
    """Refuse limits that cannot work, before the slow part."""
    known = [limit for limit in kinds.read_limits(limits, budget) if not isinstance(limit, Harm)]
    if budget == 0:
        raise InputError("budget must be above 0, but got 0. With no one treated, there is nothing to learn.")
    if harms := kinds.harm_columns(limits):
        study.coding.require_control("A limit on harm")
        if study.harms is None or study.harms.shape[1] != len(harms):
            raise InputError(
                f"The harm {harms[0]!r} is an outcome, but these data were read with every column as a "
                "covariate. Give the same limits= to the DataModule."
            )
    people = people_in(study, known)
    kinds.refuse_conflicts(known, people)
    for groups in (people.columns[limit.column] for limit in known if isinstance(limit, Parity)):
        if groups.dtype != "category" and groups.nunique() > 2:
            raise InputError(
                f"Parity finds {groups.nunique()} groups in {groups.name!r}, but it was read as a quantity, "
                "by which a rule cannot single out each of them. Make the column categorical.",
                remedies=("categorical",),
            )


def fit_limited(rule: Rule, sample: Sample, first: FirstStage, limits: Sequence[Limit]) -> BudgetRule:
    """``rule``, learnt from ``sample`` under the limits."""
    pricing = Pricing(first, limits)
    if first.effects is None:  # a first fit, at the prices of the average effects, says who gains more
        pilot = clone(rule).fit_sample(sample.charged(pricing.charge).named("pilot")).scorer_
        pricing = Pricing(first, limits, pilot)
    scorer = clone(rule).fit_sample(sample.charged(pricing.charge)).scorer_
    if (option := _as_it_is(scorer, pricing, pricing.prices)) is None:
        if isinstance(rule, TreeRule) and isinstance(scorer, TreeScorer):
            option = _best_tree(_trees_at_prices(rule, scorer, sample, pricing), pricing)
        else:
            option = _chosen_tree(scorer, pricing) or _shifted(scorer, pricing, pricing.prices)
    return _as_rule(option, pricing, pricing.prices if first.effects is None else None, rule)


def limit_scorer(
    scorer: Scorer, first: FirstStage, limits: Sequence[Limit], charged: bool = False
) -> BudgetRule:
    """A trained net, shifted to keep the limits. It learnt at their prices if ``charged``."""
    pricing = Pricing(first, limits, None if charged else scorer)
    prices = pricing.prices * charged
    option = _as_it_is(scorer, pricing, prices) or _shifted(scorer, pricing, prices)
    return _as_rule(option, pricing, prices, None)


def _as_it_is(scorer: Scorer, pricing: Pricing, charged: np.ndarray) -> _Option | None:
    """The rule, if it was learnt at no price and keeps the limits anyway."""
    means = pricing.programme.means(chosen_arms(scorer.scores(pricing.inputs)))
    free = not charged.any() and within(means[1:], pricing.bounds).all()
    return _Option(scorer, None, charged, means) if free else None


def _shifted(scorer: Scorer, pricing: Pricing, charged: np.ndarray) -> _Option | None:
    """The rule with a shift, and if equal scores leave the limits unused, with a term that orders them."""
    plain = _best_shift(scorer, pricing, charged, 0.0)
    if pricing.inputs.table is None or (plain and not _unused(plain, pricing, _FULL)):
        return plain
    gains = pricing.programme.gains
    gains = gains if np.ptp(gains, axis=0).any() else pricing.first.sample(denoise=False).rewards
    order = pricing.projected(gains - gains[:, :1], None)
    size = _NUDGE * pricing.programme.sizes[0] / (np.abs(order(pricing.inputs)).max() or 1.0)
    return _best([plain, _best_shift(scorer, pricing, charged, size * order.coefficients)])


def _best_shift(
    scorer: Scorer, pricing: Pricing, charged: np.ndarray, extra: np.ndarray | float
) -> _Option | None:
    """Take the scores for the gains net of what they were ``charged``, and find the prices afresh.

    The shift is the change in the charge, plus the linear term whose coefficients are ``extra``.
    """
    inputs, unit = pricing.inputs, _unit(scorer, pricing, charged)
    uses, scores = pricing.linear_uses(scorer.columns_used), arm_scores(scorer, inputs)

    def shift_at(prices: np.ndarray, cut: float = 0.0) -> Linear:
        coefficients = extra + np.tensordot(charged - prices, uses.coefficients, (0, 1))
        coefficients = coefficients - coefficients[:, :1]
        coefficients[0, 1:] -= cut
        return Linear(uses.design, coefficients / unit)

    gains, options = unit * (scores + shift_at(0 * charged)(inputs)), []
    own = Programme(gains, pricing.programme.uses, pricing.people.weight)
    for prices, cut in prices_and_cuts(own, uses(inputs).swapaxes(0, 1), pricing.bounds):
        shift = shift_at(prices, cut)
        means = pricing.programme.means((scores + shift(inputs)).argmax(axis=1))
        if within(means[1:], pricing.bounds).all():
            options.append(_Option(scorer, shift, np.where(charged > 0, charged, prices), means))
    return _best(options)


def _unit(scorer: Scorer, pricing: Pricing, charged: np.ndarray) -> float:
    """What a score of 1 gains, net of those prices: the slope of a regression through 0."""
    programme, scores = pricing.programme, arm_scores(scorer, pricing.inputs)
    net = programme.gains - pricing.charge(pricing.inputs, charged)
    size = np.sqrt(programme.weight @ (scores**2).sum(axis=1)) or 1.0
    slope = programme.weight @ (scores * (net - net[:, :1])).sum(axis=1) / size**2
    return float(max(slope, _NUDGE * programme.sizes[0] / size))


def _trees_at_prices(rule: TreeRule, tree: TreeScorer, sample: Sample, pricing: Pricing) -> list[TreeScorer]:
    """The tree, and those at the prices of the best lottery between the trees so far, until one repeats."""
    size, values, programme = tree.size, sample.covariates.values, pricing.programme
    if size is not None:  # at the price where a subgroup breaks even, its splits look useless
        free = fit_tree(rule, sample).size or size
        size = Size(max(size.leaves, free.leaves), size.sets or free.sets)

    def at(prices: np.ndarray, gains: Sample = sample) -> TreeScorer:
        found = fit_tree(rule, gains.charged(lambda inputs: pricing.charge(inputs, prices)), size)
        return replace(found, settings=tree.settings)

    trees = [tree if size is None else at(pricing.prices)]
    if isinstance(trees[0].root, Leaf):  # all gain alike, so any split will serve to keep the limits
        trees.append(at(pricing.prices, sample.raw))
    tried = Programme(programme.gains, programme.uses, programme.weight)
    for one in trees:
        tried.add(leaf_arms(one.root, values))
    for _ in range(_TREE_ROUNDS):
        if not tried.add(leaf_arms((other := at(tried.mix(pricing.bounds).prices)).root, values)):
            break
        trees.append(other)
    return trees


def _chosen_tree(scorer: Scorer, pricing: Pricing) -> _Option | None:
    """A tree that was chosen from several classes stays one, if it can use the limits."""
    if not (isinstance(scorer, ChosenScorer) and isinstance(scorer.chosen, TreeScorer)):
        return None
    option = _best_tree([scorer.chosen], pricing)
    if option is None or _unused(option, pricing, _FULL):
        return None
    return option._replace(scorer=replace(scorer, chosen=option.scorer))


def _best_tree(trees: Sequence[TreeScorer], pricing: Pricing) -> _Option | None:
    """The best of the trees that keep the limits, each after its arms and thresholds are adjusted."""
    rows, whole = np.flatnonzero(pricing.people.weight), pricing.programme
    values = require_table(pricing.inputs, "A tree").values[rows]
    programme = Programme(whole.gains[rows], whole.uses[:, rows], whole.weight[rows])
    prices = pricing.prices
    if not prices.any():  # the limits bind these trees, though not the best rule
        for tree in trees:
            programme.add(leaf_arms(tree.root, values))
        prices = programme.mix(pricing.bounds).prices
    adjusted = [within_bounds(tree, values, programme, pricing.bounds, prices) for tree in trees]
    options = [
        _Option(tree, None, prices, programme.means(leaf_arms(tree.root, values))) for tree in adjusted
    ]
    return _best([option for option in options if within(option.means[1:], pricing.bounds).all()])


def _best(options: Sequence[_Option | None]) -> _Option | None:
    return max(filter(None, options), key=lambda option: option.means[0], default=None)


def _unused(option: _Option, pricing: Pricing, share: float) -> bool:
    """Whether some limits bind, and the rule uses less than this share of each of them."""
    uses, bounds = option.means[1:][option.prices > 0], pricing.bounds[option.prices > 0]
    return bool(len(bounds) and (bounds > 0).all() and (uses < share * bounds).all())


def _as_rule(
    option: _Option | None, pricing: Pricing, charged: np.ndarray | None, rule: Rule | None
) -> BudgetRule:
    """The finished rule. It allocates by the effects, or if ``charged`` is given by its own scores."""
    if option is None:
        raise InputError(
            f"Some decisions could meet {' and '.join(map(str, pricing.limits))}, but no rule of this class "
            "was found that does. Loosen a limit, or try another rule class or further covariates."
        )
    study, unit = pricing.first.study, None
    cost = np.zeros((len(study), study.n_arms)) if study.cost is None else study.cost
    if charged is not None:
        unit, cost = _unit(option.scorer, pricing, charged), -pricing.charge(pricing.inputs, charged)
    costs = pricing.projected(cost, None)
    scorer = LimitedScorer(option.scorer.schema, option.scorer, option.shift, [], pricing.harms, unit, costs)
    scorer.facts = _facts(chosen_arms(scorer.scores(pricing.inputs)), option.prices, pricing)
    if _unused(option, pricing, _WELL_USED):
        k = pricing.owners[option.prices.argmax()]
        _warn_of_waste(pricing.limits[k], scorer.facts[k]["use"], scorer.tree is not None)
    budget = scorer.budget_facts
    return with_scorer(BudgetRule(rule, None if budget is None else budget["cap"]), scorer)


def _facts(arms: np.ndarray, prices: np.ndarray, pricing: Pricing) -> list[LimitFacts]:
    study, people = pricing.first.study, pricing.people
    sampling = Sampling.of(len(study), study.weight, study.groups)
    noisy = replace(people, harms=pricing.harm_scores)
    return [
        {
            "limit": limit.to_dict(),
            "price": float(prices[pricing.owners == k].sum()),
            "use": float(sampling.weight @ limit.used(people, arms)),
            "std_error": sampling.std_error(limit.used(noisy, arms)),
        }
        for k, limit in enumerate(pricing.limits)
    ]


def _warn_of_waste(limit: Limit, use: float, is_tree: bool) -> None:
    fault = f"The rule's {limit.name} is only {limit.shown(use)}, under a limit of {limit.shown(limit.bound)}"
    if isinstance(limit, Budget):
        fault = f"The rule treats only {use:.1%} of rows under a budget of {limit.bound:.1%}"
    remedy = "a deeper tree or another rule class" if is_tree else "further covariates"
    warn(
        f"{fault}. Treating more people would help, but the next group that the rule can tell apart is too "
        f"large to fit within the limit. Try {remedy}, or fill the limit in each batch with allocate, which "
        "draws lots between equals.",
        BudgetWarning,
    )
