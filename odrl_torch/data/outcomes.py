"""Outcomes that are missing, and the codes that say how a time to an event ended."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.cells import Label
from odrl_torch.data.frames import as_column, titled
from odrl_torch.errors import DataWarning, InputError, suggestion, warn

MISSING_OUTCOMES = ("error", "model", "drop")

_MOST_EVENT_CODES = 20  # a column with more holds something else, such as the times
_SAMPLED_ROWS, _FEWEST_TIMES = 4096, 5  # an outcome with fewer values in its first rows is no time
_EVENT_WORDS = dict.fromkeys(("yes", "y", "event", "dead", "died", "death", "deceased", "failed"), 1.0)
_EVENT_WORDS |= dict.fromkeys(("no", "n", "no event", "censored", "censor", "alive", "living"), 0.0)
_TIME_NAME = re.compile(
    r"(?i)time|(?<![a-z])(days?|weeks?|months?|years?|surv|survival|duration|tenure|follow.?up|fu|aval"
    r"|tte|os|[pdre]fs)(?![a-z])"
)
_EVENT_NAME = re.compile(
    r"(?i)((os|[pdre]fs|vital|surv\w*|is|has)[\W_]?)?(f?u?stat(us)?|events?|cens(or(ed|ing)?)?|cnsr|delta"
    r"|death|dead|died|deceased|relapsed?|recur(red|rence)?|churn(ed)?|fail(ed|ure)?|observed)"
    r"([\W_]?(event|status|flag|ind|indicator|observed))?"
)
_PLAIN_EVENT_NAME = re.compile(r"(?i)event|cens(or(ed|ing)?)?|cnsr")
_HAPPENED_NAME = re.compile(r"(?i)event|death|dead|died|deceased")
_CENSORING_NAME = re.compile(r"(?i)(?<![a-z])(cens(or(ed|ing)?)?|cnsr|alive|survived)(?![a-z])")


class Dropped(NamedTuple):
    """Which of the caller's rows were left out, and how many of each arm."""

    rows: np.ndarray
    by_arm: list[int]


def missing_outcomes(y: pd.Series, labelled: bool) -> np.ndarray:
    """Whether each outcome is missing. Among labels, a word such as "none" is a label."""
    if not labelled:
        numbers, words = cell.read_numbers(titled("y", y), y)
        if not words.any():
            return np.isnan(numbers)
    return cell.is_blank(y)


def with_placeholders(y: pd.Series, missing: np.ndarray, missing_outcome: str) -> pd.Series:
    """``y`` with an observed value in place of each missing one, unless missing outcomes are an error."""
    if not missing.any():
        return y
    if missing.all():
        raise InputError(
            f"{titled('y', y)} is missing (NaN) in every row. Check that it is the right column."
        )
    if missing_outcome == "error":
        raise missing_error(titled("y", y), missing, y)
    return y.mask(missing, y.iloc[int(missing.argmin())])


def missing_error(title: str, missing: np.ndarray, cells: pd.Series) -> InputError:
    """The error for missing outcomes, which names both ways to go on."""
    return InputError(
        f"{title} is missing (NaN) in {cell.located(missing, cells)}. Give missing_outcome='model' to "
        "correct for them, given the covariates and the arm, or missing_outcome='drop' to leave them out."
    )


class Events(NamedTuple):
    """How each row's time ended.

    Attributes:
        cells: The caller's column.
        status: 0 for a censored time, k for the kth of ``codes``, and -1 where it is missing.
        codes: Those of the events: first the ones that are asked about, then any that compete.
        n_chosen: How many of them are asked about.
    """

    cells: pd.Series
    status: np.ndarray
    codes: list[Label]
    n_chosen: int


def read_events(
    event: object, cause: list[Label] | None, censored: list[Label] | None, *, fitting: bool
) -> Events:
    """Read the codes of ``cause`` and ``censored``; any other competes. With neither, 1 is the event.

    With only one of the two, it is the rest that the other stands for. New rows may lack a code, but those of
    a fit must show that it was not mistyped.
    """
    cells = as_column("event", event)
    title = titled("event", cells)
    if len(values := cell.distinct(title, cells)[1]) > _MOST_EVENT_CODES:
        raise InputError(
            f"{title} must hold a few codes for how each time ended, but has {len(values):,} values, such as "
            f"{cell.listed(values, 3)}. Check that it is the right column: the times go in the outcome."
        )
    if cause is None and censored is None:
        return _read_indicator(title, cells)
    index, labels = cell.read_labels(title, cells)
    chosen, lost = _among(labels, cause or []), _among(labels, censored or [])
    rest = [label for label in labels if label not in chosen + lost]
    if both := _among(cause or [], censored or []):
        raise InputError(f"cause= and censored= both list {cell.listed(both)}. Keep it in one of them.")
    if cause is not None:
        _check_found("cause", cause, labels, title, fitting)
    if censored is not None and rest:
        # A study in which no one was lost has no 0.
        _check_found(
            "censored", [code for code in censored if cell.as_number(code) != 0], labels, title, fitting
        )
    if censored is None and len(rest) > 1:
        raise InputError(
            f"Beside the cause, {title} has the codes {cell.listed(rest, _MOST_EVENT_CODES)}. Say which of "
            "them mark a censored time, with censored=. Label others are events that compete with the cause."
        )
    if censored is None:
        lost, rest = rest, []
    elif cause is None:
        chosen, rest = rest, []
    _warn_if_name_disagrees(title, cells, chosen, rest)
    codes = chosen + rest
    status = np.array([*(0 if label in lost else codes.index(label) + 1 for label in labels), -1], np.int8)
    return Events(cells, status[index], codes, len(chosen))


