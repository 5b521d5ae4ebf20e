"""Time the exact tree search beside STreeD and a p^2 n^2 sweep, and a binned one beside its nuisances.

    python -m benchmarks.tree_speed [--parts streed depth2 depth3 binned] [--sweep-roots 3]

Each problem is timed on two kinds of gain: the second simulation's double residual, and pure noise, where
bounds prune least. Compilation is not timed.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numba
import numpy as np

from benchmarks.runner import FIRST_SEED
from odrl_torch.datasets.simulations import Simulation, simulate
from odrl_torch.errors import ODRLWarning
from odrl_torch.rules import TreeRule

Result = TypeVar("Result")
PARTS = ("streed", "depth2", "depth3", "binned")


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


def timed(task: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The median of the wall-clock seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def widened(data: Simulation, p: int) -> np.ndarray:
    """The simulation's first ``p`` covariates, with irrelevant ones added if it has fewer."""
    X = np.random.default_rng(FIRST_SEED + 2).uniform(size=(len(data.X), p))
    X[:, : data.X.shape[1]] = data.X.to_numpy()[:, :p]
    return X


def problems(n: int, p: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Covariates with gains that hold a tree, and with gains that hold nothing."""
    data = simulate(2, n, random_state=FIRST_SEED)
    X = widened(data, p)
    yield "DGP 2", X, (data.treatment - (2 * data.pi - 1)) * (data.y - data.m)
    yield "noise", X, np.random.default_rng(FIRST_SEED + 1).normal(size=n)


def beside_streed(n: int = 5000, p: int = 10, bins: int = 8) -> None:
    """Both run on one thread with leaves of one row, and must agree. STreeD gets its input ready-made."""
    from pystreed import STreeDInstanceCostSensitiveClassifier as STreeD
    from pystreed.data import CostVector

    for name, X, z in problems(n, p):
        codes = np.floor(X * bins)
        tests = (codes[:, :, None] <= np.arange(bins - 1)).reshape(n, -1).astype(np.intc)
        costs = [CostVector([max(gain, 0.0), max(-gain, 0.0)]) for gain in z]
        TreeRule(3).fit(codes, z)
        for depth, repeats in (2, 9), (3, 5), (4, 1):
            peers = iter([STreeD(depth) for _ in range(repeats)])  # a fitted one would reuse its cache
            theirs, peer = timed(lambda: next(peers).fit(tests, costs), repeats)  # noqa: B023
            ours, rule = timed(partial(TreeRule(depth, 1, n_jobs=1).fit, codes, z), repeats)
            excess = z[rule.predict(codes) > 0].sum() - z[peer.predict(tests) > 0].sum()
            if abs(excess) > 1e-6:
                raise AssertionError(f"The two searches differ by {excess:g} on {name} at depth {depth}.")
            print(
                f"depth {depth}, {n} x {p} in {bins} bins, {name}, one thread, same optimum: "
                f"STreeD {theirs:.3f} s; ours {ours:.4f} s ({theirs / ours:.1f} times faster)"
            )


def depth_two(n: int, sweep_roots: int | None) -> None:
    """Both searches allow leaves of one row, as policytree does by default, and must agree."""
    for name, X, z in problems(n, 30):
        p = X.shape[1]
        roots = min(sweep_roots or p, p)
        slow, optimum = timed(partial(sweep, X, z, roots))
        slow *= p / roots
        one, rule = timed(partial(TreeRule(2, 1, n_jobs=1).fit, X, z), 5)
        every, _ = timed(partial(TreeRule(2, 1, n_jobs=-1).fit, X, z), 5)
        default, _ = timed(partial(TreeRule(2, n_jobs=-1).fit, X, z), 5)
        excess = z[rule.predict(X) > 0].sum() - optimum
        if excess < -1e-6 or (roots == p and excess > 1e-6):
            raise AssertionError(f"The two searches differ by {excess:g} on {name}.")
        basis = "same optimum" if roots == p else f"scaled up from {roots} of {p} root covariates"
        print(
            f"depth 2, {n} x {p}, {name}: sweep on one core {slow:.2f} s ({basis}); "
            f"one core {one:.4f} s ({slow / one:.0f} times faster); "
            f"all cores {every:.4f} s ({slow / every:.0f} times); with leaves of 5 rows {default:.4f} s"
        )


def depth_three(n: int) -> None:
    """The exact search, and how much of its criterion a look-ahead keeps."""
    for name, X, z in problems(n, 10):
        exact, best = timed(partial(TreeRule(3, n_jobs=-1).fit, X, z))
        quick, near = timed(partial(TreeRule(3, lookahead=2, n_jobs=-1).fit, X, z))
        print(
            f"depth 3, {n} x 10, {name}, all cores: exact {exact:.2f} s (criterion {best.score(X, z):.4f}); "
            f"lookahead=2 {quick:.3f} s ({near.score(X, z):.4f})"
        )


def binned(n: int) -> None:
    """The default nuisances, then a tree on their double residual."""
    from odrl_torch.data.study import make_study
    from odrl_torch.problems.problem import Problem, cross_fit

    data = simulate(2, n, random_state=FIRST_SEED)
    study = make_study(widened(data, 30), data.y, treatment=data.treatment)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ODRLWarning)  # this simulation has limited overlap by design
        first, fitted = timed(partial(cross_fit, Problem(study), seed=FIRST_SEED))
    z = 2 * (study.arm - fitted.propensity[:, 1]) * (study.outcome - fitted.outcome_mean)
    second, _ = timed(partial(TreeRule(2, max_bins=256, n_jobs=-1).fit, study.covariates, z))
    print(
        f"depth 2, max_bins=256, {n} x 30, all cores: tree {second:.1f} s; "
        f"nuisances {first:.1f} s (ratio {second / first:.2f})"
    )


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(description="Time the tree search.")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rows", nargs="+", type=int, default=[1000, 5000], help="depth 3 uses the first")
    parser.add_argument("--binned-rows", type=int, default=1_000_000)
    parser.add_argument("--sweep-roots", type=int, help="time the slow sweep on this many roots and scale up")
    args = parser.parse_args()

    _, X, z = next(problems(100, 3))
    TreeRule(3).fit(X, z)
    sweep(X, z, 1)
    if "streed" in args.parts:
        beside_streed()
    if "depth2" in args.parts:
        for n in args.rows:
            depth_two(n, args.sweep_roots)
    if "depth3" in args.parts:
        depth_three(args.rows[0])
    if "binned" in args.parts:
        binned(args.binned_rows)


if __name__ == "__main__":
    main()
