"""The splits that are searched, as orderings of the rows. Every split is a cut in one of them."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np

from odrl_torch.data.schema import Covariates
from odrl_torch.rules.sample import Sample

Blocks = tuple[tuple[int, ...], ...]  # an ordering, in which the levels of one block share a rank


def covering_orders(levels: list[int]) -> list[Blocks]:
    """The fewest orderings whose cuts give every way to part the levels in two.

    With the last level kept on the right, the left sides are the subsets of the others. Those fall into
    chains that grow by one level at a time (a symmetric chain decomposition), and a chain is an ordering.

    Example:
        >>> covering_orders([0, 1, 2])
        [((0,), (1,), (2,)), ((1,), (0, 2))]
    """
    chains: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), ())]  # the smallest set, and what joins it
    for level in levels[:-1]:
        longer = [(start, (*added, level)) for start, added in chains]
        chains = longer + [((*start, level), added[:-1]) for start, added in chains if added]
    orders = []
    for start, added in chains:
        rest = tuple(level for level in levels if level not in start + added)
        blocks = (start, *((level,) for level in added), rest)
        orders.append(tuple(block for block in blocks if block))
    return orders


def ranked_orders(
    levels: list[int], codes: np.ndarray, rewards: np.ndarray, overlap_weight: np.ndarray
) -> list[Blocks]:
    """For each pair of arms, the levels in order of the effect that their rows show.

    One cut of it parts the levels that gain from those that lose, which is the best single split. A price on
    treatment moves all the effects alike, so it leaves the order as it is.

    Args:
        levels: The levels.
        codes: Each row's position in ``levels``.
        rewards: Weighted, and of about unit size, shape (n, arms).
        overlap_weight: What one unit of effect adds to each row's gain.
    """
    totals = np.array([np.bincount(codes, column) for column in rewards.T])
    means = totals / np.maximum(np.bincount(codes, overlap_weight), 1e-12)
    orders = []
    for a, b in zip(*np.tril_indices(len(means), -1), strict=True):
        effect = np.round(means[a] - means[b], 10)  # so that the order of the rows cannot break a tie
        orders.append(tuple((levels[i],) for i in np.argsort(effect, kind="stable")))
    return list(dict.fromkeys(orders))


SORTING_THREADS = 4  # each holds several copies of a column
FEW_BINS = 256  # looking a value up among this many edges is quicker than ranking the column
MOST_COVERED_LEVELS = 8  # their 127 splits take 35 orderings, and each further level doubles that
MISSING = -2  # a missing value among a category's levels; -1 is a level that the schema lacks

# Which sets of levels are searched: all of them where the levels are few, those in order of effect, or none.
Sets = Literal["all", "ranked", "none"]


@dataclass(frozen=True)
class Feature:
    """One ordering of the rows by one column.

    Attributes:
        column: The covariate's index.
        kind: "threshold" orders by value. "level" puts one level first, the missing values next and the
            other levels last. "levels" follows ``blocks``. "missing" puts the missing values last.
        size: The most ranks that it can have.
        level: The level that comes first.
        gaps_first: Whether a "threshold" ordering has the missing values before the others, or after them.
        blocks: The levels of each rank.
        ranked: Whether ``blocks`` is in order of effect, so that the search misses other sets.
    """

    column: int
    kind: str
    size: int
    level: int = -1
    gaps_first: bool = False
    blocks: Blocks = ()
    ranked: bool = False


def unit_rewards(sample: Sample) -> np.ndarray:
    """Each row's weighted reward under each arm, shape (n, arms), scaled so that no sum overflows."""
    scale = np.abs(sample.z).max() or 1.0
    scaled = np.ldexp(sample.rewards, -np.frexp(scale)[1])  # a power of two rounds nothing
    return scaled * sample.weight[:, None]


def list_features(sample: Sample, min_leaf: int, max_bins: int | None, sets: Sets) -> list[Feature]:
    """Every ordering that could split these rows, simplest first within each column."""
    features = []
    for index, column in enumerate(sample.covariates.schema.columns):
        values = np.ascontiguousarray(sample.covariates.values[:, index])
        present = values[~np.isnan(values)]
        gaps = len(values) - len(present)
        if gaps and len(present):
            features.append(Feature(index, "missing", 2))
        if not len(present) or present.min() == present.max():
            continue
        if column.levels is None:
            size = _count_bins(present, max_bins) + (gaps > 0)
            features.append(Feature(index, "threshold", size))
            if gaps:
                features.append(Feature(index, "threshold", size, gaps_first=True))
        else:
            features += _category_features(sample, index, min_leaf, sets)
    return features


