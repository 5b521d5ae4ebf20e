"""Rows that share more values than chance explains, as copies and one person's visits do.

Discrete covariates repeat by nature, so equal rows alone prove nothing. A key, which is a set of columns,
marks dependent rows only if all of these hold: its columns agree far more often than their frequencies
predict; rows that miss by one column are rare beside those that match; and the rows that match are more alike
in treatment or outcome than rows with the next values are.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

_FEWEST_SETS = 5
_FEWEST_PEOPLE, _MOST_VISITS = 25, 60  # beyond these, sets that share only some columns are taken for levels
_BEYOND_CHANCE = 20  # times as many matches as independent columns would give
_FINE = 0.75  # a column with this many values for each set all but names the set
_FAINT, _CONSTANT = 0.03, 0.95  # agreement beyond chance, as a share of the most possible
_MOST_PAIRS = 2000
_STANDARD_ERRORS = 3.5


def find_key(codes: np.ndarray, witnesses: np.ndarray, partial: bool = True) -> tuple[int, ...] | None:
    """The columns on which dependent rows agree, or None.

    Args:
        codes: The rank of each value in its column, of shape (columns, rows), with rows in random order.
        witnesses: The treatments and outcomes, of shape (any, rows).
        partial: Whether a key may leave out columns.
    """
    best, most, largest = None, 0.0, largest_set(codes.shape[1])
    for key in dict.fromkeys([tuple(range(len(codes))), *(_partial_keys(codes) if partial else ())]):
        sets = combine(codes[list(key)])
        sizes = np.bincount(sets)
        if len(key) < len(codes) and len(sizes) < max(_FEWEST_PEOPLE, len(sets) / _MOST_VISITS):
            continue
        rows = sizes[sets] <= largest
        if np.count_nonzero((sizes > 1) & (sizes <= largest)) < _FEWEST_SETS:
            continue
        part, sets = codes[list(key)][:, rows], combine(sets[None, rows])
        if _pairs(sets) > most and _beyond_chance(part, sets) and alike(witnesses[:, rows], sets, part):
            best, most = key, _pairs(sets)
    return best


def largest_set(n_rows: int) -> int:
    """More equal rows than this are a level or a default value, not a person."""
    return int(np.clip(n_rows // 20, 10, 200))


def combine(codes: np.ndarray) -> np.ndarray:
    """Codes from 0 that are equal where every column is."""
    return pd.factorize(_multipliers(len(codes)) @ codes.astype(np.uint64))[0]


def alike(witnesses: np.ndarray, sets: np.ndarray, orders: Sequence[np.ndarray] | np.ndarray) -> bool:
    """Whether some witness varies less within sets than between sets that are adjacent in every order.

    Comparing adjacent sets takes out what a smooth effect of the covariates would explain.
    """
    sizes, first = np.bincount(sets), np.unique(sets, return_index=True)[1]
    spare = len(sets) - len(sizes)
    if spare < _FEWEST_SETS or len(sizes) < _FEWEST_SETS:
        return False
    margin = np.exp(_STANDARD_ERRORS * np.sqrt(3 / len(sizes) + 2 / spare))
    sortings = [np.argsort(order[first], kind="stable") for order in orders]
    for witness in witnesses:
        means = np.bincount(sets, witness) / sizes
        within = np.sum((witness - means[sets]) ** 2) / spare
        between = min(
            np.mean(np.diff(means[order]) ** 2 / (1 / sizes[order][1:] + 1 / sizes[order][:-1]))
            for order in sortings
        )
        if between > margin * within + 1e-12:
            return True
    return False


def _partial_keys(codes: np.ndarray) -> Iterator[tuple[int, ...]]:
    """For each column, those that tend to agree where it does: what stays the same between visits."""
    chance = np.array([_match_rate(column) for column in codes])
    for anchor, column in enumerate(codes):
        sizes = np.bincount(column)[column]
        rows = np.flatnonzero((sizes > 1) & (sizes <= 2 * largest_set(len(column))))
        rows = rows[np.argsort(column[rows], kind="stable")]
        starts = np.flatnonzero(column[rows[1:]] == column[rows[:-1]])
        starts = starts[:: 1 + len(starts) // _MOST_PAIRS]
        agree, key = codes[:, rows[starts]] == codes[:, rows[starts + 1]], [anchor]
        while agree.shape[1] >= _FEWEST_SETS and len(key) < len(codes):
            excess = agree.mean(axis=1) - chance
            clear = excess > _STANDARD_ERRORS * np.sqrt(chance * (1 - chance) / agree.shape[1])
            kappa = np.where(clear, excess / np.maximum(1 - chance, 1e-12), 0)
            kappa[key] = 0
            # Once chance matches are sifted out, a column that changes now and then would split a person.
            sifted = chance[key[1:]].prod() < 1 / _BEYOND_CHANCE
            if kappa.max() < (_CONSTANT if sifted else _FAINT):
                break
            chosen = np.flatnonzero(kappa == kappa.max()).tolist()
            agree, key = agree[:, agree[chosen].all(axis=0)], key + chosen
        if len(key) > 1:
            yield tuple(sorted(key))


def _beyond_chance(codes: np.ndarray, sets: np.ndarray) -> bool:
    n_sets, matches = sets.max() + 1, _pairs(sets)
    if np.prod([_match_rate(column) for column in codes]) * _BEYOND_CHANCE > _match_rate(sets):
        return False
    coarse, fine = _informative(codes, n_sets)
    chance = np.prod([_match_rate(column) for column in coarse + fine])
    if chance * _BEYOND_CHANCE > _match_rate(sets):
        return False
    terms = _multipliers(len(coarse + fine))[:, None] * np.array(coarse + fine, np.uint64)
    whole = terms.sum(axis=0)
    near_misses = sum(_pairs(pd.factorize(whole - term)[0]) - matches for term in terms[: len(coarse)])
    return near_misses <= matches


def _informative(codes: np.ndarray, n_sets: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The columns with few values and with many, less those computed from others, such as products."""
    coarse: list[np.ndarray] = []
    fine: list[np.ndarray] = []
    told_apart = np.zeros(codes.shape[1], np.int64)
    for column in sorted((np.unique(column, return_inverse=True)[1] for column in codes), key=np.max):
        if column.max() + 1 < _FINE * n_sets:
            refined = combine(np.stack([told_apart, column]))
            if refined.max() > told_apart.max():
                coarse.append(column)
                told_apart = refined
        elif told_apart.max() + 1 < n_sets and not any(_same_order(column, other) for other in fine):
            fine.append(column)
    return coarse, fine


def _same_order(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one, other) or np.array_equal(one, other.max() - other)


def _pairs(codes: np.ndarray) -> float:
    sizes = np.bincount(codes).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _match_rate(codes: np.ndarray) -> float:
    return 2 * _pairs(codes) / max(len(codes) * (len(codes) - 1), 1)


def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)
