"""Covariates as one matrix, and the names and types that are fixed when a model is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data import cells as cell
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.data.limits import MAX_LEVELS, check_memory, check_width
from odrl_torch.errors import InputError, check_number, warn

UNSEEN = -1  # the code of a level that the fit did not see

_LARGE_CELLS = 2**22


@dataclass(frozen=True)
class Column:
    """One covariate: its name, its levels (None for numbers), and whether the fit saw gaps in it."""

    name: str
    levels: tuple[str, ...] | None = None
    has_gaps: bool = False


@dataclass(frozen=True)
class Schema:
    """The covariates of a fit. ``named`` is False where they came as an array and are called x0, x1, ..."""

    columns: tuple[Column, ...]
    named: bool = True

    @property
    def names(self) -> list[str]:
        """The covariates' names, in order."""
        return [column.name for column in self.columns]

    def inputs(self, positions: Sequence[int] | None = None) -> list[str]:
        """The caller's columns behind the covariates at ``positions``, or behind them all."""
        return self.names if positions is None else [self.columns[j].name for j in positions]

    def locate(self, argument: str, wanted: Any) -> tuple[int, ...]:
        """The positions of the covariates that the caller named, or numbered from 0, in ``argument``."""
        return tuple(pick_columns(argument, wanted, self.names))

    def select(self, positions: Sequence[int]) -> "Schema":
        """The schema of some of the covariates."""
        return replace(self, columns=tuple(self.columns[j] for j in positions))

    def read_part(
        self, X: Any, part: Sequence[int] | None, needed: Sequence[int] | None = None
    ) -> "Covariates":
        """``read`` the covariates at the positions ``part``, from a table of all covariates or of those."""
        if part is None:
            return self.read(X, needed)
        table = as_native("X", X)
        if table.shape[1:] != (len(self.inputs()),) or (self.named and isinstance(table, pd.DataFrame)):
            return self.select(part).read(table, needed)
        return self.read(table).select(part)

    def read(self, X: Any, needed: Sequence[int] | None = None) -> "Covariates":
        """Conform new rows. Of a table with names only the ``needed`` columns are read; the rest are 0."""
        if isinstance(X, Covariates):
            return X
        table = as_native("X", X)
        by_name = self.named and isinstance(table, pd.DataFrame)
        if needed is None or len(needed) == len(self.columns) or not by_name:
            return as_covariates(table, self)
        values = np.zeros((len(table), len(self.columns)))
        if len(needed):
            values[:, needed] = as_covariates(table, self.select(needed)).values
        return Covariates(values, self)

    def to_dict(self) -> dict[str, Any]:
        """The schema as JSON values."""
        columns = [
            {"name": c.name, "levels": None if c.levels is None else list(c.levels), "has_gaps": c.has_gaps}
            for c in self.columns
        ]
        return {"columns": columns, "named": self.named}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Schema":
        """The inverse of ``to_dict``."""
        columns = (
            Column(c["name"], None if c["levels"] is None else tuple(c["levels"]), c["has_gaps"])
            for c in state["columns"]
        )
        return cls(tuple(columns), state["named"])


@dataclass(frozen=True, eq=False)
class Covariates:
    """Checked covariates.

    Attributes:
        values: Shape (n, p). Numbers are in their original units and categories are level indexes, with
            NaN for a gap and -1 for a level unseen at fit. It may be the caller's array: never write to it.
        schema: What the columns are.
    """

    values: np.ndarray
    schema: Schema

    def __len__(self) -> int:
        return len(self.values)

    @property
    def table(self) -> "Covariates":
        """These covariates, which unlike other ``Features`` have columns."""
        return self

    def select(self, positions: Sequence[int]) -> "Covariates":
        """Some of the columns."""
        if list(positions) == list(range(len(self.schema.columns))):
            return self
        return Covariates(self.values[:, list(positions)], self.schema.select(positions))

    def beside(self, other: "Covariates") -> "Covariates":
        """These columns, followed by further ones of the same rows."""
        schema = replace(self.schema, columns=self.schema.columns + other.schema.columns)
        return Covariates(np.column_stack([self.values, other.values]), schema)

    def take(self, rows: np.ndarray | slice) -> "Covariates":
        """The given rows, by index, mask or slice."""
        return Covariates(self.values[rows], self.schema)