def has_sets(features: list[Feature]) -> bool:
    """Whether any of these orderings sets several levels against several others."""
    return any(feature.kind == "levels" for feature in features)


def _category_features(sample: Sample, index: int, min_leaf: int, sets: Sets) -> list[Feature]:
    values = _level_numbers(sample.covariates.values[:, index])
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    present, known = levels != MISSING, levels >= 0
    if present.sum() == known.sum() == 2:
        # Of two levels one is enough, and naming the rarer sends new levels with the commoner.
        return [Feature(index, "level", 3, int(levels[known][counts[known].argmin()]))]
    large = counts + counts[~present].sum() >= min_leaf
    singles = [Feature(index, "level", 3, int(level)) for level in levels[known & large]]
    if sets == "none" or present.sum() <= 3:  # any split of three levels has one of them on its own
        return singles
    if sets == "all" and len(levels) <= MOST_COVERED_LEVELS:
        return [Feature(index, "levels", len(one), blocks=one) for one in covering_orders(levels.tolist())]
    orders = ranked_orders(levels.tolist(), codes, unit_rewards(sample), sample.overlap_weight)
    return singles + [Feature(index, "levels", len(one), blocks=one, ranked=True) for one in orders]


def _level_numbers(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), MISSING, values).astype(np.int64)


def encode(covariates: Covariates, features: list[Feature], max_bins: int | None, threads: int) -> np.ndarray:
    """Each row's rank under each feature, shape (features, n)."""
    small = all(feature.size <= 2**16 for feature in features)
    codes = np.empty((len(features), len(covariates)), np.uint16 if small else np.uint32)

    def fill(own: list[int]) -> None:
        values = np.ascontiguousarray(covariates.values[:, features[own[0]].column])
        gap, bins = np.isnan(values), None
        for index in own:
            feature = features[index]
            if feature.kind == "missing":
                codes[index] = gap
            elif feature.kind == "level":
                codes[index] = np.where(gap, 1, 2 * (values != feature.level))
            elif feature.kind == "levels":
                codes[index] = _block_ranks(feature.blocks)[_level_numbers(values)]
            else:
                bins = _bins(values[~gap], feature.size, max_bins) if bins is None else bins
                codes[index] = 0 if feature.gaps_first else feature.size - 1
                codes[index][~gap] = bins + feature.gaps_first

    by_column = [list(own) for _, own in groupby(range(len(features)), lambda index: features[index].column)]
    with ThreadPoolExecutor(min(threads, SORTING_THREADS)) as pool:
        list((pool.map if threads > 1 and len(covariates) > 2000 else map)(fill, by_column))
    return codes


def _block_ranks(blocks: Blocks) -> np.ndarray:
    """Each level's rank. The two negative levels index the array from its end."""
    ranks = np.zeros(max(map(max, blocks)) + 3, np.int64)
    for rank, block in enumerate(blocks):
        ranks[list(block)] = rank
    return ranks


def _count_bins(values: np.ndarray, max_bins: int | None) -> int:
    if max_bins is not None and len(np.unique(values[: 8 * max_bins])) >= max_bins:
        return int(max_bins)  # known without sorting the whole column
    return int(min(len(np.unique(values)), max_bins or len(values)))


def _bins(values: np.ndarray, size: int, max_bins: int | None) -> np.ndarray:
    """Dense ranks, or quantile bins where there are more distinct values than ``max_bins``.

    A value goes to the bin of its middle row, so a common value does not swallow rare ones on either side.
    """
    if max_bins is None and size > FEW_BINS:
        return np.unique(values, return_inverse=True)[1]
    distinct, counts = np.unique(values, return_counts=True)
    bins = np.arange(len(distinct))
    if max_bins is not None and len(distinct) > max_bins:
        bins = (2 * np.cumsum(counts) - counts) * max_bins // (2 * len(values))
    tops = np.flatnonzero(np.diff(bins, append=bins[-1] + 1))
    return bins[tops][np.searchsorted(distinct[tops], values)]
