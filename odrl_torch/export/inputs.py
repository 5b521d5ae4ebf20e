"""The graph's inputs, and the rows on which they are checked. A policy keeps none, so they are made up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from odrl_torch.data.embedding import DECIMALS, Embedding
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.frames import as_native, find_columns
from odrl_torch.data.schema import Covariates
from odrl_torch.data.text import TextColumn, TextSchema
from odrl_torch.errors import ODRLWarning, silenced
from odrl_torch.export.graph import Graph, Value, side_by_side
from odrl_torch.export.labels import level_codes
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.linear import LinearScorer
from odrl_torch.policy.scorer import Scorer, State
from odrl_torch.policy.tree import TreeScorer, splits

_RESERVED = ("score", "arm", "")
_BATCH_ROWS = 1024
MADE_UP, GIVEN = "the rows made up to check it", "the rows of X"
_MOST_ROWS, _FEWEST_ROWS, _CELLS = 4096, 64, 2**19
_NEW_LABEL = "a label that no fit has seen"
_AT_EDGE, _FAR, _UNUSUAL = 0.3, 0.02, 0.15  # the shares of a column's cells


class Trial(NamedTuple):
    """Some rows, as the file takes them and as the policy does, and where they came from."""

    feed: dict[str, np.ndarray]
    rows: Features
    origin: str


class Inputs(Protocol):
    """What a file takes: raw columns, or a module's tensors."""

    gives_effects: bool  # whether they hold all that the effects depend on

    def declare(self, graph: Graph) -> Any:
        """Add the graph's inputs, and return what its rule reads."""

    def describe(self) -> list[State]:
        """What the metadata says of each input."""

    def trials(self) -> Iterator[Trial]:
        """Batches of several sizes."""


@dataclass
class ColumnInputs:
    """An input for each of the rule's columns, checked on made-up rows and on the user's rows ``X``."""

    policy: FittedPolicy
    X: object

    def __post_init__(self) -> None:
        self.schema = self.policy.scorer.schema
        self.names = dict(zip(self.schema.inputs(), free_names(self.schema.inputs()), strict=True))
        columns = dict(enumerate(self.schema.columns))
        self.plain = {j: column for j, column in columns.items() if not isinstance(column, TextColumn)}
        # A text that the rule does not read is no input, unless there would be none.
        read = self.schema.inputs(self.policy.columns_used if self.plain else None)
        texts = {j: column for j, column in columns.items() if isinstance(column, TextColumn)}
        self.embedded = {j: column for j, column in texts.items() if column.source in read}
        self.texts = {column.source: column.embedding for column in self.embedded.values()}
        numbers = [column for column in self.plain.values() if not column.levels]
        self.is_matrix = not self.schema.named and len(numbers) == len(columns)
        self.effect_columns = self.policy.effect_columns if self.policy.has_effects else []
        given = {*self.plain, *self.embedded}
        self.gives_effects = self.policy.has_effects and given.issuperset(self.effect_columns)

    def declare(self, graph: Graph) -> Value:
        """The result holds what ``Covariates.values`` does. An array of numbers stays one input."""
        if self.is_matrix:
            return graph.input("X", np.float64, [len(self.plain)])
        values = {}
        for j, column in self.plain.items():
            cells = graph.input(self.names[column.name], object if column.levels else np.float64)
            values[j] = level_codes(cells, column.levels) if column.levels else cells
        for name, embedding in self.texts.items():
            vectors = graph.input(self.names[name], np.float64, [len(embedding.center)])
            missing = vectors.columns(0).is_nan()
            components = missing.as_column().where(0.0, _projected(vectors, embedding))
            for j, part in self._parts(name).items():
                values[j] = missing.as_float() if part.axis is None else components.columns(part.axis)
        unread = next(iter(values.values())).full(0.0)
        return side_by_side([values.get(j, unread) for j in range(len(self.schema.columns))])

    def describe(self) -> list[State]:
        if self.is_matrix:
            return [{"name": "X", "type": "float64", "columns": self.schema.names}]
        kinds: dict[str, State] = {
            column.name: {"type": "string", "levels": list(column.levels)} if column.levels else {}
            for column in self.plain.values()
        }
        for name, text in self.texts.items():
            kinds[name] = {"shape": [len(text.center)], "encoder": cast(TextSchema, self.schema).model}
        used = self.schema.inputs(self.policy.columns_used)
        for_effect = self.schema.inputs(self.effect_columns) if self.gives_effects else []
        return [
            {"name": self.names[name], "column": name, "type": "float64"}
            | kind
            | {"used": name in used, "used_by_effect": name in for_effect}
            for name, kind in kinds.items()
        ]

    def trials(self) -> Iterator[Trial]:
        probes = probe_rows(self.policy.scorer)
        with silenced(ODRLWarning):  # the probes have new and missing labels on purpose
            values = np.array(self.schema.read(probes, list(self.plain)).values, np.float64)
        for j, part in self.embedded.items():
            if part.axis is not None:
                values[:, j] = probes[part.name].fillna(0).round(DECIMALS)
        yield from self._batches(probes, Covariates(values, self.schema), MADE_UP)
        if self.X is not None:
            rows = require_table(self.policy.read(self.X), "This policy")
            yield from self._batches(self._as_written(), rows, GIVEN)

    def _parts(self, text: str) -> dict[int, TextColumn]:
        return {j: column for j, column in self.embedded.items() if column.source == text}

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
        for j, column in self.plain.items():
            name = self.names[column.name]
            if column.levels:
                labels = cells.get(column.name, [None] * len(values))
                feed[name] = np.array(["" if pd.isna(label) else str(label) for label in labels], object)
            else:
                feed[name] = np.ascontiguousarray(values[:, j])
        for text, embedding in self.texts.items():
            vectors = np.tile(embedding.center, (len(values), 1))
            for j, part in self._parts(text).items():
                if part.axis is None:
                    vectors[values[:, j] == 1] = np.nan
                else:
                    vectors += np.outer(values[:, j], embedding.axes[:, part.axis])
            feed[self.names[text]] = vectors
        return feed


