"""The best split at the top of a tree of any depth, and the branch and bound that deep trees need."""

import heapq
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from odrl_torch.rules.tree.kernels import tables
from odrl_torch.rules.tree.kernels.compiled import kernel
from odrl_torch.rules.tree.kernels.depth_two import SCAN_CELLS_PER_ROW, Rows, best_depth_two
from odrl_torch.rules.tree.kernels.stumps import IMPOSSIBLE, REWARD_BITS, best_stumps, sort_rows
from odrl_torch.rules.tree.plan import suits_tables

Array = np.ndarray


@dataclass(frozen=True)
class RankedRows:
    """The rows of one node.

    Attributes:
        codes: Each feature's rank of each row, with no rank unused, shape (features, n).
        n_codes: How many ranks each feature has.
        rewards: Shape (arms, n). Each row's worst arm has 0.
        min_leaf: The fewest rows that a leaf may have.
        tolerance: Values this close are tied. It exceeds all the rounding that a sum can hold.
    """

    codes: Array
    n_codes: Array
    rewards: Array
    min_leaf: int
    tolerance: int

    @classmethod
    def make(cls, codes: Array, n_codes: Array, rewards: Array, min_leaf: int) -> "RankedRows":
        """From float rewards of shape (n, arms), and codes that may leave some ranks unused."""
        n = len(rewards)
        spread = rewards / 2 - rewards.min(axis=1, keepdims=True) / 2  # halved, so that it cannot overflow
        if spread.any():
            spread /= spread.max()
            spread *= 2.0**REWARD_BITS / np.sort(spread.max(axis=1)).sum()
        integers = np.rint(spread.T).astype(np.int64, order="C")
        _close_up(codes, n_codes)
        return cls(codes, n_codes, integers, int(min_leaf), 2 * n + 1024)

    def __len__(self) -> int:
        return self.rewards.shape[1]

    @property
    def split_cost(self) -> int:
        """What each split is charged: too little to matter, but enough to give a tie to the smaller tree."""
        return 4 * self.tolerance

    def goes_left(self, feature: int, cut: int) -> Array:
        """Which rows a cut sends to the left."""
        return self.codes[feature] <= cut

    def take(self, mask: Array) -> "RankedRows":
        """The problem of some of the rows."""
        codes, n_codes = self.codes.compress(mask, axis=1), self.n_codes.copy()
        _close_up(codes, n_codes)
        return replace(self, codes=codes, n_codes=n_codes, rewards=self.rewards.compress(mask, axis=1))


@kernel
def _close_up(codes: Array, n_codes: Array) -> None:
    """Renumber in place, dropping the codes that no row has."""
    for feature in range(len(codes)):
        own, new = codes[feature], np.zeros(n_codes[feature], np.int64)
        for code in own:
            new[code] = 1
        used = 0
        for code in range(len(new)):
            new[code], used = used, used + new[code]
        n_codes[feature] = used
        for row in range(len(own)):
            own[row] = new[own[row]]


@dataclass(frozen=True)
class Best:
    """An optimal tree's value, net of its splits' costs, and its top split. Depth 0 is a leaf."""

    value: int
    depth: int = 0
    feature: int = -1
    cut: int = -1


@dataclass
class Progress:
    """What the searches of different root features share.

    A thread may read ``needed`` late or overwrite a higher one. That costs time, and never changes the tree.
    """

    needed: int
    abandoned: threading.Event


def solve(
    problem: RankedRows, depth: int, threads: int = 1, abandoned: threading.Event | None = None
) -> Best:
    """The optimal tree of at most ``depth``.

    Ties go to fewer leaves, then to less depth, then to the first feature and its lowest cut.
    """
    best = Best(int(problem.rewards.sum(axis=1).max()))
    if depth == 0 or len(problem) < 2 * problem.min_leaf or not len(problem.codes):
        return best
    tabulated = suits_tables(problem.n_codes, *problem.rewards.shape)
    sweeps_only = int(problem.n_codes.max()) ** 2 <= SCAN_CELLS_PER_ROW * len(problem)
    orders = np.empty((0, 0) if depth == 1 or tabulated or sweeps_only else problem.codes.shape, np.uint32)
    stumps = best_stumps(
        problem.codes, problem.n_codes, problem.rewards, orders, problem.min_leaf, problem.tolerance
    )
    best = _better(problem, best, 1, stumps)
    if depth == 1:
        return best
    promising = [int(root) for root in np.argsort(-stumps[:, 0]) if stumps[root, 1] >= 0]
    most = problem.rewards.max(axis=0)
    gains = np.concatenate([problem.rewards[a] - problem.rewards[:a] for a in range(1, len(problem.rewards))])
    settings = problem.min_leaf, problem.tolerance, problem.split_cost
    rows = Rows(problem.codes, problem.n_codes, problem.rewards, *settings, orders, gains, most)
    abandoned = abandoned or threading.Event()

    for level in range(2, depth + 1):
        # A tree that needs this depth has as many splits, and as many leaves and one more.
        ceiling = int(most.sum()) - level * problem.split_cost
        if best.value >= ceiling - problem.tolerance or len(problem) < (level + 1) * problem.min_leaf:
            break
        progress = Progress(best.value + problem.split_cost, abandoned)
        if level == 2 and tabulated:
            starts, places = tables.positions(rows)
            whole = tables.whole_table(rows, starts, places)
            best = _better(problem, best, level, tables.depth_two_roots(rows, starts, whole))
            continue
        if level == 2:
            search = partial(_depth_two, rows, progress)
        elif level == 3 and tabulated:
            search = partial(tables.best_depth_three, rows, starts, places, whole)
        else:
            if best.depth:
                progress.needed = max(
                    progress.needed, sum(_sides(problem, best.feature, best.cut, level, progress))
                )
            search = partial(_bisect, problem, level, best.value, most, progress)
        found = np.full_like(stumps, IMPOSSIBLE)
        for root, result in zip(promising, _run(search, promising, progress, threads), strict=True):
            found[root] = result
        best = _better(problem, best, level, found)
    return best


