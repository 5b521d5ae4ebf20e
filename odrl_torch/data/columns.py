"""Whether each covariate holds numbers or labels, and a table's cells as one matrix of both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.frames import find_columns
from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.memory import MAX_LEVELS, check_memory, row_blocks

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
        pairs = cell.lookalikes([*column.levels, *map(cell.as_text, new)])
        slips = [pair for pair in pairs if pair[1] not in column.levels]
        hint = f" {slips[0][1]!r} may be a slip for {slips[0][0]!r}." if slips else ""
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


_LARGE_CELLS = 2**22
_FEW_ROWS = 16  # up to here, reading cell by cell is quicker than setting up pandas' columns


def encode(
    table: np.ndarray | pd.DataFrame, names: list[str], fitted: Sequence[Column] | None
) -> tuple[np.ndarray, list[tuple[str, ...] | None]]:
    """The matrix and each column's levels, which are found anew unless they were ``fitted``."""
    levels: list[tuple[str, ...] | None] = [None] * len(names)
    if fitted is not None:
        levels = [column.levels for column in fitted]
    dtypes = {table.dtype} if isinstance(table, np.ndarray) else set(table.dtypes)
    all_numbers = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    all_numbers &= all(found is None for found in levels)
    dtype = np.float32 if dtypes == {np.dtype(np.float32)} else np.float64
    if all_numbers and isinstance(table, np.ndarray) and table.dtype == dtype and min(table.strides) >= 0:
        return np.asarray(table), levels
    if all_numbers and memory.is_mapped(table):
        values = memory.empty(table.shape, np.result_type(table.dtype, np.float32).newbyteorder("="))
        values[...] = table
        return values, levels
    check_memory("The covariates", 8 * table.size, "Use fewer rows or columns.")
    if all_numbers and len(dtypes) == 1:
        # A frame holds its numbers by column. Rows are quicker to read, but not worth a copy of a large one.
        view = np.asarray(table, dtype)
        shared = view.size >= _LARGE_CELLS and min(view.strides) >= 0
        return (view if shared else np.array(view, order="C")), levels
    values = np.empty(table.shape)
    frame = pd.DataFrame(table, copy=False)
    for j, (_, cells) in enumerate(frame.items()):
        if fitted is None:
            values[:, j], levels[j] = infer(names[j], cells)
        else:
            values[:, j] = conform(fitted[j], cells)
    return values, levels


def find_missing(values: np.ndarray, names: list[str], table: Any) -> list[bool]:
    """Which columns have missing values. Infinite ones are refused."""
    gaps = np.zeros(len(names), bool)
    for rows in row_blocks(*values.shape):
        if np.isfinite(block := values[rows]).all():
            continue
        if (infinite := np.isinf(block).any(axis=0)).any():
            j = int(infinite.argmax())
            raise InputError(
                f"Column {names[j]!r} is infinite in {cell.located(np.isinf(values[:, j]), table)}. "
                "Replace inf with a number, or mark it as missing.",
                remedies=("missing",),
            )
        gaps |= np.isnan(block).any(axis=0)
    return gaps.tolist()


def encode_few(
    table: Any, fitted: Sequence[Column], needed: Sequence[int] | None = None
) -> np.ndarray | None:
    """The matrix of a frame of a few rows, as when one subject is scored, if all its cells are plain."""
    if not (isinstance(table, pd.DataFrame) and 0 < len(table) <= _FEW_ROWS):
        return None
    columns = fitted if needed is None else [fitted[j] for j in needed]
    places = _places(tuple([column.name for column in columns]), tuple(table.columns.tolist()))
    cells = table.to_numpy()
    if cells.dtype.kind not in "Ofi":
        return None
    codes = [
        [column.plain_code(row[i]) for column, i in zip(columns, places, strict=True)]
        for row in cells.tolist()
    ]
    if any(None in row for row in codes):
        return None
    values = np.zeros((len(codes), len(fitted)), np.float32 if cells.dtype == np.float32 else float)
    values[:, slice(None) if needed is None else list(needed)] = codes
    return values


@lru_cache(maxsize=16)
def _places(wanted: tuple[str, ...], present: tuple[Any, ...]) -> list[int]:
    return find_columns(wanted, present, "X")
