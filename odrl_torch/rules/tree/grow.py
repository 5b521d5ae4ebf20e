"""From a sample to a fitted tree: the optimal one, or the one of a size that held-out rows support.

Cutting back one optimal tree is not enough: where a single split is real, the best tree of depth 2 often has
noise at its root and the real split twice below. So each size has a candidate of its own, the best among the
optimal trees of every depth and all that can be cut from them. Cross-validation then chooses the size.
"""

from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from odrl_torch.policy.tree import Leaf, Node, Size, Split, goes_left, leaf_arms, leaves, threshold_between
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.plan import Search, encode, unit_rewards
from odrl_torch.rules.tree.search import RankedRows, solve
from odrl_torch.stats.estimate import Sampling
from odrl_torch.stats.folds import out_of_fold

# One-sided levels at which a larger tree must beat a smaller. Under no effect a false split costs nothing on
# held-out rows, so the first needs firm evidence. Where there is an effect it loses, and less will do.
FIRST_SPLIT_LEVEL, FURTHER_SPLIT_LEVEL = 0.025, 0.3
SIZE_STEP = 1.2  # every size up to 10 leaves is tried, and then ever fewer

BySize = dict[int, tuple[int, Node]]  # for each number of leaves, the best value and its tree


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


class Grower:
    """Searches for each split, and states it in the original units."""

    def __init__(self, search: Search) -> None:
        self.search, self.sample = search, search.sample
        sizes = np.array([feature.size for feature in search.features], np.int64)
        min_leaf = min(search.min_leaf, len(self.sample))
        self.whole = RankedRows.make(encode(search), sizes, unit_rewards(self.sample), min_leaf)

    def tree(self, depth: int) -> Node:
        """The tree whose every split is the top of the optimal tree of at most ``lookahead`` levels."""
        return self.node(self.whole, np.arange(len(self.sample)), depth)

    def trees_by_size(self) -> list[Node]:
        """The best tree of at most 1 leaf, 2 leaves and so on, among those cut from that of each depth."""
        found = BySize()
        for depth in sorted({*range(1, self.search.lookahead + 1), self.search.depth}):
            for size, (value, tree) in self.cuttings(self.tree(depth), np.arange(len(self.sample))).items():
                _keep_better(found, size, value, tree)
        best = [found[1]]
        for size in range(2, max(found) + 1):
            best.append(found[size] if found[size][0] > best[-1][0] else best[-1])
        return [tree for _, tree in best]

    def node(self, problem: RankedRows, rows: np.ndarray, depth: int) -> Node:
        best = solve(problem, min(depth, self.search.lookahead), self.search.threads)
        if best.depth == 0:
            return self.leaf(rows)
        feature, left = self.search.features[best.feature], problem.goes_left(best.feature, best.cut)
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
        below = (depth if depth > self.search.lookahead else best.depth) - 1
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
        scores = np.where(tied, top, np.minimum(mean, np.nextafter(top, -np.inf)))
        return Leaf(len(rows), int(tied.argmax()), scores.tolist())


def prune(search: Search) -> tuple[Node, Size]:
    """The best tree of the smallest size that the best size does not clearly beat on held-out rows."""
    # A category of many levels offers sets that fit any noise, so trees without sets compete too.
    sample, kinds = search.sample, [False, True] if search.has_sets else [False]
    trees = {sets: _candidates(search, sets) for sets in kinds}
    sizes = [Size(count, sets) for count in _leaf_counts(max(map(len, trees.values()))) for sets in kinds]
    clusters = np.arange(len(sample)) if sample.groups is None else sample.groups
    n_folds, chosen = min(search.pruning_folds, len(np.unique(clusters))), sizes[0]
    if sizes[-1].leaves > 1 and n_folds > 1:
        folds = sample.folds(n_folds, seed=0)

        def decide(fold: int, inside: np.ndarray) -> np.ndarray:
            training = replace(search, sample=sample.without_fold(folds, fold))
            own, values = (
                {sets: _candidates(training, sets) for sets in kinds},
                sample.covariates.values[inside],
            )
            return np.column_stack([leaf_arms(_at_most(own[sets], count), values) for count, sets in sizes])

        arms = out_of_fold(folds, decide).T.astype(np.int16)
        # A constant refitted without a fold leans against that fold, which would flatter every other tree.
        arms[: len(kinds)] = leaves(trees[False][0])[0].arm
        chosen = _choose(sizes, arms, sample.raw, clusters)
    return _at_most(trees[chosen.sets], chosen.leaves), chosen


def tree_of_size(search: Search, size: Size) -> Node:
    """The candidate of a size that is already chosen."""
    depth = min(search.depth, size.leaves - 1)  # so few leaves need no more
    shallow = replace(search, depth=depth, lookahead=min(search.lookahead, depth))
    return _at_most(_candidates(shallow, size.sets), size.leaves)


def _candidates(search: Search, sets: bool) -> list[Node]:
    return Grower(search if sets else replace(search, sets="none")).trees_by_size()


def _choose(sizes: list[Size], arms: np.ndarray, raw: Sample, clusters: np.ndarray) -> Size:
    """``arms`` holds each size's held-out decisions."""
    rewards, overlap_weight, rows = unit_rewards(raw), raw.overlap_weight, np.arange(len(raw))
    best = int(np.argmax([rewards[rows, own].sum() for own in arms]))
    for size, own in zip(sizes[:best], arms, strict=False):
        differ = np.flatnonzero(own != arms[best])
        difference = rewards[differ, arms[best, differ]] - rewards[differ, own[differ]]
        level = FIRST_SPLIT_LEVEL if size.leaves == 1 else FURTHER_SPLIT_LEVEL
        if p_value(difference, overlap_weight[differ], clusters[differ]) > level:
            return size
    return sizes[best]


def p_value(difference: np.ndarray, overlap_weight: np.ndarray, clusters: np.ndarray) -> float:
    """The one-sided p-value of a positive total ``difference``, by a cluster-robust t test.

    Even without noise a row's difference is in proportion to its weight, so the test is of their ratio.
    """
    if len(np.unique(clusters)) < 2 or difference.sum() <= 0:
        return 1.0
    weight = overlap_weight + 1e-9 * (overlap_weight.max() or 1.0)
    sampling = Sampling.of(len(weight), weight, clusters)
    error = sampling.std_error(difference / weight)
    return float(stdtr(sampling.df, -difference.sum() / weight.sum() / error)) if error else 0.0


def _at_most(candidates: list[Node], n_leaves: int) -> Node:
    return candidates[min(n_leaves, len(candidates)) - 1]


def _leaf_counts(most: int) -> list[int]:
    counts = [1]
    while counts[-1] < most:
        counts.append(min(max(counts[-1] + 1, int(SIZE_STEP * counts[-1])), most))
    return counts
