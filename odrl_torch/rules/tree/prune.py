"""The size of tree that held-out rows support.

Cutting back one optimal tree is not enough: where a single split is real, the best tree of depth 2 often has
noise at its root and the real split twice below. So each size has a candidate of its own, the best among the
optimal trees of every depth and all that can be cut from them. Cross-validation then chooses the size.
"""

from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from odrl_torch.policy.tree import Node, Size, leaf_arms, leaves
from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.features import Feature, has_sets, unit_rewards
from odrl_torch.rules.tree.grow import trees_by_size
from odrl_torch.rules.tree.plan import SearchPlan, pruning_folds
from odrl_torch.stats.estimate import Sampling
from odrl_torch.stats.folds import out_of_fold

# One-sided levels at which a larger tree must beat a smaller. Under no effect a false split costs nothing on
# held-out rows, so the first needs firm evidence. Where there is an effect it loses, and less will do.
FIRST_SPLIT_LEVEL, FURTHER_SPLIT_LEVEL = 0.025, 0.3
SIZE_STEP = 1.2  # every size up to 10 leaves is tried, and then ever fewer


def prune(sample: Sample, plan: SearchPlan, features: list[Feature]) -> tuple[Node, Size]:
    """The best tree of the smallest size that the best size does not clearly beat on held-out rows."""
    # A category of many levels offers sets that fit any noise, so trees without sets compete too.
    kinds = [False, True] if has_sets(features) else [False]
    trees = {sets: _candidates(sample, plan, sets) for sets in kinds}
    sizes = [Size(count, sets) for count in _leaf_counts(max(map(len, trees.values()))) for sets in kinds]
    clusters = np.arange(len(sample)) if sample.groups is None else sample.groups
    n_folds = min(pruning_folds(len(sample)), len(np.unique(clusters)))
    chosen = sizes[0]
    if sizes[-1].leaves > 1 and n_folds > 1:
        arms = _held_out_arms(sample, plan, sizes, sample.folds(n_folds, seed=0))
        # A constant refitted without a fold leans against that fold, which would flatter every other tree.
        arms[: len(kinds)] = leaves(trees[False][0])[0].arm
        chosen = _choose(sizes, arms, unit_rewards(sample.raw), sample.raw.overlap_weight, clusters)
    return _at_most(trees[chosen.sets], chosen.leaves), chosen


def tree_of_size(sample: Sample, plan: SearchPlan, size: Size) -> Node:
    """The candidate of a size that is already chosen."""
    depth = min(plan.depth, size.leaves - 1)  # so few leaves need no more
    shallow = replace(plan, depth=depth, lookahead=min(plan.lookahead, depth))
    return _at_most(_candidates(sample, shallow, size.sets), size.leaves)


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


def _candidates(sample: Sample, plan: SearchPlan, sets: bool) -> list[Node]:
    return trees_by_size(sample, plan if sets else replace(plan, sets="none"))


def _at_most(candidates: list[Node], n_leaves: int) -> Node:
    return candidates[min(n_leaves, len(candidates)) - 1]


def _leaf_counts(most: int) -> list[int]:
    counts = [1]
    while counts[-1] < most:
        counts.append(min(max(counts[-1] + 1, int(SIZE_STEP * counts[-1])), most))
    return counts


def _held_out_arms(sample: Sample, plan: SearchPlan, sizes: list[Size], folds: np.ndarray) -> np.ndarray:
    """Each row's arm from a tree of each size that was grown without its fold, shape (sizes, n)."""

    def decide(fold: int, inside: np.ndarray) -> np.ndarray:
        training, values = sample.without_fold(folds, fold), sample.covariates.values[inside]
        trees = {sets: _candidates(training, plan, sets) for sets in {size.sets for size in sizes}}
        return np.column_stack([leaf_arms(_at_most(trees[sets], count), values) for count, sets in sizes])

    return out_of_fold(folds, decide).T.astype(np.int16)


def _choose(
    sizes: list[Size], arms: np.ndarray, rewards: np.ndarray, overlap_weight: np.ndarray, clusters: np.ndarray
) -> Size:
    rows = np.arange(len(rewards))
    best = int(np.argmax([rewards[rows, own].sum() for own in arms]))
    for size, own in zip(sizes[:best], arms, strict=False):
        differ = np.flatnonzero(own != arms[best])
        difference = rewards[differ, arms[best, differ]] - rewards[differ, own[differ]]
        level = FIRST_SPLIT_LEVEL if size.leaves == 1 else FURTHER_SPLIT_LEVEL
        if p_value(difference, overlap_weight[differ], clusters[differ]) > level:
            return size
    return sizes[best]
