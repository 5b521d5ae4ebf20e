"""The splits that are searched, as orderings of the rows. Every split is a cut in one of them."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from odrl_torch.data.schema import Covariates

SORTING_THREADS = 4  # each holds several copies of a column
FEW_BINS = 256  # looking a value up among this many edges is quicker than ranking the column


@dataclass(frozen=True)
class Feature:
    """One ordering of the rows by one column.

    Attributes:
        column: The covariate's index.
        kind: "threshold" orders by value. "level" puts one level first, the gaps next and the other levels
            last. "missing" puts the gaps last.
        size: The most ranks that it can have.
        level: The level that comes first.
        gaps_first: Whether a "threshold" ordering has the gaps before the values, or after them.
    """

    column: int
    kind: str
    size: int
    level: int = -1
    gaps_first: bool = False


def list_features(covariates: Covariates, min_leaf: int, max_bins: int | None) -> list[Feature]:
    """Every ordering that could split these rows, simplest first within each column."""
    features = []
    for index, column in enumerate(covariates.schema.columns):
        values = np.ascontiguousarray(covariates.values[:, index])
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
            continue
        distinct, counts = np.unique(present, return_counts=True)
        # Of two levels one is enough, and naming the rarer sends new levels with the commoner.
        known = distinct >= 0
        pair = len(distinct) == 2 and known.all()
        chosen = [counts.argmin()] if pair else np.flatnonzero(known & (counts + gaps >= min_leaf))
        features += [Feature(index, "level", 3, int(distinct[i])) for i in chosen]
    return features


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
            else:
                bins = _bins(values[~gap], feature.size, max_bins) if bins is None else bins
                codes[index] = 0 if feature.gaps_first else feature.size - 1
                codes[index][~gap] = bins + feature.gaps_first

    by_column = [list(own) for _, own in groupby(range(len(features)), lambda index: features[index].column)]
    with ThreadPoolExecutor(min(threads, SORTING_THREADS)) as pool:
        list((pool.map if threads > 1 and len(covariates) > 2000 else map)(fill, by_column))
    return codes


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
