"""The one place that chooses a kind of problem for the caller's columns."""

from typing import Any

from odrl_torch.data.study import make_study
from odrl_torch.errors import InputError, check_choice
from odrl_torch.problems.problem import Problem

TARGETS = ("restricted_mean", "survival")
MISSING_OUTCOMES = ("error", "model", "drop")


def read_problem(
    X: Any,
    y: Any,
    *,
    event: Any = None,
    horizon: float | None = None,
    target: str = "restricted_mean",
    missing_outcome: str = "error",
    **keywords: Any,
) -> Problem:
    """The problem that these inputs pose.

    The keywords are those of ``make_study``, and those that the kinds of problem keep in their ``question``.
    """
    check_choice("target", target, TARGETS)
    check_choice("missing_outcome", missing_outcome, MISSING_OUTCOMES)
    if event is not None or horizon is not None or missing_outcome != "error":
        raise InputError("Censored and missing outcomes cannot be read.")
    return Problem(make_study(X, y, **keywords))
