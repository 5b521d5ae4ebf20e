"""Fit a rule under limits: price them from the effects, learn it at those prices, and hold it to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from odrl_torch.data.design import Design
from odrl_torch.data.study import Study
from odrl_torch.errors import BudgetWarning, InputError, warn
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.limits.kinds import (
    Budget,
    Harm,
    Limit,
    harm_columns,
    read_limits,
    refuse_conflicts,
    stacked,
)
from odrl_torch.limits.programme import Programme, best_cut, corrected_prices, net_gains, within
from odrl_torch.policy.allocation import people_in
from odrl_torch.policy.choice import ChosenScorer
from odrl_torch.policy.limited import HarmModel, LimitedScorer, Linear, arm_scores, with_control
from odrl_torch.policy.nodes import Leaf, leaf_arms
from odrl_torch.policy.scorer import Scorer, chosen_arms
from odrl_torch.policy.tree import Size, TreeScorer
from odrl_torch.problems.harms import scored_harms
from odrl_torch.problems.rows import ScoredRows, propensity_floor
from odrl_torch.rules.base import Rule
from odrl_torch.rules.budget import BudgetRule
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree import TreeRule
from odrl_torch.stats.estimate import Sampling

_PRICE_ROUNDS, _SHIFT_ROUNDS, _TREE_ROUNDS = 3, 8, 6
_POOLED_PEOPLE = 30  # an arm's harm is corrected as if so many more, of the average kind, were given it
_PROJECTED_ROWS = 50_000
_NUDGE = 1e-3  # of a typical gain: enough to order equal scores, and too little to reorder others
_CLOSE, _NEAR = 0.995, 0.95  # of the gain within reach: enough to stop at, and enough to keep a simpler rule
_WELL_USED = 0.8  # of a limit that binds


def check_limits(study: Study, limits: Any, budget: float | None) -> None:
    """Refuse limits that cannot work, before the slow part."""
    known = [limit for limit in read_limits(limits, budget) if not isinstance(limit, Harm)]
    if budget == 0:
        raise InputError("budget must be above 0, but got 0, which leaves nothing to learn.")
    if harms := harm_columns(limits):
        study.coding.require_control("A limit on harm")
        if study.harms is None or study.harms.shape[1] != len(harms):
            raise InputError(
                f"The harm {harms[0]!r} is an outcome, but these data were read with every column as a "
                "covariate. Give the same limits= to the DataModule."
            )
    refuse_conflicts(known, people_in(study, known))


def fit_limited(rule: Rule, sample: Sample, first: FirstStage, limits: Sequence[Limit]) -> BudgetRule:
    """``rule``, learnt from ``sample`` under the limits."""
    pricing = Pricing(first, limits)
    if first.effects is None:  # a first fit, at the prices of the average effects, says who gains more
        pilot = clone(rule).fit_sample(sample.charged(pricing.charge).named("pilot")).scorer_
        pricing = Pricing(first, limits, pilot)
    scorer = clone(rule).fit_sample(sample.charged(pricing.charge)).scorer_
    if isinstance(rule, TreeRule):
        return pricing.enforce(scorer, trees=_trees_at_prices(rule, scorer, sample, pricing), rule=rule)
    return pricing.enforce(scorer, rule=rule)


def limit_scorer(scorer: Scorer, first: FirstStage, limits: Sequence[Limit]) -> BudgetRule:
    """A rule that was learnt without the limits, made to meet them by a shift of its own scores."""
    return Pricing(first, limits, scorer).enforce(scorer, charged=False)


class _Solution(NamedTuple):
    """A rule and its shift, which keep the limits; the prices at which they do; and their mean gain."""

    scorer: Scorer
    shift: Linear | None
    prices: np.ndarray
    gain: float


class Pricing:
    """The shadow price of each bound, from the effects. Without an effect model, ``pilot`` ranks the people.

    A rule is charged for what it can foresee of each use: the use itself if it may read the limit's columns,
    and otherwise a prediction from those that it may. The limits are then held on the actual uses.
    """

    def __init__(self, first: FirstStage, limits: Sequence[Limit], pilot: Scorer | None = None) -> None:
        study = first.study
        self.first, self.limits, self.inputs = first, tuple(limits), study.tailored
        self.gains = _gains(first, pilot)
        self.people = people_in(study, limits)
        self.predictors = [None if isinstance(one, Harm) else self._predictor(one) for one in limits]
        columns, learner = harm_columns(limits), first.problem.learners(first.nuisance)["outcome"]
        clip = propensity_floor(study, None)
        self.scored = scored_harms(study, columns, first.nuisances, learner, clip, first.context)
        self.harms: dict[str, HarmModel] = {}
        self.prices = self._find_prices()

    def charge(self, inputs: Any, prices: np.ndarray | None = None) -> np.ndarray:
        """What each arm's uses cost, of shape (people, arms)."""
        harms = {column: model(inputs) for column, model in self.harms.items()}
        return np.tensordot(self.prices if prices is None else prices, self._foreseen(inputs, harms), 1)

    def enforce(
        self,
        scorer: Scorer,
        *,
        charged: bool = True,
        trees: Sequence[TreeScorer] = (),
        rule: Rule | None = None,
    ) -> BudgetRule:
        """Make a fitted rule meet the limits on the training rows: by the best of ``trees``, or by a shift.

        ``charged`` says whether it was learnt at these prices.
        """
        prices = self.prices * charged
        unit = self._unit(scorer, prices)
        gain, *uses = self.programme.means(chosen_arms(scorer.scores(self.inputs)))
        if not prices.any() and within(np.array(uses), self.bounds).all():
            solution: _Solution | None = _Solution(scorer, None, prices, gain)
        elif trees:
            solution = self._best_tree(trees)
        else:
            solution = self._shifted(scorer, unit, prices)
            if isinstance(scorer, ChosenScorer) and isinstance(scorer.chosen, TreeScorer):
                tree = self._best_tree([scorer.chosen])
                if tree and (not solution or self._reaches(tree.gain, _NEAR, solution.gain)):
                    solution = tree._replace(scorer=replace(scorer, chosen=tree.scorer))
        if solution is None:
            raise InputError(
                f"Some decisions could meet {' and '.join(map(str, self.limits))}, but no rule of this class "
                "was found that does. Loosen a limit, or try another rule class or further covariates."
            )
        # A user's own net is judged by its own scores, and without a table there are no others.
        by_scores = rule is None or self.first.effects is None
        costs = self._costs(prices if by_scores else None)
        limited = LimitedScorer(
            scorer.schema, solution.scorer, solution.shift, [], self.harms, unit if by_scores else None, costs
        )
        limited.facts = self._facts(chosen_arms(limited.scores(self.inputs)), solution.prices)
        self._warn_if_unused(limited)
        budget = limited.budget_facts
        return BudgetRule(rule, budget and budget["cap"]).holding(limited)

    def _find_prices(self) -> np.ndarray:
        """Harms are corrected by the doubly robust scores of those whom held-out models give each arm."""
        weight, fits, held_out, errors = self.people.weight, {}, {}, {}
        for column, rows in self.scored.items():
            fits[column], held_out[column] = _harm_effects(rows, self.first)
            scores = rows.benefits - rows.benefits[:, :1]
            errors[column] = scores - with_control(fits[column].mean(self.inputs))
        given = np.ones(self.gains.shape)
        for _ in range(_PRICE_ROUNDS if errors else 1):
            for column, error in errors.items():
                counted = weight[:, None] * (given + _POOLED_PEOPLE / len(given))
                self.harms[column] = HarmModel(
                    fits[column], (counted * error).sum(axis=0) / counted.sum(axis=0)
                )
            guesses = {column: held_out[column] + self.harms[column].correction for column in errors}
            actual, self.bounds, self.owners = stacked(self.limits, replace(self.people, harms=guesses))
            foreseen = Programme(self.gains, self._foreseen(self.inputs, guesses), weight)
            *_, prices = corrected_prices(foreseen, actual, self.bounds, _PRICE_ROUNDS)
            given = np.eye(self.gains.shape[1])[net_gains(self.gains, foreseen.uses, prices).argmax(axis=1)]
        self.people = replace(
            self.people, harms={name: model(self.inputs) for name, model in self.harms.items()}
        )
        refuse_conflicts(self.limits, self.people)
        self.programme = Programme(self.gains, stacked(self.limits, self.people)[0], weight)
        return prices

    def _predictor(self, limit: Limit, columns: Sequence[int] | None = None) -> Linear:
        """The limit's uses as linear functions of the rule's inputs, one for each bound and arm."""
        names = self.inputs.schema.names if limit.columns else []
        covariates = self.first.study.covariates.schema
        own = [covariates.names[covariates.locate("limits", [name])[0]] for name in limit.columns]
        if columns is None and set(own) <= set(names):
            columns = [names.index(name) for name in own]
        return _project(self.inputs, np.hstack(list(limit.uses(self.people))), self.people.weight, columns)

    def _foreseen(self, inputs: Any, harms: dict[str, np.ndarray]) -> np.ndarray:
        tables = [
            harms[limit.column][None] if isinstance(limit, Harm) else self._by_bound(predictor(inputs))  # type: ignore[misc]
            for limit, predictor in zip(self.limits, self.predictors, strict=True)
        ]
        return np.concatenate(tables)

    def _by_bound(self, functions: np.ndarray) -> np.ndarray:
        """From (rows, bounds * arms) to (bounds, rows, arms)."""
        return functions.reshape(len(functions), -1, self.gains.shape[1]).swapaxes(0, 1)

    def _unit(self, scorer: Scorer, prices: np.ndarray) -> float:
        """What a score of 1 gains, net of these prices: the slope of a regression through 0."""
        scores, net = arm_scores(scorer, self.inputs), self.gains - self.charge(self.inputs, prices)
        weight = self.programme.weight
        size = np.sqrt(weight @ (scores**2).sum(axis=1)) or 1.0
        slope = weight @ (scores * (net - net[:, :1])).sum(axis=1) / size**2
        return float(max(slope, _NUDGE * self.programme.sizes[0] / size))

    def _shifted(self, scorer: Scorer, unit: float, charged: np.ndarray) -> _Solution | None:
        """Take the rule's scores for the gains net of what it was ``charged``, and find the prices afresh."""
        predictors = [
            predictor or self._predictor(limit, scorer.columns_used)
            for limit, predictor in zip(self.limits, self.predictors, strict=True)
        ]
        design = next((one.design for one in predictors if one.design is not None), None)
        scores = unit * arm_scores(scorer, self.inputs)
        best, most = None, np.inf
        for order_ties in (False, True):
            if order_ties and (self.inputs.table is None or (best and self._reaches(best.gain, _NEAR, most))):
                break
            tie = self._tie_term() if order_ties else Linear(design, np.zeros((1, scores.shape[1])))
            design = tie.design
            steps = np.concatenate([self._by_bound(_padded(one, design)) for one in predictors])
            foreseen = np.concatenate([self._by_bound(one(self.inputs)) for one in predictors])
            gains = net_gains(scores + tie(self.inputs), foreseen, -charged)
            actual = Programme(gains, self.programme.uses, self.people.weight)
            steered = Programme(gains, foreseen, self.people.weight)
            for prices in corrected_prices(steered, actual.uses, self.bounds, _SHIFT_ROUNDS):
                net = net_gains(gains, foreseen, prices)
                if (cut := best_cut(net, actual, self.bounds)) is None:
                    continue
                shift = net_gains(_padded(tie, design), steps, prices - charged)
                shift = shift - shift[:, :1]
                shift[0, 1:] -= cut
                net[:, 0] += cut
                gain = self.programme.means(net.argmax(axis=1))[0]
                if best is None or gain > best.gain:
                    shown = np.where(charged > 0, charged, prices)
                    best = _Solution(scorer, Linear(design, shift / unit), shown, gain)
            most = _lottery_gain(steered, self.programme, self.bounds)
        return best

    def _tie_term(self) -> Linear:
        """A best guess, too small to change any other decision, at who gains more among equal scores."""
        gains = self.gains if np.ptp(self.gains, axis=0).any() else self.first.sample(denoise=False).rewards
        line = _project(self.inputs, gains - gains[:, :1], self.people.weight, None)
        size = np.abs(line(self.inputs)).max() or 1.0
        return Linear(line.design, line.coefficients * _NUDGE * self.programme.sizes[0] / size)

    def _best_tree(self, trees: Sequence[TreeScorer]) -> _Solution | None:
        """The best of the trees that keep the limits, each after its arms and thresholds are adjusted."""
        from odrl_torch.rules.tree.ration import rationed, rescored  # this loads numba

        rows = np.flatnonzero(self.people.weight)
        values, weight = self.inputs.table.values[rows], self.people.weight[rows]
        programme, solutions = Programme(self.gains[rows], self.programme.uses[:, rows], weight), []
        for tree in trees:
            min_leaf = tree.settings.get("min_samples_leaf", 1)
            root = rationed(tree.root, values, programme, self.bounds, self.prices, min_leaf)
            arms = leaf_arms(root, values)
            programme.add(leaf_arms(tree.root, values))
            if root != tree.root:
                root = rescored(root, values, net_gains(programme.gains, programme.uses, self.prices), weight)
                pruning = "sized" if tree.pruning == "supported" else tree.pruning
                tree = replace(
                    tree, root=root, pruning=pruning, shortcuts=[*tree.shortcuts, "adjusted to the limits"]
                )
            gain, *uses = programme.means(arms)
            if within(np.array(uses), self.bounds).all():
                solutions.append(_Solution(tree, None, self.prices, gain))
        best = max(solutions, key=lambda solution: solution.gain, default=None)
        if best and not self.prices.any():  # the limits bind these trees, though not the best rule
            return best._replace(prices=programme.mix(self.bounds).prices)
        return best

    def _reaches(self, gain: float, share: float, most: float) -> bool:
        """Whether a gain over the control is that share of another."""
        base = self.programme.weight @ self.gains[:, 0]
        return bool(gain - base >= share * (most - base))

    def _costs(self, charged: np.ndarray | None) -> Linear:
        """What is to be taken from the effects; or from the scores, which are net of what was ``charged``."""
        study = self.first.study
        cost = np.zeros(self.gains.shape) if study.cost is None else study.cost
        if charged is not None:
            cost = -self.charge(self.inputs, charged)
        varies = self.inputs.table is not None and np.ptp(cost, axis=0).any()
        return _project(self.inputs, cost, self.people.weight, None if varies else [])

    def _facts(self, arms: np.ndarray, prices: np.ndarray) -> list[dict[str, Any]]:
        study = self.first.study
        sampling, facts = Sampling.of(len(study), study.weight, study.groups), []
        scores = {column: rows.benefits - rows.benefits[:, :1] for column, rows in self.scored.items()}
        for k, limit in enumerate(self.limits):
            use = float(sampling.weight @ limit.used(self.people, arms))
            error = sampling.std_error(limit.used(replace(self.people, harms=scores), arms))
            price = float(prices[self.owners == k].sum())
            facts.append({"limit": limit.to_dict(), "price": price, "use": use, "std_error": error})
        return facts

    def _warn_if_unused(self, scorer: LimitedScorer) -> None:
        binding = [
            (limit, own["use"]) for limit, own in zip(self.limits, scorer.facts, strict=True) if own["price"]
        ]
        if not binding or any(limit.bound <= 0 or use >= _WELL_USED * limit.bound for limit, use in binding):
            return
        limit, use = binding[0]
        fault = (
            f"The rule's {limit.name} is only {limit.shown(use)}, under a limit of {limit.shown(limit.bound)}"
        )
        if isinstance(limit, Budget):
            fault = f"The rule treats only {use:.1%} of rows under a budget of {limit.bound:.1%}"
        remedy = "a deeper tree or another rule class" if scorer.tree else "further covariates"
        warn(
            f"{fault}, but more would gain: the next group that it can tell apart does not fit as a whole. "
            f"Try {remedy}, or fill the limit in each batch with allocate, which draws lots between equals.",
            BudgetWarning,
        )


