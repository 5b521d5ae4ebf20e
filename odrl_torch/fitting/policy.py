"""Send a problem down through both stages, to a fitted policy."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odrl_torch.checks.drift import make_profile
from odrl_torch.checks.sketch import make_sketch
from odrl_torch.data.cells import Label
from odrl_torch.data.coding import find_label
from odrl_torch.errors import InputError, check_choice, check_number, collect_doubts
from odrl_torch.fitting.first_stage import DENOISED_OBJECTIVES, FirstStage
from odrl_torch.fitting.limits import check_limits, fit_limited
from odrl_torch.limits.kinds import Limits, read_limits
from odrl_torch.nuisance.learners import learner_name
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import Scorer, chosen_arms
from odrl_torch.policy.tree import constant_scorer
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.gains import check_objective, needs_arm_means
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.rules.base import Rule
from odrl_torch.rules.registry import make_rule
from odrl_torch.rules.sample import Run
from odrl_torch.rules.wrappers import PairwiseRule
from odrl_torch.training.context import TrainingContext

DEFAULT_CONFIDENCE = 0.9


@dataclass(frozen=True)
class Recipe:
    """How to learn a policy. Each field means what it does for ``ODRL``."""

    rule: str | Rule = "net"
    nuisance: object = "net"
    n_folds: int = 5
    budget: float | None = None
    objective: str = "odrl"
    random_state: int | None = None
    accelerator: str = "auto"
    verbose: bool = False
    sketch: bool = True
    denoise: bool = True
    limits: Limits = None
    baseline: Label | None = None
    confidence: float | None = None


class Fit(NamedTuple):
    """A policy, and what its two stages leave behind."""

    policy: FittedPolicy
    rule: Rule
    nuisances: Nuisances | None


def fit_policy(problem: Problem, recipe: Recipe, workdir: Path | None = None) -> Fit:
    """Cross-fit the nuisances, and learn the rule from the gains that they give."""
    check_recipe(recipe, problem)
    first = first_stage(problem, recipe, workdir)
    return second_stage(first, recipe, Run(recipe.accelerator, recipe.verbose, workdir))


def check_recipe(recipe: Recipe, problem: Problem) -> None:
    """Refuse settings that cannot work, before the slow part."""
    check_objective(recipe.objective, problem.study.n_arms)
    check_choice("denoise", recipe.denoise, (True, False))
    check_limits(problem.study, recipe.limits, recipe.budget)
    _check_caution(recipe, problem)
    rule = make_rule(recipe.rule, 0)
    rule.check_settings()
    rule.check_features(problem.study.tailored)
    if recipe.nuisance != "net" and (table := problem.study.covariates.table) is not None:
        table.require_memory("A nuisance model other than 'net'")


def first_stage(
    problem: Problem,
    recipe: Recipe,
    workdir: Path | None = None,
    *,
    folds: np.ndarray | None = None,
    arm_means: bool = False,
) -> FirstStage:
    """Cross-fit as the recipe says, in the processes that its rule will train in."""
    trainer = make_rule(recipe.rule, 0).trainer_settings()
    context = TrainingContext.on(recipe.accelerator, verbose=recipe.verbose, workdir=workdir, trainer=trainer)
    with collect_doubts() as doubts:
        nuisances = cross_fit(
            problem,
            recipe.nuisance,
            n_folds=recipe.n_folds,
            folds=folds,
            seed=recipe.random_state,
            arm_means=arm_means or needs_arm_means(recipe.objective, problem.study.n_arms),
            context=context,
        )
    saved = tuple(doubt.saved for doubt in doubts)
    return FirstStage(problem, nuisances, recipe.nuisance, recipe.objective, context, saved)


def second_stage(first: FirstStage, recipe: Recipe, run: Run) -> Fit:
    """Fit the rule: pair by pair if there are more arms than it can take, and at a price under a budget."""
    rule, facts = make_rule(recipe.rule, first.seed), {}
    paired = first.study.n_arms > 2 and not rule.takes_rewards
    if paired:
        rule = PairwiseRule(rule)
    if recipe.baseline is None:
        sample = first.sample(recipe.denoise, paired=paired)
    else:
        arm, confidence = first.baseline_arm(recipe.baseline), recipe.confidence or DEFAULT_CONFIDENCE
        sample = first.cautious_sample(arm, confidence)
        facts["baseline"] = {"arm": arm, "confidence": float(confidence)}
    with collect_doubts() as doubts:
        sample = replace(sample, run=replace(run, nuisances=first.nuisances))
        limits = read_limits(recipe.limits, recipe.budget)
        rule = fit_limited(rule, sample, first, limits) if limits else rule.fit_sample(sample)
    policy = assemble(first, rule.scorer_, sketch=recipe.sketch)
    policy.summary.update(facts, denoised=sample.denoised)
    policy.add_doubts(doubt.saved for doubt in doubts)
    return Fit(policy, rule, first.nuisances)


def assemble(first: FirstStage, scorer: Scorer | None = None, *, sketch: bool = True) -> FittedPolicy:
    """A fitted rule as a policy, with the facts of its fit. Without a rule, everyone gets the control."""
    problem, nuisances, study = first.problem, first.nuisances, first.study
    scorer = scorer or constant_scorer(study.tailored.schema, 0, study.n_arms, len(study))
    shares = np.bincount(chosen_arms(scorer.scores(study.tailored)), study.weight, study.n_arms)
    effects = None if first.effects is None else first.effects.model
    summary = {
        **problem.facts(),
        "recommended_shares": (shares / shares.sum()).tolist(),
        "budget": scorer.budget_facts,
        "limits": scorer.limit_facts,
        "nuisance_losses": nuisances.losses,
        "nuisance_blend": nuisances.blend,
        "effect_blend": effects and effects.weights,
        "overlap": nuisances.overlap,
        "objective": first.objective,
        "nuisance": {role: learner_name(model) for role, model in problem.learners(first.nuisance).items()},
        "largest_effect": problem.largest_effect,
        "seed": first.seed,
        "doubts": list(first.doubts),
    }
    if study.tailor is not None and first.objective in ("odrl", "retargeting"):
        summary["overlap_weight_spread"] = nuisances.overlap_weight_spread
    observed = problem.study.outcome
    if problem.study.observed is not None:
        observed = np.where(problem.study.observed, observed, np.nan)
    return FittedPolicy(
        scorer,
        study.covariates.schema,
        study.coding,
        summary,
        tailor=study.tailor,
        question=problem.question,
        sketch=make_sketch(study.covariates, study.groups, study.repeats) if sketch else None,
        effects=effects,
        profile=make_profile(study.covariates, observed),
    )


def _check_caution(recipe: Recipe, problem: Problem) -> None:
    study = problem.study
    if recipe.baseline is None:
        if recipe.confidence is not None:
            raise InputError(
                "confidence= says how sure the model must be to move someone off a baseline arm, but no such "
                "arm was given. Add baseline=, or leave confidence= out."
            )
        return
    if recipe.confidence is not None:
        check_number("confidence", recipe.confidence, 0.5, 0.9999)
    if recipe.baseline is False and not any(label is False for label in study.coding.labels):
        raise InputError("baseline must be an arm's label or True, but got False. For none, leave it out.")
    if recipe.baseline is not True:
        find_label("baseline", recipe.baseline, study.coding.labels)
    elif any(label is True for label in study.coding.labels):
        raise InputError(
            "baseline=True means the best single arm, but True is also an arm's label here. To name that "
            "arm, give baseline='True'. To take the best, relabel the arms."
        )
    if not recipe.denoise or recipe.objective not in DENOISED_OBJECTIVES or study.tailored.table is None:
        raise InputError(
            "baseline= weighs the evidence by the effect model, which needs a table of covariates, "
            "denoise=True, and the objective 'odrl' or 'doubly_robust'. Use those, or leave baseline= out."
        )
    if recipe.budget is not None or recipe.limits:
        raise InputError(
            "baseline= keeps people on one arm until the evidence moves them, while a budget or a limit may "
            "move them without any. Give one or the other."
        )