def pick_columns(argument: str, wanted: Any, names: Sequence[str]) -> list[int]:
    """The positions in ``names`` of the columns that ``argument`` lists, by name or by position."""
    wanted = [wanted] if pd.api.types.is_scalar(wanted) else list(wanted)
    positions = []
    for column in wanted:
        if isinstance(column, str):
            positions += find_columns([column], names, f"X, from which {argument}= picks,")
        else:
            check_number(f"A position in {argument}=", column, 0, len(names) - 1, integer=True)
            positions.append(int(column))
    return list(dict.fromkeys(positions))


def as_covariates(X: Any, schema: Schema | None = None) -> Covariates:
    """Check a table of covariates, and infer its schema or conform it to a fitted one.

    Example:
        >>> table = as_covariates(pd.DataFrame({"age": [50, None], "sex": ["m", "f"]}))
        >>> as_covariates(pd.DataFrame({"SEX": ["f"], "id": [7], "age": [61]}), table.schema).values
        array([[61.,  0.]])
    """
    if isinstance(X, Covariates):
        return X
    table = as_native("X", X)
    if isinstance(table, pd.Series) or table.ndim != 2:
        shapes = "X.reshape(-1, 1) is one covariate and X.reshape(1, -1) is one row"
        if isinstance(table, pd.Series):
            shapes = "X.to_frame() is one covariate and X.to_frame().T is one row"
        raise InputError(
            f"X must be a table with a row for each subject, but got {type(X).__name__} of shape "
            f"{table.shape}. Reshape your data: {shapes}."
        )
    if schema is None:
        names, named = _own_names(table), isinstance(table, pd.DataFrame)
    else:
        names, named, table = schema.names, schema.named, _select(table, schema)
    values, levels = _encode(table, names, schema)
    gaps = _find_gaps(values, names, table)
    if schema is None:
        return Covariates(values, Schema(tuple(map(Column, names, levels, gaps)), named))
    new = [
        column.name for column, gap in zip(schema.columns, gaps, strict=True) if gap and not column.has_gaps
    ]
    if new:
        warn(
            f"There are gaps in {cell.listed(new)}, where the fit saw none. "
            "A tree sends them down its larger branch. Other rules use the training median for a number, "
            "and none of the known levels for a category."
        )
    return Covariates(values, schema)


def _own_names(table: np.ndarray | pd.DataFrame) -> list[str]:
    n, p = table.shape
    if n == 0 or p == 0:
        empty = "0 sample(s)" if n == 0 else "0 feature(s)"
        raise InputError(f"X has {empty} (shape={table.shape}) while a minimum of 1 is required.")
    check_width("X", p)
    if isinstance(table, np.ndarray):
        return [f"x{j}" for j in range(p)]
    names = [cell.as_text(name) for name in table.columns]
    find_columns(names, names, "X")  # refuses a repeated name
    return names


def _select(table: np.ndarray | pd.DataFrame, schema: Schema) -> np.ndarray | pd.DataFrame:
    """The schema's columns: by name where both sides have names, else by position."""
    names = schema.names
    if isinstance(table, pd.DataFrame) and (schema.named or set(names) <= set(table.columns)):
        return table.iloc[:, find_columns(names, list(table.columns), "X")]
    if table.shape[1] != len(names):
        raise InputError(
            f"X has {table.shape[1]} features, but the model is expecting {len(names)} features as input: "
            f"{cell.listed(names)}."
        )
    if schema.named and names != [str(j) for j in range(len(names))]:
        warn(f"X has no column names, so its columns are taken to be {cell.listed(names)}, in that order.")
    return table