def _gains(first: FirstStage, pilot: Scorer | None) -> np.ndarray:
    """Each arm's effect net of cost, of shape (people, arms)."""
    study = first.study
    if first.effects is not None:
        effects = with_control(first.effects.model.mean(study.tailored))
        return effects if study.cost is None else effects - study.cost
    # Robinson's regression of each arm's raw gain on a constant, and on the pilot's score.
    sample = first.sample(denoise=False)
    rewards, ones = sample.rewards - sample.rewards[:, :1], np.ones((len(sample), sample.n_arms))
    scores = 0 * ones if pilot is None else arm_scores(pilot, study.tailored)
    bases = np.stack([ones, scores], axis=2).swapaxes(0, 1)
    exposure = sample.weight * sample.overlap / 2
    fits = (
        basis @ np.linalg.lstsq(basis.T * exposure @ basis, basis.T @ (sample.weight * reward))[0]
        for basis, reward in zip(bases, rewards.T, strict=True)
    )
    return np.column_stack(list(fits))


def _harm_effects(rows: ScoredRows, first: FirstStage) -> tuple[Any, np.ndarray]:
    """The model of a harm's effects, and each person's effects by the model that never saw them."""
    fit = FirstStage(rows.problem, rows.nuisances, context=replace(first.context, workdir=None)).effects
    assert fit is not None  # a harm is a column, so there is a table
    inputs, held_out = rows.study.tailored, np.zeros(rows.propensity.shape)
    for fold in np.unique(fit.folds):
        held_out[fit.folds == fold, 1:] = fit.without(fold).mean(inputs.take(fit.folds == fold))
    return fit.model, held_out


