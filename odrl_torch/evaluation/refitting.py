"""Evaluate a whole learning procedure where no rows can be held out."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError
from odrl_torch.evaluation.adjustment import read_by
from odrl_torch.evaluation.comparators import (
    compared,
    first_seed,
    given_decisions,
    recode,
    refit,
    warn_of_omissions,
)
from odrl_torch.evaluation.held_out import ByArm, score_as
from odrl_torch.evaluation.result import Evaluation, keeping_doubts
from odrl_torch.fitting.estimators import PolicyEstimator, read_as, recipe_of, unfitted_copy, with_fit
from odrl_torch.fitting.modules import warn_if_replaced
from odrl_torch.fitting.policy import Fit, Recipe, fit_policy
from odrl_torch.inference.basis import ArmBasis, Decisions, by_fold, constant_name
from odrl_torch.inference.ranking import percentiles
from odrl_torch.limits.kinds import read_limits
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.stats.folds import make_folds, out_of_fold

_NEARLY_ALL = 0.9  # of the rows, since a sketch only estimates the share that it has seen


@keeping_doubts
def cross_evaluate(
    policy: PolicyEstimator,
    X: object,
    y: ArrayLike,
    *,
    treatment: ArrayLike | None = None,
    propensity: ByArm = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    cost: ByArm = None,
    event: ArrayLike | None = None,
    by: object = None,
    compare: Mapping[str, ArrayLike | PolicyEstimator] | None = None,
    clip: float | None = None,
    nuisance: object = None,
    n_folds: int = 5,
    random_state: int | None = None,
) -> Evaluation:
    """Refit a policy without each fold in turn, tuning included, and score it on the fold left out.

    The intervals are for the mean value of those refitted rules. They allow for the correlation between
    folds, which is largest where there is little or no effect.

    Args:
        policy: An ODRL, which is cloned and not changed. If it is already fitted to this study, the report
            also describes that final rule. A model of another kind is passed to its own ``cross_evaluate``.
        X: Covariates.
        y: Outcomes.
        treatment: The arm that each row received.
        propensity: Known probabilities of treatment.
        sample_weight: Sampling weights.
        groups: Cluster labels. No fold splits a cluster.
        cost: The cost of treating, in the outcome's units.
        event: For a time to an event, whether each row had it.
        by: Columns that define subgroups: names or positions in ``X``, or a data frame of their own.
        compare: Other rules by name: arrays of labels, or ODRL models to refit on the same folds.
        clip: The floor on propensities. None gives 0.01 for estimated ones and no floor for known ones.
        nuisance: The evaluation's models of treatment and outcome. None takes the policy's.
        n_folds: The number of refits.
        random_state: Seeds the folds, the nuisances and any refit without a seed. None takes the policy's.

    Example:
        >>> from odrl_torch import ODRL
        >>> from odrl_torch.datasets import simulate
        >>> data = simulate(3, 500, random_state=0)
        >>> policy = ODRL(rule="tree", nuisance="linear", random_state=0)
        >>> cross_evaluate(policy, data.X, data.y, treatment=data.treatment, n_folds=2).beats_constants
        True
    """
    columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
    columns["event"] = event
    if hasattr(policy, "cross_evaluate"):
        options = {"by": by, "compare": compare, "clip": clip, "nuisance": nuisance, "n_folds": n_folds}
        return _pass_on(policy, X, y, treatment=treatment, random_state=random_state, **columns, **options)
    if not isinstance(policy, PolicyEstimator):
        raise InputError(
            f"policy must be an ODRL, but got a {type(policy).__name__}. Wrap a rule as ODRL(rule=...), or "
            "give ready decisions to evaluate_decisions."
        )
    if treatment is None:
        raise InputError("cross_evaluate needs treatment=, the arm that each row received, but got none.")
    problem, recipe = read_as(policy, X, y, treatment=treatment, **columns), recipe_of(policy)
    study, final = problem.study, getattr(policy, "policy_", None)
    subgroups = read_by(by, X, study, event, recipe.limits)
    seed = first_seed(random_state, recipe.random_state, final and final.summary["seed"])
    folds = make_folds(len(study), n_folds, strata=study.arm, groups=study.groups, seed=seed)

    def decide(name: str, rival: object) -> Decisions:
        if not isinstance(rival, PolicyEstimator):
            return given_decisions(name, rival, study, X=X, y=y, treatment=treatment)
        theirs = read_as(rival, X, y, treatment=treatment, **columns)
        _check_same_question(name, theirs, problem)
        arms = _refitted_arms(_fit_folds(recipe_of(rival), theirs, folds, seed), theirs.study, folds)
        return Decisions(recode(name, theirs.study.coding, study.coding)[arms])

    others = compared(compare, map(constant_name, study.coding.labels), decide)
    if final is not None:
        warn_of_omissions("rule", final.summary, cost=cost, groups=study.groups, sample_weight=study.weight)
        if nuisance is None:
            warn_if_replaced(final, recipe.nuisance)
    if final is None or not _is_final(final, problem, recipe):
        final = None
        warn_about_study(study)  # a final fit's doubts hold these warnings already
    nuisance = recipe.nuisance if nuisance is None else nuisance
    rows = score_as(replace(recipe, nuisance=nuisance, n_folds=n_folds), problem, clip, seed, folds)
    fits = _fit_folds(recipe, problem, folds, seed)
    rule, refits = Decisions(_refitted_arms(fits, study, folds)), [fit.policy for fit in fits]
    ranking = _pooled_ranking(fits, study, folds) if study.n_arms == 2 else None
    basis = ArmBasis(rows, rule, others, seed, final, refits, folds, ranking, subgroups, nuisance)
    return Evaluation(basis, [with_fit(unfitted_copy(policy), fit) for fit in fits], policy)


def _pass_on(model: Any, X: object, y: object, **keywords: object) -> Any:
    given = {name: value for name, value in keywords.items() if value is not None}
    if unknown := sorted(given.keys() - inspect.signature(model.cross_evaluate).parameters.keys()):
        raise InputError(
            f"The cross-evaluation of a {type(model).__name__} takes no {unknown[0]}=. Leave it out."
        )
    return model.cross_evaluate(X, y, **given)


def _fit_folds(recipe: Recipe, problem: Problem, folds: np.ndarray, seed: int) -> list[Fit]:
    seeded = replace(recipe, random_state=seed) if recipe.random_state is None else recipe
    return refit(lambda rows: fit_policy(problem.take(rows), seeded), folds)


def _refitted_arms(fits: list[Fit], study: Study, folds: np.ndarray) -> np.ndarray:
    return by_fold(np.stack([fit.policy.arms(study.tailored) for fit in fits]), folds)


def _pooled_ranking(fits: list[Fit], study: Study, folds: np.ndarray) -> np.ndarray:
    def ranks(fold: int, inside: np.ndarray) -> np.ndarray:
        ranking = fits[fold].policy.ranking(study.tailored.take(inside), study.costs_vary)
        return percentiles(ranking, study.weights[inside])

    return out_of_fold(folds, ranks).round(12)  # or rounding error would order folds whose rules are constant


def _is_final(policy: FittedPolicy, problem: Problem, recipe: Recipe) -> bool:
    """Whether the policy is fitted to this very problem: its rows, outcome, costs, weights and budget."""
    study = problem.study
    fitted = policy.schema, policy.coding, policy.tailor, policy.question, policy.scorer.limits
    limits = read_limits([limit.to_dict() for limit in read_limits(recipe.limits)], recipe.budget)
    if fitted != (study.covariates.schema, study.coding, study.tailor, problem.question, limits):
        return False
    same = all(_agree(policy.summary[name], value) for name, value in problem.facts().items())
    other_rows = policy.seen_share(study.covariates) <= _NEARLY_ALL  # False where it cannot be told
    return same and not other_rows


def _check_same_question(name: str, rival: Problem, problem: Problem) -> None:
    """A rival reads the columns by its own settings, which can change what they mean."""
    theirs, ours = rival.study, problem.study
    order = recode(name, ours.coding, theirs.coding)
    same = rival.question == problem.question and len(theirs) == len(ours)
    if not same or not _agree(theirs.coding.sign * theirs.outcome, ours.coding.sign * ours.outcome):
        raise InputError(
            f"{name} takes other outcomes to be good than the policy does. Give both the same "
            "higher_is_better and good_outcome, and the same horizon, target and missing_outcome."
        )
    for column in ("propensity", "cost"):
        table = getattr(theirs, column)
        if table is not None and not _agree(table[:, order], getattr(ours, column)):
            raise InputError(
                f"{name} has another control than the policy, so it would read {column} as "
                f"another arm's. Give both the same control, or give {column} as a dict by label."
            )


def _agree(a: Any, b: Any) -> bool:
    return a is b if a is None or b is None else bool(np.allclose(a, b, rtol=1e-9, atol=1e-12))
