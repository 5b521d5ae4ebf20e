"""Compiled searches for the best trees of depth 1 and 2.

Features are integer codes, and cut c sends the codes up to c to the left. Rewards, shape (arms, n), are
non-negative integers, so every sum is exact and a set of rows is never worth more than a superset.

A stump that gives arm a to the left and arm b to the right is worth total(b) + prefix(a - b). So each pair
of arms needs only the largest and the smallest prefix sum of one series.

These functions share a file because numba's cache does not notice a change in another file's callee.
"""

from typing import Any

import numpy as np

from odrl_torch.rules.tree.compiled import kernel

REWARD_BITS = 58  # all the rewards that one tree can collect sum to 2^58
IMPOSSIBLE = -(1 << (REWARD_BITS + 3))  # stays negative after any sum of rewards is added
COARSE_SHIFT = REWARD_BITS - 30  # bounds are summed in 32 bits, which doubles the vector lanes
SCAN_CELLS_PER_ROW = 8  # a pair of features with a smaller table than this is searched without bounds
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
def _totals(codes: Array, n_codes: int, rewards: Array) -> Array:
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
def _sweep(keys: Array, n_codes: int, gains: Array, side: int, stops: Array, min_leaf: int) -> Array:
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


@kernel
def _gather(values: Array, order: Array, taken: Array) -> None:
    for i in range(len(order)):
        taken[i] = values[order[i]]


@kernel
def _add_stumps(
    values: Array,
    side: int,
    cuts: Array,
    keys: Array,
    n_codes: int,
    gains: Array,
    totals: Array,
    ends: Array,
    min_leaf: int,
    split_cost: int,
) -> None:
    """Raise ``values[side, cuts]`` to the best stump on one feature, wherever that is better.

    ``keys`` (that feature's codes) and ``gains`` (one row for each pair of arms) are in the root's order.
    """
    stops = np.empty(len(cuts), np.int64)
    for i in range(len(cuts)):
        stops[i] = ends[cuts[i]] if side == LEFT else len(keys) - ends[cuts[-1 - i]]
    pair = 0
    for a in range(totals.shape[1]):
        for b in range(a):
            extremes = _sweep(keys, n_codes, gains[pair], side, stops, min_leaf)
            for i in range(len(cuts)):
                cut = cuts[i] if side == LEFT else cuts[-1 - i]
                stump = max(totals[side, b, cut] + extremes[i, 0], totals[side, a, cut] + extremes[i, 1])
                values[side, cut] = max(values[side, cut], stump - split_cost)
            pair += 1


