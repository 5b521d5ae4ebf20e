"""Find the terms that the rows support beyond a line."""

from typing import NamedTuple

import numpy as np

from odrl_torch.rules.net.term_list import list_terms
from odrl_torch.rules.net.terms import NO_TERMS, Terms
from odrl_torch.stats.single_effects import posterior_mean, short_sum

_LEAST_SPREAD = 1e-3  # of a term's values, which are of order 1. Below it the term is a constant
_LEAST_NOISE = 0.01  # of the response's variance, so that a fit without noise divides by no 0


class Room(NamedTuple):
    """The most terms that a net can hold, and the most units that they may take of its first layer."""

    terms: int
    units: int


class Found(NamedTuple):
    """Terms whose sum, ``heights @ terms.values(x) - centre``, has mean 0 and is ``fitted`` on the rows."""

    terms: Terms
    heights: np.ndarray
    sizes: np.ndarray
    centre: float
    fitted: np.ndarray


class TermSearch:
    """The candidates on one set of rows, scaled so that Robinson's loss is that of least squares.

    Args:
        x: The line's columns.
        exposure: Each row's weighted overlap.
        gain: What has, given x, the mean ``exposure`` times the effect.
        slopes: The line's slopes, which say where to look.
    """

    def __init__(self, x: np.ndarray, exposure: np.ndarray, gain: np.ndarray, slopes: np.ndarray) -> None:
        share = exposure / exposure.sum()
        self._root = np.sqrt(share, dtype=np.float32)
        self._inverse_root = np.divide(1, self._root, out=np.zeros(len(x)), where=self._root > 0)
        self._response = (gain - share * gain.sum()) / exposure.sum() * self._inverse_root
        self._x = (x - share @ x) * self._root[:, None]
        self._gram = self._x.T @ self._x

        terms, prior = list_terms(x, np.abs(slopes) * np.sqrt(self._gram.diagonal()))
        columns = terms.values(x)
        means = columns @ self._root**2
        columns -= means[:, None]
        columns *= self._root
        spreads = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        varies = spreads > _LEAST_SPREAD
        self._terms, self._prior = terms.take(varies), prior[varies]
        self._means, self._spreads = means[varies], spreads[varies]
        self._columns = columns if varies.all() else columns[varies]
        self._columns /= self._spreads[:, None]
        self._cross = self._columns @ self._x.astype(np.float32)

    def find(self, effects: np.ndarray, ridge: np.ndarray, inflation: float, room: Room) -> Found:
        """The posterior mean, as a short sum.

        Args:
            effects: The fit so far. What it misses is taken as noise.
            ridge: The line's penalties. Its slopes are integrated out under them.
            inflation: How many times the clusters multiply that noise.
            room: What the sum may take.
        """
        missed = self._response - self._root * (effects - self._root**2 @ effects)
        noise = inflation * (missed**2 + _LEAST_NOISE * self._response**2)
        error = np.sqrt(self._root**2 @ noise)
        if not (len(self._prior) and error > 0):
            return Found(NO_TERMS, np.zeros(0), np.zeros(0), 0.0, np.zeros(len(effects)))
        # A term that lives where the noise is large, as in the tails, needs more evidence.
        variance = np.maximum(np.square(self._columns) @ (noise / error**2).astype(np.float32), 1)
        response = self._response / error
        whitening = np.linalg.inv(np.linalg.cholesky(self._gram + np.diag(ridge))).T
        explained = self._cross @ whitening
        score = self._columns @ response.astype(np.float32) - explained @ (response @ self._x @ whitening)
        mean = posterior_mean(self._columns, score, explained, self._prior, variance)

        costs = np.column_stack([np.ones(len(mean)), self._terms.n_units])
        chosen, sizes = short_sum(self._columns, mean, costs, np.array(room))
        sizes = error * sizes
        heights, fitted = sizes / self._spreads[chosen], sizes @ self._columns[chosen] * self._inverse_root
        return Found(self._terms.take(chosen), heights, sizes, heights @ self._means[chosen], fitted)
