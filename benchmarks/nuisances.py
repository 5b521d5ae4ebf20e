"""The error of the default outcome model where the baseline is strong: ``python -m benchmarks.nuisances``.

The noise has variance 1 throughout. The error is what the model adds to that variance in Robinson's
regression, the mean of (m - mu_0 - pi * tau)^2 at the fitted m and pi. The bias is that regression's, for the
mean effect. Each seed draws new coefficients too.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.special import expit

from odrl_torch.data.study import make_study
from odrl_torch.nuisance import cross_fit

FIRST_SEED = 10_000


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


def skewed(rng):
    X = rng.lognormal(0, 0.6, (600, 8))
    control = 3 * np.prod(X ** rng.uniform(0, 0.5, 8), axis=1)
    return X, expit(np.log(X[:, 0])), control, 0.5 * control


def wide(rng):
    X = rng.normal(size=(500, 150))
    return X, expit(0.7 * X[:, 0]), X[:, :8] @ rng.uniform(1, 2, 8), 2 + 2 * X[:, 9]


def no_effect(rng):
    """Many weak confounders, which no model catches in full."""
    X = rng.normal(size=(1000, 40))
    index = X @ rng.normal(size=40) / 40**0.5
    return X, expit(index), index, np.zeros(1000)


def saturating(rng):
    X = rng.normal(size=(800, 12))
    control = 4 * np.tanh(2 * X[:, :5] + rng.normal(size=5)).sum(axis=1) + X[:, 0] * X[:, 6]
    return X, expit(0.5 * X[:, 1]), control, 1 + X[:, 2]


def earnings(rng):
    """Years of age and of school, and regions; treatment adds a fifth."""
    age, school = rng.integers(18, 65, 2000), rng.integers(8, 19, 2000)
    region = np.eye(8)[rng.integers(8, size=2000)]
    control = np.exp(1.5 + 0.08 * school - ((age - 45) / 25) ** 2 + region @ rng.normal(0, 0.2, 8))
    return np.column_stack([age, school, region]), expit((13 - school) / 4), control, 0.2 * control


def measure(design, seed):
    rng = np.random.default_rng(seed)
    X, chance, control, effect = design(rng)
    treated = (rng.random(len(X)) < chance) * 1
    y = control + treated * effect + rng.normal(size=len(X))
    start = time.process_time()
    fitted = cross_fit(make_study(X, y, treatment=treated), seed=seed)
    seconds, propensity = time.process_time() - start, fitted.propensity[:, 1]
    error, residual = control + propensity * effect - fitted.outcome_mean, treated - propensity
    return np.mean(error**2), residual @ error / (residual @ residual), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().draws)
    warnings.simplefilter("ignore")
    print("| Design | Median error | Mean error | Mean bias | Seconds |\n|---|---|---|---|---|")
    for design in (infant_health, curves, steps, skewed, wide, no_effect, saturating, earnings):
        errors, biases, seconds = np.transpose([measure(design, seed) for seed in seeds])
        cells = np.median(errors), errors.mean(), biases.mean(), np.median(seconds)
        print(f"| {design.__name__} | " + " | ".join(f"{cell:.3f}" for cell in cells) + " |", flush=True)


if __name__ == "__main__":
    main()
