"""Evaluate a rule for a dose, on held-out people or by refitting it in folds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from odrl_torch.checks.drift import warn_of_drift, warn_of_outcome_drift
from odrl_torch.data.frames import as_numbers, check_aligned
from odrl_torch.errors import InputError
from odrl_torch.evaluation.adjustment import for_outcome, read_for_policy, warn_of_unused_columns
from odrl_torch.evaluation.comparators import check_comparators, held_out, warn_of_columns_left_out
from odrl_torch.evaluation.refitting import first_seed, refit
from odrl_torch.evaluation.result import Report
from odrl_torch.fitting.dose import check_dose_recipe, fit_curves, fit_dose, unit_prices
from odrl_torch.fitting.estimators import PolicyEstimator, policy_of, recipe_of
from odrl_torch.fitting.modules import warn_if_replaced
from odrl_torch.fitting.policy import Recipe
from odrl_torch.inference.basis import Decisions, by_fold
from odrl_torch.inference.dose import DoseFindings, DoseRules
from odrl_torch.policy.dose import DoseScorer
from odrl_torch.problems.dose import DoseProblem, read_dose_problem
from odrl_torch.problems.problem import Problem
from odrl_torch.stats.folds import make_folds


class DoseEvaluation(Report, DoseFindings):
    """How good a rule for a dose is. Print it for a summary, or pass it to ``html_report``.

    Attributes:
        value: The mean outcome if everyone followed the rule, on y's own scale and sign, net of any costs.
        std_error: Its standard error.
        ci: Its 95% interval.
        baselines: The values of the best single dose, as "always <dose>", of "observed" practice, and of each
            rule in ``compare``.
        contrasts: The rule's paired gain over each of those. Positive is better, whichever way y runs.
        refits: After cross-evaluation, the policy fitted without each fold.
    """


def evaluate_dose(
    estimator: PolicyEstimator,
    X: Any,
    y: ArrayLike,
    columns: dict[str, Any],
    compare: Mapping[str, Any] | None,
    adjust: Any,
    nuisance: Any,
    random_state: int | None,
) -> DoseEvaluation:
    """``DoseODRL.evaluate``, which documents the arguments."""
    policy, recipe = policy_of(estimator), recipe_of(estimator)
    warn_of_columns_left_out(policy, columns["cost"], columns["groups"], columns["sample_weight"])

    def read(arms: np.ndarray) -> Problem:
        plain = columns | {"treatment": arms, "cost": None, "propensity": None, "event": None}
        return read_for_policy(for_outcome(policy, y, plain, None, None), X, y, plain, adjust)[0]

    problem = read_dose_problem(X, y, columns["treatment"], columns["cost"], read)
    study = problem.study
    warn_of_unused_columns(X, study, policy, [y, *columns.values()])
    warn_of_drift(policy.profile, study.covariates)
    warn_of_outcome_drift(policy.profile, study.outcome, study.coding.outcome_name)
    if nuisance is None:
        warn_if_replaced(policy, recipe.nuisance)
    rule = held_out(policy.scores(study.tailored), policy.seen_share(study.covariates), "the rule")
    seed, doses = first_seed(random_state, policy.summary["seed"]), cast(DoseScorer, policy.scorer).doses
    others = _given_doses(compare, X, len(study))
    return DoseEvaluation(
        _basis(problem, recipe, nuisance, seed, rule=rule, others=others, policy=policy, doses=doses)
    )


def cross_evaluate_dose(
    estimator: PolicyEstimator,
    problem: DoseProblem,
    doses: np.ndarray,
    X: Any,
    compare: Mapping[str, Any] | None,
    nuisance: Any,
    n_folds: int,
    random_state: int | None,
) -> DoseEvaluation:
    """``DoseODRL.cross_evaluate``, for a rule that may give these ``doses``."""
    study, recipe, final = problem.study, recipe_of(estimator), getattr(estimator, "policy_", None)
    others = _given_doses(compare, X, len(study))
    seed = first_seed(random_state, recipe.random_state, final and final.summary["seed"])
    folds = make_folds(len(study), n_folds, strata=study.arm, groups=study.groups, seed=seed)
    seeded = replace(recipe, random_state=first_seed(recipe.random_state, seed))
    policies = refit(lambda rows: fit_dose(problem.take(rows), seeded, doses), folds)
    rule = Decisions(by_fold(np.stack([policy.scores(study.tailored) for policy in policies]), folds))
    is_final = (
        final
        and problem.facts().items() <= final.summary.items()
        and np.array_equal(doses, final.scorer.doses)
    )
    described = {"policy": final if is_final else None, "refits": policies, "folds": folds, "doses": doses}
    refits = [clone(estimator) for _ in policies]
    for own, policy in zip(refits, policies, strict=True):
        own.policy_ = policy
    return DoseEvaluation(
        _basis(problem, recipe, nuisance, seed, rule=rule, others=others, **described), refits
    )


def _basis(problem: DoseProblem, recipe: Recipe, nuisance: Any, seed: int, **rules: Any) -> DoseRules:
    """These people's own curves, in all their covariates, score the rules."""
    spend = check_dose_recipe(recipe)
    recipe = replace(recipe, nuisance=recipe.nuisance if nuisance is None else nuisance, random_state=seed)
    curves = fit_curves(replace(problem, study=replace(problem.study, tailor=None)), recipe)
    amount = np.inf if spend is None else spend.amount
    return DoseRules(curves, seed=seed, prices=unit_prices(spend, problem), amount=amount, **rules)


def _given_doses(compare: Mapping[str, Any] | None, X: Any, n: int) -> dict[str, Decisions]:
    others, single_doses = {}, [name for name in compare or () if str(name).startswith("always ")]
    for name, given in check_comparators(compare, single_doses).items():
        title = f"compare[{name!r}]"
        if hasattr(given, "predict"):
            raise InputError(f"{title} must hold doses, but is a model. Pass its predict(X).")
        column = np.full(n, given) if np.isscalar(given) else given
        check_aligned(X=X if hasattr(X, "iloc") else None, **{title: column})
        others[name] = Decisions(as_numbers(title, column, n)[None])
    return others
