"""The one place that chooses a kind of problem for the caller's columns."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from odrl_torch.data import cells as cell
from odrl_torch.data.frames import check_aligned, titled
from odrl_torch.data.outcomes import (
    likely_events,
    missing_error,
    names_censoring,
    read_events,
)
from odrl_torch.data.study import Study, make_study
from odrl_torch.errors import DataWarning, InputError, ValidityWarning, check_number, warn
from odrl_torch.problems.censored import CensoredProblem
from odrl_torch.problems.horizon import check_horizon, suggest_horizon
from odrl_torch.problems.missing import MissingProblem
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.question import QUESTION, Question, picked

_CLEAR_ERRORS = 3  # standard errors
_COMPARED_ROWS = 4096
_FEWEST_OF_EACH = 10  # events and censored rows; with fewer, a covariate could match them by chance


def read_problem(
    X: Any,
    y: Any,
    *,
    event: Any = None,
    **keywords: Any,
) -> Problem:
    """The problem that these inputs pose.

    The keywords are those of ``make_study``, and those that the kinds of problem keep in their ``question``.
    """
    asked = Question(**picked(keywords))
    keywords = {name: value for name, value in keywords.items() if name not in QUESTION}
    horizon, target, missing_outcome = asked.horizon, asked.target, asked.missing_outcome
    if event is not None:
        return _read_censored(X, y, event, horizon, target, missing_outcome, keywords)
    if horizon is not None or target != "restricted_mean":
        setting = f"target={target!r}" if horizon is None else f"horizon={horizon!r}"
        raise InputError(
            f"With {setting} the outcome is a time to an event, which needs event= as well: 1 where the "
            "event was seen, and 0 where the time is censored."
        )
    study = make_study(X, y, missing_outcome=missing_outcome, **keywords)
    if keywords.get("coding") is None:
        warn_if_censored(study.coding.outcome_name, study.outcome, _indicators(study))
    return (MissingProblem if missing_outcome == "model" else Problem)(study, asked)


def warn_if_censored(outcome_name: str, outcome: np.ndarray, names: Iterable[str]) -> None:
    """Warn where the outcome looks like a censored time, and one of the named columns like its event."""
    if events := likely_events(outcome_name, outcome, names):
        warn(
            f"The outcome {outcome_name!r} looks like a time to an event, and column "
            f"{events[0]!r} like its indicator. Censored times taken as plain numbers give a biased rule. If "
            "that is what they are, pass that column as event= and give a horizon=.",
            DataWarning,
        )


def _read_censored(
    X: Any, y: Any, event: Any, horizon: Any, target: str, missing_outcome: str, keywords: dict[str, Any]
) -> CensoredProblem:
    if horizon is None and keywords.get("coding") is not None:
        raise InputError("The policy was fitted with no horizon, so it takes no event=. Refit it with both.")
    if keywords.get("good_outcome") is not None:
        raise InputError(
            "good_outcome= names a label, but with event= the outcome is a time. Longer is better, unless "
            "you give higher_is_better=False."
        )
    check_aligned(X=X if hasattr(X, "iloc") else None, y=y, treatment=keywords.get("treatment"), event=event)
    cells, codes = read_events(event)
    title, unknown = titled("event", cells), np.isnan(codes)
    if unknown.any() and missing_outcome == "error":
        raise missing_error(title, unknown, cells)
    if not (codes == 1).any():
        raise InputError(f"{title} marks no events, so there is nothing to learn. It must be 1 for an event.")
    study = make_study(X, y, missing_outcome=missing_outcome, unknown=unknown, **keywords)
    _warn_if_missing_by_status(study, codes)
    happened = study.kept(codes == 1)
    if study.observed is not None:  # a row with no time was lost at the start
        happened = happened & study.observed
        study = replace(study, outcome=study.outcome * study.observed)
    if (negative := study.outcome < 0).any():
        where = cell.located(negative, study.kept(y) if study.dropped is None or hasattr(y, "iloc") else None)
        raise InputError(
            f"The time {study.coding.outcome_name!r} must be 0 or more, but is negative in {where}. "
            "Measure it from the start of treatment, and mark an unknown time as missing."
        )
    if horizon is None:
        raise InputError(
            "A censored time needs a horizon, since the data say nothing of what follows the last follow-up. "
            f"Choose one that matters in your field. These rows support up to about "
            f"{suggest_horizon(study, happened)}, in the units of {study.coding.outcome_name!r}."
        )
    check_number("horizon", horizon, 0)
    check_horizon(study, happened, float(horizon))
    if names_censoring(cells):
        warn(
            f"{title} is read as 1 for an event and 0 for a censored time, though its name could mean the "
            f"reverse. That gives {happened.sum():,} events in {len(study):,} rows. "
            "If that is wrong, recode it.",
            DataWarning,
        )
    _refuse_event_as_covariate(study, happened)
    return CensoredProblem(study, Question(horizon, target, missing_outcome), event=happened)


def _warn_if_missing_by_status(study: Study, codes: np.ndarray) -> None:
    """Rows with a status and no time can show that times are not missing at random."""
    timed = study.observed if study.dropped is None else ~study.dropped.rows
    if timed is None or not len(untimed := codes[~timed & ~np.isnan(codes)]):
        return
    usual = codes[timed].mean()
    if abs(untimed.mean() - usual) > _CLEAR_ERRORS * np.sqrt(usual * (1 - usual) / len(untimed)):
        warn(
            f"Of the {len(untimed):,} rows that have a status but no time, {untimed.mean():.0%} had the "
            f"event, against {usual:.0%} of the rest. So the times may not be missing at random, and "
            "survival may be biased. Fill them in, if only roughly.",
            ValidityWarning,
        )


def _indicators(study: Study) -> dict[str, np.ndarray]:
    """The first rows of the covariates that have three values at most, by name."""
    if (table := study.covariates.table) is None:
        return {}
    columns = zip(table.schema.names, table.values[:_COMPARED_ROWS].T, strict=True)
    return {name: values for name, values in columns if len(np.unique(values)) <= 3}


def _refuse_event_as_covariate(study: Study, event: np.ndarray) -> None:
    event = event[:_COMPARED_ROWS]
    if min(event.sum(), (~event).sum()) < _FEWEST_OF_EACH:
        return
    for name, values in _indicators(study).items():
        if np.array_equal(values == values[event.argmax()], event):
            raise InputError(
                f"Column {name!r} of X is the event indicator, which is not known when treatment is chosen. "
                "Leave it out of the covariates.",
                remedies=("drop",),
            )
