"""The terms that are worth trying on a table, and the prior chance of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odrl_torch.rules.net.terms import BEND, BOWL, CORNER, PRODUCT, RAMP, Terms


class _Side(NamedTuple):
    """One of u and v, and how likely its column is to be in a term."""

    column: int
    knot: float
    slope: float
    share: float


# For one column: the shape, its prior chance, the number of knots, and its slopes per standard deviation.
_SINGLE = (
    (RAMP, 0.18, 15, [6.5]),  # a threshold
    (RAMP, 0.12, 3, [0.5]),  # a rise that levels off
    (BEND, 0.1, 3, [1, -1]),
    (BOWL, 0.1, 3, [1]),
)
_PRODUCT_CHANCE, _CORNER_CHANCE, _CORNER_KNOTS, _CORNER_SLOPES = 0.3, 0.2, 9, [3.3, -3.3]
# How many of the leading columns may have each kind of term. These keep the list to about 1,500.
_SINGLES, _EDGES = 12, 3
_ALL_PAIRS, _FACTORS, _PARTNERS = 20, 8, 40  # products are of any two of 20, or of one of 8 and one of 40
_EVEN_SHARE = 0.3  # of the prior, since a bowl or a product may leave no trace in the line


def list_terms(x: np.ndarray, strength: np.ndarray) -> tuple[Terms, np.ndarray]:
    """Candidates, and the prior chance of each. A column of greater ``strength`` is likelier to be in one."""
    share = (1 - _EVEN_SHARE) * strength / (strength.sum() or 1.0) + _EVEN_SHARE / len(strength)
    order = np.argsort(-share, kind="stable")
    order = order[np.ptp(x, axis=0)[order] > 0][:_PARTNERS]
    gaps = {j: _gaps(x[:, j]) for j in order[:_SINGLES]}

    def sides(column: int, n_knots: int, slopes: Sequence[float]) -> list[_Side]:
        knots = _knots(*gaps[column], n_knots)
        return [_Side(column, knot, slope, share[column] / len(knots)) for knot in knots for slope in slopes]

    families = []
    many_valued = [j for j, (points, _) in gaps.items() if len(points) > 1]
    for shape, chance, n_knots, slopes in _SINGLE:
        u = _table([side for j in many_valued for side in sides(j, n_knots, slopes)])
        families.append(_family(shape, chance, u, u, u[:, -1]))
    means = x.mean(axis=0)
    factors = _table([_Side(j, means[j], 1, share[j]) for j in order])
    pairs = np.array(np.triu_indices(len(order), 1))
    u, v = factors[pairs[:, (pairs[0] < _FACTORS) | (pairs[1] < _ALL_PAIRS)]]
    families.append(_family(PRODUCT, _PRODUCT_CHANCE, u, v, u[:, -1] * v[:, -1]))
    edges = _table([side for j in order[:_EDGES] for side in sides(j, _CORNER_KNOTS, _CORNER_SLOPES)])
    u, v = edges[np.array(np.nonzero(np.less.outer(edges[:, 0], edges[:, 0])))]
    families.append(_family(CORNER, _CORNER_CHANCE, u, v, u[:, -1] * v[:, -1]))
    *fields, chances = (np.concatenate(field) for field in zip(*families, strict=True))
    return Terms(*fields), chances / chances.sum()


def _table(sides: list[_Side]) -> np.ndarray:
    return np.array(sides, float).reshape(-1, len(_Side._fields))


def _family(
    shape: int, chance: float, u: np.ndarray, v: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The fields of ``Terms`` for pairs of sides, and then their parts of ``chance``."""
    columns, knots, slopes, _ = np.stack([u.T, v.T], axis=2)
    return np.full(len(u), shape), columns.astype(int), knots, slopes, chance * shares / shares.sum()


def _gaps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points halfway between distinct values, and the share of the values below each."""
    distinct, counts = np.unique(values, return_counts=True)
    return (distinct[:-1] + distinct[1:]) / 2, np.cumsum(counts[:-1]) / len(values)


def _knots(points: np.ndarray, below: np.ndarray, count: int) -> list[float]:
    """Those of the points that are near evenly spaced quantiles."""
    places = np.searchsorted(below, np.arange(1, count + 1) / (count + 1))
    return sorted(set(points[np.minimum(places, len(points) - 1)].tolist()))
