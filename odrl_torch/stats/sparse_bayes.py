"""Linear regression under a spike-and-slab prior that learns how sparse the truth is.

Coefficients come in families. Within one, each is 0 or else normal, and both the share that are not 0 and
their spread are unknown. So the fit acts as a ridge where many columns matter a little, and as a search of
subsets where few do. The posterior mean is approximated by a ridge with a penalty for each column, which is
set so as to shrink that column as the prior would. It is a ridge in the end, so collinear columns are safe.

Everything is in standard errors: with noise of variance 1, ``gram`` is X'X and ``score`` is X'y, and a
standardised column has 1 on the diagonal.
"""

import numpy as np
from scipy.special import softmax

_SPREADS = 2.0 ** np.arange(1, 8)  # of the slab; a narrower one could not be told from the spike
_SHARES = 2.5 ** -np.arange(9.0)
# Where the data cannot tell, many small effects are likelier than one large one, and safer to assume.
_SHARE_POWER, _SPREAD_POWER = 1.0, -0.5
_ROUNDS, _DAMPING = 6, 0.7
_FIRST_PENALTY, _PENALTY_RANGE = 0.1, (1e-5, 1e4)
_LEAST_NOISE = 0.02


def matching_ridge(
    gram: np.ndarray, score: np.ndarray, family: np.ndarray, total: float, diagonal: np.ndarray
) -> np.ndarray:
    """The penalties to add to the diagonal of ``gram``, for the ridge that is near the posterior mean.

    Args:
        gram: X'X of the leading columns.
        score: X'y of all columns. The others get no coefficient, but show how sparse the truth is.
        family: Each column's family.
        total: y'y. The noise falls from 1 with the share of it that the fit explains.
        diagonal: The diagonal of X'X for all columns.
    """
    size = len(gram)
    membership = np.equal.outer(np.unique(family), family).astype(float)
    penalty, noise = np.full(size, _FIRST_PENALTY), 1.0
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(gram / noise + np.diag(penalty))
        mean, variance = covariance @ score[:size] / noise, covariance.diagonal()
        # What the data say of each coefficient, with its own penalty taken away.
        precision, shift = diagonal / noise, score / noise
        precision[:size], shift[:size] = np.maximum(1 / variance - penalty, 0), mean / variance
        matched = 1 / shrinkage(precision, shift, membership)[:size] - precision[:size]
        penalty = matched.clip(*_PENALTY_RANGE) ** _DAMPING * penalty ** (1 - _DAMPING)
        explained = 2 * mean @ score[:size] - mean @ gram @ mean - np.sum(gram * covariance)
        noise = float(np.clip(1 - explained / total, _LEAST_NOISE, 1))
    return noise * penalty


def shrinkage(precision: np.ndarray, shift: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """The exact posterior means over ``shift``, from independent estimates, each ``shift / precision``.

    ``membership`` has shape (families, columns). The arrays within have axes (shares, columns, spreads).
    """
    variance = 1 / (precision[:, None] + _SPREADS**-2)
    log_bayes_factor = 0.5 * (np.log(variance / _SPREADS**2) + shift[:, None] ** 2 * variance)
    shares = _SHARES[membership.sum(axis=1).max() * _SHARES >= 1, None, None]
    slab = np.log(shares) + log_bayes_factor
    either = np.logaddexp(slab, np.log(np.maximum(1 - shares, 1e-300)))
    expected = shares * membership.sum(axis=1, keepdims=True)
    log_prior = np.where(expected >= 1, np.log(shares**_SHARE_POWER * _SPREADS**_SPREAD_POWER), -np.inf)
    belief = softmax(membership @ either + log_prior, axis=(0, 2))
    chance = (membership.T @ belief * np.exp(slab - either)).sum(axis=0)
    return np.maximum((chance * variance).sum(axis=1), 1e-12)
