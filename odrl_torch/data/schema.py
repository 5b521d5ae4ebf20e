"""Covariates as one matrix, and the names and types that are fixed when a model is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.columns import UNSEEN, Column, encode, encode_few, find_missing
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.errors import DataWarning, InputError, check_number, warn
from odrl_torch.memory import check_memory, check_width, row_blocks

__all__ = [
    "UNSEEN",
    "Column",
    "Covariates",
    "Schema",
    "as_covariates",
    "by_name",
    "own_names",
    "pick_columns",
]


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
        return self.names if positions is None else [self.columns[j].name for j in positions]

    def locate(self, argument: str, wanted: Any) -> tuple[int, ...]:
        """The positions of the covariates that the caller named, or numbered from 0, in ``argument``."""
        positions = pick_columns(argument, wanted, self.names)
        if not self.named and len(positions) == len(self.columns) and positions != sorted(positions):
            raise InputError(
                f"{argument}= lists every column of the array in another order, so the order of new "
                "columns would be in doubt. Leave it out."
            )
        return tuple(positions)

    def select(self, positions: Sequence[int]) -> "Schema":
        """The schema of some of the covariates."""
        return replace(self, columns=tuple(self.columns[j] for j in positions))

    def read_part(
        self, X: Any, part: Sequence[int] | None, needed: Sequence[int] | None = None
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

    def read(self, X: Any, needed: Sequence[int] | None = None) -> "Covariates":
        """Conform new rows. Of a table with names only the ``needed`` columns are read; the rest are 0."""
        if isinstance(X, Covariates):
            return X
        table = as_native("X", X)
        has_names = self.named and isinstance(table, pd.DataFrame)
        if has_names and (few := encode_few(table, self.columns, needed)) is not None:
            return Covariates(few, self)
        if needed is None or len(needed) == len(self.columns) or not has_names:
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
    wanted = [wanted] if pd.api.types.is_scalar(wanted) else list(wanted)
    positions = []
    for column in wanted:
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
    if schema is not None and schema.named and (few := encode_few(table, schema.columns)) is not None:
        return Covariates(few, schema)
    if isinstance(table, pd.Series) or table.ndim != 2:
        shapes = "X.reshape(-1, 1) is one covariate and X.reshape(1, -1) is one row"
        if isinstance(table, pd.Series):
            shapes = "X.to_frame() is one covariate and X.to_frame().T is one row"
        raise InputError(
            f"X must be a table with a row for each subject, but got {type(X).__name__} of shape "
            f"{table.shape}. Reshape your data: {shapes}."
        )
    if schema is None:
        names, named = own_names(table), isinstance(table, pd.DataFrame)
    else:
        names, named = schema.names, schema.named
        if by_name(table, names, named):
            table = table.iloc[:, find_columns(names, list(table.columns), "X")]
    values, levels = encode(table, names, None if schema is None else schema.columns)
    missing = find_missing(values, names, table)
    if schema is None:
        dtypes = map(str, table.dtypes) if isinstance(table, pd.DataFrame) else [None] * len(names)
        return Covariates(values, Schema(tuple(map(Column, names, levels, missing, dtypes)), named))
    if new := [column.name for column in compress(schema.columns, missing) if not column.has_gaps]:
        warn(
            f"There are missing values in {cell.listed(new)}, where the fit saw none. "
            "A tree sends them down its larger branch. Other rules use the training median for a number, "
            "and none of the known levels for a category.",
            DataWarning,
        )
    return Covariates(values, schema)


def own_names(table: np.ndarray | pd.DataFrame) -> list[str]:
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


def by_name(table: Any, names: list[str], named: bool) -> TypeGuard[pd.DataFrame]:
    """Whether new columns are matched with a fit's ``names`` by name. If not, they must match by position."""
    if isinstance(table, pd.DataFrame) and (named or set(names) <= set(table.columns)):
        return True
    if table.shape[1] != len(names):
        raise InputError(
            f"X has {table.shape[1]} features, but the model is expecting {len(names)} features as input: "
            f"{cell.listed(names)}."
        )
    if named and names != [str(j) for j in range(len(names))]:
        warn(
            f"X has no column names, so its columns are taken to be {cell.listed(names)}, in that order.",
            DataWarning,
        )
    return False