def warn_if_censored(
    outcome_name: str, outcome: np.ndarray, names: Collection[str], others: Collection[str] = ()
) -> None:
    """Warn where the outcome could be a censored time, and one of the named columns reads as its event.

    The ``others`` are further columns. Beside one that is named as a time, an event is taken to be its own.
    """
    sample, named_as_time = np.unique(outcome[:_SAMPLED_ROWS]), _TIME_NAME.search(outcome_name)
    if np.isfinite(sample).sum() < _FEWEST_TIMES or sample[0] < 0:
        return
    if not named_as_time and any(map(_TIME_NAME.search, [*names, *others])):
        return
    if events := list(filter((_EVENT_NAME if named_as_time else _PLAIN_EVENT_NAME).fullmatch, names)):
        warn(
            f"The outcome {outcome_name!r} looks like a time to an event, and column "
            f"{events[0]!r} like its indicator. Censored times taken as plain numbers give a biased rule. If "
            "that is what they are, pass that column as event= and give a horizon=.",
            DataWarning,
        )


def _read_indicator(title: str, cells: pd.Series) -> Events:
    """A column whose codes are not stated, and so must be 1 and 0 or words that can be read one way."""
    index, labels = cell.distinct(title, cells)
    words = [cell.as_text(label).casefold() for label in labels]
    numbers = [
        _EVENT_WORDS.get(word, cell.as_number(label)) for word, label in zip(words, labels, strict=True)
    ]
    if len(words) == 2 and "censored" in words and None in numbers:  # the other word names the event
        numbers = [float(word != "censored") for word in words]
    self_evident = not set(words).isdisjoint(_EVENT_WORDS.keys() - {"yes", "y", "no", "n"})
    found = {number for number in numbers if number is None or not np.isnan(number)}
    if _is_cdisc(cells) and None not in found and not self_evident and cells.dtype.kind != "b":
        reasons = [int(number) for number in sorted(filter(None, found))]
        setting = "cause=0" if len(reasons) < 2 else f"cause=0 and censored={reasons}"
        raise InputError(
            f"{title} has the name of CDISC's censoring flag, which is 0 for an event and 1 or more for a "
            f"censored time. If it is that flag, give {setting}. If it was recoded so that 1 is the event, "
            "give cause=1."
        )
    if not found <= {0.0, 1.0}:
        raise _unstated_error(title, cell.read_labels(title, cells)[1])
    status = np.nan_to_num(np.array([*numbers, np.nan], np.float64), nan=-1).astype(np.int8)[index]
    if _CENSORING_NAME.search(str(cells.name)) and not self_evident:
        warn(
            f"{title} is read as 1 for an event and 0 for a censored time, though its name could mean the "
            f"reverse. That gives {(status == 1).sum():,} events in {len(status):,} rows. If that is right, "
            "say so with cause=1. If 0 marks the event, give cause=0.",
            DataWarning,
        )
    return Events(cells, status, [1], 1)


def _unstated_error(title: str, labels: list[Label]) -> InputError:
    """It proposes no reading of the codes, since only the study's own records can settle that."""
    shown = cell.listed(map(_whole, labels), _MOST_EVENT_CODES)
    if len(labels) <= 2:
        return InputError(
            f"{title} has the codes {shown}, which could be read two ways. Name the one that marks the event "
            "with cause=, and the other will mark a censored time."
        )
    return InputError(
        f"{title} has the codes {shown}. Say which mark a censored time with censored=. All the others then "
        "count as the event, unless you name some of them with cause=, which makes the rest competing risks."
    )


def _whole(label: Label) -> Label:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _among(labels: list[Label], stated: list[Label]) -> list[Label]:
    return [
        _whole(label) for label, k in zip(labels, cell.match_labels(labels, stated), strict=True) if k >= 0
    ]


def _check_found(name: str, stated: list[Label], labels: list[Label], title: str, fitting: bool) -> None:
    """A mistyped code would turn its rows into competing events."""
    absent = [code for code in stated if not _among(labels, [code])]
    if not absent or (len(absent) < len(stated) and not fitting):
        return
    message = (
        f"{name}= lists {cell.listed(absent)}, but {title} has only the codes "
        f"{cell.listed(map(_whole, labels), _MOST_EVENT_CODES)}.{suggestion(absent[0], labels)}"
    )
    if len(absent) == len(stated) and (fitting or name == "cause"):
        raise InputError(message + (" Give these rows' own codes." if not fitting else ""))
    warn(f"{message} Check that the codes mean what you take them to.", DataWarning)


def _is_cdisc(cells: pd.Series) -> bool:
    return str(cells.name).strip().casefold() == "cnsr"


def _warn_if_name_disagrees(
    title: str, cells: pd.Series, chosen: list[Label], competing: list[Label]
) -> None:
    if not _among(chosen, [0]):
        return
    if _is_cdisc(cells) and (others := [code for code in chosen + competing if not _among([code], [0])]):
        warn(
            f"In CDISC's censoring flag every code but 0 marks a censored time, yet {cell.listed(others)} in "
            f"{title} is read as an event. If the file follows CDISC, list it in censored=.",
            DataWarning,
        )
    elif _HAPPENED_NAME.fullmatch(str(cells.name)):
        warn(
            f"{title} is read as 0 for an event, though its name suggests the reverse. If 1 marks the event "
            "in these rows, give cause=1.",
            DataWarning,
        )
