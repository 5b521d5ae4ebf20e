"""Covariates as one matrix, and the names and types that are fixed when a model is fitted."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.columns import Column, infer
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.errors import DataWarning, InputError, check_number, warn
from odrl_torch.memory import check_memory, check_width, row_blocks

Table: TypeAlias = np.ndarray | pd.DataFrame

_LARGE_CELLS = 2**22
_FEW_ROWS = 16  # up to here, reading cell by cell is quicker than setting up pandas' columns


@dataclass(frozen=True)
class Schema:
    """The covariates of a fit. ``named`` is False where they came as an array and are called x0, x1, ..."""

    columns: tuple[Column, ...]
    named: bool = True

    @property
    def names(self) -> list[str]:
        """The covariates' names, in order."""
        return [column.name for column in self.columns]

    @property
    def width(self) -> int:
        """The number of covariates, where each level of a category counts as one."""
        return sum(len(column.levels) if column.levels else 1 for column in self.columns)

    def inputs(self, positions: Sequence[int] | None = None) -> list[str]:
        """The caller's columns behind the covariates at ``positions``, or behind them all."""
        columns = self.columns if positions is None else [self.columns[j] for j in positions]
        return list(dict.fromkeys(column.source for column in columns))

    def positions(self, inputs: Iterable[str]) -> list[int]:
        """The inverse of ``inputs``. A column of text gives several covariates."""
        order = {name: k for k, name in enumerate(inputs)}
        found = [j for j, column in enumerate(self.columns) if column.source in order]
        return sorted(found, key=lambda j: order[self.columns[j].source])

    def locate(self, argument: str, wanted: object) -> tuple[int, ...]:
        """The positions of the covariates that the caller named, or numbered from 0, in ``argument``."""
        inputs = self.inputs()
        positions = self.positions(inputs[k] for k in pick_columns(argument, wanted, inputs))
        if not self.named and len(positions) == len(self.columns) and positions != sorted(positions):
            raise InputError(
                f"{argument}= lists every column of the array in another order, so it would be unclear "
                "which order new rows have. Leave it out."
            )
        return tuple(positions)

    def select(self, positions: Sequence[int]) -> "Schema":
        """The schema of some of the covariates."""
        return replace(self, columns=tuple(self.columns[j] for j in positions))

    def read_part(
        self, X: object, part: Sequence[int] | None, needed: Sequence[int] | None = None
    ) -> "Covariates":
        """``read`` the covariates at the positions ``part``, from a table of all covariates or of those."""
        if part is None:
            return self.read(X, needed)
        if isinstance(X, Covariates):
            return X if len(X.schema.columns) == len(part) else X.select(part)
        table = as_native("X", X)
        if not self.named and isinstance(table, pd.DataFrame) and set(table.columns) == set(part):
            table = table[list(part)]  # an array's columns, labelled by their positions
        if table.shape[1:] != (len(self.inputs()),) or (self.named and isinstance(table, pd.DataFrame)):
            return self.select(part).read(table, needed)
        return self.read(table).select(part)

    def read(self, X: object, needed: Sequence[int] | None = None) -> "Covariates":
        """Conform new rows. Of a table with names only the ``needed`` columns are read; the rest are 0."""
        if isinstance(X, Covariates):
            return X
        table = as_table(X)
        if needed is None or not (self.named and isinstance(table, pd.DataFrame)):
            needed = range(len(self.columns))
        needed = sorted(set(needed))
        columns = [self.columns[j] for j in needed]
        values = _read_few(table, columns) if self.named else None
        if values is None:
            values = _read_columns(table, columns, self.named)
        if len(columns) < len(self.columns):
            values, read = np.zeros((len(table), len(self.columns)), values.dtype), values
            values[:, needed] = read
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
            NaN where missing and -1 for a level unseen at fit. It may be the caller's array, so never write
            to it, and it may be on disk, so never copy it whole.
        schema: What the columns are.
        omitted: The columns of a streamed file that were not read, for an evaluation to name.
    """

    values: np.ndarray
    schema: Schema
    omitted: tuple[str, ...] = ()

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
        values = self.empty((len(self), len(positions)), self.values.dtype)
        for rows in row_blocks(*self.values.shape):
            values[rows] = self.values[rows, list(positions)]
        return Covariates(values, self.schema.select(positions))

    def beside(self, other: "Covariates") -> "Covariates":
        """These columns, followed by further ones of the same rows."""
        schema = replace(self.schema, columns=self.schema.columns + other.schema.columns)
        values = self.empty((len(self), len(schema.columns)), np.result_type(self.values, other.values))
        return Covariates(np.concatenate([self.values, other.values], axis=1, out=values), schema)

    def take(self, rows: np.ndarray | slice) -> "Covariates":
        """The given rows, by index, mask or slice."""
        if isinstance(rows, slice) or self.in_memory:
            return Covariates(self.values[rows], self.schema)
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows, np.intp)
        values = self.empty((len(rows), self.values.shape[1]), self.values.dtype)
        for part in row_blocks(*values.shape):
            values[part] = self.values[rows[part]]
        return Covariates(values, self.schema)

    @property
    def in_memory(self) -> bool:
        """False where the values are mapped from a file, and so may be larger than memory."""
        return not memory.is_mapped(self.values)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Room for something made from these values: on disk if they are, and it is large."""
        return np.empty(shape, dtype) if self.in_memory else memory.empty(shape, dtype)

    def require_memory(self, what: str) -> None:
        """Say that ``what``, such as "A tree", loads a table that is on disk. Refuse one that cannot fit."""
        if self.in_memory or (size := 8 * self.values.size) < 16 * memory.LARGE_BYTES:
            return
        remedy = "Fit it on a sample of the rows, or use the default nets, which read the table from disk."
        check_memory(f"{what} needs the whole table in memory, where it", size, remedy)
        warn(
            f"{what} needs the whole table in memory, where it takes over {size / 2**30:.2g} GiB. {remedy}",
            doubt=False,
        )


