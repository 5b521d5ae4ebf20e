"""Change a tree's arms and thresholds, one at a time, until it gains most within some bounds.

Prices alone leave wide gaps between what small trees use: where all of a subgroup gain alike, it is treated
whole at one price and not at all at the next.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from odrl_torch.limits.programme import Programme, net_gains, picked, within
from odrl_torch.policy.tree import Leaf, Node, Split, TreeScorer, goes_left, leaf_arms, leaf_ids, leaves
from odrl_torch.rules.tree.grow import threshold_between

_MOST_STEPS = 20
# What an excess costs, beside its price: at first so little that a step may overshoot, and then far more.
_PENALTIES = (0.1, 1e6)

# Each candidate's mean gain and uses, of shape (1 + bounds, candidates), and what builds one of them.
_Moves = tuple[np.ndarray, Callable[[int], Node]]


def rationed(
    tree: TreeScorer, values: np.ndarray, programme: Programme, bounds: np.ndarray, prices: np.ndarray
) -> TreeScorer:
    """The best tree that such steps reach. It may still exceed a bound."""
    root, min_leaf = tree.root, tree.settings.get("min_samples_leaf", 1)
    tables = np.concatenate([programme.gains[None], programme.uses]) * programme.weight[:, None]
    least_step = 1e-9 * programme.sizes[0]
    for penalty in _PENALTIES:
        rates = 2 * prices + penalty * programme.sizes[0] / programme.sizes[1:]

        def merit(means: np.ndarray, rates: np.ndarray = rates) -> np.ndarray:
            uses, most = means[1:], bounds[:, None]
            return means[0] - rates @ np.where(within(uses, most), 0, uses - most)

        for _ in range(_MOST_STEPS):
            now = programme.means(leaf_arms(root, values))[:, None]
            best, step = merit(now)[0] + least_step, None
            for changes, build in _moves(root, values, tables, min_leaf):
                merits = merit(now + changes)
                if merits.max(initial=-np.inf) > best:
                    best, step = merits.max(), build(int(merits.argmax()))
            if step is None:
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


def _moves(node: Node, values: np.ndarray, tables: np.ndarray, min_leaf: int) -> Iterator[_Moves]:
    """What each other arm in a leaf, and each other value of a threshold, would change."""
    if isinstance(node, Leaf):
        totals = tables.sum(axis=1)
        yield totals - totals[:, [node.arm]], lambda arm: replace(node, arm=arm)
        return
    if node.kind == "threshold":
        yield _threshold_moves(node, values, tables, min_leaf)
    left = goes_left(node, values[:, node.column])
    for changes, build in _moves(node.left, values[left], tables[:, left], min_leaf):
        yield changes, lambda k, build=build: replace(node, left=build(k))  # type: ignore[misc]
    for changes, build in _moves(node.right, values[~left], tables[:, ~left], min_leaf):
        yield changes, lambda k, build=build: replace(node, right=build(k))  # type: ignore[misc]


def _threshold_moves(split: Split, values: np.ndarray, tables: np.ndarray, min_leaf: int) -> _Moves:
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
    places = np.flatnonzero(allowed)

    def build(k: int) -> Node:
        return replace(split, value=threshold_between(float(x[places[k]]), float(x[places[k] + 1])))

    return totals[:, places] - totals[:, [n_left_now - 1]], build


def _rows_to_fill(node: Node, values: np.ndarray, min_leaf: int) -> int:
    """How many of the first rows give every leaf enough. All these rows do, since the tree's own did."""
    ids = leaf_ids(node, values)
    return max(int(np.flatnonzero(ids == leaf)[min_leaf - 1]) + 1 for leaf in range(len(leaves(node))))
