"""The exact best stump on one feature, as one side of the root's cut grows row by row."""

import numpy as np

from odrl_torch.rules.tree.kernels.compiled import kernel
from odrl_torch.rules.tree.kernels.stumps import IMPOSSIBLE, LEFT, Array


@kernel
def _join(tree: Array, node: int) -> None:
    """A node of the segment tree holds its span's sum, largest prefix sum and largest negated one."""
    left, right = 2 * node, 2 * node + 1
    tree[node, 0] = tree[left, 0] + tree[right, 0]
    tree[node, 1] = max(tree[left, 1], tree[right, 1] + tree[left, 0])
    tree[node, 2] = max(tree[left, 2], tree[right, 2] - tree[left, 0])


@kernel
def _refresh(tree: Array, code: int, total: int, allowed: bool) -> None:
    """Set one code's leaf, and carry the change to the top."""
    node = len(tree) // 2 + code
    rise, fall = (total, -total) if allowed else (IMPOSSIBLE, IMPOSSIBLE)
    while node > 1:
        own, sibling = np.uint64(node), np.uint64(node ^ 1)  # unsigned indexes skip a test for negatives
        tree[own, 0], tree[own, 1], tree[own, 2] = total, rise, fall
        is_right = -(node & 1)  # a mask, because a branch here is never predicted
        before, after = tree[sibling, 0] & is_right, total & ~is_right
        rise = max(rise + before, tree[sibling, 1] + after)
        fall = max(fall - before, tree[sibling, 2] - after)
        total += tree[sibling, 0]
        node >>= 1
    tree[1, 0], tree[1, 1], tree[1, 2] = total, rise, fall


@kernel
def sweep(keys: Array, n_codes: int, gains: Array, side: int, stops: Array, min_leaf: int) -> Array:
    """The largest prefix sum, and negated prefix sum, of one side's gains by key, as that side grows.

    Rows join from the front for the left side and from the back for the right, and the sums are read when
    the side has each of ``stops`` rows. Only cuts from ``low`` to ``high`` leave ``min_leaf`` rows in both
    leaves, and that range only widens. A long step is followed by a scan of the histogram and a short one
    by updates to a segment tree, so the sweep costs O(n log n) at most.
    """
    height = 1
    while 1 << height < n_codes:
        height += 1
    size = 1 << height
    tree = np.empty((2 * size, 3), np.int64)
    sums, counts = np.zeros(size, np.int64), np.zeros(size, np.int64)
    extremes = np.empty((len(stops), 2), np.int64)
    low, up_to_low, high, above_high = n_codes - 1, 0, -1, 0
    first, step = (0, 1) if side == LEFT else (len(keys) - 1, -1)
    start, stale = 0, True
    for reading, stop in enumerate(stops):
        for i in range(start, stop):
            row = np.uint64(first + step * i)
            key = keys[row]
            sums[key] += gains[row]
            counts[key] += 1
            up_to_low += key <= low
            above_high += key > high
        old_low, old_high = low, high
        while up_to_low - counts[low] >= min_leaf:
            up_to_low -= counts[low]
            low -= 1
        while above_high - counts[high + 1] >= min_leaf:
            above_high -= counts[high + 1]
            high += 1

        if (stop - start) * 2 * (height + 2) > n_codes:
            prefix, rise, fall, stale = 0, IMPOSSIBLE, IMPOSSIBLE, True
            for code in range(low):
                prefix += sums[code]
            for total in sums[low : high + 1]:
                prefix += total
                rise, fall = max(rise, prefix), max(fall, -prefix)
        else:
            if stale:
                for code in range(size):
                    tree[size + code, 0] = sums[code]
                    tree[size + code, 1] = sums[code] if low <= code <= high else IMPOSSIBLE
                    tree[size + code, 2] = -sums[code] if low <= code <= high else IMPOSSIBLE
                for node in range(size - 1, 0, -1):
                    _join(tree, node)
                stale = False
            else:
                for i in range(start, stop):
                    added = np.int64(keys[first + step * i])
                    _refresh(tree, added, sums[added], low <= added <= high)
                for begin, end in (low, old_low), (old_high + 1, high + 1):
                    for code in range(begin, end):
                        if counts[code]:  # the cut after an empty code repeats the one before it
                            _refresh(tree, code, sums[code], low <= code <= high)
            rise, fall = tree[1, 1], tree[1, 2]
        extremes[reading, 0], extremes[reading, 1] = rise, fall
        start = stop
    return extremes
