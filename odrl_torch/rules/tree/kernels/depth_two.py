"""The best tree of depth 2 under one root feature, for features with any number of codes.

Write V(s, c, f) for the best stump on feature f, or leaf, on side s of the root's cut c. The answer is

    max over c of [max over f of V(left, c, f) + max over f of V(right, c, f)].

A sweep gives V exactly, but sweeping every (s, c, f) is slow where features have many codes. So:

1. Bound. A coarse pass gives U(s, c, f) >= V(s, c, f) on a grid of cuts, by rounding up and by allowing
   leaves of any size. ``bound_at`` extends U to the cuts in between. Let U(s, c) be its maximum over f.
2. Set a target. The grid's cut with the largest U(left, c) + U(right, c) is swept, on the one feature that
   leads each side. That is a real tree, so the optimum is at least its value, T.
3. Drop cuts. A cut with U(left, c) + U(right, c) < T cannot be the best.
4. Sweep the left. Feature f matters at a remaining cut only if U(left, c, f) beats the best left side found
   so far, and U(left, c, f) + U(right, c) >= T.
5. Sweep the right likewise, with the left's value in place of its bound: after step 4 that value is exact
   at every cut that can reach T.

Only stumps that cannot be part of a tree worth T are skipped, so every such tree is valued exactly. T is
lowered by twice the tolerance, which keeps the ties too.
"""

from typing import NamedTuple

import numpy as np

from odrl_torch.rules.tree.kernels.bounds import Grid, bound_at, lay_grid, stump_bounds
from odrl_torch.rules.tree.kernels.compiled import kernel
from odrl_torch.rules.tree.kernels.stumps import (
    IMPOSSIBLE,
    LEFT,
    RIGHT,
    Array,
    best_cut,
    leaf_values,
    side_totals,
    sort_rows,
)
from odrl_torch.rules.tree.kernels.sweep import sweep

SCAN_CELLS_PER_ROW = 8  # a pair of features with a smaller table than this is searched without bounds


class Rows(NamedTuple):
    """A ``Problem`` as the kernels take it, with what the searches of all its roots share.

    Attributes:
        orders: The rows sorted by each feature, shape (features, n), or empty if none is to be bounded.
        gains: The difference in reward for each pair of arms, shape (pairs, n).
        most: Each row's best reward.
    """

    codes: Array
    n_codes: Array
    rewards: Array
    min_leaf: int
    tolerance: int
    split_cost: int
    orders: Array
    gains: Array
    most: Array


class Root(NamedTuple):
    """The search under one root feature.

    Attributes:
        order: The rows, sorted by the root.
        gains: The gains in that order.
        ends: The number of rows to the left of each cut.
        totals: Each arm's total reward, shape (side, arm, cut).
        values: The best leaf or stump found so far, shape (side, cut).
        first: The first cut that leaves enough rows on both sides.
        stop: One past the last such cut.
    """

    order: Array
    gains: Array
    ends: Array
    totals: Array
    values: Array
    first: int
    stop: int


@kernel
def best_depth_two(rows: Rows, feature: int, needed: int) -> tuple[int, int]:
    """One root's best tree, as (value before the root's cost, cut). It is exact if it reaches ``needed``."""
    root = _open_root(rows, feature)
    if root.first >= root.stop:
        return IMPOSSIBLE, -1
    cuts, n = np.arange(root.first, root.stop), len(root.order)
    bounded, n_bounded = np.empty(len(rows.codes), np.int64), 0
    for second in range(len(rows.codes)):
        if len(rows.orders) and len(cuts) * rows.n_codes[second] > SCAN_CELLS_PER_ROW * n:
            bounded[n_bounded] = second
            n_bounded += 1
        elif rows.n_codes[second] > 1:
            keys = _gathered(rows.codes[second], root.order)
            for side in range(2):
                _add_stumps(rows, root, side, cuts, keys, rows.n_codes[second])
    if n_bounded:
        codes, seconds = rows.codes[feature], bounded[:n_bounded]
        grid = lay_grid(codes, rows.n_codes[feature], rows.most, root.first, root.stop)
        bounds = stump_bounds(codes, grid.cuts, seconds, rows.codes, rows.orders, rows.gains, root.totals)
        side_bounds, best_features = _largest_bounds(bounds, seconds)
        target = _set_target(rows, root, grid, side_bounds, best_features, needed)
        _sweep_contenders(rows, root, grid, seconds, bounds, side_bounds, target)
    return best_cut(root.values, root.first, root.stop, rows.tolerance)


