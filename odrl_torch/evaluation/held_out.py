"""Evaluate a fixed rule on rows that it has not seen."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from odrl_torch.checks.drift import warn_of_drift, warn_of_outcome_drift
from odrl_torch.data.frames import as_numbers, check_aligned
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError
from odrl_torch.evaluation.adjustment import (
    for_outcome,
    narrowed,
    policy_columns,
    read_by,
    read_for_policy,
    warn_of_unused_columns,
)
from odrl_torch.evaluation.comparators import (
    check_comparators,
    fitted_decisions,
    given_decisions,
    held_out,
    warn_of_columns_left_out,
)
from odrl_torch.evaluation.result import Evaluation, keeping_doubts
from odrl_torch.fitting.estimators import PolicyEstimator, policy_of, recipe_of
from odrl_torch.fitting.modules import warn_if_replaced
from odrl_torch.fitting.policy import Recipe
from odrl_torch.inference.basis import ArmBasis, Decisions, constant_name
from odrl_torch.inference.heterogeneity import warn_unless_randomised
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.reading import read_problem
from odrl_torch.problems.rows import ScoredRows, score_rows
from odrl_torch.rules.registry import make_rule
from odrl_torch.stats.folds import resolve_seed


@keeping_doubts
def evaluate_decisions(
    decisions: Any,
    X: Any,
    y: Any,
    *,
    treatment: Any,
    control: Any = None,
    higher_is_better: bool = True,
    good_outcome: Any = None,
    propensity: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    cost: Any = None,
    event: Any = None,
    horizon: float | None = None,
    target: str = "restricted_mean",
    missing_outcome: str = "error",
    cause: Any = None,
    censored: Any = None,
    ranking: Any = None,
    by: Any = None,
    compare: Mapping[str, Any] | None = None,
    clip: float | None = None,
    nuisance: Any = "net",
    n_folds: int = 5,
    random_state: int | None = None,
) -> Evaluation:
    """Evaluate any rule, given as one treatment label a row.

    The decisions must not depend on these rows' treatments or outcomes. That cannot be checked here.

    Args:
        decisions: The arm that the rule gives each row, in the labels of ``treatment``.
        X: Covariates, including every confounder.
        y: Outcomes.
        treatment: The arm that each row received.
        control: The label of the control arm.
        higher_is_better: The direction of a numeric outcome.
        good_outcome: For an outcome with two labels, the better one.
        propensity: Known probabilities of treatment.
        sample_weight: Sampling weights.
        groups: Cluster labels.
        cost: The cost of treating, in the outcome's units.
        event: For a time to an event, whether each row had it.
        horizon: The time up to which such an outcome is counted.
        target: What is asked of such an outcome, as in ODRL.
        missing_outcome: "error", "model" or "drop", as in ODRL.
        cause: The codes of ``event`` that mean the event of interest, as in ODRL.
        censored: Those that mean a censored time.
        ranking: With two arms, a score that is higher where treating should help more, for the TOC curve.
        by: Columns that define subgroups: names or positions in ``X``, or a data frame of their own.
        compare: Other rules by name, each an array of labels or a fitted ODRL.
        clip: The floor on propensities. None gives 0.01 for estimated ones and no floor for known ones.
        nuisance: The models of treatment and outcome, as in ODRL.
        n_folds: The folds over which they are cross-fitted.
        random_state: The seed.

    Example:
        >>> from odrl_torch.datasets import simulate
        >>> data = simulate(3, 500, random_state=0)
        >>> guideline = np.where(data.X["x1"] > 0.5, 1, -1)
        >>> report = evaluate_decisions(
        ...     guideline, data.X, data.y, treatment=data.treatment, nuisance="linear", random_state=0
        ... )
        >>> report.beats_constants, list(report.contrasts)
        (True, ['always -1', 'always 1', 'observed'])
    """
    direction = {"control": control, "higher_is_better": higher_is_better, "good_outcome": good_outcome}
    columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
    question = {"event": event, "horizon": horizon, "target": target, "missing_outcome": missing_outcome}
    question |= {"cause": cause, "censored": censored}
    problem = read_problem(X, y, treatment=treatment, **direction, **columns, **question)
    study = problem.study
    aligned = {"X": X, "y": y, "treatment": treatment}
    rule = given_decisions("decisions", decisions, study, **aligned)
    if ranking is not None:
        if study.n_arms > 2:
            raise InputError(f"ranking orders rows between two arms, but there are {study.n_arms}. Omit it.")
        study.coding.require_control("A ranking")
        check_aligned(**aligned, ranking=ranking)
        ranking = as_numbers("ranking", study.kept(ranking), len(study))
    others = _comparators(compare, study, aligned)
    seed = resolve_seed(random_state)
    by = read_by(by, X, study, event)
    rows = score_as(Recipe("linear", nuisance, n_folds, accelerator="cpu"), problem, clip, seed)
    return Evaluation(ArmBasis(rows, rule, others, seed, ranking=ranking, by=by, nuisance=nuisance))


@keeping_doubts
def evaluate_estimator(
    estimator: PolicyEstimator,
    X: Any,
    y: Any,
    columns: dict[str, Any],
    *,
    adjust: Any,
    by: Any,
    compare: Mapping[str, Any] | None,
    clip: float | None,
    nuisance: Any,
    random_state: int | None,
    **outcome: Any,
) -> Evaluation:
    """``ODRL.evaluate``, which documents the arguments. ``outcome`` holds those of ``for_outcome``."""
    policy, recipe = policy_of(estimator), recipe_of(estimator)
    if nuisance is None:
        nuisance = recipe.nuisance
        warn_if_replaced(policy, nuisance)
    problem, absent = read_for_policy(for_outcome(policy, y, columns, **outcome), X, y, columns, adjust)
    study, why_no_effects = problem.study, ""
    warn_of_unused_columns(X, study, policy, [y, *columns.values()])
    warn_of_drift(policy.profile, study.covariates, set(range(len(policy.schema.columns))) - absent)
    if study.coding == policy.coding:
        known = study.outcome if study.observed is None else study.outcome[study.observed]
        warn_of_outcome_drift(policy.profile, known, study.coding.outcome_name)
    else:
        why_no_effects = f"The policy's estimates of effects are for {policy.coding.outcome_name!r}."
    if policy.has_effects and absent & policy_columns(policy, policy.effect_columns):
        why_no_effects = "The policy's estimates of effects read columns that these rows lack."
        policy = replace(policy, effects=None)
    rule, by = (
        _decide(policy, study, absent),
        read_by(by, X, study, columns["event"], policy.scorer.limits),
    )
    others = _comparators(compare, study, {"X": X}, narrowed(X, adjust, policy.schema))
    ranking = policy.ranking(study.tailored, study.costs_vary) if study.n_arms == 2 else None
    seed = resolve_seed(policy.summary["seed"] if random_state is None else random_state)
    rows = score_as(replace(recipe, nuisance=nuisance), problem, clip, seed)
    further: dict[str, Any] = {"by": by, "nuisance": nuisance, "why_no_effects": why_no_effects}
    return Evaluation(ArmBasis(rows, rule, others, seed, policy, ranking=ranking, **further), (), estimator)


def score_as(
    recipe: Recipe, problem: Problem, clip: float | None, seed: int, folds: np.ndarray | None = None
) -> ScoredRows:
    """Cross-fit an evaluation's nuisances with the learners, and on the devices, of ``recipe``."""
    warn_unless_randomised(problem.study)
    options: dict[str, Any] = {"n_folds": recipe.n_folds, "folds": folds, "accelerator": recipe.accelerator}
    trainer = make_rule(recipe.rule, 0).trainer_settings()
    return score_rows(problem.for_report(), recipe.nuisance, clip=clip, seed=seed, trainer=trainer, **options)


