"""The splits that are searched, as orderings of the rows. Every split is a cut in one of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from odrl_torch.data.schema import Covariates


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
        values = covariates.values[:, index]
        present = values[~np.isnan(values)]
        gaps = len(values) - len(present)
        if gaps and len(present):
            features.append(Feature(index, "missing", 2))
        distinct, counts = np.unique(present, return_counts=True)
        if len(distinct) < 2:
            continue
        if column.levels is None:
            size = min(len(distinct), max_bins or len(distinct)) + (gaps > 0)
            features.append(Feature(index, "threshold", size))
            if gaps:
                features.append(Feature(index, "threshold", size, gaps_first=True))
            continue
        # Of two levels one is enough, and naming the rarer sends new levels with the commoner.
        known = distinct >= 0
        pair = len(distinct) == 2 and known.all()
        chosen = [counts.argmin()] if pair else np.flatnonzero(known & (counts + gaps >= min_leaf))
        features += [Feature(index, "level", 3, int(distinct[i])) for i in chosen]
    return features


def encode(covariates: Covariates, features: list[Feature], max_bins: int | None) -> np.ndarray:
    """Each row's rank under each feature, shape (features, n)."""
    small = all(feature.size <= 2**16 for feature in features)
    codes = np.empty((len(features), len(covariates)), np.uint16 if small else np.uint32)
    for row, ranks in zip(codes, _ranks(covariates, features, max_bins), strict=True):
        row[:] = ranks
    return codes


def _ranks(covariates: Covariates, features: list[Feature], max_bins: int | None) -> Iterator[np.ndarray]:
    for column, own in groupby(features, key=lambda feature: feature.column):
        values = np.ascontiguousarray(covariates.values[:, column])
        gap, bins = np.isnan(values), None
        for feature in own:
            if feature.kind == "missing":
                yield gap
            elif feature.kind == "level":
                yield np.where(gap, 1, 2 * (values != feature.level))
            else:
                bins = _bins(values[~gap], max_bins) if bins is None else bins
                ranks = np.full(len(values), 0 if feature.gaps_first else feature.size - 1)
                ranks[~gap] = bins + feature.gaps_first
                yield ranks


def _bins(values: np.ndarray, max_bins: int | None) -> np.ndarray:
    """Dense ranks, or quantile bins where there are more distinct values than ``max_bins``.

    A value goes to the bin of its middle row, so a common value does not swallow rare ones on either side.
    """
    distinct, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    if max_bins is None or len(distinct) <= max_bins:
        return ranks
    return ((2 * np.cumsum(counts) - counts) * max_bins // (2 * len(values)))[ranks]
