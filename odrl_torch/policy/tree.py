"""A fitted tree: how it routes rows, and its forms as text and as plain data."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Column, Schema
from odrl_torch.policy.scorer import Scorer, State


@dataclass(frozen=True)
class Leaf:
    """The training rows in a leaf, its arm, and their mean gain or their mean reward under each arm."""

    rows: int
    arm: int
    score: float | list[float]


@dataclass(frozen=True)
class Split:
    """A test of one column. Rows that pass go left, and missing values go where ``gaps_left`` says.

    By ``kind``, a row passes if it is at most ``value`` ("threshold"), equal to it ("level"), among its level
    indexes ("levels"), or present ("missing").
    """

    rows: int
    column: int
    kind: str
    value: float | list[float] | None
    gaps_left: bool
    left: "Node"
    right: "Node"


Node = Leaf | Split


def walk(node: Node) -> list[Node]:
    """All the nodes, in printed order."""
    return [node] if isinstance(node, Leaf) else [node, *walk(node.left), *walk(node.right)]


def leaves(root: Node) -> list[Leaf]:
    """The leaves in printed order, which numbers them."""
    return [node for node in walk(root) if isinstance(node, Leaf)]


def splits(root: Node) -> list[Split]:
    return [node for node in walk(root) if isinstance(node, Split)]


def leaf_ids(root: Node, values: np.ndarray) -> np.ndarray:
    """The number of the leaf that each row reaches."""
    ids = np.empty(len(values), np.int64)
    for number, rows in enumerate(_partition(root, values, np.arange(len(values)))):
        ids[rows] = number
    return ids


def leaf_arms(root: Node, values: np.ndarray) -> np.ndarray:
    """The arm of the leaf that each row reaches."""
    return np.array([leaf.arm for leaf in leaves(root)])[leaf_ids(root, values)]


def goes_left(split: Split, column: np.ndarray) -> np.ndarray:
    """Which of these values of the split's column take its first branch."""
    x = column.astype(np.float64)  # in float32 the threshold would be rounded
    if split.value is None:
        passes = np.ones(len(x), bool)
    elif isinstance(split.value, list):
        passes = np.isin(x, split.value)
    else:
        passes = x <= split.value if split.kind == "threshold" else x == split.value
    return np.where(np.isnan(x), split.gaps_left, passes)


def threshold_between(low: float, high: float) -> float:
    """The shortest decimal within 1% of the gap from its middle; ``low`` if no float lies between."""
    middle, margin = low / 2 + high / 2, high / 100 - low / 100
    for candidate in (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17))):
        if low <= candidate < high and abs(candidate - middle) <= margin:
            return candidate
    return low