def _projected(vectors: Value, embedding: Embedding) -> Value:
    """``embedding.project``."""
    return ((vectors - embedding.center) @ embedding.axes * 10.0**DECIMALS).op("Round") / 10.0**DECIMALS


def free_names(names: Sequence[str]) -> list[str]:
    """The names, with underscores after any that is empty or is an output's."""
    taken, free = {*names, *_RESERVED}, []
    for name in names:
        if name in _RESERVED:
            while name in taken:
                name += "_"
        free.append(name)
    return free


def probe_rows(rule: Scorer) -> pd.DataFrame:
    """Typical and extreme numbers, each threshold and its neighbours, and known, new and missing labels."""
    columns = rule.schema.columns
    rng = np.random.default_rng(0)
    n = int(np.clip(_CELLS // len(columns), _FEWEST_ROWS, _MOST_ROWS))
    center, scale = np.zeros(len(columns)), np.ones(len(columns))
    edges: list[list[float]] = [[] for _ in columns]
    for part in rule.walk():
        for j, edge in _edges(part):
            edges[j].append(edge)
            center[j], scale[j] = np.mean(edges[j]), np.ptp(edges[j]) or abs(edge) or 1.0
    for part in rule.walk():
        if (design := getattr(part, "design", None)) is not None:
            numbers = ~design.indicator
            center[design.source[numbers]] = (design.center * design.unit)[numbers]
            scale[design.source[numbers]] = (design.scale * design.unit)[numbers]
    cells = [
        _labels(column.levels, n, rng) if column.levels else _numbers(center[j], scale[j], edges[j], n, rng)
        for j, column in enumerate(columns)
    ]
    return pd.DataFrame(dict(zip(rule.schema.names, cells, strict=True)))


def _edges(rule: Scorer) -> Iterator[tuple[int, float]]:
    """The covariates and values at which a score jumps or bends."""
    if isinstance(rule, TreeScorer):
        for split in splits(rule.root):
            if split.kind == "threshold":
                yield split.column, cast(float, split.value)
    if isinstance(rule, LinearScorer):
        for term in (rule.terms[k] for k in np.flatnonzero(rule.coef)):
            if term.kind in ("haar", "bspline"):
                j = term.columns[0]
                yield from ((rule.design.source[j], edge * rule.design.unit[j]) for edge in term.numbers)


def _numbers(center: float, scale: float, edges: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
    values = center + scale * rng.standard_normal(n) * np.where(rng.random(n) < _FAR, 100, 1)
    if edges:
        near = np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
        values = np.where(rng.random(n) < _AT_EDGE, rng.choice(near, n), values)
    return np.where(rng.random(n) < _UNUSUAL / 2, np.nan, values)


def _labels(levels: Sequence[str], n: int, rng: np.random.Generator) -> np.ndarray:
    labels = rng.permutation(np.resize(np.array(levels, object), max(n, len(levels))))[:n]
    for row in np.flatnonzero(rng.random(n) < _UNUSUAL):
        label = labels[row]
        recased = label.swapcase() if label.isascii() else label
        labels[row] = [None, "NA", _NEW_LABEL, f" {label} ", recased][rng.integers(5)]
    return labels
