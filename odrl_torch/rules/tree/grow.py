"""From a sample to a fitted tree: search for each split, and state it in the original units."""

from dataclasses import dataclass, replace

import numpy as np

from odrl_torch.policy.tree import Leaf, Node, Split, goes_left
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.features import Feature, encode, unit_rewards
from odrl_torch.rules.tree.plan import SearchPlan
from odrl_torch.rules.tree.search import RankedRows, solve

BySize = dict[int, tuple[int, Node]]  # for each number of leaves, the best value and its tree


def grow(sample: Sample, plan: SearchPlan, features: list[Feature]) -> Node:
    """Fit a tree whose every split is the top of the optimal tree of at most ``plan.lookahead`` levels."""
    return _Grower.of(sample, plan, features).tree(plan.depth)


def trees_by_size(sample: Sample, plan: SearchPlan) -> list[Node]:
    """The best tree of at most 1 leaf, 2 leaves and so on, among those cut from the tree of each depth."""
    grower, found = _Grower.of(sample, plan, plan.features(sample)), BySize()
    for depth in sorted({*range(1, plan.lookahead + 1), plan.depth}):
        for size, (value, tree) in grower.cuttings(grower.tree(depth), np.arange(len(sample))).items():
            _keep_better(found, size, value, tree)
    best = [found[1]]
    for size in range(2, max(found) + 1):
        best.append(found[size] if found[size][0] > best[-1][0] else best[-1])
    return [tree for _, tree in best]


def _keep_better(found: BySize, size: int, value: int, tree: Node) -> None:
    if size not in found or value > found[size][0]:
        found[size] = value, tree


def _named_side(x: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The side of a category's split that has fewer levels, or else fewer rows; and those levels."""

    def awkwardness(side: np.ndarray) -> tuple[bool, int, int, float]:
        levels = np.unique(x[side & ~np.isnan(x)])
        return levels[0] < 0, len(levels), side.sum(), levels[0]  # a level outside the schema has no name

    side = min(left, ~left, key=awkwardness)
    return side, np.unique(x[side & ~np.isnan(x)]).tolist()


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
    plan: SearchPlan
    features: list[Feature]
    whole: RankedRows

    @classmethod
    def of(cls, sample: Sample, plan: SearchPlan, features: list[Feature]) -> "_Grower":
        codes = encode(sample.covariates, features, plan.max_bins, plan.threads)
        sizes = np.array([feature.size for feature in features], np.int64)
        whole = RankedRows.make(codes, sizes, unit_rewards(sample), min(plan.min_leaf, len(sample)))
        return cls(sample, plan, features, whole)

    def tree(self, depth: int) -> Node:
        return self.node(self.whole, np.arange(len(self.sample)), depth)

    def node(self, problem: RankedRows, rows: np.ndarray, depth: int) -> Node:
        best = solve(problem, min(depth, self.plan.lookahead), self.plan.threads)
        if best.depth == 0:
            return self.leaf(rows)
        feature, left = self.features[best.feature], problem.goes_left(best.feature, best.cut)
        x = self.sample.covariates.values[rows, feature.column]
        gap = np.isnan(x)
        kind = feature.kind
        value: float | list[float] | None = None
        if (gap == left).all() or (gap != left).all():
            kind, left = "missing", ~gap
        elif kind == "level":
            value = float(feature.level)
        elif kind == "levels":
            left, levels = _named_side(x, left)
            kind, value = ("level", levels[0]) if len(levels) == 1 else (kind, levels)
        else:
            value = threshold_between(float(x[left & ~gap].max()), float(x[~left & ~gap].min()))
        gaps_left = bool(left[gap][0] if gap.any() else 2 * left.sum() >= len(rows))
        below = (depth if depth > self.plan.lookahead else best.depth) - 1
        children = (self.node(problem.take(side), rows[side], below) for side in (left, ~left))
        return Split(len(rows), feature.column, kind, value, gaps_left, *children)

    def cuttings(self, node: Node, rows: np.ndarray) -> BySize:
        """The best tree of each size that turning some of a tree's splits into leaves can give."""
        value = int(self.whole.rewards[:, rows].sum(axis=1).max())
        if isinstance(node, Leaf):
            return {1: (value, node)}
        found: BySize = {1: (value, self.leaf(rows))}
        left = goes_left(node, self.sample.covariates.values[rows, node.column])
        lefts, rights = self.cuttings(node.left, rows[left]), self.cuttings(node.right, rows[~left])
        for n_left, (left_value, left_tree) in lefts.items():
            for n_right, (right_value, right_tree) in rights.items():
                value = left_value + right_value - self.whole.split_cost
                _keep_better(found, n_left + n_right, value, replace(node, left=left_tree, right=right_tree))
        return found

    def leaf(self, rows: np.ndarray) -> Leaf:
        """The search's exact sums choose the arm. The score is made to agree, whatever its rounding."""
        totals = self.whole.rewards[:, rows].sum(axis=1)
        tied = totals >= totals.max() - self.whole.tolerance
        weight = self.sample.weight[rows]
        terms = self.sample.z[rows].T * (weight / np.sort(weight).sum())
        mean = np.sort(np.ascontiguousarray(terms)).sum(axis=-1)  # sorted, so the rows' order has no effect
        if not self.sample.by_arm:
            size = 0.0 if tied.all() else max(abs(float(mean)), np.finfo(float).smallest_subnormal)
            return Leaf(len(rows), int(tied[1]), float(size if tied[1] else -size))
        top = mean[tied].max()
        return Leaf(
            len(rows),
            int(tied.argmax()),
            np.where(tied, top, np.minimum(mean, np.nextafter(top, -np.inf))).tolist(),
        )
