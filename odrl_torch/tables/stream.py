"""A table that may be larger than memory, encoded into a scratch file."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from odrl_torch import memory
from odrl_torch.data import cells as cell
from odrl_torch.data.columns import infer
from odrl_torch.data.schema import Column, Covariates, Schema, as_covariates
from odrl_torch.memory import MAX_LEVELS
from odrl_torch.tables.table import TableFile, changed_error

_LARGE_BYTES = 2**28
_MOST_SPELLINGS = 4 * MAX_LEVELS  # a column with more is refused or read as numbers, whatever else it holds


def is_large(table: TableFile, columns: Sequence[str]) -> bool:
    """Whether the columns are better kept on disk than in memory."""
    return table.size(columns) >= _LARGE_BYTES


def stream_covariates(
    table: TableFile,
    columns: Sequence[str],
    *,
    labels: Collection[str] = (),
    fitted: Sequence[Column] = (),
) -> Covariates:
    """Covariates in a scratch file. The table is read twice: to find their types, and to encode them.

    Args:
        table: The file.
        columns: The file's names for the covariates.
        labels: Those that are categories in any case.
        fitted: A model's covariates, which the first of the ``columns`` must conform to.
    """
    known = dict(zip(columns, fitted, strict=False))
    text = {*labels, *(name for name, column in known.items() if column.levels is not None)}
    surveys: dict[str, _Survey] = {}
    for start, chunk in table.parts(columns, text=text):
        surveys = surveys if start else {name: _Survey() for name in columns}
        for name, cells in chunk.items():
            surveys[name].add(cells)
    n_rows = surveys[columns[0]].n_rows
    found = [known.get(name) or surveys[name].column(table, name, name in labels) for name in columns]
    schema = Schema(tuple(found))
    single = all(surveys[name].single or column.levels for name, column in zip(columns, found, strict=True))
    values = memory.on_disk((n_rows, len(columns)), np.float32 if single else np.float64)
    text = {name for name, column in zip(columns, found, strict=True) if column.levels is not None}
    written = 0
    gaps = np.zeros(len(columns), bool)
    for chunk, _ in table.chunks(columns, text=text):
        block = as_covariates(chunk.set_axis(schema.names, axis=1), schema).values
        if written + len(block) <= n_rows:
            values[written : written + len(block)] = block
        gaps |= np.isnan(block).any(axis=0)
        written += len(block)
    if written != n_rows:
        raise changed_error(table.path)
    new = [replace(column, has_gaps=bool(gap)) for column, gap in zip(found, gaps, strict=True)]
    return Covariates(values, Schema((*fitted, *new[len(fitted) :])))


@dataclass
class _Survey:
    """What a column holds: numbers, or text, of which the first cells and each new spelling are kept."""

    n_rows: int = 0
    single: bool = True  # whether it has only numbers that single precision holds exactly
    examples: list[pd.Series] = field(default_factory=list)
    seen: set[Hashable] = field(default_factory=set)

    def add(self, cells: pd.Series) -> None:
        self.n_rows += len(cells)
        if cells.dtype == np.float64:
            with np.errstate(over="ignore"):
                rounded = cells.to_numpy().astype(np.float32)
            self.single = self.single and np.array_equal(rounded, cells, equal_nan=True)
            return
        self.single = False
        if len(self.seen) < _MOST_SPELLINGS:
            codes, spellings = cell.distinct(f"Column {cells.name!r}", cells)
            if new := [code for code, spelling in enumerate(spellings) if spelling not in self.seen]:
                firsts = np.isin(codes, new) & ~pd.Index(codes).duplicated()
                self.examples.append(cells[firsts] if self.seen else cells)
                self.seen.update(spellings)

    def column(self, table: TableFile, name: str, categorical: bool) -> Column:
        """The covariate, for now with missing values allowed."""
        if not self.examples:
            return Column(name, has_gaps=True, dtype="float64")
        cells = pd.concat(self.examples)
        deliberate = categorical or self.examples[0].dtype == "category"
        cells = cells.astype("category") if deliberate else table.checked(cells)
        return Column(name, infer(name, cells)[1], True, str(cells.dtype))
