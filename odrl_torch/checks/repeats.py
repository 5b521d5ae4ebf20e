"""Notice rows that are not independent: copies, and repeated measurements of the same people.

Discrete covariates repeat by nature, so equal rows alone prove nothing. A key, which is a set of columns,
marks dependent rows only if all of these hold: its columns agree far more often than their frequencies
predict; rows that miss by one column are rare beside those that match; and the rows that match are more alike
in their responses (treatment and outcome) than rows with the next values are.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from odrl_torch.checks.sketch import hash_rows
from odrl_torch.data.cells import listed
from odrl_torch.data.features import Features, Repeats
from odrl_torch.data.schema import Covariates
from odrl_torch.data.tensors import ModuleInputs

_FEWEST_ROWS = 30
_SMALLEST_SHARE = 0.02  # fewer repeated rows than this move no interval
_SAMPLE_ROWS, _MOST_COLUMNS = 20_000, 48
_MOST_COPIES = 20  # on average; inputs without columns that repeat more often are taken for levels
_QUERIES, _NEIGHBOURS = 256, 40
_FEWEST_MEASUREMENTS, _MANY_VALUES = 3, 20
_GAP = 2.0  # how much further off the next row must be, for the nearer ones to be measurements of one person
_SHARED, _SHARED_WITHOUT_GAP = 0.25, 0.4  # of the variance: more than a smooth effect of covariates gives
_NEIGHBOUR_ERRORS = 4.5  # standard errors
_FURTHER_ROWS = 8  # beyond the gap, with which the nearest is compared
_FEWEST_SETS = 5
_FEWEST_PEOPLE, _MOST_VISITS = 25, 60  # beyond these, sets that share only some columns are taken for levels
_BEYOND_CHANCE = 20  # times as many matches as independent columns would give
_FINE = 0.75  # a column with this many values for each set all but names the set
_FAINT, _CONSTANT = 0.03, 0.95  # agreement beyond chance, as a share of the most possible
_MOST_PAIRS = 2000
_STANDARD_ERRORS = 3.5
_REMEDY = "Pass groups= with each row's person, or with the row numbers if the rows are independent."

_Found = tuple[Repeats | None, np.ndarray | None]


def find_repeats(covariates: Features, outcome: np.ndarray, arm: np.ndarray) -> _Found:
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
    responses = _responses(outcome[rows], arm[rows])

    if (key := _find_key(codes[:-1], responses)) is not None:
        whole = len(key) == len(positions)
        columns = tuple(range(len(table.schema.columns))) if whole else tuple(positions[j] for j in key)
        shared = "the covariates" if whole else f"the values of {listed(table.schema.inputs(columns))}"
        return _grouped(hash_rows(table, columns), shared, columns)
    # Copies among discrete covariates show only in an outcome with many values.
    if codes[-1].max() >= _MANY_VALUES and _find_key(np.vstack([codes, arm[rows]]), responses, partial=False):
        return _grouped(_with_results(hash_rows(table), outcome, arm), "the covariates and the outcome")
    numeric = [table.schema.columns[j].levels is None for j in positions]
    measured = values[numeric & (codes[:-1].max(axis=1, initial=0) >= _MANY_VALUES)]
    if len(measured) >= _FEWEST_MEASUREMENTS and _has_near_copies(measured, responses):
        message = (
            "Many rows nearly repeat another, in covariates and in treatment or outcome, as repeated "
            "measurements of the same people do. If such rows are taken as independent, noise looks like a "
            f"gain. So an evaluation gives no intervals and claims no gain. {_REMEDY}"
        )
        return Repeats(message, grouped=False), None
    return None, None


def _searched_columns(table: Covariates) -> list[int]:
    """One covariate for each of the caller's columns, since a text's many covariates repeat as one."""
    firsts: dict[str, int] = {}
    for j, column in enumerate(table.schema.columns):
        firsts.setdefault(column.source, j)
    positions = list(firsts.values())
    if len(positions) <= _MOST_COLUMNS:
        return positions
    some = table.values[:: 1 + len(table) // 200]
    return sorted(sorted(positions, key=lambda j: -len(np.unique(some[:, j])))[:_MOST_COLUMNS])


def _responses(outcome: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """The arm, the outcome's rank and their product, which is what a gain is made of."""
    treated, rank = (part - part.mean() for part in ((arm == 0) * 1.0, _ranks(outcome)))
    return np.array([part / (part.std() or 1) for part in (treated, rank, treated * rank)])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ranks from -0.5 to 0.5. Ties share their mean rank, and missing values lie in the middle."""
    ranks, present = np.zeros(len(values)), ~np.isnan(values)
    _, codes, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    ranks[present] = (np.cumsum(counts) - (counts - 1) / 2)[codes] / len(codes) - 0.5
    return ranks


def _with_results(hashes: np.ndarray, outcome: np.ndarray, arm: np.ndarray) -> np.ndarray:
    return hashes + pd.util.hash_array(np.asarray(outcome, np.float64) + 0.0) + arm.astype(np.uint64)


def _repeated_inputs(inputs: Features, outcome: np.ndarray, arm: np.ndarray) -> _Found:
    if not isinstance(inputs, ModuleInputs) or (hashes := inputs.row_hashes()) is None:
        return None, None
    sets = pd.factorize(hashes)[0]
    if len(sets) > _MOST_COPIES * (sets.max() + 1) or not _alike(_responses(outcome, arm), sets, [hashes]):
        return None, None
    return _grouped(hashes, "the inputs", ())


def _grouped(hashes: np.ndarray, shared: str, columns: tuple[int, ...] | None = None) -> _Found:
    sets = pd.factorize(hashes)[0]
    common = np.flatnonzero((np.bincount(sets) > _largest_set(len(sets)))[sets])
    sets[common] = len(sets) + np.arange(len(common))
    sets = pd.factorize(sets)[0]
    repeated = len(sets) - int(sets.max()) - 1
    if repeated < _SMALLEST_SHARE * len(sets) or len(common) > len(sets) / 2:
        return None, None
    message = (
        f"{repeated:,} of {len(sets):,} rows repeat {shared} of an earlier row, as copies or repeated "
        "measurements of the same people do. Such rows are kept in one fold and counted as one cluster. "
        f"{_REMEDY}"
    )
    return Repeats(message, True, columns), sets


def _nearest(x: np.ndarray, lengths: np.ndarray, query: int, count: int) -> np.ndarray:
    """The ``count`` rows that are nearest to one, in order. ``lengths`` are the rows' squared norms."""
    squares = lengths - x @ (2 * x[query])  # the squared distances, less a constant
    squares[query] = np.inf
    close = np.flatnonzero(squares <= np.partition(squares, count)[count])  # quicker than argpartition
    return close[np.linalg.norm(x[close] - x[query], axis=1).argsort()[:count]]


