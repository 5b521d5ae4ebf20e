"""Send a dose's problem down through the nuisances, the curves and the rule, to a fitted policy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from odrl_torch.checks.drift import make_profile
from odrl_torch.checks.sketch import make_sketch
from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.effects import Residuals, fit_effects
from odrl_torch.effects.blend import effect_folds
from odrl_torch.effects.shifted_curve import fit_shifted_curve
from odrl_torch.errors import InputError
from odrl_torch.fitting.policy import Recipe, first_stage
from odrl_torch.limits.kinds import Spend, read_limits
from odrl_torch.limits.programme import Programme
from odrl_torch.nuisance.learners import learner_name
from odrl_torch.policy.allocation import people_in
from odrl_torch.policy.dose import Amount, DoseEffects, DoseScorer, ShiftedCurve, nearest, usual_range
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.tree import Leaf, Node, leaf_ids
from odrl_torch.problems.dose import DoseCurves, DoseProblem, evenly_chosen
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.rules.registry import make_rule
from odrl_torch.rules.sample import DenoisedSample, Run, Sample, recombined

MOST_ROWS = 10_000  # that the shifted curve and the rule learn from
FEWEST_ROWS = 8000  # for a net; rows are made up to reach it
TREE_DOSES = 9  # between which a tree searches, before each leaf's dose is refined
LEAST_RULED_OUT = 0.02  # of all people's doses. Chance rules out fewer in a trial
_MOST_CELLS = 2**19  # rows times columns for the shifted curve, which expands each column
_FILLING = 0.05  # of the range: the furthest that doses are raised to use up a limit
_BISECTIONS = 30


def check_dose_recipe(recipe: Recipe) -> Spend | None:
    """Refuse a rule class or a limit that has no meaning for a dose, and give the limit on spending."""
    rule = make_rule(recipe.rule, 0)
    if rule.name not in ("net", "tree", "linear"):
        raise InputError(f"A dose can be set by a 'net', a 'tree' or a 'linear' rule, but got {rule.name!r}.")
    rule.check_settings()
    if rule.name != "tree":
        for name, default in type(rule)().get_params().items():
            if name not in ("hidden", "trainer", "random_state") and repr(getattr(rule, name)) != repr(
                default
            ):
                raise InputError(
                    f"The rule's {name}= is for a choice between arms, not a dose. Leave it out."
                )
    match read_limits(recipe.limits):
        case []:
            return None
        case [Spend() as spend] if not isinstance(spend.price, Mapping):
            return spend
    raise InputError(
        "A dose takes one limit: a Spend, with one price for each unit of the dose. The other limits are "
        "defined only for arms. To cap each person's dose, give bounds=."
    )


def fit_curves(problem: DoseProblem, recipe: Recipe, workdir: Path | None = None) -> DoseCurves:
    """The nuisances, and the curves: the effect model and a shifted curve, blended on held-out rows."""
    first = first_stage(problem, recipe, workdir)
    study, nuisances, seed, weight = problem.study, first.nuisances, first.seed, problem.study.weights
    folds = effect_folds(len(study), study.groups, seed)
    shifted, change, by_shift = _cross_fit_shifted_curves(problem, nuisances, folds)
    treatment, residual = problem.residuals(nuisances)
    # A strong curve is noise to a model of the outcome that cannot see the dose, so this m may be better.
    residual = residual - _share(change, residual - by_shift, weight) * change

    prior = np.diag(problem.basis.variances)
    regression = Residuals(problem.tailored, treatment, residual, weight, study.groups, prior)
    fit = first.context.run(lambda own: own.first(lambda: fit_effects(regression, seed, own.device)))
    by_model = (fit.held_out(problem.tailored) * treatment).sum(axis=1)
    share = _share(by_shift - by_model, residual - by_model, weight)
    models = zip([*fit.fold_models, fit.model], shifted, strict=True)
    *by_fold, effects = (DoseEffects(problem.basis, model, curve, share) for model, curve in models)
    errors = residual - by_model - share * (by_shift - by_model)
    return DoseCurves(problem, nuisances, effects, by_fold, folds, errors)


def _cross_fit_shifted_curves(
    problem: DoseProblem, nuisances: Nuisances, folds: np.ndarray
) -> tuple[list[ShiftedCurve], np.ndarray, np.ndarray]:
    """The curve without each fold, and then with all; and out of fold, its change to m and its Y - m."""
    study, position = problem.study, problem.basis.position(problem.dose)
    outcome, mean = study.coding.sign * study.outcome, study.coding.sign * nuisances.outcome_mean
    tailored, adjusted = (Design.fit(table).transform(table) for table in (problem.tailored, problem.table))
    adjusted = np.column_stack([adjusted, mean])  # which brings the baseline's interactions
    columns = adjusted, tailored, position, outcome, study.weights
    typical = problem.by_bin(position[:, None]).T
    order = np.random.default_rng(nuisances.seed).permutation(np.flatnonzero(study.weights))
    most_rows = np.clip(_MOST_CELLS // adjusted.shape[1], 1000, MOST_ROWS)
    curves, change, effect = [], np.zeros(len(study)), np.zeros(len(study))
    for fold in range(folds.max() + 2):
        rows, held = order[folds[order] != fold][:most_rows], folds == fold
        baseline, curve = fit_shifted_curve(*(column[rows] for column in columns))
        expected = (nuisances.propensity[held] * curve.of(tailored[held], typical)).sum(axis=1)
        change[held] = baseline.of(adjusted[held]) + expected - mean[held]
        effect[held] = curve.of(tailored[held], position[held, None])[:, 0] - expected
        curves.append(curve)
    return curves, change, effect


def fit_dose(
    problem: DoseProblem, recipe: Recipe, doses: np.ndarray, workdir: Path | None = None
) -> FittedPolicy:
    """Learn a rule that gives one of ``doses``."""
    spend, study, table = check_dose_recipe(recipe), problem.study, problem.tailored
    prices, curves = unit_prices(spend, problem), fit_curves(problem, recipe, workdir)
    learner = _Learner(curves, doses, recipe, workdir)
    shadow_price = 0.0 if spend is None else learner.charge(spend, prices)
    amount = learner.fit_tree() if learner.rule.name == "tree" else learner.fit_net()
    scorer = DoseScorer(table.schema, amount, learner.usual, doses, curves.effects)
    if spend is not None:
        scorer.rule = _within_limit(scorer, table, prices * study.weights, spend.amount, shadow_price > 0)
        spent = curves.sampling.mean(prices * scorer.ranking(table))
        scorer.facts = [
            {
                "limit": spend.to_dict(),
                "price": shadow_price,
                "use": spent.value,
                "std_error": spent.std_error,
            }
        ]
    share, blend = curves.effects.weight, curves.effects.model.weights
    summary = {
        **problem.facts(),
        "mean_advised": float(np.average(scorer.ranking(table), weights=study.weight)),
        "share_limited": float(np.average(scorer.is_limited(table), weights=study.weight)),
        "limits": scorer.facts,
        "reference": float(problem.quantile(0.0025)),
        "effect_blend": {name: (1 - share) * own for name, own in blend.items()} | {"shifted curve": share},
        "nuisance": {role: learner_name(model) for role, model in problem.learners(recipe.nuisance).items()},
        "largest_effect": problem.largest_effect,
        "seed": learner.seed,
    }
    sketch = make_sketch(study.covariates, study.groups, study.repeats) if recipe.sketch else None
    schema, profile = study.covariates.schema, make_profile(study.covariates, study.outcome)
    return FittedPolicy(scorer, schema, study.coding, summary, study.tailor, sketch=sketch, profile=profile)


class _Learner:
    """Learns a rule from the curves of some ``rows``, within the ``usual`` range of each."""

    def __init__(self, curves: DoseCurves, doses: np.ndarray, recipe: Recipe, workdir: Path | None) -> None:
        self.curves, self.doses, self.seed = curves, doses, curves.nuisances.seed
        self.rule, self.run = (
            make_rule(recipe.rule, self.seed),
            Run(recipe.accelerator, recipe.verbose, workdir),
        )
        problem, weight = curves.problem, curves.problem.study.weights
        rows = np.sort(np.random.default_rng(self.seed).permutation(np.flatnonzero(weight))[:MOST_ROWS])
        self.rows, self.people = rows, problem.tailored.take(rows)
        self.weight, self.unit_cost = weight[rows], problem.unit_cost[rows]
        self.usual = self._fit_ranges()

    def given(self, covariates: Covariates, asked: np.ndarray) -> np.ndarray:
        """What each person would get if the rule asked for each of some doses, of shape (n, asked)."""
        return asked.clip(*usual_range(self.usual, self.doses, covariates)[:, :, None])

    def gains(self, covariates: Covariates, unit_cost: np.ndarray) -> np.ndarray:
        """Net of cost, if the rule asked for each of the allowed doses."""
        gains = self.curves.effects.curves(covariates, self.doses) - unit_cost[:, None] * self.doses
        places = np.searchsorted(self.doses, self.given(covariates, self.doses))
        return np.take_along_axis(gains, places, axis=1)

    def _fit_ranges(self) -> list[Amount]:
        """Nets that carry each row's usual range over to new people, unless it rules out next to nothing."""
        ends = self.curves.problem.usual_range(self.curves.nuisances, self.rows)
        beyond = self.doses - ends.clip(self.doses[0], self.doses[-1])[:, :, None]
        if np.mean((beyond[:, 0] < 0) | (beyond[:, 1] > 0)) < LEAST_RULED_OUT:
            return []
        return self._train(self.people, -np.abs(beyond), self.weight, (16, 16), "range")

    def charge(self, spend: Spend, prices: np.ndarray) -> float:
        """Add to the costs the shadow price at which the best doses keep the limit, and return it."""
        uses = prices[self.rows, None] * self.given(self.people, self.doses)
        if (least := np.average(uses[:, 0], weights=self.weight)) > spend.amount:
            raise InputError(
                f"No rule can meet {spend}: the lowest doses that these people were seen to get, within any "
                f"bounds, already take {least:.3g} for each person. Loosen it."
            )
        programme = Programme(self.gains(self.people, self.unit_cost), uses[None], self.weight)
        shadow_price = float(programme.prices(np.array([spend.amount]))[0])
        self.unit_cost = self.unit_cost + shadow_price * prices[self.rows]
        return shadow_price

    def fit_net(self) -> Amount:
        """A net or a line. Rows are made up from others' values, unless they would carry another's cost."""
        n, rng = len(self.rows), np.random.default_rng(self.seed)
        parents = np.arange(n if np.ptp(self.unit_cost) else max(n, FEWEST_ROWS)) % n
        values = self.people.values[parents]
        values[n:] = recombined(values[n:], rng.permutation(values)[n:], rng)
        mixed = Covariates(values, self.people.schema)
        gains = self.gains(mixed, self.unit_cost[parents])[:, None]
        return self._train(mixed, gains, self.weight[parents], getattr(self.rule, "hidden", ()), "rule")[0]

    def fit_tree(self) -> Amount:
        """The ordinary tree, with a few doses as its arms. Each leaf then takes the best of all the doses."""
        curves, rows, groups = self.curves, self.rows, self.curves.problem.study.groups
        arms = evenly_chosen(self.doses, TREE_DOSES)
        given = self.given(curves.problem.tailored, arms)
        scores = np.column_stack([curves.scores(doses, 1 / TREE_DOSES)[0] for doses in given.T])[rows]
        cost, overlap = self.unit_cost[:, None] * given[rows], np.full(len(rows), 2.0)  # the outcome's units
        rewards = scores - scores.mean(axis=1, keepdims=True) - cost
        raw = Sample(self.people, rewards, self.weight, overlap, None if groups is None else groups[rows])

        def benefits(covariates: Covariates, fold: int | None) -> np.ndarray:
            effects = curves.effects if fold is None else curves.by_fold[fold]
            return effects.curves(covariates, self.given(covariates, arms))

        sample = DenoisedSample.of(raw, overlap, benefits, cost, curves.folds[rows])
        tree = self.rule.fit_sample(sample).scorer_
        gains = pd.DataFrame(self.weight[:, None] * self.gains(self.people, self.unit_cost))
        best = iter(gains.groupby(leaf_ids(tree.root, self.people.values)).sum().idxmax(axis=1))

        def dosed(node: Node) -> Node:
            if isinstance(node, Leaf):
                place = int(next(best))
                return Leaf(node.rows, place, float(self.doses[place]))
            return replace(node, left=dosed(node.left), right=dosed(node.right))

        return Amount(replace(tree, root=dosed(tree.root)))

    def _train(
        self, covariates: Covariates, gains: np.ndarray, weight: np.ndarray, hidden: Sequence[int], name: str
    ) -> list[Amount]:
        from odrl_torch.rules.dose import learn_amounts  # loads Lightning, which takes seconds

        sample = Sample(covariates, gains.reshape(len(gains), -1), weight, run=replace(self.run, name=name))
        return learn_amounts(sample, self.doses, hidden, self.rule.trainer_settings(), self.seed)


