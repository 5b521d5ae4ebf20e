"""Evaluate a fixed rule on rows that it has not seen."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odrl_torch.data.frames import as_numbers, check_aligned
from odrl_torch.data.study import Study
from odrl_torch.errors import DataWarning, InputError, silenced
from odrl_torch.evaluation.adjustment import (
    narrowed,
    policy_columns,
    read_by,
    read_for_policy,
    warn_of_differences,
)
from odrl_torch.evaluation.comparators import (
    compared,
    first_seed,
    given_decisions,
    held_out,
    recode,
    warn_of_omissions,
)
from odrl_torch.evaluation.result import Evaluation, keeping_doubts
from odrl_torch.fitting.estimators import PolicyEstimator, policy_of, recipe_of
from odrl_torch.fitting.modules import warn_if_replaced
from odrl_torch.fitting.policy import Recipe
from odrl_torch.inference.basis import ArmBasis, Decisions, constant_name
from odrl_torch.inference.heterogeneity import warn_unless_randomised
from odrl_torch.memory import spill
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.reading import read_problem
from odrl_torch.problems.rows import ScoredRows, score_rows
from odrl_torch.rules.registry import make_rule

ByArm = ArrayLike | Mapping[Hashable, ArrayLike] | None  # numbers for the treated arm, or for each by label


@keeping_doubts
def evaluate_decisions(
    decisions: ArrayLike,
    X: object,
    y: ArrayLike,
    *,
    treatment: ArrayLike,
    control: Hashable = None,
    higher_is_better: bool = True,
    good_outcome: Hashable = None,
    propensity: ByArm = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    cost: ByArm = None,
    event: ArrayLike | None = None,
    horizon: float | None = None,
    target: str = "restricted_mean",
    missing_outcome: str = "error",
    cause: object = None,
    censored: object = None,
    ranking: ArrayLike | None = None,
    by: object = None,
    compare: Mapping[str, ArrayLike | PolicyEstimator] | None = None,
    clip: float | None = None,
    nuisance: object = "net",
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
    question = {"horizon": horizon, "target": target, "missing_outcome": missing_outcome}
    codes = {"cause": cause, "censored": censored}
    problem = read_problem(
        X, y, treatment=treatment, event=event, **direction, **columns, **question, **codes
    )
    study, aligned = problem.study, {"X": X, "y": y, "treatment": treatment}
    rule = given_decisions("decisions", decisions, study, **aligned)
    ranks = None
    if ranking is not None:
        if study.n_arms > 2:
            raise InputError(f"ranking orders rows between two arms, but there are {study.n_arms}. Omit it.")
        study.coding.require_control("A ranking")
        check_aligned(**aligned, ranking=ranking)
        ranks = as_numbers("ranking", study.kept(ranking), len(study))
    others, seed = _comparators(compare, study, aligned), first_seed(random_state)
    subgroups = read_by(by, X, study, event)
    rows = score_as(Recipe("linear", nuisance, n_folds, accelerator="cpu"), problem, clip, seed)
    return Evaluation(ArmBasis(rows, rule, others, seed, ranking=ranks, by=subgroups, nuisance=nuisance))


@keeping_doubts
def evaluate_estimator(
    estimator: PolicyEstimator,
    X: object,
    y: ArrayLike,
    columns: dict[str, Any],
    *,
    adjust: object,
    by: object,
    compare: Mapping[str, ArrayLike | PolicyEstimator] | None,
    clip: float | None,
    nuisance: object,
    random_state: int | None,
    **outcome: Any,
) -> Evaluation:
    """``ODRL.evaluate``, which documents the arguments. ``outcome`` holds those about ``y``."""
    policy, recipe = policy_of(estimator), recipe_of(estimator)
    if nuisance is None:
        nuisance = recipe.nuisance
        warn_if_replaced(policy, nuisance)
    problem, absent = read_for_policy(policy, X, y, columns, adjust, outcome)
    study, why_no_effects = problem.study, ""
    warn_of_differences(policy, study, X, [y, *columns.values()], absent, study.coding == policy.coding)
    if policy.has_effects and absent & policy_columns(policy, policy.effect_columns):
        why_no_effects = "The policy's estimates of effects need columns that these rows lack."
        policy = replace(policy, effects=None)
    elif study.coding != policy.coding:
        why_no_effects = f"The policy's estimates of effects are for {policy.coding.outcome_name!r}."
    rule = _decide(policy, study, absent)
    subgroups = read_by(by, X, study, columns["event"], policy.scorer.limits)
    others = _comparators(compare, study, {"X": X}, narrowed(X, adjust, policy.schema))
    ranks = spill(policy.ranking(study.tailored, study.costs_vary)) if study.n_arms == 2 else None
    seed = first_seed(random_state, policy.summary["seed"])
    rows = score_as(replace(recipe, nuisance=nuisance), problem, clip, seed)
    basis = ArmBasis(rows, rule, others, seed, policy, ranking=ranks, by=subgroups, nuisance=nuisance)
    return Evaluation(replace(basis, why_no_effects=why_no_effects), estimator=estimator)


def score_as(
    recipe: Recipe, problem: Problem, clip: float | None, seed: int, folds: np.ndarray | None = None
) -> ScoredRows:
    """Cross-fit an evaluation's nuisances with the learners, and on the devices, of ``recipe``."""
    warn_unless_randomised(problem.study)
    options: dict[str, Any] = {"n_folds": recipe.n_folds, "folds": folds, "accelerator": recipe.accelerator}
    trainer = make_rule(recipe.rule, 0).trainer_settings()
    return score_rows(problem.for_report(), recipe.nuisance, clip=clip, seed=seed, trainer=trainer, **options)


def score_policy(
    policy: FittedPolicy, recipe: Recipe, X: object, y: ArrayLike, columns: dict[str, Any]
) -> float:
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
    warn_of_omissions(
        "rule", policy.summary, cost=study.cost, groups=study.groups, sample_weight=study.weight
    )
    seen = np.nan if absent else policy.seen_share(study.covariates)
    return held_out(policy.arms(study.tailored), seen, "the rule")


def _comparators(
    compare: object, study: Study, aligned: Mapping[str, object], narrow: np.ndarray | None = None
) -> dict[str, Decisions]:
    """A fitted rival may use other columns or another control. ``narrow`` is X without those of adjust=."""

    def decide(name: str, rival: object) -> Decisions:
        if not isinstance(rival, PolicyEstimator):
            return given_decisions(name, rival, study, **aligned)
        if not hasattr(rival, "policy_"):
            raise InputError(f"{name} is not fitted. Fit it first, or use cross_evaluate, which refits it.")
        policy = rival.policy_
        X = narrow if narrow is not None and narrow.shape[1] == len(policy.schema.inputs()) else aligned["X"]
        arms = recode(name, policy.coding, study.coding)[policy.arms(policy.read(X))]
        try:
            with silenced(DataWarning):  # deciding has warned of the columns that matter
                seen = policy.seen_share(policy.schema.read(X))
        except InputError:  # X holds what the rival decides by, but not all that it adjusted for
            seen = np.nan
        return held_out(study.kept(arms), seen, None)

    return compared(compare, map(constant_name, study.coding.labels), decide)
