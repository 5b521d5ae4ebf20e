"""A harm as an outcome of its own, beside the one that a study is about."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.frames import as_native, as_numbers, find_columns
from odrl_torch.data.study import Study
from odrl_torch.errors import OverlapWarning, prefixed, silenced
from odrl_torch.nuisance.learners import NAMED
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.training.context import TrainingContext


def scored_harms(
    study: Study, columns: list[str], main: Nuisances, learner: object, clip: float, context: TrainingContext
) -> dict[str, ScoredRows]:
    """Each of the study's harms, whose names are ``columns``, cross-fitted with the ``main`` propensities.

    A user's own ``learner`` was built for the main outcome, so the default net stands in for it.
    """
    learner = learner if isinstance(learner, str) and learner in NAMED else "net"
    context, scored = replace(context, workdir=None), {}
    for column, values in zip(columns, () if study.harms is None else study.harms.T, strict=True):
        coding = replace(study.coding, outcome_name=column, higher_is_better=True, good_outcome=None)
        unused: dict[str, Any] = dict.fromkeys(("cost", "observed", "dropped"))
        problem = Problem(replace(study, outcome=values, coding=coding, propensity=main.propensity, **unused))
        with silenced(OverlapWarning), prefixed(f"For the harm {column!r}: "):
            fitted = cross_fit(
                problem, learner, folds=main.folds, seed=main.seed, arm_means=True, context=context
            )
        scored[column] = ScoredRows(problem, fitted, clip)
    return scored


def with_harms(study: Study, X: object, columns: list[str]) -> Study:
    """The study of an evaluation, with the harms that a policy limits, from the caller's table."""
    if not columns:
        return study
    table = as_native("X", X)
    where = "X, from which an evaluation reads each harm that the policy limits,"
    positions = find_columns(columns, list(getattr(table, "columns", ())), where)
    values = [as_numbers("A harm", pd.DataFrame(table).iloc[:, j], len(table)) for j in positions]
    return replace(study, harms=study.kept(np.column_stack(values)))