def unit_prices(spend: Spend | None, problem: DoseProblem) -> np.ndarray:
    """What each person's every unit takes of a limit on spending."""
    if spend is None:
        return np.zeros(len(problem.dose))
    return people_in(problem.study, [spend]).price(cast(float | str, spend.price))


def _share(direction: np.ndarray, target: np.ndarray, weight: np.ndarray) -> float:
    """How far to go in a direction, from 0 to 1, for the least squared error."""
    return float(np.clip((weight * direction) @ target / ((weight * direction) @ direction or 1.0), 0, 1))


def _within_limit(
    scorer: DoseScorer, table: Covariates, prices: np.ndarray, amount: float, fill: bool
) -> Amount:
    """Move everyone's dose alike: down to meet the limit, or a little up to ``fill`` one that binds."""
    doses, wanted = scorer.doses, scorer.rule.of(table)
    ends = usual_range(scorer.usual, doses, table)

    def fits(move: float) -> bool:
        return bool(np.mean(prices * doses[nearest(doses, wanted + move)].clip(*ends)) <= amount)

    low, high = min(0.0, doses[0] - wanted.max()), _FILLING * np.ptp(doses) if fill else 0.0
    for _ in range(_BISECTIONS):
        middle = high if fits(high) else (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return scorer.rule._replace(offset=float(scorer.rule.offset + low))
