"""A local search for the linear rule with the least 0-1 loss."""

import time

import numpy as np
from scipy.optimize import minimize

_RESTARTS = 8
_SWEEPS = 30


def summed_loss(score: np.ndarray, gain: np.ndarray) -> float:
    """The sum of |gain| over the rows that are given the wrong arm."""
    return float(np.abs(gain[(score >= 0) != (gain >= 0)]).sum())


def local_search(
    x: np.ndarray, gain: np.ndarray, start: np.ndarray, deadline: float, rng: np.random.Generator
) -> np.ndarray:
    """The best of both constant rules, the start, and climbs from smoothed fits to reweighted rows."""
    constant = np.eye(len(start))[0]
    found = [constant, -constant, _climb(x, gain, start, deadline, rng)]
    for restart in range(_RESTARTS):
        coef = start + 0.1 * restart * np.abs(start).max() * rng.standard_normal(len(start))
        for width in (0.5, 0.2, 0.08, 0.03):
            if time.monotonic() < deadline and coef.any():
                jolt = rng.exponential(size=len(gain)) if restart and width == 0.5 else 1
                coef = _smoothed_fit(x, gain * jolt, coef, width)
        found.append(_climb(x, gain, coef, deadline, rng))
    return min(found, key=lambda coef: summed_loss(x @ coef, gain))


def _smoothed_fit(x: np.ndarray, gain: np.ndarray, start: np.ndarray, width: float) -> np.ndarray:
    """A local maximum of mean(gain * tanh(score / width)), for a score scaled to a spread near 1."""
    sharpness = np.sqrt(len(x) * x.shape[1] / np.vdot(x, x)) / width

    def objective(coef: np.ndarray) -> tuple[float, np.ndarray]:
        length = np.linalg.norm(coef)
        soft = np.tanh(x @ coef * (sharpness / length))
        gradient = (gain * (1 - soft**2)) @ x * (sharpness / length)
        return -(gain @ soft) / len(x), -(gradient - coef * (coef @ gradient) / length**2) / len(x)

    return minimize(
        objective, start / np.linalg.norm(start), jac=True, method="L-BFGS-B", options={"maxiter": 20}
    ).x


def _climb(
    x: np.ndarray, gain: np.ndarray, coef: np.ndarray, deadline: float, rng: np.random.Generator
) -> np.ndarray:
    """Exact line searches along the axes and along random directions, until two sweeps gain nothing."""
    losses = [summed_loss(x @ coef, gain)]
    while len(losses) <= _SWEEPS and (len(losses) < 3 or losses[-1] < losses[-3]):
        loss = losses[-1]
        for direction in (*np.eye(len(coef)), *rng.standard_normal((len(coef), len(coef)))):
            if time.monotonic() >= deadline:
                return coef
            trial = coef + _best_step(x @ coef, x @ direction, gain) * direction
            if trial.any() and (trial_loss := summed_loss(x @ trial, gain)) <= loss:
                coef, loss = trial / np.abs(trial).max(), trial_loss
        losses.append(loss)
    return coef


def _best_step(score: np.ndarray, slope: np.ndarray, gain: np.ndarray) -> float:
    """The t for which treating where score + t * slope >= 0 gains most, midway between two crossings."""
    moves = np.abs(slope) > 1e-12
    if not moves.any():
        return 0.0
    crossings = -score[moves] / slope[moves]
    order = np.argsort(crossings)
    edges = np.r_[crossings[order[0]] - 1, crossings[order], crossings[order[-1]] + 1]
    totals = np.r_[0, np.cumsum((gain * np.sign(slope))[moves][order])]
    best = np.argmax(np.where(np.diff(edges) > 1e-9, totals, -np.inf))
    return float(edges[best] + edges[best + 1]) / 2