def _partition(node: Node, values: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    if isinstance(node, Leaf):
        yield rows
        return
    left = goes_left(node, values[rows, node.column])
    yield from _partition(node.left, values, rows[left])
    yield from _partition(node.right, values, rows[~left])


def conditions(split: Split, column: Column) -> tuple[str, str]:
    """What holds on the left and on the right. Missing values are named if the fit saw some."""
    name = _shown(column.name)
    if split.kind == "missing" or split.value is None:
        return f"{name} is not missing", f"{name} is missing"
    if column.levels is None:
        number = repr(split.value).removesuffix(".0")
        left, right = f"{name} <= {number}", f"{name} > {number}"
    elif isinstance(split.value, list):
        names = ", ".join(_shown(column.levels[int(level)], reserved=",{}") for level in split.value)
        left, right = f"{name} in {{{names}}}", f"{name} not in {{{names}}}"
    else:
        level = int(split.value)
        left, right = f"{name} = {_shown(column.levels[level])}", f"{name} != {_shown(column.levels[level])}"
        if len(column.levels) == 2:
            right = f"{name} = {_shown(column.levels[1 - level])}"
    if not column.has_gaps:
        return left, right
    return (f"{left} or missing", right) if split.gaps_left else (left, f"{right} or missing")


def _branches(node: Node, schema: Schema, labels: Sequence[object], head: str | None = None) -> list[str]:
    """A line for each branch below a node, after that of its own condition, ``head``."""
    if isinstance(node, Leaf):
        return [
            f"{head or 'everyone'}: {labels[node.arm]} ({node.rows:,} row{'' if node.rows == 1 else 's'})"
        ]
    lines = []
    for condition, child in zip(
        conditions(node, schema.columns[node.column]), (node.left, node.right), strict=True
    ):
        lines += _branches(child, schema, labels, f"if {condition}")
    return lines if head is None else [f"{head}:", *(f"    {line}" for line in lines)]


def _shown(word: str, reserved: str = "") -> str:
    """Quoted where it could be misread as part of the rule."""
    plain = word and word == word.strip() and word.isprintable() and not word.endswith("missing")
    return word if plain and not set(reserved) & set(word) else repr(word)


def as_json(root: Node, schema: Schema, labels: Sequence[object] | None) -> State:
    """The tree as nested JSON values, and its leaves as a list."""
    found: list[State] = []

    def visit(node: Node, path: list[str]) -> State:
        if isinstance(node, Leaf):
            label = None if labels is None else labels[node.arm]
            found.append({"leaf": len(found), **asdict(node), "label": label, "conditions": path})
            return found[-1]
        column = schema.columns[node.column]
        left, right = conditions(node, column)
        named = []
        if node.value is not None and column.levels:
            named = [column.levels[int(level)] for level in np.atleast_1d(node.value)]
        return {
            "rows": node.rows,
            "column": column.name,
            "kind": node.kind,
            "threshold": node.value if node.kind == "threshold" else None,
            "level": named[0] if node.kind == "level" else None,
            "levels": named if node.kind == "levels" else None,
            "missing_goes": "left" if node.gaps_left else "right",
            "left_condition": left,
            "right_condition": right,
            "left": visit(node.left, [*path, left]),
            "right": visit(node.right, [*path, right]),
        }

    return {"tree": visit(root, []), "leaves": found}


PRUNINGS = {
    "supported": "pruned to the splits that held-out rows support",
    "sized": "pruned to a size that held-out rows support",
    "rationing": "pruned to at most one split",
}


class Size(NamedTuple):
    """The most leaves of a pruned tree, and whether its splits may name sets of levels."""

    leaves: int
    sets: bool


@dataclass(eq=False)
class TreeScorer(Scorer):
    """Scores a row by its leaf's mean gain, or mean reward under each arm.

    Attributes:
        root: The tree.
        depth: The depth that was searched.
        shortcuts: The settings that made the search approximate.
        ranked: The categories whose sets of levels were searched only in order of effect.
        pruning: None for the optimal tree, and otherwise a key of ``PRUNINGS``.
        size: What held-out rows support. Only a fit under limits needs it, so it is not saved.
        labels: Each arm's value in the treatment column, where known. The policy saves them, not the tree.
    """

    name = "tree"

    root: Node
    depth: int
    shortcuts: list[str]
    ranked: list[int] = field(default_factory=list)
    pruning: str | None = None
    size: Size | None = field(default=None, metadata={"key": None})
    labels: Sequence[object] | None = field(default=None, metadata={"key": None})

    @cached_property
    def leaf_scores(self) -> np.ndarray:
        """Each leaf's score, in printed order."""
        return np.array([leaf.score for leaf in leaves(self.root)], np.float64)

    def ranking(self, covariates: Features) -> np.ndarray:
        if isinstance(self.root, Leaf):  # one arm for everyone, whatever their inputs
            return self.leaf_scores.repeat(len(covariates), axis=0)
        return self.leaf_scores[leaf_ids(self.root, require_table(covariates, "A tree").values)]

    @property
    def columns_used(self) -> list[int]:
        return sorted({split.column for split in splits(self.root)})

    @property
    def in_outcome_units(self) -> bool:
        return True

    @property
    def tree(self) -> "TreeScorer":
        return self

    def describe(self, labels: Sequence[object]) -> str:
        traits = [f"approximate ({', '.join(self.shortcuts)})"] if self.shortcuts else []
        traits += [PRUNINGS[self.pruning]] if self.pruning else []
        title = ", ".join([f"{'Tree' if traits else 'Optimal tree'} of depth at most {self.depth}", *traits])
        lines = [f"{title}:", *_branches(self.root, self.schema, labels)]
        tested = [self.schema.columns[j] for j in self.columns_used]
        if not all(column.has_gaps for column in tested):
            lines.append(
                "A missing value with no branch takes the one with more rows, or the first if they tie."
            )
        if any(column.levels and len(column.levels) == 2 for column in tested):
            lines.append("A new level with no branch takes the second one.")
        if self.ranked:
            names = ", ".join(self.schema.columns[j].name for j in self.ranked)
            lines.append(f"Sets of the levels of {names} were searched only in order of effect.")
        if self.pruning == "rationing" and tested:
            lines.append("Held-out rows support no split. This one keeps the limits, and marks no subgroup.")
        return "\n".join(lines)


def constant_scorer(schema: Schema, arm: int, n_arms: int, n_rows: int) -> TreeScorer:
    """The tree of one leaf, which gives everyone ``arm``."""
    score = 2.0 * arm - 1 if n_arms == 2 else np.eye(n_arms)[arm].tolist()
    return TreeScorer(schema, Leaf(n_rows, arm, score), 0, [], settings={"depth": 0})
