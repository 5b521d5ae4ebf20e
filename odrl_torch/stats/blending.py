"""Blends of candidate models, weighted by how well they predict rows that none of them saw."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

_RIDGE = 1e-3  # shares the weight between candidates that are alike
_MIXING_ROUNDS = 60  # stopping early does the same for a mixture
_NEGLIGIBLE = 0.02  # a member of a mixture with less weight is not worth computing


def convex_weights(predictions: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weights, not negative and summing to 1, whose blend of the columns has the least squared error.

    Example:
        >>> convex_weights(np.array([[0.0, 4], [0, 8]]), np.array([1.0, 2]), np.ones(2)).round(2)
        array([0.75, 0.25])
    """
    errors = (predictions - values[:, None]) * np.sqrt(weight)[:, None]
    gram = errors.T @ errors
    size = len(gram)
    unit = max(gram.diagonal().min(), 1e-9 * gram.diagonal().max())
    if not unit > 0:
        return np.full(size, 1 / size)
    root = np.linalg.cholesky(gram / unit + _RIDGE * np.eye(size)).T
    # The objective is homogeneous, so a soft constraint on the sum gives the exact direction.
    weights = nnls(np.vstack([root, np.ones(size)]), np.append(np.zeros(size), 1.0), maxiter=100 * size)[0]
    return weights / weights.sum()


def mixing_weights(log_likelihood: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The shares of a mixture of the columns' models that best predicts the rows, by the EM algorithm."""
    likelihood = softmax(log_likelihood, axis=1)
    shares = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    for _ in range(_MIXING_ROUNDS):
        shares = shares * (weight / (likelihood @ shares) @ likelihood) / weight.sum()
    shares[shares < _NEGLIGIBLE] = 0
    return shares / shares.sum()
