"""A policy's question, asked of another study: which outcome it has, and which columns to adjust for."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.checks.drift import warn_of_drift, warn_of_outcome_drift
from odrl_torch.checks.leaks import warn_about_columns
from odrl_torch.data.cells import as_text, listed
from odrl_torch.data.coding import Coding, infer_coding
from odrl_torch.data.features import require_table
from odrl_torch.data.frames import as_column, as_native, check_aligned, find_columns
from odrl_torch.data.outcomes import missing_outcomes
from odrl_torch.data.schema import Covariates, Schema, as_covariates, pick_columns
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, ValidityWarning, warn
from odrl_torch.inference.explain import input_positions
from odrl_torch.limits.kinds import Limits, harm_columns
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.harms import with_harms
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.question import Question
from odrl_torch.problems.reading import read_problem


def _for_outcome(
    policy: FittedPolicy,
    y: ArrayLike,
    timed: bool,
    higher_is_better: bool | None = None,
    good_outcome: Hashable = None,
    missing_outcome: str | None = None,
    cause: object = None,
    censored: object = None,
) -> tuple[Coding, dict[str, Any]]:
    """The coding and the question for ``y``, which may have its own name, direction and codes."""
    coding, cells, question = policy.coding, as_column("y", y), dict(policy.question)
    name = cells.name if isinstance(cells.name, str) else coding.outcome_name
    renamed = coding.outcome_name.casefold() not in ("outcome", name.casefold())
    if renamed and not timed:  # the horizon belongs to the fit's own outcome
        question = {key: value for key, value in question.items() if key == "missing_outcome"}
    if missing_outcome is not None:
        question["missing_outcome"] = missing_outcome
    if cause is not None or censored is not None:
        question |= {"cause": cause, "censored": censored}
    if higher_is_better is not None or good_outcome is not None:
        known = cells[~missing_outcomes(cells, good_outcome is not None)]
        own = infer_coding(known, pd.Series([0, 1]), None, higher_is_better in (None, True), good_outcome)
        # Where a longer time is better, less of what cuts it short is better.
        rises = own.higher_is_better != Question(**question).of_cause
        coding = replace(
            coding, higher_is_better=rises, good_outcome=own.good_outcome, bad_outcome=own.bad_outcome
        )
    elif renamed:
        better = "higher" if coding.higher_is_better else "lower"
        warn(
            f"The outcome here is {name!r}, which is not the one that the rule was fitted to. As in the fit, "
            f"{better if coding.good_outcome is None else repr(coding.good_outcome)} is taken to be better. "
            "If that is wrong, so is the recommendation: state the direction with higher_is_better= or "
            "good_outcome=.",
            ValidityWarning,
        )
    return (replace(coding, outcome_name=name) if renamed else coding), question


def read_for_policy(
    policy: FittedPolicy,
    X: object,
    y: ArrayLike,
    columns: Mapping[str, Any],
    adjust: object = None,
    outcome: Mapping[str, Any] | None = None,
) -> tuple[Problem, set[int]]:
    """The policy's question of new rows, and the positions of any covariates that they need not have.

    The columns of ``adjust`` follow those of the fit. ``outcome`` holds what the user states about ``y``, or
    is None where that must be the fit's own outcome.
    """
    coding, question = policy.coding, policy.question
    if outcome is not None:
        coding, question = _for_outcome(policy, y, columns.get("event") is not None, **outcome)
    schema, tailor, further, given = policy.schema, policy.tailor, None, X
    harms = harm_columns(policy.scorer.limits)
    if adjust is not None and not isinstance(X, Covariates):
        X, further = _split(X, adjust, schema)
    absent = _absent(X, policy, randomised=columns.get("propensity") is not None)
    if absent or further is not None:
        check_aligned(X=X, y=y, **{name: part for name, part in columns.items() if hasattr(part, "iloc")})
        present = [j for j in range(len(schema.columns)) if j not in absent]
        X = require_table(schema.read(X, present), "adjust=")
        X = X if further is None else X.beside(as_covariates(further))
    # A file that was too large for a data frame comes with the further columns already in place.
    added = X.schema.names[len(schema.columns) :] if isinstance(X, Covariates) else []
    if added:
        _check_not_roles("adjust", added, coding, harms)
        tailor = tailor or tuple(range(len(schema.columns)))
    problem = read_problem(X, y, **columns, schema=schema, coding=coding, **question)
    study = with_harms(replace(problem.study, tailor=tailor), given, harms)
    if added:
        warn_about_columns(study, range(len(schema.columns), len(study.covariates.schema.columns)))
    return replace(problem, study=study), absent


def read_by(by: Any, X: object, study: Study, event: object, limits: Limits = None) -> Covariates | None:
    """The columns that define subgroups: names or positions in ``X``, a table, or one value a person.

    The ``event``, and the harms among the ``limits``, are outcomes and so cannot be among them.
    """
    count = len(by) if pd.api.types.is_list_like(by) and hasattr(by, "__len__") else None
    if by is None or count == 0:
        return None
    if isinstance(by, Mapping):
        by = pd.DataFrame(by)
    elif isinstance(by, pd.Series) or (np.ndim(by) == 1 and (count or 0) >= len(study)):
        by = pd.Series(by).to_frame(getattr(by, "name", None) or "group")
    if hasattr(by, "columns"):
        table = as_native("by", by)
        check_aligned(X=X, by=table)
    elif isinstance(X, Covariates):
        table = X.select(pick_columns("by", by, X.schema.names))
    elif not study.covariates.schema.columns:
        raise InputError("These inputs have no columns to name, so by= must be a data frame of its own.")
    else:
        table = as_native("X", X)
        if not isinstance(table, pd.DataFrame):
            table = pd.DataFrame(table, copy=False).add_prefix("x")
        table = table.iloc[:, pick_columns("by", by, list(map(as_text, table.columns)))]
    columns = as_covariates(table)
    outcomes = [getattr(event, "name", None), *harm_columns(limits)]
    _check_not_roles("by", columns.schema.names, study.coding, outcomes)
    rows = study.kept(np.arange(len(columns)))
    if len(rows) != len(study):
        raise InputError(f"by must have {len(study):,} rows, one for each person, but has {len(rows):,}.")
    return columns if len(rows) == len(columns) else columns.take(rows)


def warn_of_differences(
    policy: FittedPolicy,
    study: Study,
    X: object,
    roles: Iterable[object],
    absent: set[int],
    same_outcome: bool,
) -> None:
    """Warn of further columns that might be confounders, and of values that are unlike those of the fit."""
    outcomes = [policy.coding.outcome_name, *harm_columns(policy.scorer.limits)]
    unused = [name for name in _unused(X, study, roles) if name not in outcomes]
    if unused and study.propensity is None:
        warn(
            f"The evaluation does not adjust for {listed(unused, 30)}, which the fit did not have. If any "
            "of them affected both treatment and outcome, the figures are biased. Name those measured before "
            "treatment with adjust=, and drop the others.",
            ValidityWarning,
            remedies=("drop",),
        )
    warn_of_drift(policy.profile, study.covariates, set(range(len(policy.schema.columns))) - absent)
    if same_outcome:
        known = study.outcome if study.observed is None else study.outcome[study.observed]
        warn_of_outcome_drift(policy.profile, known, study.coding.outcome_name)


def _unused(X: object, study: Study, roles: Iterable[object]) -> tuple[str, ...]:
    """The names of X's columns that are neither adjusted for nor among the ``roles``, such as the outcome."""
    if isinstance(X, Covariates):
        return X.omitted
    headers: tuple[str, ...] = getattr(study.covariates.schema, "headers", ())
    if study.covariates.table is None and not headers:
        return ()
    table, schema = as_native("X", X), study.covariates.schema
    if not isinstance(table, pd.DataFrame) or table.shape[1] == len(schema.inputs()):
        return ()
    parts = [part for role in roles for part in (role.values() if isinstance(role, Mapping) else [role])]
    taken = [*schema.inputs(), study.coding.outcome_name, study.coding.treatment_name]
    known = {as_text(name).casefold() for name in [*taken, *(getattr(part, "name", "") for part in parts)]}
    return tuple(name for name in map(as_text, table.columns) if name.casefold() not in known)


