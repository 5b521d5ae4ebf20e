"""Which columns an evaluation adjusts for: those of the fit, and any further ones that the caller names."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.checks.leaks import warn_about_columns
from odrl_torch.data.cells import as_text
from odrl_torch.data.features import require_table
from odrl_torch.data.frames import as_native, check_aligned, find_columns
from odrl_torch.data.schema import Covariates, Schema, as_covariates, pick_columns
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.reading import read_problem


def read_for_policy(
    policy: FittedPolicy, X: Any, y: Any, columns: dict[str, Any], adjust: Any = None
) -> Problem:
    """The policy's question, asked of new rows. The columns of ``adjust`` follow those of the fit."""
    schema, tailor, further = policy.schema, policy.tailor, None
    if adjust is not None and not isinstance(X, Covariates):
        X, further = _split(X, adjust, schema)
    if tailor is not None:
        _check_confounders(X, schema)
    if further is not None:
        check_aligned(X=X, y=y, **{name: part for name, part in columns.items() if hasattr(part, "iloc")})
        X = require_table(schema.read(X), "adjust=").beside(as_covariates(further))
    # A file that was too large for a data frame comes with the further columns already in place.
    added = X.schema.names[len(schema.columns) :] if isinstance(X, Covariates) else []
    if added:
        _check_not_roles(added, policy)
        tailor = tailor or tuple(range(len(schema.columns)))
    problem = read_problem(X, y, **columns, schema=schema, coding=policy.coding, **policy.question)
    study = replace(problem.study, tailor=tailor)
    if added:
        warn_about_columns(study, range(len(schema.columns), len(study.covariates.schema.columns)))
    return replace(problem, study=study)


def unused_columns(X: Any, study: Study, roles: Iterable[Any]) -> tuple[str, ...]:
    """The names of X's columns that are neither adjusted for nor among the ``roles``, such as the outcome."""
    if isinstance(X, Covariates):
        return X.omitted
    headers: tuple[str, ...] = getattr(study.covariates.schema, "headers", ())
    if study.covariates.table is None and not headers:
        return ()
    if not isinstance(table := as_native("X", X), pd.DataFrame):
        return ()
    schema = study.covariates.schema
    if table.shape[1] == len(schema.inputs()):
        return ()
    parts = [part for role in roles for part in (role.values() if isinstance(role, Mapping) else [role])]
    taken = [*schema.inputs(), study.coding.outcome_name, study.coding.treatment_name]
    known = {as_text(name).casefold() for name in [*taken, *(getattr(part, "name", "") for part in parts)]}
    return tuple(name for name in map(as_text, table.columns) if name.casefold() not in known)


def narrowed(X: Any, adjust: Any, schema: Schema) -> np.ndarray | None:
    """An array without the columns of ``adjust``, or None where there are none or X's columns have names."""
    if adjust is None or isinstance(X, Covariates):
        return None
    own = _split(X, adjust, schema)[0]
    return None if isinstance(own, pd.DataFrame) else own


def _split(X: Any, adjust: Any, schema: Schema) -> tuple[Any, pd.DataFrame | None]:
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


def _check_not_roles(names: Iterable[str], policy: FittedPolicy) -> None:
    roles = {policy.coding.outcome_name: "outcome", policy.coding.treatment_name: "treatment"}
    if named := [name for name in names if name in roles]:
        raise InputError(
            f"{named[0]!r} is the {roles[named[0]]}, so it cannot be in adjust=, which is for what came "
            "before treatment."
        )


def _check_confounders(X: Any, schema: Schema) -> None:
    """Deciding takes only the tailoring covariates, so their table is easily passed here by mistake."""
    if schema.named and hasattr(X, "columns"):
        try:
            find_columns(schema.inputs(), list(X.columns), "X")
        except InputError as error:
            raise InputError(
                f"{error} An evaluation adjusts for every covariate of the fit, not only those in tailor=. "
                "If these rows need fewer, as in a trial, give the policy's decisions to evaluate_decisions."
            ) from error
