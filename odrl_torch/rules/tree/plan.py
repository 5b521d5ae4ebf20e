"""What one search covers, which method it takes, and how long, judged from its size before it starts."""

from dataclasses import dataclass

import numpy as np

from odrl_torch.rules.sample import Sample
from odrl_torch.rules.tree.features import Feature, Sets, list_features

STEP_SECONDS = 4e-9  # one row entering one sweep, on both sides of a cut
ENTRY_SECONDS = 1.8e-9  # one row entering one cell of a table
CELL_SECONDS = 3.5e-9  # summing and searching one cell of a table, on both sides of a cut
RANK_SECONDS = 5e-8  # ranking one row by one feature, and following it down the fitted tree
CALL_SECONDS = 2e-4  # setting up the search of one node
SMALL_TABLE = 128  # codes: a table this wide is searched in less time than a node takes to set up
MOST_TABLE_CELLS = 2**20  # 8 MB: rows enter a larger table at the speed of memory, not of the cache
MANY_ROWS = 20_000  # half as many choose a tree's size as well as all of them would


def pruning_folds(rows: int) -> int:
    """The folds that choose a pruned tree's size. Together they cost one search fewer than their number."""
    return 5 if rows <= MANY_ROWS else 2


def suits_tables(n_codes: np.ndarray, arms: int, rows: float) -> bool:
    """Whether features with these numbers of codes are searched faster from tables than by sweeps."""
    width = float(n_codes.sum())
    if width**2 * (1 + arms * (arms - 1) / 2) > MOST_TABLE_CELLS:
        return False
    return width <= SMALL_TABLE or float(n_codes.max()) ** 2 <= 2 * rows


def search_seconds(features: list[Feature], n: int, arms: int, depth: int, lookahead: int) -> float:
    """Rough seconds on one core, for gains that are mostly noise."""
    reach = min(depth, lookahead)
    if reach == 0 or not features:
        return 0.0
    sizes = np.array([feature.size for feature in features])
    searches = depth - reach + 1
    return RANK_SECONDS * n * len(sizes) + searches * _exact_seconds(sizes, n, arms, min(reach, 30))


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


@dataclass(frozen=True)
class SearchPlan:
    """A search's checked settings.

    Attributes:
        depth: The most splits on the way to a leaf.
        lookahead: Each split is the top of the optimal tree of at most this depth.
        min_leaf: The fewest rows in a leaf.
        max_bins: The number of quantile bins of each number, or None to keep every value.
        sets: Which sets of a category's levels may be split off.
        threads: How many threads search.
    """

    depth: int
    lookahead: int
    min_leaf: int
    max_bins: int | None
    sets: Sets = "all"
    threads: int = 1

    def features(self, sample: Sample) -> list[Feature]:
        """The orderings of these rows that are searched."""
        return list_features(sample, self.min_leaf, self.max_bins, self.sets) if self.depth else []

    def seconds(self, sample: Sample, features: list[Feature]) -> float:
        """Roughly how long the search takes on one core."""
        depth = min(self.depth, max(len(sample) // self.min_leaf - 1, 0))
        return search_seconds(features, len(sample), sample.n_arms, depth, self.lookahead)
