"""A fitted tree: how it routes rows, and its forms as text and as plain data."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from odrl_torch.data.schema import Column, Schema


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


def leaves(node: Node) -> list[Leaf]:
    """The leaves in printed order, which numbers them."""
    return [node] if isinstance(node, Leaf) else leaves(node.left) + leaves(node.right)


def columns(node: Node) -> set[int]:
    """The columns that the splits test."""
    return set() if isinstance(node, Leaf) else {node.column} | columns(node.left) | columns(node.right)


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


def _partition(node: Node, values: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    if isinstance(node, Leaf):
        yield rows
        return
    left = goes_left(node, values[rows, node.column])
    yield from _partition(node.left, values, rows[left])
    yield from _partition(node.right, values, rows[~left])


def to_state(node: Node) -> dict[str, Any]:
    """The saved form."""
    if isinstance(node, Leaf):
        return {"rows": node.rows, "arm": node.arm, "score": node.score}
    test = {"column": node.column, "kind": node.kind, "value": node.value, "gaps_left": node.gaps_left}
    return {"rows": node.rows, **test, "left": to_state(node.left), "right": to_state(node.right)}


def from_state(state: dict[str, Any]) -> Node:
    """The inverse of ``to_state``."""
    if "arm" in state:
        return Leaf(state["rows"], state["arm"], state["score"])
    test = state["column"], state["kind"], state["value"], state["gaps_left"]
    return Split(state["rows"], *test, from_state(state["left"]), from_state(state["right"]))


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


def _shown(word: str, reserved: str = "") -> str:
    """Quoted where it could be misread as part of the rule."""
    plain = word and word == word.strip() and word.isprintable() and not word.endswith("missing")
    return word if plain and not set(reserved) & set(word) else repr(word)


def export(root: Node, schema: Schema, labels: Sequence[object] | None) -> dict[str, Any]:
    """The tree as nested JSON values, and its leaves as a list."""
    found: list[dict[str, Any]] = []

    def visit(node: Node, path: list[str]) -> dict[str, Any]:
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


def text(root: Node, schema: Schema, labels: Sequence[object]) -> list[str]:
    """One line for each branch, then the routes of values that the branches do not mention."""
    lines: list[str] = []
    tested: list[Column] = []

    def decision(leaf: Leaf) -> str:
        return f"{labels[leaf.arm]} ({leaf.rows:,} {'row' if leaf.rows == 1 else 'rows'})"

    def visit(split: Split, indent: str) -> None:
        column = schema.columns[split.column]
        tested.append(column)
        for condition, child in zip(conditions(split, column), (split.left, split.right), strict=True):
            if isinstance(child, Leaf):
                lines.append(f"{indent}if {condition}: {decision(child)}")
            else:
                lines.append(f"{indent}if {condition}:")
                visit(child, indent + "    ")

    if isinstance(root, Leaf):
        return [f"everyone: {decision(root)}"]
    visit(root, "")
    if not all(column.has_gaps for column in tested):
        lines.append("A missing value with no branch takes the one with more rows, or the first if they tie.")
    if any(column.levels and len(column.levels) == 2 for column in tested):
        lines.append("A new level with no branch takes the second one.")
    return lines