def _encode(
    table: np.ndarray | pd.DataFrame, names: list[str], schema: Schema | None
) -> tuple[np.ndarray, list[tuple[str, ...] | None]]:
    levels = [None] * len(names) if schema is None else [column.levels for column in schema.columns]
    dtypes = {table.dtype} if isinstance(table, np.ndarray) else set(table.dtypes)
    all_numbers = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    all_numbers &= all(found is None for found in levels)
    dtype = np.float32 if dtypes == {np.dtype(np.float32)} else np.float64
    if all_numbers and isinstance(table, np.ndarray) and table.dtype == dtype and min(table.strides) >= 0:
        return np.asarray(table), list(levels)
    check_memory("The covariates", 8 * table.size, "Use fewer rows or columns.")
    if all_numbers and len(dtypes) == 1:
        # A frame holds its numbers by column. Rows are quicker to read, but not worth a copy of a large one.
        view = np.asarray(table, dtype)
        shared = view.size >= _LARGE_CELLS and min(view.strides) >= 0
        return (view if shared else np.array(view, order="C")), list(levels)
    values = np.empty(table.shape)
    frame = pd.DataFrame(table, copy=False)
    found_levels = []
    for j, (_, cells) in enumerate(frame.items()):
        title = f"Column {names[j]!r}"
        values[:, j], found = _infer(title, cells) if schema is None else _conform(title, cells, levels[j])
        found_levels.append(found)
    return values, found_levels


def _infer(title: str, cells: pd.Series) -> tuple[np.ndarray, tuple[str, ...] | None]:
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        if cells.dtype.kind not in "biuf":
            _refuse_dates(title, cells)
        numbers, words = cell.read_numbers(title, cells)
        if not words.any() and (cells.dtype.kind in "biuf" or not np.isnan(numbers).all()):
            return numbers, None
        cell.refuse_stray_words(title, cells, numbers, words)
    codes, labels = cell.read_labels(title, cells)
    if len(labels) > MAX_LEVELS:
        raise InputError(
            f"{title} has {len(labels):,} different labels, over the limit of {MAX_LEVELS:,}. "
            "If it is an ID or free text, drop it (--drop); otherwise merge its rare labels."
        )
    return np.where(codes < 0, np.nan, codes), tuple(map(cell.as_text, labels)) or None


def _refuse_dates(title: str, cells: pd.Series) -> None:
    filled = [value for value in cells.dropna().iloc[:200] if cell.as_text(value).casefold() not in cell.GAPS]
    first = filled[:20]
    if cells.dtype.kind in "mM" or (first and np.mean([cell.is_date(value) for value in first]) > 0.5):
        raise InputError(
            f"{title} holds dates or times, which cannot be covariates as they stand. Drop it (--drop), or "
            "replace it with a number, such as an age or the days since a fixed date."
        )


def _conform(
    title: str, cells: pd.Series, levels: tuple[str, ...] | None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    if levels is None:
        numbers, words = cell.read_numbers(title, cells)
        cell.refuse_words(title, cells, words)
        return numbers, None
    codes, values = cell.distinct(title, cells)
    gaps = np.array([cell.as_text(value).casefold() in cell.GAPS for value in values], bool)
    matched = np.where(gaps, np.nan, cell.match_labels(values, levels))
    if (matched == UNSEEN).any():
        new = [value for value, code in zip(values, matched, strict=True) if code == UNSEEN]
        warn(
            f"{title} has labels that the fit did not see: {cell.listed(new)}. "
            f"Those rows count as none of the known levels ({cell.listed(levels)}).",
            topic=f"new labels in {title}",
        )
    return np.append(matched, np.nan)[codes], levels


def _find_gaps(values: np.ndarray, names: list[str], table: Any) -> list[bool]:
    """Which columns have gaps. Infinite values are refused."""
    with np.errstate(over="ignore", invalid="ignore"):
        suspects = np.flatnonzero(~np.isfinite(values.sum(axis=0)))
    gaps = [False] * len(names)
    for j in suspects:
        if (infinite := np.isinf(values[:, j])).any():
            raise InputError(
                f"Column {names[j]!r} is infinite in {cell.located(infinite, table)}. "
                "Replace inf with a number or a gap."
            )
        gaps[j] = bool(np.isnan(values[:, j]).any())
    return gaps