def score_policy(policy: FittedPolicy, recipe: Recipe, X: Any, y: Any, columns: dict[str, Any]) -> float:
    """The overlap-weighted gain over the control arm, for choosing between policies.

    The nuisances of a table and their folds ignore the policy's settings, so that every candidate in a
    search is measured against the same scores, even where the search is over ``nuisance``.
    """
    problem, absent = read_for_policy(policy, X, y, columns)
    study = problem.study
    rule = _decide(policy, study, absent)
    n_folds = min(5, len(study) if study.groups is None else len(np.unique(study.groups)))
    nuisance = recipe.nuisance if study.covariates.table is None else "net"
    rows = score_rows(problem, nuisance, clip=None, n_folds=n_folds, seed=0, accelerator=recipe.accelerator)
    gains = rule.pick(rows.overlap_benefits) - rows.overlap_benefits[:, 0]
    return rows.sampling.ratio(gains, rows.overlap_weight**2).value


def _decide(policy: FittedPolicy, study: Study, absent: set[int]) -> Decisions:
    warn_of_columns_left_out(policy, study.cost, study.groups, study.weight)
    seen = np.nan if absent else policy.seen_share(study.covariates)
    return held_out(policy.arms(study.tailored), seen, "the rule")


def _comparators(
    compare: Any, study: Study, aligned: dict[str, Any], narrow: Any = None
) -> dict[str, Decisions]:
    return {
        name: fitted_decisions(f"compare[{name!r}]", other, study, aligned["X"], narrow)
        if isinstance(other, PolicyEstimator)
        else given_decisions(f"compare[{name!r}]", other, study, **aligned)
        for name, other in check_comparators(compare, map(constant_name, study.coding.labels)).items()
    }
