"""Send a problem down through both stages, to a fitted policy."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from odrl_torch.checks.sketch import make_sketch
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, check_number
from odrl_torch.nuisance.learners import learner_name
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import Scorer, chosen_arms
from odrl_torch.problems.first_stage import first_stage_once
from odrl_torch.problems.gains import check_objective, make_sample, needs_arm_means
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem, cross_fit
from odrl_torch.rules.base import Rule
from odrl_torch.rules.budget import BudgetRule
from odrl_torch.rules.effect import learn_effect
from odrl_torch.rules.pairwise import PairwiseRule
from odrl_torch.rules.registry import make_rule
from odrl_torch.rules.sample import PairedSample, Run
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import resolve_device


@dataclass(frozen=True)
class Recipe:
    """How to learn a policy. Each field means what it does for ``ODRL``."""

    rule: str | Rule = "net"
    nuisance: Any = "net"
    n_folds: int = 5
    budget: float | None = None
    objective: str = "odrl"
    random_state: Any = None
    accelerator: str = "auto"
    verbose: bool = False
    sketch: bool = True


class Fit(NamedTuple):
    """A policy, and what its two stages leave behind."""

    policy: FittedPolicy
    rule: Rule
    nuisances: Nuisances


@runtime_checkable
class Procedure(Protocol):
    """What evaluation needs of an estimator, in order to read a study as it does and to refit it."""

    def recipe(self) -> Recipe: ...
    def read_problem(self, X: Any, y: Any, **columns: Any) -> Problem: ...
    def holding(self, fit: Fit) -> Self: ...


def fit_policy(problem: Problem, recipe: Recipe, workdir: Path | None = None) -> Fit:
    """Cross-fit the nuisances, and learn the rule from the gains that they give."""
    check_recipe(recipe, problem)
    seed, nuisances = first_stage(problem, recipe, workdir)
    run = Run(recipe.accelerator, recipe.verbose, workdir, nuisances=nuisances)
    return second_stage(problem, nuisances, recipe, seed, run)


def check_recipe(recipe: Recipe, problem: Problem) -> None:
    """Refuse settings that cannot work, before the slow part."""
    check_objective(recipe.objective, problem.study.n_arms)
    if recipe.budget is not None:
        check_number("budget, a share such as 0.2,", recipe.budget, 0, 1)
        if not recipe.budget:
            raise InputError("budget must be above 0, but got 0, which leaves nothing to learn.")
        problem.study.coding.require_control("A budget")
    rule = make_rule(recipe.rule, 0)
    rule.check_settings()
    rule.check_features(problem.study.tailored)
    if recipe.nuisance != "net" and (table := problem.study.covariates.table) is not None:
        table.require_memory("A nuisance model other than 'net'")


def first_stage(
    problem: Problem,
    recipe: Recipe,
    workdir: Path | None,
    *,
    folds: np.ndarray | None = None,
    arm_means: bool = False,
) -> tuple[int, Nuisances]:
    """The seed goes with the nuisances, so that resumed runs and other processes share it."""
    arm_means = arm_means or needs_arm_means(recipe.objective, problem.study.n_arms)
    options: dict[str, Any] = {"n_folds": recipe.n_folds, "folds": folds, "arm_means": arm_means}

    def at(place: TrainingContext) -> tuple[int, Nuisances]:
        def compute(seed: int) -> Nuisances:
            return cross_fit(problem, recipe.nuisance, **options, seed=seed, place=place)

        seed = place.first(lambda: resolve_seed(recipe.random_state))
        settings = problem.learners(recipe.nuisance), options, recipe.random_state
        return first_stage_once(place, problem, settings, seed, compute)

    trainer = make_rule(recipe.rule, 0).trainer_settings()
    if trainer is None:
        return at(TrainingContext(resolve_device(recipe.accelerator), recipe.verbose, workdir))
    # These load Lightning, which takes seconds.
    from odrl_torch.training.context import launch
    from odrl_torch.training.trainer import trainer_options

    return launch(at, trainer_options(trainer, recipe.accelerator), verbose=recipe.verbose, workdir=workdir)


def second_stage(
    problem: Problem, nuisances: Nuisances, recipe: Recipe, seed: int, run: Run, *, effects: bool = True
) -> Fit:
    """Fit the rule: pair by pair if there are more arms than it can take, and at a price under a budget."""
    rule, study = make_rule(recipe.rule, seed), problem.completed(nuisances)
    paired = study.n_arms > 2 and not rule.takes_rewards
    if paired:
        rule = PairwiseRule(rule)
    if recipe.budget is not None:
        rule = BudgetRule(rule, float(recipe.budget))
    rule.fit_sample(replace(make_sample(study, nuisances, recipe.objective, paired), run=run))
    return Fit(assemble(problem, nuisances, rule.scorer_, recipe, seed, effects=effects), rule, nuisances)


def assemble(
    problem: Problem, nuisances: Nuisances, scorer: Scorer, recipe: Recipe, seed: int, *, effects: bool = True
) -> FittedPolicy:
    """A fitted rule as a policy, with the facts of its fit. Lists follow the arms, control first."""
    study = problem.completed(nuisances)
    shares = np.bincount(chosen_arms(scorer.scores(study.tailored)), study.weight, study.n_arms)
    learners = problem.learners(recipe.nuisance)
    summary = {
        **problem.facts(),
        "recommended_shares": (shares / shares.sum()).tolist(),
        "budget": scorer.budget_facts,
        "nuisance_losses": nuisances.losses,
        "nuisance_blend": nuisances.blend,
        "overlap": nuisances.overlap,
        "objective": recipe.objective,
        "nuisance": {role: learner_name(learner) for role, learner in learners.items()},
        "largest_effect": problem.largest_effect,
        "seed": seed,
    }
    if study.tailor is not None and recipe.objective in ("odrl", "retargeting"):
        summary["overlap_weight_spread"] = nuisances.overlap_weight_spread
    sketch = make_sketch(study.covariates, study.groups, study.repeats) if recipe.sketch else None
    models = fit_effects(study, nuisances, scorer, recipe.objective, seed) if effects else ()
    schema = study.covariates.schema
    return FittedPolicy(scorer, schema, study.coding, summary, study.tailor, problem.question, sketch, models)


def fit_effects(
    study: Study, nuisances: Nuisances, rule: Scorer, objective: str, seed: int
) -> tuple[Scorer, ...]:
    """One model for each arm but the control, before costs and with higher better; none without a table."""
    if study.tailored.table is None:
        return ()
    # The other objectives are there to compare rules with, and would only add noise to an effect.
    own_objective = objective if objective == "doubly_robust" else "odrl"
    same_gains = study.cost is None and own_objective == objective
    effects = [rule.effect_estimate(arm) if same_gains else None for arm in range(1, study.n_arms)]
    if all(effects):
        return tuple(filter(None, effects))
    sample = make_sample(replace(study, cost=None), nuisances, own_objective, paired=True)
    return tuple(
        ready or learn_effect(sample.pair(index) if isinstance(sample, PairedSample) else sample, seed)
        for index, ready in enumerate(effects)
    )
