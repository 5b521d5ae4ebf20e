"""The best trees of depth 2 and 3 from tables of sums, for features with few codes.

Number the codes of all the features one after another, so that a position i stands for "this feature is at
most this code". A table holds, at [plane, i, j], a sum over the rows that meet both i and j: plane 0 counts
them, and each further plane sums the gains of one pair of arms. Every leaf of a tree of depth 2 is a
difference of its entries, so the search reads no row. A feature's last position holds for all the rows.

At depth 3, the rows enter one histogram in the root's order. Its table at a cut is the left side's, and the
rest of the whole table is the right side's: one pass over the rows serves all the root's cuts.

Values here are relative to giving arm 0 to every row, until they are returned.
"""

import numpy as np

from odrl_torch.rules.tree.kernels.compiled import kernel
from odrl_torch.rules.tree.kernels.depth_two import Rows
from odrl_torch.rules.tree.kernels.stumps import IMPOSSIBLE, LEFT, RIGHT, Array, best_cut, sort_rows


def positions(rows: Rows) -> tuple[Array, Array]:
    """Where each feature's positions start, then their number; and each row's own, shape (n, features)."""
    starts = np.concatenate([[0], np.cumsum(rows.n_codes)])
    return starts, np.add(rows.codes.T, starts[:-1].astype(np.uint16), dtype=np.uint16, order="C")


@kernel
def whole_table(rows: Rows, starts: Array, places: Array) -> Array:
    """The table of all the rows."""
    histogram = np.zeros((starts[-1], starts[-1], 1 + len(rows.gains)), np.int64)
    table = np.empty((1 + len(rows.gains), starts[-1], starts[-1]), np.int64)
    for row in range(len(places)):
        _enter(histogram, places, rows.gains, row)
    _accumulate(histogram, starts, table)
    return table


@kernel
def depth_two_roots(rows: Rows, starts: Array, whole: Array) -> Array:
    """Each root feature's best tree of depth 2, as (value before the root's cost, cut)."""
    found, values = np.empty((len(rows.codes), 2), np.int64), np.empty((2, starts[-1]), np.int64)
    _fill_stumps(rows, whole, values)
    baseline = _baseline(rows)
    for root in range(len(found)):
        value, position = best_cut(values, starts[root], starts[root + 1], rows.tolerance)
        found[root, 0], found[root, 1] = value + baseline, position - starts[root]
    return found


@kernel
def best_depth_three(rows: Rows, starts: Array, places: Array, whole: Array, root: int) -> tuple[int, int]:
    """The best tree of depth 3 under one root feature, as (value before the root's cost, cut)."""
    planes, size, _ = whole.shape
    order = np.empty(len(places), np.uint32)
    ends = sort_rows(rows.codes[root], rows.n_codes[root], order)
    histogram, table = np.zeros((size, size, planes), np.int64), np.empty(whole.shape, np.int64)
    values, scratch = np.zeros((2, len(ends)), np.int64), np.empty((2, size), np.int64)
    whole_cells, cells, entered = whole.reshape(-1), table.reshape(-1), 0
    for cut, end in enumerate(ends):
        if min(end, len(places) - end) < rows.min_leaf:
            values[LEFT, cut] = IMPOSSIBLE
            continue
        for i in range(entered, end):
            _enter(histogram, places, rows.gains, np.int64(order[i]))
        entered = end
        _accumulate(histogram, starts, table)
        values[LEFT, cut] = _depth_two_value(rows, table, scratch)
        for cell in range(len(cells)):
            cells[cell] = whole_cells[cell] - cells[cell]
        values[RIGHT, cut] = _depth_two_value(rows, table, scratch)
    value, cut = best_cut(values, np.int64(0), len(ends), rows.tolerance)
    return value + _baseline(rows), cut


@kernel
def _baseline(rows: Rows) -> int:
    total = 0
    for reward in rows.rewards[0]:
        total += reward
    return total


