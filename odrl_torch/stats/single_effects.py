"""A sum of a few terms from a long list of correlated candidates, averaged over which they are.

Each slot holds one candidate or none, and is updated in turn given the means of the others. This is the sum
of single effects of Wang, Sarkar, Carbonetto and Stephens (2020), with slots that may be empty. Everything is
in standard errors, as in ``sparse_bayes``.
"""

import numpy as np

_SPREADS = np.array([[3.0], [6.0], [12.0], [30.0]])  # of a coefficient; a smaller one could not be found
_ODDS = (1.0, 0.5, 0.25)  # that each slot is filled
_SWEEPS = 3
_POOL = 100  # the leading candidates, among which a short sum is sought
_CLOSE_ENOUGH = 0.5  # what a short sum may miss. It adds little to the error of a fit, which is above 1


def posterior_mean(
    columns: np.ndarray, score: np.ndarray, explained: np.ndarray, prior: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Each candidate's coefficient.

    Args:
        columns: The candidates, of shape (candidates, rows), each of length 1.
        score: Their products with the response, less what other regressors explain.
        explained: A matrix F, such that those regressors take F F' from the products of the candidates.
        prior: Each candidate's chance of being the one in a filled slot.
        noise: The variance of each candidate's score.
    """
    left = np.maximum(1 - np.square(explained).sum(axis=1), 0)
    variance = 1 / (left / noise + _SPREADS**-2)
    log_prior = np.log(prior / len(_SPREADS)) + 0.5 * np.log(variance / _SPREADS**2)
    means, overlaps = np.zeros((2, len(_ODDS), len(score)))
    for _ in range(_SWEEPS):
        for slot, odds in enumerate(_ODDS):
            shift = (score - overlaps.sum(axis=0) + overlaps[slot]) / noise
            evidence = log_prior + 0.5 * shift**2 * variance
            peak = max(evidence.max(), 0)
            chance = np.exp(evidence - peak)
            chance /= chance.sum() + np.exp(-peak) / odds
            mean = means[slot] = shift * (chance * variance).sum(axis=0)
            # A number near the smallest float would make the products many times slower.
            rounded = mean.round(9).astype(columns.dtype)
            overlaps[slot] = columns @ (rounded @ columns) - explained @ (mean @ explained)
    return means.sum(axis=0).round(9)


def short_sum(
    columns: np.ndarray, coefficients: np.ndarray, costs: np.ndarray, budget: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A few columns, chosen greedily, and the coefficients with which they are near the whole sum.

    ``costs`` has a row for each column, and the chosen rows add up to at most ``budget``.
    """
    pool = np.argsort(-np.abs(coefficients), kind="stable")[:_POOL]
    candidates = columns[pool].astype(np.float64)
    whole = coefficients.astype(columns.dtype) @ columns
    chosen: list[int] = []
    fitted, missed = np.zeros(0), whole
    while np.linalg.norm(missed) > _CLOSE_ENOUGH:
        best = int(np.abs(candidates @ missed).argmax())
        if best in chosen or (costs[pool[[*chosen, best]]].sum(axis=0) > budget).any():
            break
        chosen.append(best)
        basis = candidates[chosen]
        fitted = np.linalg.lstsq(basis @ basis.T, basis @ whole, rcond=1e-6)[0]
        missed = whole - fitted @ basis
    return pool[chosen], fitted
