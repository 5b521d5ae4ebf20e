"""Outcomes that are missing, and the event indicator of a censored time."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.frames import as_column, titled
from odrl_torch.errors import InputError

MISSING_OUTCOMES = ("error", "model", "drop")

_MOST_EVENT_CODES = 10  # a column with more holds something else, such as the times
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


def read_events(event: Any) -> tuple[pd.Series, np.ndarray]:
    """The column, and its values: 1 for an event, 0 for a censored time, and NaN where it is missing."""
    cells = as_column("event", event)
    title = titled("event", cells)
    codes, labels = cell.distinct(title, cells)
    numbers = [_EVENT_WORDS.get(cell.as_text(label).casefold(), cell.as_number(label)) for label in labels]
    found = {number for number in numbers if number is None or not np.isnan(number)}
    if found <= {0.0, 1.0}:
        return cells, np.array([*numbers, np.nan], np.float64)[codes]
    read_as = {label: number for label, number in zip(labels, numbers, strict=True) if number in found}
    # The likeliest code for an event comes last.
    present = sorted(read_as, key=lambda label: (read_as[label] != 0, cell.label_order(label)))
    present = [int(x) if isinstance(x, float) and x.is_integer() else x for x in present]
    shown = cell.listed(present)
    expected = f"{title} must be 1 or True for an event and 0 or False for a censored time, but has {shown}."
    if len(present) > _MOST_EVENT_CODES:
        raise InputError(f"{expected} Check that it is the right column: the times go in the outcome.")
    if len(present) > 2:
        raise InputError(
            f"{expected} A third code usually means a competing risk, which is not modelled. To study the "
            "first event of any kind, recode every kind as 1. Coding a competing event as 0 would describe a "
            "world in which it cannot happen."
        )
    usual = " R's survival package takes 2 for the event, and other software takes 1." * (found == {1.0, 2.0})
    # A comparison such as `status == 2` would turn a missing status into a censored time.
    recoding = dict.fromkeys(present, 0) | {present[-1]: 1}
    changes = " and ".join(f"{label!r} becomes {code}" for label, code in recoding.items())
    raise InputError(
        f"{expected} These could be read two ways.{usual} If {present[-1]!r} marks the event, recode the "
        f"column so that {changes}. In Python, that is pd.Series(event).map({recoding}). Otherwise do the "
        "reverse."
    )


def names_censoring(cells: pd.Series) -> bool:
    """Whether a column's name suggests that 1 marks a censored time, and its labels do not settle it."""
    labels = {cell.as_text(label).casefold() for label in cells.dropna().unique()}
    plain = labels & (_EVENT_WORDS.keys() - {"yes", "y", "no", "n"})
    return bool(_CENSORING_NAME.search(str(cells.name))) and not plain


def likely_events(outcome_name: str, outcome: np.ndarray, names: Iterable[str]) -> list[str]:
    """Those of ``names`` that read as an event indicator, if the outcome could be its time."""
    sample = np.unique(outcome[:_SAMPLED_ROWS])
    if np.isfinite(sample).sum() < _FEWEST_TIMES or sample[0] < 0:
        return []
    pattern = _EVENT_NAME if _TIME_NAME.search(outcome_name) else _PLAIN_EVENT_NAME
    return [name for name in names if pattern.fullmatch(name)]