def _has_near_copies(columns: np.ndarray, responses: np.ndarray) -> bool:
    """Whether rows are much more like their nearest neighbour than like those a little further off."""
    x = np.array([_ranks(column[:_SAMPLE_ROWS]) for column in columns], np.float32).T
    # Neighbours are also alike in whatever a covariate gives away, so that part is taken out.
    responses = responses[:, : len(x)]
    responses = responses - (x @ np.linalg.lstsq(x.T @ x, x.T @ responses.T, rcond=None)[0]).T
    lengths, count = np.einsum("ij,ij->i", x, x), min(_NEIGHBOURS, len(x) // 4)
    queries = np.arange(min(_QUERIES, len(x)))
    nearest = np.array([_nearest(x, lengths, row, count) for row in range(len(queries))])
    distances = np.linalg.norm(x[nearest] - x[queries, None], axis=2)

    def closer(rows: np.ndarray, further: np.ndarray) -> np.ndarray:
        """For each response, the share of its variance that clearly only the nearest neighbour shares."""
        own = responses[:, rows]
        far = ((own[:, :, None] - responses[:, further]) ** 2).mean(axis=2)
        excess = (far - (own - responses[:, nearest[rows, 0]]) ** 2) / 2
        clear = excess.mean(axis=1) > _NEIGHBOUR_ERRORS * excess.std(axis=1) / np.sqrt(len(rows))
        return np.where(clear, excess.mean(axis=1), 0)

    # Covariates seldom decide the treatment so finely, so for it no gap is needed.
    if closer(queries, nearest[:, count // 2 :])[0] > _SHARED_WITHOUT_GAP:
        return True
    gaps = (distances[:, 1:] > _GAP * distances[:, :-1]) & (distances[:, :1] > 0)
    apart = np.flatnonzero(gaps.any(axis=1))
    if len(apart) < max(_FEWEST_ROWS, len(queries) / 8):
        return False
    last = count - 1
    after_gap = last - gaps[apart, ::-1].argmax(axis=1)  # the first neighbour beyond each row's last gap
    beyond = np.minimum(after_gap[:, None] + np.arange(_FURTHER_ROWS), last)
    return bool(closer(apart, np.take_along_axis(nearest[apart], beyond, axis=1)).max() > _SHARED)


def _find_key(codes: np.ndarray, responses: np.ndarray, partial: bool = True) -> tuple[int, ...] | None:
    """The columns on which dependent rows agree, or None.

    Args:
        codes: The rank of each value in its column, of shape (columns, rows), with rows in random order.
        responses: The treatments and outcomes, of shape (any, rows).
        partial: Whether a key may leave out columns.
    """
    best, most, largest = None, 0.0, _largest_set(codes.shape[1])
    keys = [tuple(range(len(codes)))]
    if partial:
        keys += _partial_keys(codes)
    for key in dict.fromkeys(keys):
        sets = _combine(codes[list(key)])
        sizes = np.bincount(sets)
        if len(key) < len(codes) and len(sizes) < max(_FEWEST_PEOPLE, len(sets) / _MOST_VISITS):
            continue
        rows = sizes[sets] <= largest
        if np.count_nonzero((sizes > 1) & (sizes <= largest)) < _FEWEST_SETS:
            continue
        part, sets = codes[list(key)][:, rows], _combine(sets[None, rows])
        if _pairs(sets) > most and _beyond_chance(part, sets) and _alike(responses[:, rows], sets, part):
            best, most = key, _pairs(sets)
    return best


def _largest_set(n_rows: int) -> int:
    """More equal rows than this are a level or a default value, not a person."""
    return int(np.clip(n_rows // 20, 10, 200))


def _combine(codes: np.ndarray) -> np.ndarray:
    """Codes from 0 that are equal where every column is."""
    return pd.factorize(np.einsum("c,cr->r", _multipliers(len(codes)), codes))[0]


def _alike(responses: np.ndarray, sets: np.ndarray, orders: Sequence[np.ndarray] | np.ndarray) -> bool:
    """Whether some response varies less within sets than between sets that are adjacent in every order.

    Comparing adjacent sets takes out what a smooth effect of the covariates would explain.
    """
    sizes, first = np.bincount(sets), np.unique(sets, return_index=True)[1]
    spare = len(sets) - len(sizes)
    if spare < _FEWEST_SETS or len(sizes) < _FEWEST_SETS:
        return False
    margin = np.exp(_STANDARD_ERRORS * np.sqrt(3 / len(sizes) + 2 / spare))
    sortings = [np.argsort(order[first], kind="stable") for order in orders]
    for response in responses:
        means = np.bincount(sets, response) / sizes
        within = np.sum((response - means[sets]) ** 2) / spare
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
        rows = np.flatnonzero((sizes > 1) & (sizes <= 2 * _largest_set(len(column))))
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
    terms = _multipliers(len(coarse + fine))[:, None] * np.array(coarse + fine)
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
            refined = _combine(np.stack([told_apart, column]))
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
    """Random odd numbers, whose sums of products with codes wrap around and so serve as hashes."""
    return np.random.default_rng(0).integers(2**63, size=count) | 1
