"""The graph's inputs: raw columns, read into the numbers and level codes that the rules take."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from odrl_torch.data.cells import GAPS
from odrl_torch.data.features import require_table
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.data.schema import UNSEEN, Covariates
from odrl_torch.errors import ODRLWarning
from odrl_torch.export.checking import Trial
from odrl_torch.export.graph import Graph, Value, side_by_side
from odrl_torch.export.probes import probe_rows
from odrl_torch.policy.fitted import FittedPolicy

_RESERVED = ("score", "arm", "")
_BATCH_ROWS = 1024
_MISSING = -2  # a code beside the levels' and UNSEEN
_SPACE = r"[\s\pZ]"
_PADDING = r"[\s\pZ\x{200b}\x{feff}]*"
_INTEGER = re.compile(r"(0|-?[1-9]\d*)(\.0*)?")
_TRUTH = {"true": "1", "false": "0"}


@dataclass
class ColumnInputs:
    """An input for each of the rule's columns, checked on made-up rows and on the user's rows ``X``."""

    policy: FittedPolicy
    X: Any

    def __post_init__(self) -> None:
        self.schema = self.policy.scorer.schema
        self.columns = dict(zip(free_names(self.schema.names), self.schema.columns, strict=True))
        # An array of numbers stays one input.
        self.is_matrix = not self.schema.named and not any(column.levels for column in self.schema.columns)

    def declare(self, graph: Graph) -> Value:
        """The result holds what ``Covariates.values`` does."""
        if self.is_matrix:
            return graph.input("X", np.float64, [len(self.columns)])
        values = [
            _codes(graph.input(name, object), column.levels)
            if column.levels
            else graph.input(name, np.float64)
            for name, column in self.columns.items()
        ]
        return side_by_side(values)

    def describe(self) -> list[dict[str, Any]]:
        if self.is_matrix:
            return [{"name": "X", "type": "float64", "columns": self.schema.names}]
        return [
            {"name": name, "column": column.name}
            | ({"type": "string", "levels": list(column.levels)} if column.levels else {"type": "float64"})
            for name, column in self.columns.items()
        ]

    def trials(self) -> Iterator[Trial]:
        probes = probe_rows(self.policy.scorer)
        with warnings.catch_warnings(
            action="ignore", category=ODRLWarning
        ):  # of their new and missing labels
            rows = self.schema.read(probes)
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
        names = fitted.inputs() if table.shape[1] == len(fitted.inputs()) else self.schema.names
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
        for (name, column), numbers in zip(self.columns.items(), values.T, strict=True):
            if column.levels:
                labels = cells.get(column.name, [None] * len(values))
                feed[name] = np.array(["" if pd.isna(label) else str(label) for label in labels], object)
            else:
                feed[name] = np.ascontiguousarray(numbers)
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


def _codes(text: Value, levels: Sequence[str]) -> Value:
    """Each label's level, as in Python: exactly, or else whatever its case, padding or trailing zeros."""
    exact = text.op(
        "LabelEncoder",
        domain="ai.onnx.ml",
        keys_strings=list(levels),
        values_int64s=list(range(len(levels))),
        default_int64=UNSEEN,
    )
    code = (exact >= 0).where(exact, _matched(text, _patterns(levels)))
    return code.equals(_MISSING).where(np.nan, code.as_float())


def _matched(text: Value, patterns: dict[int, str]) -> Value:
    """The code whose pattern matches, or UNSEEN. Each binary digit takes one search."""
    numbers = {_number(code): pattern for code, pattern in patterns.items()}
    number = text.full(0)
    for digit in range(max(numbers).bit_length()):
        if choices := "|".join(pattern for k, pattern in numbers.items() if k >> digit & 1):
            found = text.op("RegexFullMatch", pattern=f"{_PADDING}(?:{choices}){_PADDING}")
            number = number + found.as_integer() * 2**digit
    return text.graph.op("Gather", [UNSEEN, _MISSING, *range(max(numbers))], number)


def _number(code: int) -> int:
    """0 is kept for no match."""
    return 1 if code == _MISSING else code + 2


def _patterns(levels: Sequence[str]) -> dict[int, str]:
    """Patterns of which no two match one text. Levels that differ only in form are matched as spelt."""
    keys = [_key(level) for level in levels]
    counts = Counter(keys)
    patterns = {_MISSING: f"(?i:{'|'.join(map(_literal, sorted(GAPS)))})"}
    for code, (level, key) in enumerate(zip(levels, keys, strict=True)):
        if counts[key] > 1:
            patterns[code] = _literal(level)
        elif _INTEGER.fullmatch(key):
            words = [word for word, number in _TRUTH.items() if number == key]
            patterns[code] = "(?i:" + "|".join([rf"{key}(?:\.0*)?", *words]) + ")"
        else:
            spellings = sorted({level, key, unicodedata.normalize("NFD", level)})
            patterns[code] = f"(?i:{'|'.join(map(_literal, spellings))})"
    return patterns


def _key(level: str) -> str:
    folded = level.casefold()
    whole = _INTEGER.fullmatch(folded)
    return whole[1] if whole else _TRUTH.get(folded, folded)


def _literal(text: str) -> str:
    """An RE2 pattern for a text, with any white space between its words."""
    return "".join(
        f"{_SPACE}+" if c == " " else c if c.isascii() and c.isalnum() else rf"\x{{{ord(c):x}}}" for c in text
    )
