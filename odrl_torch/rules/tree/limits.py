"""Change a tree's arms and thresholds, one at a time, until it gains most within some bounds.

Prices alone leave wide gaps between what small trees use: where all of a subgroup gain alike, it is treated
whole at one price and not at all at the next.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from odrl_torch.limits.programme import Programme, net_gains, picked, within
from odrl_torch.policy.tree import (
    Leaf,
    Node,
    Split,
    TreeScorer,
    goes_left,
    leaf_arms,
    leaf_ids,
    leaves,
    threshold_between,
)

_MOST_STEPS = 20
# What an excess costs, beside its price: at first so little that a step may overshoot, and then far more.
_PENALTIES = (0.1, 1e6)

# Judges some changes to the mean gain and uses, of shape (1 + bounds, changes).
_Merit = Callable[[np.ndarray], np.ndarray]


def within_bounds(
    tree: TreeScorer, values: np.ndarray, programme: Programme, bounds: np.ndarray, prices: np.ndarray
) -> TreeScorer:
    """The best tree that such steps reach. It may still exceed a bound."""
    root, min_leaf = tree.root, tree.settings.get("min_samples_leaf", 1)
    tables = np.concatenate([programme.gains[None], programme.uses]) * programme.weight[:, None]
    for penalty in _PENALTIES:
        rates = 2 * prices + penalty * programme.sizes[0] / programme.sizes[1:]
        for _ in range(_MOST_STEPS):
            now = programme.means(leaf_arms(root, values))[:, None]
            merit = partial(_merit, now, rates, bounds[:, None])
            best, step = _best_step(root, values, tables, min_leaf, merit)
            if best <= merit(0 * now)[0] + 1e-9 * programme.sizes[0]:
                break
            root = step
    if root == tree.root:
        return tree
    root = _rescored(root, values, net_gains(programme.gains, programme.uses, prices), programme.weight)
    pruning = "sized" if tree.pruning == "supported" else tree.pruning
    return replace(tree, root=root, pruning=pruning, shortcuts=[*tree.shortcuts, "adjusted to the limits"])


def _rescored(node: Node, values: np.ndarray, net: np.ndarray, weight: np.ndarray) -> Node:
    """The tree without splits that change nothing, and with its rows counted again.

    A leaf scores each arm by its mean ``net`` gain, lowered where it would outscore the leaf's own arm.
    """
    arms = {leaf.arm for leaf in leaves(node)}
    if isinstance(node, Leaf) or len(arms) == 1:
        arm, means = arms.pop(), np.average(net, axis=0, weights=weight)
        ceiling = means[arm] - 1e-9 * (np.abs(means).max() or 1.0)
        means = np.where(np.arange(len(means)) == arm, means, np.minimum(means, ceiling))
        return Leaf(len(values), arm, means.tolist() if len(means) > 2 else float(means[1] - means[0]))
    column = values[:, node.column]
    left = goes_left(node, column)
    return replace(
        node,
        rows=len(values),
        gaps_left=node.gaps_left if np.isnan(column).any() else bool(2 * left.sum() >= len(values)),
        left=_rescored(node.left, values[left], net[left], weight[left]),
        right=_rescored(node.right, values[~left], net[~left], weight[~left]),
    )


def _merit(now: np.ndarray, rates: np.ndarray, bounds: np.ndarray, changes: np.ndarray) -> np.ndarray:
    means = now + changes
    return means[0] - rates @ np.where(within(means[1:], bounds), 0, means[1:] - bounds)


def _best_step(
    node: Node, values: np.ndarray, tables: np.ndarray, min_leaf: int, merit: _Merit
) -> tuple[float, Node]:
    """The best of the trees that differ in one leaf's arm or in one threshold, after its merit."""
    if isinstance(node, Leaf):
        totals = tables.sum(axis=1)
        merits = merit(totals - totals[:, [node.arm]])
        return merits.max(), replace(node, arm=int(merits.argmax()))
    steps = [_best_threshold(node, values, tables, min_leaf, merit)] if node.kind == "threshold" else []
    left = goes_left(node, values[:, node.column])
    best, child = _best_step(node.left, values[left], tables[:, left], min_leaf, merit)
    steps.append((best, replace(node, left=child)))
    best, child = _best_step(node.right, values[~left], tables[:, ~left], min_leaf, merit)
    steps.append((best, replace(node, right=child)))
    return max(steps, key=lambda step: step[0])


def _best_threshold(
    split: Split, values: np.ndarray, tables: np.ndarray, min_leaf: int, merit: _Merit
) -> tuple[float, Node]:
    x = values[:, split.column].astype(np.float64)
    n_left_now = goes_left(split, x).sum()
    x[np.isnan(x)] = -np.inf if split.gaps_left else np.inf
    order = np.argsort(x)
    x, values, tables = x[order], values[order], tables[:, order]
    leads = picked(tables, leaf_arms(split.left, values)) - picked(tables, leaf_arms(split.right, values))

    # Entry k of each array is for the threshold that sends the first k + 1 rows to the left.
    totals, n_left = np.cumsum(leads, axis=1), np.arange(1, len(x))
    allowed = (x[:-1] < x[1:]) & np.isfinite(x[:-1]) & np.isfinite(x[1:])
    allowed &= n_left >= _rows_to_fill(split.left, values, min_leaf)
    allowed &= len(x) - n_left >= _rows_to_fill(split.right, values[::-1], min_leaf)
    merits = np.where(allowed, merit(totals[:, :-1] - totals[:, [n_left_now - 1]]), -np.inf)
    k = merits.argmax()
    return merits[k], replace(split, value=threshold_between(float(x[k]), float(x[k + 1])))


def _rows_to_fill(node: Node, values: np.ndarray, min_leaf: int) -> int:
    """How many of the first rows give every leaf enough. All these rows do, since the tree's own did."""
    ids = leaf_ids(node, values)
    return max(int(np.flatnonzero(ids == leaf)[min_leaf - 1]) + 1 for leaf in range(len(leaves(node))))
