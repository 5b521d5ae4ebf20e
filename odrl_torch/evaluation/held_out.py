"""Evaluate a fixed rule on rows that it has not seen."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from odrl_torch.data.study import Study, make_study
from odrl_torch.data.vectors import as_numbers, check_aligned
from odrl_torch.errors import InputError, warn
from odrl_torch.evaluation import policy as policies
from odrl_torch.evaluation.policy import Decisions, Policy
from odrl_torch.evaluation.result import Evaluation
from odrl_torch.problems.rows import score_rows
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
    study = make_study(X, y, treatment=treatment, **direction, **columns)
    aligned = {"X": X, "y": y, "treatment": treatment}
    rule = policies.given_decisions("decisions", decisions, study, **aligned)
    if ranking is not None:
        if study.n_arms > 2:
            raise InputError(f"ranking orders rows between two arms, but there are {study.n_arms}. Omit it.")
        study.coding.require_control("A ranking")
        check_aligned(**aligned, ranking=ranking)
        ranking = as_numbers("ranking", ranking, len(study))
    others = _comparators(compare, study, aligned)
    seed = resolve_seed(random_state)
    rows = score_rows(study, nuisance, clip=clip, n_folds=n_folds, seed=seed)
    return Evaluation(rows, rule, others, seed=seed, ranking=ranking)


def evaluate_policy(
    policy: Policy,
    study: Study,
    X: Any,
    *,
    compare: Mapping[str, Any] | None = None,
    clip: float | None = None,
    nuisance: Any = None,
) -> Evaluation:
    """Evaluate a fitted policy on a study in its own schema and coding. ``X`` is the caller's table."""
    rule = _decide(policy, study)
    others = _comparators(compare, study, {"X": X})
    ranking = policy._ranking(study.covariates) if study.n_arms == 2 else None
    seed = resolve_seed(policy.random_state)
    nuisance = policy.nuisance if nuisance is None else nuisance
    rows = score_rows(
        study, nuisance, clip=clip, n_folds=policy.n_folds, seed=seed, accelerator=policy.accelerator
    )
    # A copy, so that diagnostics asked for after a refit still describe the rule that was evaluated.
    frozen = copy.copy(policy)
    return Evaluation(rows, rule, others, seed=seed, ranking=ranking, policy=frozen, budget=policy.budget)


def score_policy(policy: Policy, study: Study) -> float:
    """The overlap-weighted gain over the control arm, for choosing between policies.

    The nuisances and their folds ignore the policy's settings, so that every candidate in a search is
    measured against the same scores, even where the search is over ``nuisance``.
    """
    rule = _decide(policy, study)
    n_folds = min(5, len(study) if study.groups is None else len(np.unique(study.groups)))
    rows = score_rows(study, "net", clip=None, n_folds=n_folds, seed=0, accelerator=policy.accelerator)
    gains = rows.sign * (rule.pick(rows.overlap_values) - rows.overlap_values[:, 0])
    return rows.sampling.mean(gains, per=rows.overlap_weight**2).value


def _decide(policy: Policy, study: Study) -> Decisions:
    for sentence in policies.left_out(policy, study):
        warn(sentence)
    seen = policy._seen_share(study)
    if seen > policies.SEEN_BY_CHANCE:
        warn(
            f"About {seen:.0%} of these rows trained the rule, so the result is optimistic. Evaluate on "
            "held-out rows, or use cross_evaluate (odrl fit --evaluate)."
        )
    return Decisions(policy._arms(study.covariates)[None], bool(seen > policies.SEEN_BY_CHANCE))


def _comparators(compare: Any, study: Study, aligned: dict[str, Any]) -> dict[str, Decisions]:
    return {
        name: policies.fitted_decisions(f"compare[{name!r}]", other, study, aligned["X"])
        if policies.is_policy(other)
        else policies.given_decisions(f"compare[{name!r}]", other, study, **aligned)
        for name, other in policies.check_comparators(compare, study.coding).items()
    }
