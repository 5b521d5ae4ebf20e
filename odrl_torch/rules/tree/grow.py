"""From a sample to a fitted tree: search for each split, and state it in the original units."""

from dataclasses import dataclass

import numpy as np

from odrl_torch.policy.nodes import Leaf, Node, Split
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.features import Feature, encode
from odrl_torch.rules.tree.problem import Problem
from odrl_torch.rules.tree.search import solve


def grow(
    sample: Sample,
    features: list[Feature],
    *,
    depth: int,
    lookahead: int,
    min_leaf: int,
    max_bins: int | None,
    threads: int,
) -> Node:
    """Fit a tree whose every split is the top of the optimal tree of at most ``lookahead`` levels."""
    scale = np.abs(sample.z).max() or 1.0
    gain = np.ldexp(sample.z.T, -np.frexp(scale)[1]) * sample.weight  # a power of two rounds nothing
    rewards = np.column_stack([np.zeros_like(gain), gain]) if gain.ndim == 1 else gain.T
    sizes = np.array([feature.size for feature in features], np.int64)
    problem = Problem.make(encode(sample.covariates, features, max_bins, threads), sizes, rewards, min_leaf)
    return _Grower(sample, features, lookahead, threads).node(problem, np.arange(len(sample)), depth)


def threshold_between(low: float, high: float) -> float:
    """The shortest decimal within 1% of the gap from its middle; ``low`` if no float lies between."""
    middle, margin = low / 2 + high / 2, high / 100 - low / 100
    for candidate in (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17))):
        if low <= candidate < high and abs(candidate - middle) <= margin:
            return candidate
    return low


@dataclass(frozen=True)
class _Grower:
    sample: Sample
    features: list[Feature]
    lookahead: int
    threads: int

    def node(self, problem: Problem, rows: np.ndarray, depth: int) -> Node:
        best = solve(problem, min(depth, self.lookahead), self.threads)
        if best.depth == 0:
            return self.leaf(problem, rows)
        feature, left = self.features[best.feature], problem.goes_left(best.feature, best.cut)
        x = self.sample.covariates.values[rows, feature.column]
        gap = np.isnan(x)
        kind, value = feature.kind, None
        if (gap == left).all() or (gap != left).all():
            kind, left = "missing", ~gap
        elif kind == "level":
            value = float(feature.level)
        else:
            value = threshold_between(float(x[left & ~gap].max()), float(x[~left & ~gap].min()))
        gaps_left = bool(left[gap][0] if gap.any() else 2 * left.sum() >= len(rows))
        below = (depth if depth > self.lookahead else best.depth) - 1
        children = (self.node(problem.take(side), rows[side], below) for side in (left, ~left))
        return Split(len(rows), feature.column, kind, value, gaps_left, *children)

    def leaf(self, problem: Problem, rows: np.ndarray) -> Leaf:
        """The search's exact sums choose the arm. The score is made to agree, whatever its rounding."""
        totals = problem.rewards.sum(axis=1)
        tied = totals >= totals.max() - problem.tolerance
        weight = self.sample.weight[rows]
        terms = self.sample.z[rows].T * (weight / np.sort(weight).sum())
        mean = np.sort(np.ascontiguousarray(terms)).sum(axis=-1)  # sorted, so the rows' order has no effect
        if mean.ndim == 0:
            size = 0.0 if tied.all() else max(abs(float(mean)), np.finfo(float).smallest_subnormal)
            return Leaf(len(rows), int(tied[1]), float(size if tied[1] else -size))
        top = mean[tied].max()
        return Leaf(
            len(rows),
            int(tied.argmax()),
            np.where(tied, top, np.minimum(mean, np.nextafter(top, -np.inf))).tolist(),
        )