def _trees_at_prices(rule: TreeRule, tree: TreeScorer, sample: Sample, pricing: Pricing) -> list[TreeScorer]:
    """The tree, and those at the prices of the best lottery between the trees so far, until one repeats."""
    values, programme = sample.covariates.values, pricing.programme
    trees = Programme(programme.gains, programme.uses, programme.weight)
    if (
        not pricing.prices.any()
        and within(trees.means(leaf_arms(tree.root, values))[1:], pricing.bounds).all()
    ):
        return [tree]
    size = tree.size
    if size is not None:  # at the price where a subgroup breaks even, its splits look useless
        free = clone(rule).fit_sample(sample).scorer_.size
        size = Size(max(size.leaves, free.leaves), size.sets or free.sets)

    def at(prices: np.ndarray, gains: Sample = sample) -> TreeScorer:
        found = rule.fit_size(gains.charged(lambda inputs: pricing.charge(inputs, prices)), size)
        return replace(found, settings=tree.settings)

    found = [tree if size is None else at(pricing.prices)]
    if isinstance(found[0].root, Leaf):  # all gain alike, so any split will serve to ration
        found.append(at(pricing.prices, sample.raw))
    for one in found:
        trees.add(leaf_arms(one.root, values))
    for _ in range(_TREE_ROUNDS):
        other = at(trees.mix(pricing.bounds).prices)
        if not trees.add(leaf_arms(other.root, values)):
            break
        found.append(other)
    return found


