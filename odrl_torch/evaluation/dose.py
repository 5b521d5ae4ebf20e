"""Evaluate a rule for a dose, on held-out people or by refitting it in folds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from odrl_torch.data.frames import as_numbers, check_aligned
from odrl_torch.errors import InputError
from odrl_torch.evaluation.adjustment import read_for_policy, warn_of_differences
from odrl_torch.evaluation.comparators import compared, first_seed, held_out, refit, warn_of_omissions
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
    X: object,
    y: ArrayLike,
    columns: dict[str, Any],
    compare: object,
    adjust: object,
    nuisance: object,
    random_state: int | None,
) -> DoseEvaluation:
    """``DoseODRL.evaluate``, which documents the arguments."""
    policy, recipe = policy_of(estimator), recipe_of(estimator)
    warn_of_omissions("rule", policy.summary, **columns)

    def read(arms: np.ndarray) -> Problem:
        return read_for_policy(policy, X, y, columns | {"treatment": arms, "cost": None}, adjust, {})[0]

    problem = read_dose_problem(X, y, columns["treatment"], columns["cost"], read)
    study, others = problem.study, _given_doses(compare, X, len(problem.study))
    warn_of_differences(policy, study, X, [y, *columns.values()], set(), same_outcome=True)
    if nuisance is None:
        warn_if_replaced(policy, recipe.nuisance)
    rule = held_out(policy.scores(study.tailored), policy.seen_share(study.covariates), "the rule")
    seed, doses = first_seed(random_state, policy.summary["seed"]), cast(DoseScorer, policy.scorer).doses
    rules = {"rule": rule, "others": others, "policy": policy, "doses": doses}
    return DoseEvaluation(_basis(problem, recipe, nuisance, seed, **rules))


def cross_evaluate_dose(
    estimator: PolicyEstimator,
    problem: DoseProblem,
    doses: np.ndarray,
    X: object,
    compare: object,
    nuisance: object,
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
    if final and not (
        problem.facts().items() <= final.summary.items() and np.array_equal(doses, final.scorer.doses)
    ):
        final = None  # it was fitted to another study, so the report does not describe it
    refits = [clone(estimator) for _ in policies]
    for own, policy in zip(refits, policies, strict=True):
        own.policy_ = policy
    rules = {"rule": rule, "others": others, "policy": final, "refits": policies, "folds": folds}
    return DoseEvaluation(_basis(problem, recipe, nuisance, seed, doses=doses, **rules), refits)


def _basis(problem: DoseProblem, recipe: Recipe, nuisance: object, seed: int, **rules: Any) -> DoseRules:
    """These people's own curves, in all their covariates, score the rules."""
    spend = check_dose_recipe(recipe)
    recipe = replace(recipe, nuisance=recipe.nuisance if nuisance is None else nuisance, random_state=seed)
    curves = fit_curves(replace(problem, study=replace(problem.study, tailor=None)), recipe)
    amount = np.inf if spend is None else spend.amount
    return DoseRules(curves, seed=seed, prices=unit_prices(spend, problem), amount=amount, **rules)


def _given_doses(compare: object, X: object, n: int) -> dict[str, Decisions]:
    def decide(title: str, given: object) -> Decisions:
        if hasattr(given, "predict"):
            raise InputError(f"{title} must hold doses, but is a model. Pass its predict(X).")
        column = np.full(n, given) if np.isscalar(given) else given
        check_aligned(X=X if hasattr(X, "iloc") else None, **{title: column})
        return Decisions(as_numbers(title, column, n)[None])

    names = map(str, compare) if isinstance(compare, Mapping) else ()
    return compared(compare, [name for name in names if name.startswith("always ")], decide)
