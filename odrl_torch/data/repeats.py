"""Notice rows that are not independent: copies, and repeated measurements of the same people."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from odrl_torch.data.cells import listed
from odrl_torch.data.features import Features
from odrl_torch.data.schema import Covariates
from odrl_torch.data.sketch import hash_rows
from odrl_torch.data.twins import alike, find_key, largest_set

_FEWEST_ROWS = 30
_SMALLEST_SHARE = 0.02  # fewer repeated rows than this move no interval
_SAMPLE_ROWS, _MOST_COLUMNS = 20_000, 48
_MOST_COPIES = 20  # on average; inputs without columns that repeat more often are taken for levels
_QUERIES, _NEIGHBOURS = 256, 40
_FEWEST_MEASUREMENTS, _MANY_VALUES = 3, 20
_GAP = 2.0  # how much further off the next row must be, for the nearer ones to be measurements of one person
_SHARED, _SHARED_WITHOUT_GAP = 0.25, 0.4  # of the variance: more than a smooth effect of covariates gives
_STANDARD_ERRORS = 4.5


@dataclass(frozen=True)
class Repeats:
    """How a study's rows repeat.

    Attributes:
        message: What was found and what was done about it, in words.
        grouped: Whether the rows that belong together could be told, and were made clusters.
        columns: The positions of the covariates that tell one person from another, if some do.
    """

    message: str
    grouped: bool
    columns: tuple[int, ...] | None = None


def find_repeats(
    covariates: Features, outcome: np.ndarray, arm: np.ndarray
) -> tuple[Repeats | None, np.ndarray | None]:
    """What repeats, if anything, and cluster codes that keep the repeats together, if they can be told.

    A long table is searched in a sample that grows as the root of its length, and so holds a steady number
    of repeated pairs. It is read in full only if they are found.
    """
    n = len(arm)
    if n < _FEWEST_ROWS:
        return None, None
    if covariates.table is None:
        return _repeated_inputs(covariates, outcome, arm)
    table = covariates.table
    rows = np.random.default_rng(0).choice(n, min(n, max(_SAMPLE_ROWS, int(20 * n**0.5))), replace=False)
    positions = _searched_columns(table)
    values = np.asarray(table.values[np.ix_(rows, np.array(positions))], np.float64).T
    codes = np.array([np.unique(column, return_inverse=True)[1] for column in [*values, outcome[rows]]])
    witnesses = _witnesses(outcome[rows], arm[rows])

    if (key := find_key(codes[:-1], witnesses)) is not None:
        whole = len(key) == len(positions)
        columns = tuple(range(len(table.schema.columns))) if whole else tuple(positions[j] for j in key)
        shared = "the covariates" if whole else f"the values of {listed(table.schema.inputs(columns))}"
        return _grouped(hash_rows(table, columns), shared, columns)
    # Copies among discrete covariates show only in an outcome with many values.
    if codes[-1].max() >= _MANY_VALUES and find_key(np.vstack([codes, arm[rows]]), witnesses, partial=False):
        return _grouped(_with_results(hash_rows(table), outcome, arm), "the covariates and the outcome")
    numeric = [table.schema.columns[j].levels is None for j in positions]
    measured = values[numeric & (codes[:-1].max(axis=1, initial=0) >= _MANY_VALUES)]
    if len(measured) >= _FEWEST_MEASUREMENTS and _has_near_copies(measured.T, witnesses):
        message = (
            "Many rows nearly repeat another, in covariates and in treatment or outcome, as repeated "
            "measurements of the same people do. Taken as independent, they make noise look like a gain, so "
            "an evaluation gives no intervals and claims none. Pass groups= with each row's person, or with "
            "the row numbers if the rows are independent."
        )
        return Repeats(message, grouped=False), None
    return None, None


def _searched_columns(table: Covariates) -> list[int]:
    """One covariate for each of the caller's columns, since a text's many covariates repeat as one."""
    schema, width = table.schema, len(table.schema.columns)
    positions = list(range(width))
    if len(schema.inputs()) < width:
        positions = [schema.locate("X", [name])[0] for name in schema.inputs()]
    if len(positions) <= _MOST_COLUMNS:
        return positions
    some = table.values[:: 1 + len(table) // 200]
    return sorted(sorted(positions, key=lambda j: -len(np.unique(some[:, j])))[:_MOST_COLUMNS])


def _witnesses(outcome: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """The arm, the outcome's rank and their product, which is what a gain is made of."""
    treated, rank = (part - part.mean() for part in ((arm == 0) * 1.0, _ranks(outcome)[:, 0]))
    return np.array([part / (part.std() or 1) for part in (treated, rank, treated * rank)])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks from -0.5 to 0.5, with missing values in the middle."""
    return pd.DataFrame(values).rank(pct=True).fillna(0.5).to_numpy() - 0.5


def _with_results(hashes: np.ndarray, outcome: np.ndarray, arm: np.ndarray) -> np.ndarray:
    return hashes + pd.util.hash_array(np.asarray(outcome, np.float64) + 0.0) + arm.astype(np.uint64)


def _repeated_inputs(
    inputs: Features, outcome: np.ndarray, arm: np.ndarray
) -> tuple[Repeats | None, np.ndarray | None]:
    hashes = inputs.row_hashes() if hasattr(inputs, "row_hashes") else None
    if hashes is None:
        return None, None
    sets = pd.factorize(hashes)[0]
    if len(sets) > _MOST_COPIES * (sets.max() + 1) or not alike(_witnesses(outcome, arm), sets, [hashes]):
        return None, None
    return _grouped(hashes, "the inputs", ())


def _grouped(
    hashes: np.ndarray, shared: str, columns: tuple[int, ...] | None = None
) -> tuple[Repeats | None, np.ndarray | None]:
    sets = pd.factorize(hashes)[0]
    common = np.flatnonzero((np.bincount(sets) > largest_set(len(sets)))[sets])
    sets[common] = len(sets) + np.arange(len(common))
    sets = pd.factorize(sets)[0]
    repeated = len(sets) - int(sets.max()) - 1
    if repeated < _SMALLEST_SHARE * len(sets) or len(common) > len(sets) / 2:
        return None, None
    message = (
        f"{repeated:,} of {len(sets):,} rows repeat {shared} of an earlier row, as copies or repeated "
        "measurements of the same people do. Such rows are kept in one fold and counted as one cluster. Pass "
        "groups= with each row's person, or with the row numbers if the rows are independent."
    )
    return Repeats(message, True, columns), sets


def _has_near_copies(values: np.ndarray, witnesses: np.ndarray) -> bool:
    """Whether rows are much more like their nearest neighbour than like those a little further off."""
    x = _ranks(values[:_SAMPLE_ROWS]).astype(np.float32)
    # Neighbours are also alike in whatever a covariate gives away, so that part is taken out.
    witnesses = witnesses[:, : len(x)]
    witnesses = witnesses - (x @ np.linalg.lstsq(x, witnesses.T, rcond=None)[0]).T
    lengths, count = np.einsum("ij,ij->i", x, x), min(_NEIGHBOURS, len(x) // 4)
    queries = np.arange(min(_QUERIES, len(x)))
    squares = lengths[queries, None] - 2 * x[queries] @ x.T + lengths
    squares[queries, queries] = np.inf
    nearest = np.argpartition(squares, count, axis=1)[:, :count]
    distances = np.linalg.norm(x[nearest] - x[queries, None], axis=2)
    nearest = np.take_along_axis(nearest, distances.argsort(axis=1), axis=1)
    distances.sort(axis=1)

    def closer(rows: np.ndarray, further: np.ndarray) -> np.ndarray:
        """For each witness, the share of its variance that clearly only the nearest neighbour shares."""
        own = witnesses[:, rows]
        far = ((own[:, :, None] - witnesses[:, further]) ** 2).mean(axis=2)
        excess = (far - (own - witnesses[:, nearest[rows, 0]]) ** 2) / 2
        clear = excess.mean(axis=1) > _STANDARD_ERRORS * excess.std(axis=1) / np.sqrt(len(rows))
        return np.where(clear, excess.mean(axis=1), 0)

    # Covariates seldom decide the treatment so finely, so for it no gap is needed.
    if closer(queries, nearest[:, count // 2 :])[0] > _SHARED_WITHOUT_GAP:
        return True
    gaps = (distances[:, 1:] > _GAP * distances[:, :-1]) & (distances[:, :1] > 0)
    apart = np.flatnonzero(gaps.any(axis=1))
    if len(apart) < max(_FEWEST_ROWS, len(queries) / 8):
        return False
    beyond = np.minimum(count - 1 - gaps[apart, ::-1].argmax(axis=1)[:, None] + np.arange(8), count - 1)
    return bool(closer(apart, np.take_along_axis(nearest[apart], beyond, axis=1)).max() > _SHARED)
