"""What one search covers, and how long it takes. Every split is a cut in some ordering of the rows."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np

from odrl_torch.rules.sample import Sample

STEP_SECONDS = 4e-9  # one row entering one sweep, on both sides of a cut
ENTRY_SECONDS = 1.8e-9  # one row entering one cell of a table
CELL_SECONDS = 3.5e-9  # summing and searching one cell of a table, on both sides of a cut
RANK_SECONDS = 5e-8  # ranking one row by one feature, and following it down the fitted tree
CALL_SECONDS = 2e-4  # setting up the search of one node
SMALL_TABLE = 128  # codes: a table this wide is searched in less time than a node takes to set up
MOST_TABLE_CELLS = 2**20  # 8 MB: rows enter a larger table at the speed of memory, not of the cache
MANY_ROWS = 20_000  # half as many choose a tree's size as well as all of them would
SORTING_THREADS = 4  # each holds several copies of a column
FEW_BINS = 256  # looking a value up among this many edges is quicker than ranking the column
MOST_COVERED_LEVELS = 8  # their 127 splits take 35 orderings, and each further level doubles that
MISSING = -2  # a missing value among a category's levels; -1 is a level that the schema lacks

# Which sets of levels are searched: all of them where the levels are few, those in order of effect, or none.
Sets = Literal["all", "ranked", "none"]
Blocks = tuple[tuple[int, ...], ...]  # an ordering, in which the levels of one block share a rank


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


@dataclass
class Search:
    """Some rows, and the checked settings of a search on them.

    Attributes:
        lookahead: Each split is the top of the optimal tree of at most this depth.
        sets: Which sets of a category's levels may be split off.
    """

    sample: Sample
    depth: int
    lookahead: int
    min_leaf: int
    max_bins: int | None
    sets: Sets = "all"
    threads: int = 1

    @cached_property
    def features(self) -> list[Feature]:
        """Every ordering that could split these rows, simplest first within each column."""
        features, table = [], self.sample.covariates
        for index, column in enumerate(table.schema.columns if self.depth else ()):
            values = np.ascontiguousarray(table.values[:, index])
            present = values[~np.isnan(values)]
            gaps = len(values) - len(present)
            if gaps and len(present):
                features.append(Feature(index, "missing", 2))
            if not len(present) or present.min() == present.max():
                continue
            if column.levels is None:
                size = _count_bins(present, self.max_bins) + (gaps > 0)
                features.append(Feature(index, "threshold", size))
                if gaps:
                    features.append(Feature(index, "threshold", size, gaps_first=True))
            else:
                features += self._category_features(index, values)
        return features

    @property
    def has_sets(self) -> bool:
        """Whether any ordering sets several levels against several others."""
        return any(feature.kind == "levels" for feature in self.features)

    @property
    def pruning_folds(self) -> int:
        """The folds that choose a pruned tree's size. They cost one search fewer than their number."""
        return 5 if len(self.sample) <= MANY_ROWS else 2

    @cached_property
    def seconds(self) -> float:
        """Roughly how long it takes on one core, for gains that are mostly noise."""
        n, sizes = len(self.sample), np.array([feature.size for feature in self.features])
        depth = min(self.depth, max(n // self.min_leaf - 1, 0))
        if not (reach := min(depth, self.lookahead)) or not len(sizes):
            return 0.0
        each = _exact_seconds(sizes, n, self.sample.n_arms, reach)
        return RANK_SECONDS * n * len(sizes) + (depth - reach + 1) * each

    def _category_features(self, index: int, values: np.ndarray) -> list[Feature]:
        levels, codes, counts = np.unique(_level_numbers(values), return_inverse=True, return_counts=True)
        present, known = levels != MISSING, levels >= 0
        if present.sum() == known.sum() == 2:
            # Of two levels one is enough, and naming the rarer sends new levels with the commoner.
            return [Feature(index, "level", 3, int(levels[known][counts[known].argmin()]))]
        large = counts + counts[~present].sum() >= self.min_leaf
        singles = [Feature(index, "level", 3, int(level)) for level in levels[known & large]]
        if self.sets == "none" or present.sum() <= 3:  # any split of three levels has one of them on its own
            return singles
        if self.sets == "all" and len(levels) <= MOST_COVERED_LEVELS:
            return [
                Feature(index, "levels", len(one), blocks=one) for one in covering_orders(levels.tolist())
            ]
        orders = _orders_by_effect(levels.tolist(), codes, self.sample)
        return singles + [Feature(index, "levels", len(one), blocks=one, ranked=True) for one in orders]


def unit_rewards(sample: Sample) -> np.ndarray:
    """Each row's weighted reward under each arm, shape (n, arms), scaled so that no sum overflows."""
    scale = np.abs(sample.z).max() or 1.0
    scaled = np.ldexp(sample.rewards, -np.frexp(scale)[1])  # a power of two rounds nothing
    return scaled * sample.weight[:, None]


def _orders_by_effect(levels: list[int], codes: np.ndarray, sample: Sample) -> list[Blocks]:
    """For each pair of arms, the levels in order of the effect in their rows, which have these ``codes``.

    One cut of it parts the levels that gain from those that lose, which is the best single split. A price on
    treatment moves all the effects alike, so it leaves the order as it is.
    """
    totals = np.array([np.bincount(codes, column) for column in unit_rewards(sample).T])
    means = totals / np.maximum(np.bincount(codes, sample.overlap_weight), 1e-12)
    orders = []
    for a, b in zip(*np.tril_indices(len(means), -1), strict=True):
        effect = np.round(means[a] - means[b], 10)  # so that the order of the rows cannot break a tie
        orders.append(tuple((levels[i],) for i in np.argsort(effect, kind="stable")))
    return list(dict.fromkeys(orders))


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


def _level_numbers(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), MISSING, values).astype(np.int64)


def encode(search: Search) -> np.ndarray:
    """Each row's rank under each feature, shape (features, n)."""
    covariates, features, threads = search.sample.covariates, search.features, search.threads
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
                bins = _bins(values[~gap], feature.size, search.max_bins) if bins is None else bins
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


def suits_tables(n_codes: np.ndarray, arms: int, rows: float) -> bool:
    """Whether features with these numbers of codes are searched faster from tables than by sweeps."""
    width = float(n_codes.sum())
    if width**2 * (1 + arms * (arms - 1) / 2) > MOST_TABLE_CELLS:
        return False
    return width <= SMALL_TABLE or float(n_codes.max()) ** 2 <= 2 * rows


def _exact_seconds(sizes: np.ndarray, rows: float, arms: int, depth: int) -> float:
    ranks, pairs = np.minimum(sizes, rows), arms * (arms - 1) / 2
    stumps = CALL_SECONDS + 3 * STEP_SECONDS * arms * rows * len(sizes)
    if depth == 1:
        return stumps
    if depth <= 3 and suits_tables(ranks, arms, rows):
        entering = ENTRY_SECONDS * pairs * rows * len(sizes) * (len(sizes) + 1) / 2
        searching = CELL_SECONDS * (1 + pairs) * float(ranks.sum()) ** 2
        if depth == 2:
            return stumps + entering + searching
        return stumps + float((1 - 1 / ranks).sum()) * entering + float((ranks - 1).sum()) * searching
    if depth == 2:
        ranks, copies = np.unique(ranks, return_counts=True)
        table = np.outer(ranks, ranks) / rows
        steps = np.where(table <= 8, 1 + table, 2.5 + np.minimum(ranks, rows**0.5)[:, None] / 40)
        return stumps + STEP_SECONDS * pairs * rows * float(copies @ steps @ copies)
    cuts = float(np.minimum(ranks - 1, rows**0.5).sum())
    return 2 * max(cuts, 1.0) * _exact_seconds(sizes, max(rows / 2, 2.0), arms, depth - 1)
