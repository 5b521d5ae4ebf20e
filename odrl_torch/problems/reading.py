"""The one place that chooses a kind of problem for the caller's columns."""

from typing import Any

from odrl_torch.data.study import make_study
from odrl_torch.problems.problem import Problem


def read_problem(X: Any, y: Any, **keywords: Any) -> Problem:
    """The problem that these inputs pose.

    The keywords are those of ``make_study``, and those that the kinds of problem keep in their ``question``.
    """
    return Problem(make_study(X, y, **keywords))