@kernel
def _open_root(rows: Rows, feature: int) -> Root:
    codes, n_codes = rows.codes[feature], rows.n_codes[feature]
    order, gains = np.empty(len(codes), np.uint32), np.empty(rows.gains.shape, np.int64)
    ends = sort_rows(codes, n_codes, order)
    for pair in range(len(gains)):
        for i in range(len(order)):
            gains[pair, i] = rows.gains[pair, order[i]]
    totals = side_totals(codes, n_codes, rows.rewards)
    values, first, stop = leaf_values(totals, ends, len(codes), rows.min_leaf)
    return Root(order, gains, ends, totals, values, first, stop)


@kernel
def _gathered(codes: Array, order: Array) -> Array:
    keys = np.empty(len(order), codes.dtype)
    for i in range(len(order)):
        keys[i] = codes[order[i]]
    return keys


@kernel
def _add_stumps(rows: Rows, root: Root, side: int, cuts: Array, keys: Array, n_codes: int) -> None:
    """Raise ``root.values[side, cuts]`` to the best stump on ``keys``, a feature in the root's order."""
    totals, values = root.totals, root.values
    stops = np.empty(len(cuts), np.int64)
    for i in range(len(cuts)):
        stops[i] = root.ends[cuts[i]] if side == LEFT else len(keys) - root.ends[cuts[-1 - i]]
    pair = 0
    for a in range(totals.shape[1]):
        for b in range(a):
            extremes = sweep(keys, n_codes, root.gains[pair], side, stops, rows.min_leaf)
            for i in range(len(cuts)):
                cut = cuts[i] if side == LEFT else cuts[-1 - i]
                stump = max(totals[side, b, cut] + extremes[i, 0], totals[side, a, cut] + extremes[i, 1])
                values[side, cut] = max(values[side, cut], stump - rows.split_cost)
            pair += 1


@kernel
def _largest_bounds(bounds: Array, features: Array) -> tuple[Array, Array]:
    """U(s, c) on the grid, and the feature that attains it, each of shape (side, lane)."""
    lanes = bounds.shape[2]
    side_bounds, best_features = np.zeros((2, lanes), np.int64), np.zeros((2, lanes), np.int64)
    for side in range(2):
        for i, feature in enumerate(features):
            for lane in range(lanes):
                if bounds[side, i, lane] > side_bounds[side, lane]:
                    side_bounds[side, lane], best_features[side, lane] = bounds[side, i, lane], feature
    return side_bounds, best_features


@kernel
def _set_target(
    rows: Rows, root: Root, grid: Grid, side_bounds: Array, best_features: Array, needed: int
) -> int:
    """Step 2: the value that a tree must reach to matter."""
    bound, lane = best_cut(side_bounds, np.int64(0), len(grid.cuts), rows.tolerance)
    if bound > needed:
        cuts = np.empty(1, np.int64)
        cuts[0] = grid.cuts[lane]
        for side in range(2):
            feature = best_features[side, lane]
            keys = _gathered(rows.codes[feature], root.order)
            _add_stumps(rows, root, side, cuts, keys, rows.n_codes[feature])
    found, _ = best_cut(root.values, root.first, root.stop, rows.tolerance)
    return max(needed, found) - 2 * rows.tolerance


@kernel
def _sweep_contenders(
    rows: Rows, root: Root, grid: Grid, features: Array, bounds: Array, side_bounds: Array, target: int
) -> None:
    """Steps 3 to 5: sweep each feature at the cuts where it might be part of a tree worth ``target``."""
    values, upper = root.values, np.empty(root.values.shape, np.int64)
    remaining, n_remaining = np.empty(root.stop - root.first, np.int64), 0
    for cut in range(root.first, root.stop):
        for side in range(2):
            upper[side, cut] = max(values[side, cut], bound_at(side_bounds[side], side, cut, grid))
        remaining[n_remaining] = cut
        n_remaining += upper[LEFT, cut] + upper[RIGHT, cut] >= target

    cuts = np.empty(n_remaining, np.int64)
    for side in range(2):
        other_side = upper[RIGHT] if side == LEFT else values[LEFT]
        for i, feature in enumerate(features):
            n_cuts, own_bounds = 0, bounds[side, i]
            for cut in remaining[:n_remaining]:
                bound = bound_at(own_bounds, side, cut, grid)
                cuts[n_cuts] = cut
                n_cuts += (bound > values[side, cut]) & (bound + other_side[cut] >= target)
            if n_cuts:
                keys = _gathered(rows.codes[feature], root.order)
                _add_stumps(rows, root, side, cuts[:n_cuts], keys, rows.n_codes[feature])
