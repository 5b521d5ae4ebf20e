"""Evaluate a whole learning procedure where no rows can be held out."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from odrl_torch.data.study import Study
from odrl_torch.data.vectors import as_groups, as_weights
from odrl_torch.errors import InputError, ODRLWarning, warn
from odrl_torch.evaluation import policy as policies
from odrl_torch.evaluation.policy import Decisions, Policy
from odrl_torch.evaluation.result import Evaluation
from odrl_torch.inference.rate import percentiles
from odrl_torch.problems.rows import score_rows
from odrl_torch.stats.folds import make_folds, resolve_seed


def cross_evaluate(
    policy: Policy,
    X: Any,
    y: Any,
    *,
    treatment: Any,
    propensity: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    cost: Any = None,
    compare: Mapping[str, Any] | None = None,
    clip: float | None = None,
    nuisance: Any = None,
    n_folds: int = 5,
) -> Evaluation:
    """Refit a policy without each fold in turn, tuning included, and score it on the fold left out.

    The intervals are for the mean value of those refitted rules. They allow for the correlation between
    folds, which is largest where there is little or no effect.

    Args:
        policy: An ODRL, which is cloned and not changed. If it is already fitted to this study, the report
            also describes that final rule.
        X: Covariates.
        y: Outcomes.
        treatment: The arm that each row received.
        propensity: Known probabilities of treatment.
        sample_weight: Sampling weights.
        groups: Cluster labels. No fold splits a cluster.
        cost: The cost of treating, in the outcome's units.
        compare: Other rules by name: arrays of labels, or ODRL models to refit on the same folds.
        clip: The floor on propensities. None gives 0.01 for estimated ones and no floor for known ones.
        nuisance: The evaluation's models of treatment and outcome. None takes the policy's.
        n_folds: The number of refits.

    Example:
        >>> from odrl_torch import ODRL
        >>> from odrl_torch.datasets import simulate
        >>> data = simulate(3, 500, random_state=0)
        >>> policy = ODRL(rule="tree", nuisance="linear", random_state=0)
        >>> cross_evaluate(policy, data.X, data.y, treatment=data.treatment).beats_constants
        True
    """
    if not policies.is_policy(policy):
        raise InputError(
            f"policy must be an ODRL, but got a {type(policy).__name__}. Wrap a rule as ODRL(rule=...), or "
            "give ready decisions to evaluate_decisions."
        )
    columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
    study = policy._study(X, y, treatment=treatment, **columns)
    rivals = policies.check_comparators(compare, study.coding)
    others = {
        name: policies.given_decisions(f"compare[{name!r}]", rival, study, X=X, y=y, treatment=treatment)
        for name, rival in rivals.items()
        if not policies.is_policy(rival)
    }
    refitted = {
        name: rival._study(X, y, treatment=treatment, **columns)
        for name, rival in rivals.items()
        if name not in others
    }
    for name, theirs in refitted.items():
        _check_same_question(name, theirs, study)
    for sentence in policies.left_out(policy, study) if hasattr(policy, "rule_") else ():
        warn(sentence)
    seed = resolve_seed(policy.random_state)
    folds = make_folds(len(study), n_folds, strata=study.arm, groups=study.groups, seed=seed)
    nuisance = policy.nuisance if nuisance is None else nuisance
    rows = score_rows(
        study, nuisance, clip=clip, n_folds=n_folds, folds=folds, seed=seed, accelerator=policy.accelerator
    )

    fits = _fit_folds(policy, study, folds)
    for name, theirs in refitted.items():
        arms = _refitted_arms(_fit_folds(rivals[name], theirs, folds), theirs, folds)
        others[name] = Decisions(policies.recode(name, theirs.coding, study.coding)[arms])
    return Evaluation(
        rows,
        Decisions(_refitted_arms(fits, study, folds)),
        {name: others[name] for name in rivals},
        seed=seed,
        ranking=_pooled_ranking(fits, study, folds) if study.n_arms == 2 else None,
        policy=copy.copy(policy) if _is_final(policy, study) else None,
        budget=policy.budget,
        refits=fits,
        folds=folds,
    )


def _fit_folds(policy: Policy, study: Study, folds: np.ndarray) -> list[Policy]:
    fits = []
    for k in range(folds.max() + 1):
        part = study.take(folds != k)
        n = len(part)
        part = replace(part, weight=as_weights(part.weight, n), groups=as_groups(part.groups, n))
        with warnings.catch_warnings():
            # Overlap is reported once, for all the rows, and so is the share that the refits treat.
            warnings.filterwarnings("ignore", "(?is).*overlap|The rule treats only", ODRLWarning)
            try:
                fits.append(clone(policy)._fit_study(part))
            except InputError as error:
                raise InputError(f"The refit on the {n:,} rows outside fold {k} failed: {error}") from error
    return fits


def _refitted_arms(fits: list[Policy], study: Study, folds: np.ndarray) -> np.ndarray:
    return policies.by_fold(np.stack([fit._arms(study.covariates) for fit in fits]), folds)


def _pooled_ranking(fits: list[Policy], study: Study, folds: np.ndarray) -> np.ndarray:
    weight = np.ones(len(study)) if study.weight is None else study.weight
    ranking = np.empty(len(study))
    for k, fit in enumerate(fits):
        rows = folds == k
        ranking[rows] = percentiles(fit._ranking(study.covariates.take(rows)), weight[rows])
    return ranking.round(12)  # so that rounding error does not order folds whose rules are constant


def _is_final(policy: Policy, study: Study) -> bool:
    """Whether the policy is fitted to this very study: its rows, outcome, costs and weights."""
    if not hasattr(policy, "rule_") or (policy.schema_, policy.coding_) != (
        study.covariates.schema,
        study.coding,
    ):
        return False
    same = all(_agree(policy.summary_[name], value) for name, value in study.facts().items())
    return same and policy._seen_share(study) > 0.9


def _check_same_question(name: str, theirs: Study, ours: Study) -> None:
    """A rival reads the columns by its own settings, which can change what they mean."""
    order = policies.recode(name, ours.coding, theirs.coding)
    if not _agree(theirs.reward, ours.reward):
        raise InputError(
            f"compare[{name!r}] takes other outcomes to be good than the policy does. Give both the same "
            "higher_is_better and good_outcome."
        )
    for column in ("propensity", "cost"):
        if (table := getattr(theirs, column)) is not None and not _agree(
            table[:, order], getattr(ours, column)
        ):
            raise InputError(
                f"compare[{name!r}] has another control than the policy, so it would read {column} as "
                f"another arm's. Give both the same control, or give {column} as a dict by label."
            )


def _agree(a: Any, b: Any) -> bool:
    return a is b if a is None or b is None else bool(np.allclose(a, b, rtol=1e-9, atol=1e-12))
