"""The graph's inputs: raw columns, read into the numbers and level codes that the rules take."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.features import require_table
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.data.schema import Covariates
from odrl_torch.data.text import TextColumn, source_of
from odrl_torch.errors import ODRLWarning
from odrl_torch.export.checking import Trial
from odrl_torch.export.graph import Graph, Value, side_by_side
from odrl_torch.export.labels import level_codes
from odrl_torch.export.probes import probe_rows
from odrl_torch.policy.fitted import FittedPolicy

_RESERVED = ("score", "arm", "")
_BATCH_ROWS = 1024


@dataclass
class ColumnInputs:
    """An input for each of the rule's columns, checked on made-up rows and on the user's rows ``X``."""

    policy: FittedPolicy
    X: Any

    def __post_init__(self) -> None:
        self.schema = self.policy.scorer.schema
        named = enumerate(zip(free_names(self.schema.names), self.schema.columns, strict=True))
        # Text that the rule does not read is no input.
        self.columns = {
            j: (name, column) for j, (name, column) in named if not isinstance(column, TextColumn)
        }
        numbers = [column for _, column in self.columns.values() if not column.levels]
        self.is_matrix = not self.schema.named and len(numbers) == len(self.schema.columns)

    def declare(self, graph: Graph) -> Value:
        """The result holds what ``Covariates.values`` does. An array of numbers stays one input."""
        if self.is_matrix:
            return graph.input("X", np.float64, [len(self.columns)])
        values = {}
        for j, (name, column) in self.columns.items():
            cells = graph.input(name, object if column.levels else np.float64)
            values[j] = level_codes(cells, column.levels) if column.levels else cells
        unread = next(iter(values.values())).full(0.0)
        return side_by_side([values.get(j, unread) for j in range(len(self.schema.columns))])

    def describe(self) -> list[dict[str, Any]]:
        if self.is_matrix:
            return [{"name": "X", "type": "float64", "columns": self.schema.names}]
        used = set(self.policy.columns_used)
        return [
            {"name": name, "column": column.name, "used": j in used}
            | ({"type": "string", "levels": list(column.levels)} if column.levels else {"type": "float64"})
            for j, (name, column) in self.columns.items()
        ]

    def trials(self) -> Iterator[Trial]:
        probes = probe_rows(self.policy.scorer)
        unread = {source_of(c): None for c in self.schema.columns if isinstance(c, TextColumn)}
        # The probes have new and missing labels on purpose.
        with warnings.catch_warnings(action="ignore", category=ODRLWarning):
            rows = self.schema.read(probes.assign(**unread), list(self.columns))
        yield from self._batches(probes, rows, "the rows made up to check it")
        if self.X is not None:
            rows = require_table(self.policy.read(self.X), "This policy")
            yield from self._batches(self._as_written(), rows, "the rows of X")

    def _as_written(self) -> pd.DataFrame:
        """The cells of ``X`` in the columns that the rule depends on, under the fit's names."""
        table, fitted = as_native("X", self.X), self.policy.schema
        used = self.schema.inputs(self.policy.columns_used)
        if isinstance(table, pd.DataFrame) and (fitted.named or set(used) <= set(table.columns)):
            return table.iloc[:, find_columns(used, list(table.columns), "X")].set_axis(used, axis=1)
        names = fitted.inputs() if table.shape[1] == len(fitted.inputs()) else self.schema.inputs()
        return pd.DataFrame(table).set_axis(names, axis=1)[used]

    def _batches(self, cells: pd.DataFrame, rows: Covariates, origin: str) -> Iterator[Trial]:
        for block in [slice(1), *(slice(k, k + _BATCH_ROWS) for k in range(0, len(rows), _BATCH_ROWS))]:
            part = rows.take(block)
            values = np.array(part.values, np.float64)
            feed = {"X": values} if self.is_matrix else self._feed(cells.iloc[block], values)
            if len(part):
                yield Trial(feed, part, origin)

    def _feed(self, cells: pd.DataFrame, values: np.ndarray) -> dict[str, np.ndarray]:
        """Labels go in as they are written, so that their reading is checked too."""
        feed = {}
        for j, (name, column) in self.columns.items():
            if column.levels:
                labels = cells.get(column.name, [None] * len(values))
                feed[name] = np.array(["" if pd.isna(label) else str(label) for label in labels], object)
            else:
                feed[name] = np.ascontiguousarray(values[:, j])
        return feed


def free_names(names: Sequence[str]) -> list[str]:
    """The names, with underscores after any that is empty or is an output's."""
    taken, free = {*names, *_RESERVED}, []
    for name in names:
        if name in _RESERVED:
            while name in taken:
                name += "_"
        free.append(name)
    return free
