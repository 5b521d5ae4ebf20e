"""One covariate: whether it holds numbers or labels, and its cells as numbers or level indexes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.memory import MAX_LEVELS

UNSEEN = -1  # the code of a level that the fit did not see

_SENTENCE_WORDS = 3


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

    @property
    def source(self) -> str:
        """The name of the caller's column behind it."""
        return self.name

    def plain_code(self, value: object) -> float | None:
        """One cell as ``read`` would give it, or None where that may take more thought or a warning."""
        if self.levels is None and isinstance(value, (float, int)) and -1e308 < value < 1e308:
            return value
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return math.nan if self.has_gaps else None
        return self._codes.get(str(value)) if isinstance(value, (str, int)) else None

    def read(self, cells: pd.Series) -> np.ndarray:
        """New cells of this covariate, as its numbers or level indexes."""
        title = f"Column {self.name!r}"
        if self.levels is None:
            numbers, words = cell.read_numbers(title, cells)
            cell.refuse_words(title, cells, words)
            cell.warn_if_codes(title, cells)
            return numbers
        codes, values = cell.distinct(title, cells)
        matched = np.array([*map(self.plain_code, values), np.nan], float)
        if len(odd := np.flatnonzero(np.isnan(matched[:-1]))):
            missing = [cell.spells_missing(values[i]) for i in odd]
            matched[odd] = np.where(missing, np.nan, cell.match_labels([values[i] for i in odd], self.levels))
        if new := [values[i] for i in np.flatnonzero(matched == UNSEEN)]:
            pairs = cell.lookalikes([*self.levels, *map(cell.as_text, new)])
            slips = [pair for pair in pairs if pair[1] not in self.levels]
            hint = f" {slips[0][1]!r} may be a misspelling of {slips[0][0]!r}." if slips else ""
            warn(
                f"{title} has labels that the fit did not see: {cell.listed(new)}. "
                f"Those rows count as none of the known levels ({cell.listed(self.levels)}).{hint}",
                DataWarning,
                topic=f"new labels in {title}",
            )
        return matched[codes]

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
        if not _taken_for_codes(title, cells) and (numbers := cell.read_quantity(title, cells)) is not None:
            return numbers, None
    codes, labels = cell.read_labels(title, cells)
    if len(labels) > MAX_LEVELS:
        remedy = "If it is an ID, drop it. Otherwise, merge its rare labels."
        if are_sentences(labels):
            remedy = "It looks like free text: name it in text= to embed it, or drop it."
        raise InputError(
            f"{title} has {len(labels):,} different labels, over the limit of {MAX_LEVELS:,}. {remedy}",
            remedies=("drop",),
        )
    return np.where(codes < 0, np.nan, codes), tuple(map(cell.as_text, labels)) or None


def are_sentences(labels: Sequence[object]) -> bool:
    """Whether labels are long enough to be free text."""
    return bool(np.mean([len(str(label).split()) for label in labels]) >= _SENTENCE_WORDS)


def _taken_for_codes(title: str, cells: pd.Series) -> bool:
    """Whether the cells are codes. Many codes may be a padded quantity, whose order would be lost."""
    count = len(cell.distinct(title, cells)[1])
    if count > MAX_LEVELS or not cell.are_codes(cells):
        return False
    if count > cell.MANY_NUMBERS:
        warn(
            f"{title} has leading zeros, as in {cell.leading_zero(cells)!r}, so its {count:,} values are "
            "read as codes, which have no order. If it is a quantity, give it as numbers without the zeros. "
            "If it holds codes, make it categorical.",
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
