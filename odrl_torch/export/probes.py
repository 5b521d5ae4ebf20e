"""Rows on which to check an export. A policy keeps no training rows, so they are made from what it knows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from odrl_torch.data.schema import Column
from odrl_torch.policy.budget import BudgetScorer
from odrl_torch.policy.choice import ChosenScorer
from odrl_torch.policy.linear import LinearScorer
from odrl_torch.policy.nodes import Node, Split
from odrl_torch.policy.pairwise import PairwiseScorer
from odrl_torch.policy.scorer import Scorer
from odrl_torch.policy.tree import TreeScorer

_MOST_ROWS, _FEWEST_ROWS, _CELLS = 4096, 64, 2**19
_NEW_LABEL = "a label that no fit has seen"
_AT_EDGE, _FAR, _UNUSUAL = 0.3, 0.02, 0.15  # the shares of a column's cells


def probe_rows(rule: Scorer) -> pd.DataFrame:
    """Typical and extreme numbers, each threshold and its neighbours, and known, new and missing labels."""
    columns = rule.schema.columns
    rng = np.random.default_rng(0)
    n = int(np.clip(_CELLS // len(columns), _FEWEST_ROWS, _MOST_ROWS))
    center, scale = np.zeros(len(columns)), np.ones(len(columns))
    edges: list[list[float]] = [[] for _ in columns]
    for part in plain_rules(rule):
        for j, edge in _edges(part):
            edges[j].append(edge)
            center[j], scale[j] = np.mean(edges[j]), np.ptp(edges[j]) or abs(edge) or 1.0
    for part in plain_rules(rule):
        if (design := getattr(part, "design", None)) is not None:
            numbers = ~design.indicator
            center[design.source[numbers]] = (design.center * design.unit)[numbers]
            scale[design.source[numbers]] = (design.scale * design.unit)[numbers]
    cells = {
        column.name: _labels(column, n, rng)
        if column.levels
        else _numbers(center[j], scale[j], edges[j], n, rng)
        for j, column in enumerate(columns)
    }
    return pd.DataFrame(cells)


def plain_rules(rule: Scorer) -> Iterator[Scorer]:
    """The nets, trees and so on whose scores decide."""
    match rule:
        case ChosenScorer():
            inner = [rule.chosen]
        case PairwiseScorer():
            inner = rule.rules
        case BudgetScorer():
            inner = [rule.in_use, *filter(None, [rule.cut.tie_rule])]
        case _:
            inner = []
            yield rule
    for part in inner:
        yield from plain_rules(part)


def _edges(rule: Scorer) -> Iterator[tuple[int, float]]:
    """The covariates and values at which a score jumps or bends."""
    if isinstance(rule, TreeScorer):
        yield from _thresholds(rule.root)
    if isinstance(rule, LinearScorer):
        for term in (rule.terms[k] for k in np.flatnonzero(rule.coef)):
            if term.kind in ("haar", "bspline"):
                j = term.columns[0]
                yield from ((rule.design.source[j], edge * rule.design.unit[j]) for edge in term.numbers)


def _thresholds(node: Node) -> Iterator[tuple[int, float]]:
    if isinstance(node, Split):
        if node.kind == "threshold" and isinstance(node.value, int | float):
            yield node.column, node.value
        yield from _thresholds(node.left)
        yield from _thresholds(node.right)


def _numbers(center: float, scale: float, edges: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
    values = center + scale * rng.standard_normal(n) * np.where(rng.random(n) < _FAR, 100, 1)
    if edges:
        near = np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
        values = np.where(rng.random(n) < _AT_EDGE, rng.choice(near, n), values)
    return np.where(rng.random(n) < _UNUSUAL / 2, np.nan, values)


def _labels(column: Column, n: int, rng: np.random.Generator) -> np.ndarray:
    labels = rng.permutation(np.resize(np.array(column.levels, object), max(n, len(column.levels or ()))))[:n]
    for row in np.flatnonzero(rng.random(n) < _UNUSUAL):
        label = labels[row]
        recased = label.swapcase() if label.isascii() else label
        labels[row] = [None, "NA", _NEW_LABEL, f" {label} ", recased][rng.integers(5)]
    return labels