def _better(problem: RankedRows, shallower: Best, depth: int, found: np.ndarray) -> Best:
    """The first of the best roots in ``found``, unless the shallower tree is as good."""
    top = int(found[:, 0].max())
    if top - problem.split_cost <= shallower.value + problem.tolerance:
        return shallower
    feature = int(np.argmax(found[:, 0] >= top - problem.tolerance))
    return Best(top - problem.split_cost, depth, feature, int(found[feature, 1]))


def _run(
    search: Callable[[int], tuple[int, int]], roots: list[int], progress: Progress, threads: int
) -> list[tuple[int, int]]:
    def run(root: int) -> tuple[int, int]:
        if progress.abandoned.is_set():
            return IMPOSSIBLE, -1
        value, cut = search(root)
        progress.needed = max(progress.needed, value)
        return value, cut

    if threads == 1:
        return [run(root) for root in roots]
    with ThreadPoolExecutor(threads) as pool:
        try:
            return list(pool.map(run, roots))
        except BaseException:  # so that Ctrl-C does not wait for the search to end
            progress.abandoned.set()
            raise


def _depth_two(rows: Rows, progress: Progress, root: int) -> tuple[int, int]:
    return best_depth_two(rows, root, progress.needed)


def _sides(problem: RankedRows, root: int, cut: int, depth: int, progress: Progress) -> tuple[int, int]:
    """The values of the best subtrees on the two sides of a cut."""
    left = problem.goes_left(root, cut)
    values = [solve(problem.take(side), depth - 1, 1, progress.abandoned).value for side in (left, ~left)]
    return values[0], values[1]


def _bisect(
    problem: RankedRows, depth: int, whole: int, most: np.ndarray, progress: Progress, root: int
) -> tuple[int, int]:
    """The best cut of one root feature, found by halving every range of cuts that might hold it.

    Between cuts a and b no tree beats left(b) + right(a), because more rows are worth more. Nor does any beat
    left(a) + right(b) + all that the rows between can earn, if those two may have leaves of any size. The
    second bound takes searches of its own, and is used where few rows lose, because there the first is weak.
    ``whole`` is the value of all the rows at one less depth.
    """
    order = np.empty(len(problem), np.uint32)
    ends = sort_rows(problem.codes[root], problem.n_codes[root], order)
    allowed = np.flatnonzero((ends >= problem.min_leaf) & (len(problem) - ends >= problem.min_leaf))
    mass = np.cumsum(most[order])[ends - 1]
    total, start, stop = int(most.sum()), int(allowed[0]) - 1, int(allowed[-1]) + 1
    few_lose = whole > 0.8 * total

    # The two ends stand for a cut with no row on its left and one with no row on its right.
    exact = {start: (0, whole), stop: (whole, 0)}
    losses = {start: (0, 0), stop: (0, 0)}  # how far each side falls short, with leaves of any size
    ranges, values = [(-total, start, stop)], {}
    while (
        ranges
        and -ranges[0][0] >= progress.needed - 2 * problem.tolerance
        and not progress.abandoned.is_set()
    ):
        _, low, high = heapq.heappop(ranges)
        cut = (low + high) // 2
        left, right = exact[cut] = _sides(problem, root, cut, depth, progress)
        values[cut] = left + right
        progress.needed = max(progress.needed, left + right)
        losses[cut] = (0, 0)
        if problem.min_leaf == 1 or (few_lose and high - low > 8):
            if problem.min_leaf > 1:
                left, right = _sides(replace(problem, min_leaf=1), root, cut, depth, progress)
            losses[cut] = int(mass[cut]) - left, total - int(mass[cut]) - right
        losses[cut] = max(losses[cut][0], losses[low][0]), max(losses[cut][1], losses[high][1])
        for a, b in (low, cut), (cut, high):
            if b - a > 1:
                bound = min(exact[b][0] + exact[a][1], total - losses[a][0] - losses[b][1])
                heapq.heappush(ranges, (-bound - 2 * depth * problem.tolerance, a, b))
    top = max(values.values(), default=IMPOSSIBLE)
    return top, min((cut for cut, value in values.items() if value >= top - problem.tolerance), default=-1)