@kernel
def _advance(state: tuple[Any, ...], cut: int, entry: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add one row to a grid cut's prefix sum and extremes. Inside a tie the mask offers the empty prefix."""
    prefix, left_high, left_low, right_high, right_low = state
    code, gain, both, mask = entry
    prefix = np.int32(prefix + (gain if code <= cut else np.int32(0)))
    left, right = np.int32(prefix & mask), np.int32((both - prefix) & mask)
    return prefix, max(left_high, left), min(left_low, left), max(right_high, right), min(right_low, right)


@kernel
def _coarse_extremes(root: Array, grid: Array, codes: Array, order: Array, gains: Array) -> Array:
    """The left's largest and smallest prefix sum, then the right's, at all the ``grid`` cuts in one pass.

    The inner loop runs over the grid and compiles to vector instructions. It takes four rows at a time,
    because storing its state costs more than updating it.
    """
    n, lanes = len(order), len(grid)
    rows, both = np.zeros((n + 3, 4), np.int32), 0
    for i in range(n - 1):
        row = order[i]
        gain = gains[row] >> COARSE_SHIFT
        both += gain
        rows[i, 0], rows[i, 1], rows[i, 2] = root[row], gain, both
        rows[i, 3] = -1 if codes[row] != codes[order[i + 1]] else 0
    s = np.zeros((5, lanes), np.int32)
    for i in range(0, n - 1, 4):
        a = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        b = rows[i + 1, 0], rows[i + 1, 1], rows[i + 1, 2], rows[i + 1, 3]
        c = rows[i + 2, 0], rows[i + 2, 1], rows[i + 2, 2], rows[i + 2, 3]
        d = rows[i + 3, 0], rows[i + 3, 1], rows[i + 3, 2], rows[i + 3, 3]
        for k in range(lanes):
            cut, state = grid[k], (s[0, k], s[1, k], s[2, k], s[3, k], s[4, k])
            state = _advance(_advance(_advance(_advance(state, cut, a), cut, b), cut, c), cut, d)
            s[0, k], s[1, k], s[2, k], s[3, k], s[4, k] = state
    return s[1:]


@kernel
def _stump_bounds(
    root: Array, grid: Array, features: Array, codes: Array, orders: Array, gains: Array, totals: Array
) -> Array:
    """Upper bounds, shape (side, feature, grid), on each stump or leaf of any size beside each grid cut."""
    bounds = np.zeros((2, len(features), len(grid)), np.int64)
    for i, feature in enumerate(features):
        pair = 0
        for a in range(totals.shape[1]):
            for b in range(a):
                extremes = _coarse_extremes(root, grid, codes[feature], orders[feature], gains[pair])
                for side in range(2):
                    for lane, cut in enumerate(grid):
                        # Each row was rounded down by less than one coarse unit.
                        rise = (extremes[2 * side, lane] + len(root)) << COARSE_SHIFT
                        fall = -np.int64(extremes[2 * side + 1, lane]) << COARSE_SHIFT
                        stump = max(totals[side, b, cut] + rise, totals[side, a, cut] + fall)
                        bounds[side, i, lane] = max(bounds[side, i, lane], stump)
                pair += 1
    return bounds


@kernel
def _leaves(totals: Array, ends: Array, n: int, min_leaf: int) -> tuple[Array, int, int]:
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
def _best_cut(values: Array, first: int, stop: int, tolerance: int) -> tuple[int, int]:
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
        totals = _totals(codes[feature], n_codes[feature], rewards)
        values, first, stop = _leaves(totals, ends, codes.shape[1], min_leaf)
        found[feature, 0], found[feature, 1] = _best_cut(values, first, stop, tolerance)
    return found


@kernel
def _lay_grid(root: Array, n_codes: int, most: Array, first: int, stop: int, lanes: int) -> tuple[Array, ...]:
    """Grid cuts with equal reward at stake between them.

    Also returns, for each cut, the first grid cut not below it and the most that its left side can earn.
    """
    mass = np.zeros(n_codes, np.int64)
    for row in range(len(root)):
        mass[root[row]] += most[row]
    for cut in range(1, n_codes):
        mass[cut] += mass[cut - 1]
    grid, above = np.empty(lanes, np.int32), np.empty(n_codes, np.int64)
    grid[0], above[first] = first, 0
    cut, share = first, (mass[stop - 1] - mass[first]) // (lanes - 1)
    for lane in range(1, lanes):
        while cut < stop - 1 and (lane == lanes - 1 or mass[cut] < mass[first] + share * lane):
            cut += 1
            above[cut] = lane
        grid[lane] = cut
    return grid, above, mass


@kernel
def _bound(bounds: Array, side: int, cut: int, grid: Array, above: Array, mass: Array) -> int:
    """A side is worth no more than a superset, nor than a subset plus all that its other rows can earn."""
    upper = above[cut]
    lower = upper - (grid[upper] != cut)
    if side == LEFT:
        return min(bounds[upper], bounds[lower] + mass[cut] - mass[grid[lower]])
    return min(bounds[lower], bounds[upper] + mass[grid[upper]] - mass[cut])


@kernel
def best_depth_two(
    root: int,
    codes: Array,
    n_codes: Array,
    orders: Array,
    rewards: Array,
    gains: Array,
    most: Array,
    min_leaf: int,
    tolerance: int,
    split_cost: int,
    needed: int,
) -> tuple[int, int]:
    """The best tree of depth 2 under one root feature, as (value before the root's cost, cut).

    It is exact if its value reaches ``needed``. Second features with few codes are swept at every cut. The
    others are bounded on a grid of cuts, and swept only where they might be part of the best tree.
    """
    n = codes.shape[1]
    order, keys = np.empty(n, np.uint32), np.empty(n, codes.dtype)
    ends = sort_rows(codes[root], n_codes[root], order)
    totals = _totals(codes[root], n_codes[root], rewards)
    values, first, stop = _leaves(totals, ends, n, min_leaf)
    if first >= stop:
        return IMPOSSIBLE, -1
    ordered = np.empty(gains.shape, np.int64)
    for pair in range(len(gains)):
        _gather(gains[pair], order, ordered[pair])

    cuts, bounded, n_bounded = np.arange(first, stop), np.empty(len(codes), np.int64), 0
    for feature in range(len(codes)):
        if len(orders) and len(cuts) * n_codes[feature] > SCAN_CELLS_PER_ROW * n:
            bounded[n_bounded] = feature
            n_bounded += 1
        elif n_codes[feature] > 1:
            _gather(codes[feature], order, keys)
            for side in range(2):
                _add_stumps(
                    values, side, cuts, keys, n_codes[feature], ordered, totals, ends, min_leaf, split_cost
                )
    if n_bounded == 0:
        return _best_cut(values, first, stop, tolerance)

    # Noise separates the best cut from the rest by about sqrt(n) rows, so the grid is about that fine.
    lanes = 32 * min(max(round(min(len(cuts), n**0.5) / 32), 1), 16)
    grid, above, mass = _lay_grid(codes[root], n_codes[root], most, first, stop, lanes)
    bounds = _stump_bounds(codes[root], grid, bounded[:n_bounded], codes, orders, gains, totals)
    ceilings, leaders = np.zeros((2, lanes), np.int64), np.zeros((2, lanes), np.int64)
    for side in range(2):
        for i in range(n_bounded):
            for lane in range(lanes):
                if bounds[side, i, lane] > ceilings[side, lane]:
                    ceilings[side, lane], leaders[side, lane] = bounds[side, i, lane], bounded[i]

    # The most promising tree on the grid sets a value for the others to beat.
    promise, lane = _best_cut(ceilings, np.int64(0), lanes, tolerance)
    if promise > needed:
        cuts[0] = grid[lane]
        for side in range(2):
            feature = leaders[side, lane]
            _gather(codes[feature], order, keys)
            _add_stumps(
                values, side, cuts[:1], keys, n_codes[feature], ordered, totals, ends, min_leaf, split_cost
            )
    needed = max(needed, _best_cut(values, first, stop, tolerance)[0]) - 2 * tolerance

    hopes, live, n_live = np.empty(values.shape, np.int64), np.empty(len(cuts), np.int64), 0
    for cut in range(first, stop):
        for side in range(2):
            hopes[side, cut] = max(values[side, cut], _bound(ceilings[side], side, cut, grid, above, mass))
        live[n_live] = cut
        n_live += hopes[LEFT, cut] + hopes[RIGHT, cut] >= needed
    for side in range(2):
        other = hopes[RIGHT] if side == LEFT else values[LEFT]  # by then the left is exact where it matters
        for i in range(n_bounded):
            n_cuts, own = 0, bounds[side, i]
            for cut in live[:n_live]:
                hope = _bound(own, side, cut, grid, above, mass)
                cuts[n_cuts] = cut
                n_cuts += (hope > values[side, cut]) & (hope + other[cut] >= needed)
            if n_cuts:
                feature = bounded[i]
                _gather(codes[feature], order, keys)
                _add_stumps(
                    values,
                    side,
                    cuts[:n_cuts],
                    keys,
                    n_codes[feature],
                    ordered,
                    totals,
                    ends,
                    min_leaf,
                    split_cost,
                )
    return _best_cut(values, first, stop, tolerance)
