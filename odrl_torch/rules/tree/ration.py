"""Move one threshold of a tree so that it spends a budget.

Prices alone leave wide gaps between the shares that small trees treat: where all of a subgroup gain alike, it
is treated whole at one price and not at all at the next.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odrl_torch.policy.allocation import within
from odrl_torch.policy.nodes import Leaf, Node, Split, goes_left, leaf_arms, leaf_ids, leaves
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.features import unit_rewards
from odrl_torch.rules.tree.grow import threshold_between


def moved_trees(root: Node, sample: Sample, budget: float, min_leaf: int) -> Iterator[Node]:
    """For each threshold that can meet the budget alone, the tree in which it gains most by doing so."""
    values, rewards = sample.covariates.values, unit_rewards(sample)
    shares = sample.weight / sample.weight.sum()
    spent = shares * (leaf_arms(root, values) > 0)
    for split, rows in _threshold_splits(root, values, np.arange(len(sample))):
        x = values[rows, split.column].astype(np.float64)
        x[np.isnan(x)] = -np.inf if split.gaps_left else np.inf
        order = np.argsort(x)
        x, inside = x[order], rows[order]
        table = values[inside]
        left, right = leaf_arms(split.left, table), leaf_arms(split.right, table)

        # Entry k of each array is for the threshold that sends the first k + 1 rows to the left.
        gain = np.cumsum(rewards[inside, left] - rewards[inside, right])[:-1]
        none_left = spent.sum() - spent[inside].sum() + shares[inside] @ (right > 0)
        share = none_left + np.cumsum(shares[inside] * (np.sign(left) - np.sign(right)))[:-1]
        n_left = np.arange(1, len(x))
        allowed = within(share, budget) & (x[:-1] < x[1:]) & np.isfinite(x[:-1]) & np.isfinite(x[1:])
        allowed &= n_left >= _rows_to_fill(split.left, table, min_leaf)
        allowed &= len(x) - n_left >= _rows_to_fill(split.right, table[::-1], min_leaf)
        if allowed.any():
            k = np.flatnonzero(allowed)[gain[allowed].argmax()]
            yield _with_threshold(root, values, split, threshold_between(float(x[k]), float(x[k + 1])))


def _threshold_splits(node: Node, values: np.ndarray, rows: np.ndarray) -> Iterator[tuple[Split, np.ndarray]]:
    if isinstance(node, Leaf):
        return
    if node.kind == "threshold":
        yield node, rows
    left = goes_left(node, values[rows, node.column])
    yield from _threshold_splits(node.left, values, rows[left])
    yield from _threshold_splits(node.right, values, rows[~left])


def _rows_to_fill(node: Node, values: np.ndarray, min_leaf: int) -> int:
    """How many of the first rows give every leaf enough. All these rows do, since the tree's own did."""
    ids = leaf_ids(node, values)
    return max(int(np.flatnonzero(ids == leaf)[min_leaf - 1]) + 1 for leaf in range(len(leaves(node))))


def _with_threshold(node: Node, values: np.ndarray, moved: Split, threshold: float) -> Node:
    """The tree with one threshold changed and its rows counted again. Leaves keep their arms and scores."""
    if isinstance(node, Leaf):
        return replace(node, rows=len(values))
    split = replace(node, value=threshold) if node is moved else node
    column = values[:, split.column]
    left = goes_left(split, column)
    return replace(
        split,
        rows=len(values),
        gaps_left=split.gaps_left if np.isnan(column).any() else bool(2 * left.sum() >= len(values)),
        left=_with_threshold(node.left, values[left], moved, threshold),
        right=_with_threshold(node.right, values[~left], moved, threshold),
    )
