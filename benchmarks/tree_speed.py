"""Time the exact search for a tree of depth 2, beside a sweep of p^2 n^2 steps. Compilation is not timed."""

import numba
import numpy as np

from benchmarks.runner import Benchmark, Measures
from benchmarks.workloads import timed
from odrl_torch.rules import TreeRule

COLUMNS, ROOTS = 30, 2  # the sweep is timed on a few of the root covariates, and scaled up


@numba.njit(fastmath=True)
def quadratic_sweep(orders: np.ndarray, z: np.ndarray, roots: int) -> float:
    """The largest sum of treated gains over trees of depth 2, for covariates without ties.

    This is policytree's method: at every cut of every root, scan every covariate in sorted order. One
    branch-free pass over contiguous arrays serves both sides of the cut.
    """
    p, n = orders.shape
    gains, ranks, rank = np.empty((p, n)), np.empty((p, n), np.int32), np.empty(n, np.int32)
    for k in range(p):
        gains[k] = z[orders[k]]
    best = 0.0
    for root in range(roots):
        rank[orders[root]] = np.arange(n)
        for k in range(p):
            ranks[k] = rank[orders[k]]
        for cut in range(n):
            best_left = best_right = 0.0
            for k in range(p):
                left = right = left_high = left_low = right_high = right_low = 0.0
                for i in range(n):
                    share = gains[k, i] * (ranks[k, i] <= cut)
                    left += share
                    right += gains[k, i] - share
                    left_high, left_low = max(left_high, left), min(left_low, left)
                    right_high, right_low = max(right_high, right), min(right_low, right)
                best_left = max(best_left, left_high, left - left_low)
                best_right = max(best_right, right_high, right - right_low)
            best = max(best, best_left + best_right)
    return best


def sweep(X: np.ndarray, z: np.ndarray, roots: int) -> float:
    """Sort, and sweep the first ``roots`` covariates as roots."""
    return quadratic_sweep(np.ascontiguousarray(X.argsort(axis=0).T), z, roots)


def replicate(rows: str, seed: int) -> Measures:
    """On one core, with leaves of one row. The gains are pure noise, on which bounds prune least."""
    rng = np.random.default_rng(seed)
    X, z = rng.random((int(rows), COLUMNS)), rng.normal(size=int(rows))
    rule = TreeRule(2, 1, n_jobs=1)
    sweep(X[:50], z[:50], 1)
    ours = min(timed(lambda: rule.fit(X, z))[1]["seconds"] for _ in range(4))
    theirs = timed(lambda: sweep(X, z, ROOTS))[1]["seconds"] * COLUMNS / ROOTS
    return {"seconds": ours, "seconds, sweep": theirs, "times faster": theirs / ours}


SWEEP = Benchmark("tree-search", replicate, ["1000", "5000"], 1, quiet=True)
