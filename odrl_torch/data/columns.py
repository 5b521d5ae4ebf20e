"""One covariate: whether it holds numbers or labels, and its cells as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.lookalikes import lookalikes
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.memory import MAX_LEVELS

UNSEEN = -1  # the code of a level that the fit did not see

_SENTENCE_WORDS = 3
_PLAIN_NUMBERS, _PLAIN_LABELS = (float, int, bool), (str, int, bool)


@dataclass(frozen=True)
class Column:
    """One covariate.

    Attributes:
        name: Its name.
        levels: Its labels, or None for numbers.
        has_gaps: Whether the fit saw missing values in it.
        dtype: The type that it had in the caller's frame. It is not saved.
    """

    name: str
    levels: tuple[str, ...] | None = None
    has_gaps: bool = False
    dtype: str | None = field(default=None, compare=False)

    def plain_code(self, value: Any) -> float | None:
        """One cell as ``conform`` would give it, or None where that may take more thought or a warning."""
        kind = type(value)
        if self.levels is None and kind in _PLAIN_NUMBERS and -1e308 < value < 1e308:
            return value
        if value is None or (kind is float and math.isnan(value)):
            return math.nan if self.has_gaps else None
        return self._codes.get(str(value)) if kind in _PLAIN_LABELS else None

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels or ())}


def infer(name: str, cells: pd.Series) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A new covariate's numbers or level indexes, and its levels if it is a category."""
    title = f"Column {name!r}"
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        if cells.dtype.kind in "biufc":
            return cell.read_numbers(title, cells)[0], None
        _refuse_dates(title, cells)
        kinds = pd.Series(cell.distinct(title, cells)[1], dtype=object)
        if not _taken_for_codes(title, kinds):
            numbers, words = cell.read_numbers(title, cells)
            if not words.any() and not np.isnan(numbers).all():
                cell.warn_if_codes(title, kinds)
                return numbers, None
            cell.refuse_stray_words(title, cells, numbers, words)
    codes, labels = cell.read_labels(title, cells)
    if len(labels) > MAX_LEVELS:
        remedy = "If it is an ID, drop it; otherwise merge its rare labels."
        if are_sentences(labels):
            remedy = "It looks like free text: name it in text= to embed it, or drop it."
        raise InputError(
            f"{title} has {len(labels):,} different labels, over the limit of {MAX_LEVELS:,}. {remedy}",
            remedies=("drop",),
        )
    return np.where(codes < 0, np.nan, codes), tuple(map(cell.as_text, labels)) or None


def conform(column: Column, cells: pd.Series) -> np.ndarray:
    """New cells of a fitted covariate, as its numbers or level indexes."""
    title = f"Column {column.name!r}"
    if column.levels is None:
        numbers, words = cell.read_numbers(title, cells)
        cell.refuse_words(title, cells, words)
        cell.warn_if_codes(title, cells)
        return numbers
    codes, values = cell.distinct(title, cells)
    matched = np.array([*map(column.plain_code, values), np.nan], float)
    if len(odd := np.flatnonzero(np.isnan(matched[:-1]))):
        missing = [cell.spells_missing(values[i]) for i in odd]
        matched[odd] = np.where(missing, np.nan, cell.match_labels([values[i] for i in odd], column.levels))
    if new := [values[i] for i in np.flatnonzero(matched == UNSEEN)]:
        pairs = lookalikes([*column.levels, *map(cell.as_text, new)])
        twins = [pair for pair in pairs if pair[1] not in column.levels]
        hint = f" {twins[0][1]!r} may be a slip for {twins[0][0]!r}." if twins else ""
        warn(
            f"{title} has labels that the fit did not see: {cell.listed(new)}. "
            f"Those rows count as none of the known levels ({cell.listed(column.levels)}).{hint}",
            DataWarning,
            topic=f"new labels in {title}",
        )
    return matched[codes]


def are_sentences(labels: Sequence[Any]) -> bool:
    """Whether labels are long enough to be free text."""
    return bool(np.mean([len(str(label).split()) for label in labels]) >= _SENTENCE_WORDS)


def _taken_for_codes(title: str, kinds: pd.Series) -> bool:
    """Whether distinct cells are codes. Many codes may be a padded quantity, whose order would be lost."""
    if len(kinds) > MAX_LEVELS or not cell.are_codes(kinds):
        return False
    if len(kinds) > cell.MANY_NUMBERS:
        warn(
            f"{title} has leading zeros, as in {cell.leading_zero(kinds)!r}, so its {len(kinds):,} values "
            "are read as codes, which have no order. If it is a quantity, give it as numbers without the "
            "zeros. If they are codes, make it categorical to say so.",
            DataWarning,
            remedies=("categorical",),
            topic=f"leading zeros in {title}",
        )
    return True


def _refuse_dates(title: str, cells: pd.Series) -> None:
    first = [value for value in cells.dropna().iloc[:200] if not cell.spells_missing(value)][:20]
    if cells.dtype.kind in "mM" or (first and np.mean([cell.is_date(value) for value in first]) > 0.5):
        raise InputError(
            f"{title} holds dates or times, which cannot be covariates as they stand. Drop it, or replace it "
            "with a number, such as an age or the days since a fixed date.",
            remedies=("drop",),
        )