def pick_columns(argument: str, wanted: Any, names: Sequence[str]) -> list[int]:
    """The positions in ``names`` of the columns that ``argument`` lists, by name or by position."""
    positions = []
    for column in [wanted] if pd.api.types.is_scalar(wanted) else wanted:
        if isinstance(column, str):
            positions += find_columns([column], names, f"X, from which {argument}= picks,")
        elif str(column) in names and names.index(str(column)) != column:
            raise InputError(
                f"{column} in {argument}= could be a position or the column of that name. For the column, "
                f"write it as text: '{column}'."
            )
        else:
            check_number(f"A position in {argument}=", column, 0, len(names) - 1, integer=True)
            positions.append(int(column))
    return list(dict.fromkeys(positions))


def as_covariates(X: object, schema: Schema | None = None) -> Covariates:
    """Check a table of covariates, and infer its schema or conform it to a fitted one.

    Example:
        >>> table = as_covariates(pd.DataFrame({"age": [50, None], "sex": ["m", "f"]}))
        >>> as_covariates(pd.DataFrame({"SEX": ["f"], "id": [7], "age": [61]}), table.schema).values
        array([[61.,  0.]])
    """
    if isinstance(X, Covariates):
        return X
    if schema is not None:
        return schema.read(X)
    table = as_table(X)
    names, named = own_names(table), isinstance(table, pd.DataFrame)
    levels: list[tuple[str, ...] | None] = [None] * len(names)
    if (values := _as_matrix(table)) is None:
        values = np.empty(table.shape)
        for j, (_, cells) in enumerate(pd.DataFrame(table, copy=False).items()):
            values[:, j], levels[j] = infer(names[j], cells)
    dtypes = map(str, table.dtypes) if isinstance(table, pd.DataFrame) else [None] * len(names)
    columns = map(Column, names, levels, _find_missing(values, names, table), dtypes)
    return Covariates(values, Schema(tuple(columns), named))


def as_table(X: object) -> Table:
    """X as a data frame, or as an array of rows and columns."""
    table = as_native("X", X)
    if isinstance(table, pd.Series):
        shapes = "X.to_frame() is one covariate and X.to_frame().T is one row"
    elif table.ndim != 2:
        shapes = "X.reshape(-1, 1) is one covariate and X.reshape(1, -1) is one row"
    else:
        return table
    raise InputError(
        f"X must be a table with a row for each subject, but got {type(X).__name__} of shape "
        f"{table.shape}. Reshape your data: {shapes}."
    )