def narrowed(X: object, adjust: object, schema: Schema) -> np.ndarray | None:
    """An array without the columns of ``adjust``, or None where there are none or X's columns have names."""
    if adjust is None or isinstance(X, Covariates):
        return None
    own = _split(X, adjust, schema)[0]
    return None if isinstance(own, pd.DataFrame) else own


def _split(
    X: object, adjust: object, schema: Schema
) -> tuple[np.ndarray | pd.DataFrame, pd.DataFrame | None]:
    """X for the fit's schema, and the columns of ``adjust`` that the fit did not have."""
    table = as_native("X", X) if schema.columns else None
    if table is None or table.ndim != 2:
        raise InputError("adjust= names further columns of X, so X must be a table.")
    if isinstance(table, pd.DataFrame):
        names = list(map(as_text, table.columns))
        known = {name.casefold() for name in schema.inputs()}
        positions = [j for j in pick_columns("adjust", adjust, names) if names[j].casefold() not in known]
        return table, table.iloc[:, positions] if positions else None
    positions = pick_columns("adjust", adjust, [f"x{j}" for j in range(table.shape[1])])
    further = pd.DataFrame(table[:, positions], columns=[f"column {j}" for j in positions])
    return np.delete(table, positions, axis=1), further if positions else None


def _check_not_roles(argument: str, names: Iterable[str], coding: Coding, outcomes: Iterable[object]) -> None:
    roles = {coding.outcome_name: "the outcome", coding.treatment_name: "the treatment"}
    further = {name.casefold() for name in outcomes if isinstance(name, str)}
    for name in names:
        if name in roles or name.casefold() in further:
            raise InputError(
                f"{name!r} is {roles.get(name, 'an outcome')}, so it cannot be in {argument}=, which is for "
                "what came before treatment."
            )


def _absent(X: object, policy: FittedPolicy, randomised: bool) -> set[int]:
    """Where the propensities are known there are no confounders, so only the rule's columns are needed."""
    schema = policy.schema
    if not (schema.columns and schema.named and hasattr(X, "columns")):
        return set()
    present = {as_text(name).casefold() for name in X.columns}
    lacking = {name: own for name, own in input_positions(schema).items() if name.casefold() not in present}
    absent = {j for own in lacking.values() for j in own}
    if absent & policy_columns(policy, policy.columns_used):
        return set()  # reading then names the column, with any that is spelt much like it
    if not randomised:
        try:
            find_columns(schema.inputs(), list(X.columns), "X")
        except InputError as error:
            raise InputError(
                f"{error} An evaluation adjusts for every covariate of the fit, not only those that the rule "
                "reads. If these rows come from a randomised trial, give its propensity=, and no others "
                "are needed."
            ) from error
    return absent if randomised and not policy.scorer.limit_facts else set()  # limits read further columns


def policy_columns(policy: FittedPolicy, inputs: Iterable[int]) -> set[int]:
    """The positions among all the fit's covariates of some of the rule's inputs."""
    return {j if policy.tailor is None else policy.tailor[j] for j in inputs}
