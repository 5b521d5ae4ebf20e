"""Evaluate a fixed rule on rows that it has not seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from odrl_torch import memory
from odrl_torch.data.frames import as_numbers, check_aligned
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, ValidityWarning, warn
from odrl_torch.evaluation.adjustment import narrowed, read_for_policy, unused_columns
from odrl_torch.evaluation.comparators import (
    SEEN_BY_CHANCE,
    check_comparators,
    fitted_decisions,
    given_decisions,
)
from odrl_torch.evaluation.result import Evaluation
from odrl_torch.fitting.policy import Procedure, Recipe
from odrl_torch.inference.decisions import Basis, Decisions
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.reading import read_problem
from odrl_torch.problems.rows import score_rows
from odrl_torch.report import cautions, wording
from odrl_torch.stats.folds import resolve_seed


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
    ranking: Any = None,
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
        target: "restricted_mean", the mean time up to the horizon, or "survival", the chance of passing it.
        missing_outcome: "error", "model" or "drop", as in ODRL.
        ranking: With two arms, a score that is higher where treating should help more, for the TOC curve.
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
    rows = score_rows(problem.for_report(), nuisance, clip=clip, n_folds=n_folds, seed=seed)
    return Evaluation(Basis(rows, rule, others, seed, ranking))


def evaluate_policy(
    policy: FittedPolicy,
    recipe: Recipe,
    X: Any,
    y: Any,
    columns: dict[str, Any],
    *,
    adjust: Any,
    compare: Mapping[str, Any] | None,
    clip: float | None,
) -> Evaluation:
    """Evaluate a fitted policy with the nuisances, folds and seed of ``recipe``."""
    problem = read_for_policy(policy, X, y, columns, adjust)
    study = problem.study
    unused = unused_columns(X, study, [y, *columns.values()])
    if unused:
        warn(wording.unused_columns(unused), ValidityWarning, remedies=("drop",))
    rule = _decide(policy, study)
    others = _comparators(compare, study, {"X": X}, narrowed(X, adjust, policy.schema))
    ranking = memory.spill(policy.ranking(study.tailored, study.costs_vary)) if study.n_arms == 2 else None
    seed = resolve_seed(recipe.random_state)
    options: dict[str, Any] = {"n_folds": recipe.n_folds, "accelerator": recipe.accelerator}
    rows = score_rows(problem.for_report(), recipe.nuisance, clip=clip, seed=seed, **options)
    return Evaluation(Basis(rows, rule, others, seed, ranking, policy, unused=unused))


def score_policy(policy: FittedPolicy, recipe: Recipe, X: Any, y: Any, columns: dict[str, Any]) -> float:
    """The overlap-weighted gain over the control arm, for choosing between policies.

    The nuisances of a table and their folds ignore the policy's settings, so that every candidate in a
    search is measured against the same scores, even where the search is over ``nuisance``.
    """
    problem = read_for_policy(policy, X, y, columns)
    study = problem.study
    rule = _decide(policy, study)
    n_folds = min(5, len(study) if study.groups is None else len(np.unique(study.groups)))
    nuisance = recipe.nuisance if study.covariates.table is None else "net"
    rows = score_rows(problem, nuisance, clip=None, n_folds=n_folds, seed=0, accelerator=recipe.accelerator)
    gains = rule.pick(rows.overlap_benefits) - rows.overlap_benefits[:, 0]
    return rows.sampling.ratio(gains, rows.overlap_weight**2).value


def _decide(policy: FittedPolicy, study: Study) -> Decisions:
    for sentence in cautions.left_out(policy, study):
        warn(sentence, ValidityWarning)
    seen = policy.seen_share(study.covariates)
    if seen > SEEN_BY_CHANCE:
        warn(
            f"About {seen:.0%} of these rows trained the rule, so the result is optimistic. Evaluate on "
            "held-out rows, or use cross_evaluate.",
            ValidityWarning,
        )
    arms = memory.spill(policy.arms(study.tailored))[None]
    return Decisions(arms, optimistic=bool(seen > SEEN_BY_CHANCE), unchecked=bool(np.isnan(seen)))


def _comparators(
    compare: Any, study: Study, aligned: dict[str, Any], narrow: Any = None
) -> dict[str, Decisions]:
    return {
        name: fitted_decisions(f"compare[{name!r}]", other, study, aligned["X"], narrow)
        if isinstance(other, Procedure)
        else given_decisions(f"compare[{name!r}]", other, study, **aligned)
        for name, other in check_comparators(compare, study.coding).items()
    }
