"""Sums of rewards on the two sides of a cut, and the best trees of depth 1."""

import numpy as np

from odrl_torch.rules.tree.kernels.compiled import kernel

REWARD_BITS = 58  # all the rewards that one tree can collect sum to 2^58
IMPOSSIBLE = -(1 << (REWARD_BITS + 3))  # stays negative after any sum of rewards is added
LEFT, RIGHT = 0, 1

Array = np.ndarray


@kernel
def sort_rows(codes: Array, n_codes: int, order: Array) -> Array:
    """Fill ``order`` with the rows by one feature's code; return the rows to the left of each cut."""
    ends = np.zeros(n_codes + 1, np.int64)
    for code in codes:
        ends[code + 1] += 1
    for code in range(n_codes):
        ends[code + 1] += ends[code]
    for row in range(len(codes)):
        order[ends[codes[row]]] = row
        ends[codes[row]] += 1
    return ends[: n_codes - 1]


@kernel
def side_totals(codes: Array, n_codes: int, rewards: Array) -> Array:
    """Each arm's total reward on each side of each cut, shape (side, arm, cut)."""
    totals = np.zeros((2, len(rewards), n_codes), np.int64)
    for arm in range(len(rewards)):
        left = totals[LEFT, arm]
        for row in range(len(codes)):
            left[codes[row]] += rewards[arm, row]
        for cut in range(1, n_codes):
            left[cut] += left[cut - 1]
        for cut in range(n_codes):
            totals[RIGHT, arm, cut] = left[n_codes - 1] - left[cut]
    return totals


@kernel
def leaf_values(totals: Array, ends: Array, n: int, min_leaf: int) -> tuple[Array, int, int]:
    """The best leaf on each side of each cut, and the range of cuts that leave enough rows on both."""
    values = np.zeros((2, len(ends)), np.int64)
    first, stop = 0, 0
    for cut in range(len(ends)):
        first += ends[cut] < min_leaf
        stop += n - ends[cut] >= min_leaf
        for side in range(2):
            for arm in range(totals.shape[1]):
                values[side, cut] = max(values[side, cut], totals[side, arm, cut])
    return values, first, stop


@kernel
def best_cut(values: Array, first: int, stop: int, tolerance: int) -> tuple[int, int]:
    """The best sum of both sides, and the first cut that ties with it."""
    best = IMPOSSIBLE
    for cut in range(first, stop):
        best = max(best, values[LEFT, cut] + values[RIGHT, cut])
    for cut in range(first, stop):
        if values[LEFT, cut] + values[RIGHT, cut] >= best - tolerance:
            return best, cut
    return best, -1


@kernel
def best_stumps(
    codes: Array, n_codes: Array, rewards: Array, orders: Array, min_leaf: int, tolerance: int
) -> Array:
    """Each feature's best stump, as (value before the split's cost, cut). Fills ``orders``, if any."""
    found = np.empty((len(codes), 2), np.int64)
    scratch = np.empty(codes.shape[1], np.uint32)
    for feature in range(len(codes)):
        ends = sort_rows(codes[feature], n_codes[feature], orders[feature] if len(orders) else scratch)
        totals = side_totals(codes[feature], n_codes[feature], rewards)
        values, first, stop = leaf_values(totals, ends, codes.shape[1], min_leaf)
        found[feature, 0], found[feature, 1] = best_cut(values, first, stop, tolerance)
    return found
