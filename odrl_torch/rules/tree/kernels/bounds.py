"""Upper bounds on the best stump beside each cut of the root, from a coarse pass over a grid of cuts."""

from typing import Any, NamedTuple

import numpy as np

from odrl_torch.rules.tree.kernels.compiled import kernel
from odrl_torch.rules.tree.kernels.stumps import LEFT, REWARD_BITS, Array

COARSE_SHIFT = REWARD_BITS - 30  # bounds are summed in 32 bits, which doubles the vector lanes
LANE_STEP, MOST_LANES = 32, 512  # a grid fills whole vector registers, and its state stays in the first cache


class Grid(NamedTuple):
    """Some of the root's cuts, with equal reward at stake between them.

    Attributes:
        cuts: The cut in each lane of the grid.
        above: For each of the root's cuts, the first lane that is not below it.
        mass: For each of the root's cuts, the most that the rows on its left can earn.
    """

    cuts: Array
    above: Array
    mass: Array


@kernel
def lay_grid(root: Array, n_codes: int, most: Array, first: int, stop: int) -> Grid:
    """A grid over the cuts from ``first`` to ``stop``. ``most`` is each row's best reward."""
    # Noise separates the best cut from the rest by about sqrt(n) rows, so the grid is about that fine.
    steps = round(min(stop - first, len(root) ** 0.5) / LANE_STEP)
    lanes = min(LANE_STEP * max(steps, 1), MOST_LANES)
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
    return Grid(grid, above, mass)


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
def stump_bounds(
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
def bound_at(bounds: Array, side: int, cut: int, grid: Grid) -> int:
    """A side is worth no more than a superset, nor than a subset plus all that its other rows can earn."""
    upper = grid.above[cut]
    lower = upper - (grid.cuts[upper] != cut)
    if side == LEFT:
        return min(bounds[upper], bounds[lower] + grid.mass[cut] - grid.mass[grid.cuts[lower]])
    return min(bounds[lower], bounds[upper] + grid.mass[grid.cuts[upper]] - grid.mass[cut])
