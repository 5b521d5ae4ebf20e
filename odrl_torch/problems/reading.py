"""The one place that chooses a kind of problem for the caller's columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.checks.repeats import find_repeats
from odrl_torch.data import cells as cell
from odrl_torch.data.coding import Coding
from odrl_torch.data.frames import check_aligned, titled
from odrl_torch.data.outcomes import Events, missing_error, read_events, warn_if_censored
from odrl_torch.data.study import Study, check_arm_sizes, make_study
from odrl_torch.errors import DataWarning, InputError, ValidityWarning, warn
from odrl_torch.problems.censored import CensoredProblem
from odrl_torch.problems.competing import CompetingProblem
from odrl_torch.problems.horizon import check_horizon, find_cut, suggest_horizon, warn_of_delayed_entry
from odrl_torch.problems.missing import MissingProblem
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.question import QUESTION, Question, cause_name, picked

_CLEAR_ERRORS = 3  # standard errors
_COMPARED_ROWS = 4096
_SINGLE_PRECISION = 2.5e-7
_FEWEST_OF_EACH = 10  # events and censored rows; with fewer, a covariate could match them by chance


def read_problem(X: object, y: ArrayLike, *, event: ArrayLike | None = None, **keywords: Any) -> Problem:
    """The problem that these inputs pose. The keywords are those of ``Question`` and of ``make_study``."""
    asked = Question(**picked(keywords))
    keywords = {name: value for name, value in keywords.items() if name not in QUESTION}
    if keywords.get("harms"):
        _refuse_positions(keywords)
    y, event = _plain_times(y, event)
    if event is not None:
        return _read_times(X, y, event, asked, keywords)
    if timed := [f"{name}={value!r}" for name, value in asked.stated().items() if name != "missing_outcome"]:
        raise InputError(
            f"With {timed[0]} the outcome is a time to an event, which needs event= as well: the column that "
            "says whether each time ended in an event or was censored."
        )
    study = _read_study(X, y, asked, keywords)
    if keywords.get("coding") is None and (table := study.covariates.table) is not None:
        warn_if_censored(study.coding.outcome_name, study.outcome, _indicators(study), table.schema.names)
    return (MissingProblem if asked.missing_outcome == "model" else Problem)(study, asked)


def _read_study(X: object, y: ArrayLike, asked: Question, keywords: dict[str, Any]) -> Study:
    """The study, with clusters for any rows that are found to repeat."""
    study = make_study(X, y, missing_outcome=asked.missing_outcome, **keywords)
    if study.groups is None:
        known = study.outcome if study.observed is None else np.where(study.observed, study.outcome, np.nan)
        repeats, groups = find_repeats(study.covariates, known, study.arm)
        if repeats is not None:
            warn(repeats.message, ValidityWarning)
            study = replace(study, groups=groups, repeats=repeats)
            if keywords.get("coding") is None:
                check_arm_sizes(study)
    return study


def _refuse_positions(keywords: dict[str, Any]) -> None:
    for name in ("tailor", "text"):
        given: Any = keywords.get(name)
        columns = given if pd.api.types.is_list_like(given) else [given]
        if given is not None and not all(isinstance(column, str) for column in columns):
            raise InputError(
                f"The column of a harm is taken out of X, which moves the others, so {name}= cannot give "
                "positions. Give the columns' names."
            )


def _plain_times(y: Any, event: ArrayLike | None) -> tuple[ArrayLike, ArrayLike | None]:
    """The times and the events, where ``y`` holds both as scikit-survival has them. Durations are refused."""
    dtype = getattr(y, "dtype", None)
    if getattr(dtype, "kind", None) == "m" or str(dtype).startswith("Duration"):
        raise InputError(
            "y holds durations. Turn each duration into a number, such as days with "
            "y / pd.Timedelta(days=1), and give any horizon in the same unit."
        )
    if len(getattr(dtype, "names", None) or ()) != 2 or y.dtype[0].kind != "b":
        return y, event
    if event is not None:
        raise InputError("y holds both the events and their times, so event= cannot go with it. Give one.")
    happened, time = y.dtype.names
    return y[time], y[happened]


def _read_times(
    X: object, y: ArrayLike, event: ArrayLike, asked: Question, keywords: dict[str, Any]
) -> CensoredProblem:
    fitting, horizon = keywords.get("coding") is None, asked.horizon
    if horizon is None and not fitting:
        raise InputError("The policy was fitted with no horizon, so it takes no event=. Refit it with both.")
    if keywords.get("good_outcome") is not None:
        raise InputError(
            "good_outcome= names a label, but with event= the outcome is a time. Longer is better, unless "
            "you give higher_is_better=False. To say which code marks the event, use cause=."
        )
    check_aligned(X=X if hasattr(X, "iloc") else None, y=y, treatment=keywords.get("treatment"), event=event)
    events = read_events(event, asked.cause, asked.censored, fitting=fitting)
    _check_codes(events, asked)
    study = _read_study(X, y, asked, keywords | {"unknown": events.status < 0})
    _warn_if_missing_by_status(study, events.status)
    status = study.kept(events.status)
    if study.observed is not None:  # a row with no time was lost at the start
        status, study = status * study.observed, replace(study, outcome=study.outcome * study.observed)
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
            f"{suggest_horizon(study, status > 0)}, in the units of {study.coding.outcome_name!r}."
        )
    # A time that was stored in single precision can fall just short of the horizon, or just beyond it.
    at_horizon = np.isclose(study.outcome, horizon, rtol=_SINGLE_PRECISION, atol=0)
    study = replace(study, outcome=np.where(at_horizon, horizon, study.outcome))
    status = _without_cut(study.outcome, status, asked)
    happened, chosen = status > 0, (status > 0) & (status <= events.n_chosen)
    check_horizon(study, happened, horizon, chosen)
    warn_of_delayed_entry(study)
    _refuse_event_as_covariate(study, status)
    if not asked.of_cause:
        return CensoredProblem(study, asked, event=happened)
    if fitting:
        study = replace(study, coding=_for_cause(study.coding, asked))
    codes, n_chosen = tuple(events.codes), events.n_chosen
    return CompetingProblem(study, asked, event=happened, status=status, codes=codes, n_chosen=n_chosen)


def _check_codes(events: Events, asked: Question) -> None:
    """Refuse events that leave nothing to learn, or that leave the target in doubt."""
    title, unknown = titled("event", events.cells), events.status < 0
    if unknown.any() and asked.missing_outcome == "error":
        raise missing_error(title, unknown, events.cells)
    if not (events.status > 0).any():
        raise InputError(
            f"{title} marks no events, so there is nothing to learn. Name the code of an event with cause=."
        )
    competing = cell.listed(events.codes[events.n_chosen :])
    if len(events.codes) > events.n_chosen and not asked.of_cause:
        raise InputError(
            f"{title} has events that compete with the cause ({competing}), so there is no one time to "
            "survive. Give target='time_lost' or target='incidence' to study the cause beside them. To study "
            "the first event of any kind, leave out cause=. A code that marks the end of follow-up, and no "
            "event, belongs in censored=."
        )
    if asked.cause is None and len(events.codes) > 1 and asked.of_cause:
        raise InputError(
            f"target={asked.target!r} is about some of the causes, and {title} has "
            f"{cell.listed(events.codes)}. Name one or more with cause=."
        )


def _without_cut(time: np.ndarray, status: np.ndarray, asked: Question) -> np.ndarray:
    """Times that were cut at the horizon and marked as events there leave no survivor."""
    assert asked.horizon is not None
    if (cut := find_cut(time, status > 0)) is None or time.max() > asked.horizon:
        return status
    if time.max() == asked.horizon and not asked.is_chance:  # an event at the horizon loses no time
        return status * ~cut
    warn(
        f"No time is beyond {time.max():g}, and {cut.sum():,} events fall exactly there, far more than just "
        "before. If longer times were cut to it, those people survived it and the result is wrong. Mark "
        "them as censored, or use the times as they were recorded.",
        ValidityWarning,
    )
    return status


def _for_cause(coding: Coding, asked: Question) -> Coding:
    """``higher_is_better`` is about the time. Where a longer time is better, less of the cause is."""
    if not coding.higher_is_better:
        warn(
            f"With higher_is_better=False a shorter time is better, so the rule will make "
            f"{cause_name(asked.cause) if asked.cause else 'the event'} come sooner and more often, as suits "
            "a recovery. If it is a harm, leave that setting out: the rule then lowers "
            f"target={asked.target!r}.",
            DataWarning,
        )
    return replace(coding, higher_is_better=not coding.higher_is_better)


def _warn_if_missing_by_status(study: Study, status: np.ndarray) -> None:
    """Rows with a status and no time can show that times are not missing at random."""
    timed = study.observed if study.dropped is None else ~study.dropped.rows
    if timed is None or not len(untimed := status[~timed & (status >= 0)] > 0):
        return
    usual = (status[timed] > 0).mean()
    if abs(untimed.mean() - usual) > _CLEAR_ERRORS * np.sqrt(usual * (1 - usual) / len(untimed)):
        warn(
            f"Of the {len(untimed):,} rows that have a status but no time, {untimed.mean():.0%} had the "
            f"event, against {usual:.0%} of the rest. So the times may not be missing at random, and "
            "survival may be biased. Fill them in, if only roughly.",
            ValidityWarning,
        )


def _indicators(study: Study, most: int = 3) -> dict[str, np.ndarray]:
    """The first rows of the covariates that have only a few values, by name."""
    if (table := study.covariates.table) is None:
        return {}
    columns = zip(table.schema.names, table.values[:_COMPARED_ROWS].T, strict=True)
    return {name: values for name, values in columns if len(np.unique(values)) <= most}


def _refuse_event_as_covariate(study: Study, status: np.ndarray) -> None:
    """Refuse a column in which one value marks just the censored rows, or just the events of one kind."""
    status = status[:_COMPARED_ROWS]
    marked = [status > 0, *(status == code for code in np.unique(status))]
    marked = [rows for rows in marked if min(rows.sum(), (~rows).sum()) >= _FEWEST_OF_EACH]
    for name, values in _indicators(study, max(3, status.max() + 1)).items():
        if any(np.array_equal(values == values[rows.argmax()], rows) for rows in marked):
            raise InputError(
                f"Column {name!r} of X is the event indicator, which is not known when treatment is chosen. "
                "Leave it out of the covariates.",
                remedies=("drop",),
            )
