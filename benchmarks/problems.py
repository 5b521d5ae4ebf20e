"""Problems beyond the paper's four, each stressing something that real tables do."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from odrl_torch.datasets import Simulation, simulate

Rng = np.random.Generator


def _normal(n: int, p: int, rng: Rng, correlation: float = 0.0) -> tuple[pd.DataFrame, np.ndarray]:
    x = rng.standard_normal((p, n))
    for j in range(1, p):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(p)], copy=False), x


def wide(n: int, rng: Rng, p: int = 200) -> Simulation:
    """Many correlated covariates, of which three shape the effect."""
    X, x = _normal(n, p, rng, 0.3)
    tau = x[0] - x[7] + np.maximum(x[20], 0) - 0.4
    m = x[1] + 0.5 * x[2] ** 2 + np.sin(x[30])
    return Simulation.draw(X, expit(0.6 * x[1] - 0.4 * x[10]), m, tau, rng.standard_normal(n), rng)


def dense(n: int, rng: Rng) -> Simulation:
    """Every one of 30 covariates matters a little."""
    X, x = _normal(n, 30, rng)
    tau = 1.5 * np.tensordot(np.resize([1, -1, 0.5], 30), x, 1) / np.sqrt(22.5)
    m = x.sum(axis=0) / 4
    return Simulation.draw(X, expit(x[:10].sum(axis=0) / 5), m, tau, rng.standard_normal(n), rng)


def skewed(n: int, rng: Rng) -> Simulation:
    """Log-normal covariates and counts, with effects on the log scale."""
    X, x = _normal(n, 12, rng, 0.2)
    X = np.exp(1.5 * X) * np.logspace(-2, 4, 12)
    X["x12"] = visits = rng.poisson(np.exp(x[11]))
    tau = 0.8 * x[0] - 0.6 * (x[1] > -0.5) + 0.4 * np.log1p(visits)
    m = x[2] + 0.5 * x[0] + 0.3 * np.exp(x[3] / 2)
    return Simulation.draw(X, expit(0.7 * x[2] - 0.3), m, tau, rng.standard_normal(n), rng)


def categorical(n: int, rng: Rng) -> Simulation:
    """Text columns with 2 to 20 levels, and an effect that depends on two of them and a number."""
    X, x = _normal(n, 4, rng)
    codes = {k: rng.choice(k, n, p=(w := 1 / np.arange(2, k + 2)) / w.sum()) for k in (2, 3, 5, 8, 20)}
    for k, code in codes.items():
        X[f"c{k}"] = np.array([f"level {j}" for j in range(k)])[code]
    tau = np.array([1.0, -1.0, 0.5, -1.5, 1.5])[codes[5]] + np.where(codes[2] == 1, x[0], 0)
    m = np.sin(codes[20]) + x[1] + 0.3 * codes[3]
    return Simulation.draw(X, expit(0.5 * codes[3] - 0.4 + 0.4 * x[1]), m, tau, rng.standard_normal(n), rng)


def binary(n: int, rng: Rng) -> Simulation:
    """A yes-or-no outcome."""
    X, x = _normal(n, 15, rng, 0.3)
    base = -0.5 + 0.8 * x[0] - 0.5 * x[3] * x[4]
    control, treated = expit(base), expit(base + x[1] - 0.7 * x[6] + 0.2)
    pi = expit(0.6 * x[0] + 0.3 * x[5])
    a = rng.random(n) < pi
    y = (rng.random(n) < np.where(a, treated, control)).astype(float)
    return Simulation(X, y, np.where(a, 1, -1), pi, control + pi * (treated - control), treated - control)


def heavy_tails(n: int, rng: Rng) -> Simulation:
    """Student noise with 2.5 degrees of freedom, and a curved boundary."""
    X, x = _normal(n, 10, rng)
    tau = 1.2 * x[0] + 0.8 * (x[1] ** 2 - 1)
    return Simulation.draw(X, expit(0.5 * x[2]), 2 * x[2] + x[3], tau, rng.standard_t(2.5, n), rng)


def step(n: int, rng: Rng) -> Simulation:
    """A rectangular subgroup gains and everyone else loses a little: a forest's home ground."""
    X, x = _normal(n, 10, rng)
    tau = np.where((x[0] > -0.3) & (x[1] < 0.5), 1.0, -0.5)
    return Simulation.draw(X, np.full(n, 0.3), (x[2] > 0) + np.abs(x[3]), tau, rng.standard_normal(n), rng)


def _confounded(n: int, rng: Rng, effect: Callable[[np.ndarray], np.ndarray]) -> Simulation:
    X, x = _normal(n, 10, rng)
    m = x[0] + np.abs(x[1])
    return Simulation.draw(X, expit(0.8 * x[0]), m, effect(x), rng.standard_normal(n), rng)


def no_effect(n: int, rng: Rng) -> Simulation:
    """Confounding and no effect, so that every rule has zero regret."""
    return _confounded(n, rng, lambda x: np.zeros(n))


def one_arm(n: int, rng: Rng) -> Simulation:
    """Treatment helps everyone, by varying amounts."""
    return _confounded(n, rng, lambda x: 0.2 + 0.5 * expit(2 * x[2]))


PROBLEMS: dict[str, Callable[[int, Rng], Simulation]] = {
    problem.__name__: problem
    for problem in (wide, dense, skewed, categorical, binary, heavy_tails, step, no_effect, one_arm)
}
PAPER = ["dgp1", "dgp2", "dgp3", "dgp4"]
SIZES = [f"{name}@{n}" for name in ("step", "binary") for n in (300, 10_000, 100_000)]
CASES = [*PAPER, *PROBLEMS, *SIZES]


def draw(case: str, seed: int, n: int | None = None) -> Simulation:
    """Draw a case such as ``dgp2``, ``skewed`` or ``skewed@300``; the size is 1000 unless given."""
    name, _, size = case.partition("@")
    n = n or int(size or 1000)
    if name in PROBLEMS:
        return PROBLEMS[name](n, np.random.default_rng(seed))
    return simulate(int(name.removeprefix("dgp")), n, random_state=seed)


def fresh_rows(case: str, seed: int, n: int = 20_000) -> Simulation:
    """Rows on which to measure a rule learnt from ``draw(case, seed)``."""
    return draw(case, seed + 1_000_000, n)