@kernel
def _enter(histogram: Array, places: Array, gains: Array, row: int) -> None:
    """Add a row to its cell for each pair of features, below the diagonal. A cell's planes are adjacent."""
    for pair in range(len(gains)):
        gain, count = gains[pair, row], np.int64(pair == 0)
        for first in range(places.shape[1]):
            i = places[row, first]
            for second in range(first + 1):
                j = places[row, second]
                histogram[i, j, 0] += count
                histogram[i, j, 1 + pair] += gain


@kernel
def _accumulate(histogram: Array, starts: Array, table: Array) -> None:
    """Sum the histogram over the lower codes of both features, and mirror it."""
    for plane in range(len(table)):
        for first in range(len(starts) - 1):
            for i in range(np.uint64(starts[first]), np.uint64(starts[first + 1])):
                has_lower = i > np.uint64(starts[first])
                lower = i - np.uint64(has_lower)  # unsigned indexes skip a test for negatives
                for second in range(first + 1):
                    along = 0
                    for j in range(np.uint64(starts[second]), np.uint64(starts[second + 1])):
                        along += histogram[i, j, plane]
                        total = along + (table[plane, lower, j] if has_lower else 0)
                        table[plane, i, j] = total
                        if second < first:
                            table[plane, j, i] = total


@kernel
def _depth_two_value(rows: Rows, table: Array, values: Array) -> int:
    """The best tree of depth at most 2 on the table's rows. ``values`` is scratch space."""
    best = 0
    for arm in range(len(rows.rewards)):
        best = max(best, _total(table, arm, table.shape[1] - 1))
    _fill_stumps(rows, table, values)
    for i in range(table.shape[1]):
        best = max(best, values[LEFT, i] + values[RIGHT, i] - rows.split_cost)
    return best


@kernel
def _total(table: Array, arm: int, i: int) -> int:
    """An arm's gain over arm 0, on the rows that meet position i."""
    return table[1 + arm * (arm - 1) // 2, i, table.shape[1] - 1] if arm else 0


@kernel
def _fill_stumps(rows: Rows, table: Array, values: Array) -> None:
    """Set ``values[side, i]`` to the best stump or leaf on each side of a root split at position i."""
    last, min_leaf, cost = table.shape[1] - 1, rows.min_leaf, rows.split_cost
    for i in range(last + 1):
        n_left = table[0, i, last]
        n_right = table[0, last, last] - n_left
        values[LEFT, i], values[RIGHT, i] = IMPOSSIBLE, 0
        if min(n_left, n_right) < min_leaf:
            continue
        left, right, plane = 0, 0, 1
        for a in range(1, len(rows.rewards)):
            left_a = _total(table, a, i)
            right_a = _total(table, a, last) - left_a
            left, right = max(left, left_a), max(right, right_a)
            for b in range(a):
                left_b = _total(table, b, i)
                right_b = _total(table, b, last) - left_b
                left_rise = left_fall = right_rise = right_fall = IMPOSSIBLE
                for j in range(last + 1):  # no branch, so that it compiles to vector instructions
                    count, gain = table[0, i, j], table[plane, i, j]
                    barred = 0 if (count >= min_leaf) & (count <= n_left - min_leaf) else IMPOSSIBLE
                    left_rise, left_fall = max(left_rise, barred + gain), max(left_fall, barred - gain)
                    count, gain = table[0, last, j] - count, table[plane, last, j] - gain
                    barred = 0 if (count >= min_leaf) & (count <= n_right - min_leaf) else IMPOSSIBLE
                    right_rise, right_fall = max(right_rise, barred + gain), max(right_fall, barred - gain)
                left = max(left, left_b + left_rise - cost, left_a + left_fall - cost)
                right = max(right, right_b + right_rise - cost, right_a + right_fall - cost)
                plane += 1
        values[LEFT, i], values[RIGHT, i] = left, right