def own_names(table: Table) -> list[str]:
    """The names of a new fit's covariates, which for an array are x0, x1, ..."""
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


def by_name(table: Table, names: list[str], named: bool) -> TypeGuard[pd.DataFrame]:
    """Whether new columns are matched with a fit's ``names`` by name. If not, they must match by position."""
    if isinstance(table, pd.DataFrame) and (named or set(names) <= set(table.columns)):
        return True
    if table.shape[1] != len(names):
        raise InputError(
            f"X has {table.shape[1]} features, but the model is expecting {len(names)} features as input: "
            f"{cell.listed(names)}."
        )
    if named and names != [str(j) for j in range(len(names))]:
        warn_of_order(names)
    return False


def warn_of_order(names: Sequence[str]) -> None:
    """Say that an array's columns are taken to be those that had these names in the fit."""
    message = f"X has no column names, so its columns are taken to be {cell.listed(names)}, in that order."
    warn(message, DataWarning)


def _read_columns(table: Table, columns: Sequence[Column], named: bool) -> np.ndarray:
    """The values of fitted columns in a new table."""
    names = [column.name for column in columns]
    if by_name(table, names, named):
        table = table.iloc[:, find_columns(names, list(table.columns), "X")]
    values = _as_matrix(table)
    if values is None or any(column.levels is not None for column in columns):
        values = np.empty(table.shape)
        for j, (_, cells) in enumerate(pd.DataFrame(table, copy=False).items()):
            values[:, j] = columns[j].read(cells)
    missing = compress(columns, _find_missing(values, names, table))
    if new := [column.name for column in missing if not column.has_gaps]:
        warn(
            f"There are missing values in {cell.listed(new)}, where the fit saw none. "
            "A tree sends them down its larger branch. Other rules use the training median for a number, "
            "and none of the known levels for a category.",
            DataWarning,
        )
    return values


def _read_few(table: Table, columns: Sequence[Column]) -> np.ndarray | None:
    """The same for a frame of a few rows, as when one subject is scored; or None unless all is plain."""
    if not (isinstance(table, pd.DataFrame) and 0 < len(table) <= _FEW_ROWS):
        return None
    places = _places(tuple([column.name for column in columns]), tuple(np.asarray(table.columns).tolist()))
    cells = table.to_numpy()
    if cells.dtype.kind not in "Ofi":
        return None
    codes = [[c.plain_code(row[i]) for c, i in zip(columns, places, strict=True)] for row in cells.tolist()]
    if any(None in row for row in codes):
        return None
    return np.array(codes, np.float32 if cells.dtype == np.float32 else np.float64)


@lru_cache(maxsize=16)
def _places(wanted: tuple[str, ...], present: tuple[Hashable, ...]) -> list[int]:
    return find_columns(wanted, present, "X")


def _as_matrix(table: Table) -> np.ndarray | None:
    """A table of one type of number as floats, copied as seldom as possible; or None for any other."""
    dtype, *others = {table.dtype} if isinstance(table, np.ndarray) else set(table.dtypes) or {None}
    numeric = not others and isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    floats = np.float32 if dtype == np.float32 else np.float64
    if isinstance(table, np.ndarray) and dtype == floats and min(table.strides) >= 0:
        return np.asarray(table)
    if numeric and memory.is_mapped(table):
        values = memory.empty(table.shape, np.result_type(dtype, np.float32).newbyteorder("="))
        values[...] = table
        return values
    check_memory("The covariates", 8 * table.size, "Use fewer rows or columns.")
    if not numeric:
        return None
    # A frame holds its numbers by column. Rows are quicker to read, but not worth a copy of a large one.
    view = np.asarray(table, floats)
    return view if view.size >= _LARGE_CELLS and min(view.strides) >= 0 else np.array(view, order="C")


def _find_missing(values: np.ndarray, names: list[str], table: Table) -> list[bool]:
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
