"""The shapes that an effect often has beyond a line: steps, bends, bowls, products and corners.

Each is a tiny ReLU net of one or two columns, so a sum of them is a member of the stack, exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

RAMP, BEND, BOWL, PRODUCT, CORNER = range(5)
# A shape is relu(offset + the sum of sign * relu(a * u + b * v + c)), over its units of (a, b, c, sign).
_SHAPES = (
    (1, [(-1, 0, 0.5, -1)]),  # rises from 0 to 1 as u passes 0
    (0, [(1, 0, 0, 1)]),
    (0, [(1, 0, -0.35, 1), (-1, 0, -0.35, 1), (1, 0, -1.3, 1), (-1, 0, -1.3, 1)]),  # near u * u
    (4, [(1, 1, -0.8, 1), (-1, -1, -0.8, 1), (1, -1, -0.8, -1), (-1, 1, -0.8, -1)]),  # near 4 + u * v
    (1, [(-1, 0, 0.5, -1), (0, -1, 0.5, -1)]),  # 1 where both u and v are above 0
)


class Terms(NamedTuple):
    """Shapes of (u, v) = slopes * (x[columns] - knots). All but ``shapes`` have two columns."""

    shapes: np.ndarray
    columns: np.ndarray
    knots: np.ndarray
    slopes: np.ndarray

    def take(self, index: np.ndarray) -> "Terms":
        return Terms(*(field[index] for field in self))

    @property
    def n_units(self) -> np.ndarray:
        """How many units of the first hidden layer each term needs."""
        return np.array([len(units) for _, units in _SHAPES])[self.shapes]

    @property
    def offsets(self) -> np.ndarray:
        return np.array([offset for offset, _ in _SHAPES], float)[self.shapes]

    def first_layer(self, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the units of all the terms, each with its bias last, and their signs."""
        units = [(term, unit) for term, shape in enumerate(self.shapes) for unit in _SHAPES[shape][1]]
        weights = [_unit_weights(self.take(np.array([term])), unit, n_columns) for term, unit in units]
        return np.reshape(weights, (-1, n_columns + 1)), np.array([unit[-1] for _, unit in units])

    def values(self, x: np.ndarray) -> np.ndarray:
        """Each term's value on each row of ``x``, of shape (terms, rows)."""
        read, places = np.unique(self.columns, return_inverse=True)
        inputs = np.vstack([x[:, read].T, np.ones(len(x))], dtype=np.float32)
        values = np.empty((len(self.shapes), len(x)), np.float32)
        for shape in np.unique(self.shapes):
            (offset, units), own = _SHAPES[shape], np.flatnonzero(self.shapes == shape)
            terms = self._replace(columns=places.reshape(-1, 2)).take(own)
            total = np.full((len(own), len(x)), offset, np.float32)
            for unit in units:
                output = _unit_weights(terms, unit, len(read)).astype(np.float32) @ inputs
                np.maximum(output, 0, out=output)
                (np.add if unit[-1] > 0 else np.subtract)(total, output, out=total)
            values[own] = np.maximum(total, 0, out=total)
        return values


def _unit_weights(terms: Terms, unit: Sequence[float], n_columns: int) -> np.ndarray:
    """For each term, the weights and then the bias of this unit."""
    slopes, weights = terms.slopes * unit[:2], np.zeros((len(terms.shapes), n_columns + 1))
    np.add.at(weights, (np.arange(len(weights))[:, None], terms.columns), slopes)
    weights[:, -1] = unit[2] - np.sum(slopes * terms.knots, axis=1)
    return weights


NO_TERMS = Terms(np.zeros(0, int), np.zeros((0, 2), int), np.zeros((0, 2)), np.zeros((0, 2)))
