"""The error of the default outcome model, where the baseline is strong and the noise has variance 1.

The error is what the model adds to that variance in Robinson's regression: the mean of
(m - mu_0 - pi * tau)^2 at the fitted m and pi. Each seed draws new coefficients too.
"""

import numpy as np
from scipy.special import expit

from benchmarks.runner import Benchmark
from odrl_torch import CrossFitDataModule


def infant_health(rng):
    """After Hill's surface B for IHDP: log-linear under the control, and linear under treatment."""
    binary = rng.random((747, 19)) < np.linspace(0.1, 0.85, 19)
    X = np.column_stack([rng.normal(size=(747, 6)), binary])
    slopes = rng.choice([0, 0.1, 0.2, 0.3, 0.4], 25, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    chance = expit(0.4 * X[:, 0] + 0.3 * X[:, 5] + 0.6 * (X[:, 8] - X[:, 24]) - 1.4)
    control = np.exp((X + 0.5) @ slopes)
    effect = X @ slopes - control
    return X, chance, control, effect - np.average(effect, weights=chance) + 4


def curves(rng):
    X = rng.uniform(-2, 2, (1000, 12))
    control = 3 * np.sin(X[:, :4] * rng.uniform(0.7, 1.7, 4)).sum(axis=1)
    return X, expit(0.6 * X[:, 0]), control, 5 + X[:, 5] ** 2


def steps(rng):
    X = rng.normal(size=(1000, 10))
    above = rng.uniform(-0.5, 0.5, 10) < X
    return X, expit(0.7 * X[:, 1]), 6.0 * above[:, 0] * above[:, 1] + 4 * above[:, 2], 3.0 * above[:, 3]


def wide(rng):
    X = rng.normal(size=(500, 150))
    return X, expit(0.7 * X[:, 0]), X[:, :8] @ rng.uniform(1, 2, 8), 2 + 2 * X[:, 9]


def saturating(rng):
    X = rng.normal(size=(800, 12))
    control = 4 * np.tanh(2 * X[:, :5] + rng.normal(size=5)).sum(axis=1) + X[:, 0] * X[:, 6]
    return X, expit(0.5 * X[:, 1]), control, 1 + X[:, 2]


DESIGNS = {design.__name__: design for design in (infant_health, curves, wide, steps, saturating)}


def replicate(design, seed):
    rng = np.random.default_rng(seed)
    X, chance, control, effect = DESIGNS[design](rng)
    treated = (rng.random(len(X)) < chance) * 1
    y = control + treated * effect + rng.normal(size=len(X))
    fitted = CrossFitDataModule(X, y, treatment=treated, random_state=seed).nuisances
    return {"error": np.mean((control + fitted.propensity[:, 1] * effect - fitted.outcome_mean) ** 2)}


def medians(frame):
    print(frame.groupby("case", sort=False)["error"].median().round(3).to_string())


OUTCOME_MODEL = Benchmark("nuisances", replicate, list(DESIGNS), 9, medians)