def _lottery_gain(steered: Programme, programme: Programme, bounds: np.ndarray) -> float:
    """What the rule would gain if it could draw lots between equal scores."""
    chances = steered.solve(bounds).chances
    return sum(chance * programme.means(steered.policies[k])[0] for k, chance in enumerate(chances) if chance)


def _padded(line: Linear, design: Design | None) -> np.ndarray:
    """The coefficients, with slopes of 0 if the functions are constants."""
    missing = (1 if design is None else 1 + len(design.names)) - len(line.coefficients)
    return np.pad(line.coefficients, ((0, missing), (0, 0)))


def _project(inputs: Any, targets: np.ndarray, weight: np.ndarray, columns: Sequence[int] | None) -> Linear:
    """Least squares on the covariates at ``columns``, or a ridge regression on all of them for None."""
    if columns is not None and not len(columns):
        constant = np.ptp(targets, axis=0) == 0  # so that it is exact
        return Linear(None, np.where(constant, targets[0], np.average(targets, axis=0, weights=weight))[None])
    design, rows = Design.fit(inputs.table), np.flatnonzero(weight)
    rows = rows[:: 1 + len(rows) // _PROJECTED_ROWS]
    terms = (
        np.arange(len(design.names)) if columns is None else np.flatnonzero(np.isin(design.source, columns))
    )
    x, y, weight = design.transform(inputs.take(rows))[:, terms], targets[rows], weight[rows]
    x_mean, y_mean = np.average(x, axis=0, weights=weight), np.average(y, axis=0, weights=weight)
    x = (x - x_mean) / design.scale[terms]
    ridge = (len(terms) if columns is None else 1e-9 * weight.sum()) * np.eye(len(terms))
    slopes = np.zeros((len(design.names), y.shape[1]))
    slopes[terms] = (
        np.linalg.solve(x.T * weight @ x + ridge, x.T * weight @ (y - y_mean)) / design.scale[terms, None]
    )
    slopes[:, np.ptp(y, axis=0) == 0] = 0
    return Linear(design, np.vstack([y_mean - x_mean @ slopes[terms], slopes]))
