"""Simulated studies of a dose, with known curves. The defaults were tuned on ``TUNED`` alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit
from scipy.stats import truncnorm


@dataclass(frozen=True)
class Design:
    """The mean outcome takes the covariates as columns, and broadcasts over doses."""

    covariates: Callable[[np.random.Generator, int], np.ndarray]
    given: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray, np.ndarray], np.ndarray]
    doses: np.ndarray  # over which the best is found
    noise: float | None = 1.0  # None for a 0/1 outcome

    def draw(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Covariates, outcomes and doses."""
        rng = np.random.default_rng(seed)
        X = self.covariates(rng, n)
        dose = self.given(rng, X.T)
        mean = self.mean(X.T, dose)
        return X, 1.0 * (rng.random(n) < mean) if self.noise is None else rng.normal(mean, self.noise), dose

    def value(self, X: np.ndarray, dose: np.ndarray | float) -> float:
        return float(self.mean(X.T, dose).mean())

    def regret(self, X: np.ndarray, dose: np.ndarray | float) -> float:
        return float(self.mean(X.T, self.doses[:, None]).max(axis=0).mean()) - self.value(X, dose)


def uniform(width):
    return lambda rng, n: rng.uniform(-1, 1, (n, width))


def normal(width):
    return lambda rng, n: rng.normal(size=(n, width))


def between(low, high):
    return lambda rng, x: rng.uniform(low, high, x.shape[1])


def around(rng, centre, spread, low, high):
    return truncnorm.rvs((low - centre) / spread, (high - centre) / spread, centre, spread, random_state=rng)


def chen_1(x, a):
    return 8 + 4 * x[0] - 2 * x[1] - 2 * x[2] - 25 * (1 + x[0] / 2 + x[1] / 2 - a) ** 2


def chen_best(x):
    return 0.6 * (abs(x[0]) > 0.5) + x[3] ** 2 + 0.5 * np.log(abs(x[6]) + 1)


def chen_2(x, a):
    return 8 + 4 * np.cos(2 * np.pi * x[1]) - 2 * x[3] - 8 * x[4] ** 3 - 15 * abs(chen_best(x) - a)


def emax(x, a):
    """A benefit that levels off, less a toxicity that grows faster where clearance is low."""
    return x[0] + 10 * a / (a + 10 * np.exp(0.5 * x[1])) - 0.12 * a * np.exp(-0.6 * x[2])


def discount(x, a):
    return 3 + x[0] + (a > 0) * 0.6 * x[1] + np.sqrt(a) * 0.5 * (1 + x[2]) - 0.08 * a


def revenue(x, a):
    return a * expit(3 + 0.8 * x[0] - a * (0.3 + 0.1 * (x[1] > 0)))


def window(x, a):
    """The chance of a response, which is high only near a dose that grows with weight."""
    return 0.15 + 0.7 * np.exp(-(((a - 5 - 1.5 * x[0] + x[1] * (x[2] > 0)) / 2.5) ** 2))


def two_peaks(x, a):
    low, high = np.exp(-(((a - 0.25) / 0.15) ** 2)), np.exp(-(((a - 0.75) / 0.15) ** 2))
    return np.sin(2 * x[1]) + (2 + 2 * x[0]) * low + (2 - 2 * x[0]) * high


def zero_inflated(rng, x):
    return (rng.random(x.shape[1]) < expit(0.3 + x[0])) * around(rng, 15 + 4 * x[3], 10, 5, 40)


def grid(low, high):
    return np.linspace(low, high, 201)


TUNED = {
    "chen_1": Design(uniform(30), between(0, 2), chen_1, grid(0, 2)),
    "chen_2": Design(uniform(10), between(0, 2), chen_2, grid(0, 2)),
    "chen_4": Design(uniform(10), lambda rng, x: around(rng, chen_best(x), 0.5, 0, 2), chen_2, grid(0, 2)),
    "zhu": Design(
        normal(1),
        lambda rng, x: rng.beta(2 * np.exp(x[0] / 2), 2),
        lambda x, a: -10 * (a - expit(x[0] / 2)) ** 2,
        grid(0, 1),
        0.5,
    ),
    "skewed": Design(normal(8), lambda rng, x: rng.lognormal(2.7 + 0.3 * x[0], 0.7), emax, grid(2, 100)),
    "zero_inflated": Design(normal(8), zero_inflated, discount, np.append(0, grid(5, 40))),
}
UNSEEN = {
    "price": Design(normal(6), lambda rng, x: around(rng, 10 + x[0], 4, 3, 18), revenue, grid(3, 18)),
    "binary": Design(normal(6), between(0, 10), window, grid(0, 10), None),
    "two_peaks": Design(uniform(6), between(0, 1), two_peaks, grid(0, 1)),
    "rounded": Design(
        normal(10),
        lambda rng, x: 10 * np.round(rng.normal(2 + 0.5 * x[2], 1.2)).clip(0, 4),
        lambda x, a: x[2] ** 2 + x[3] + 0.1 * a * (2 + x[0] - abs(x[1])) - 0.003 * a**2,
        10.0 * np.arange(5),
    ),
}
NO_EFFECT = Design(
    normal(5), lambda rng, x: rng.normal(5 + 0.6 * x[0]), lambda x, a: x[0] + x[1] ** 2 + 0 * a, grid(2, 8)
)
DESIGNS = TUNED | UNSEEN | {"no_effect": NO_EFFECT}
