"""A generator of problems. Each seed draws new covariates, a new effect, a new baseline and new confounding.

So a default that was developed on some seeds has never met the problems of the others.
"""

import os
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from odrl_torch.datasets import Simulation

Rng = np.random.Generator
Surface = Callable[[np.ndarray, Rng], np.ndarray]

FIRST_UNSEEN = 10_001  # a problem of seed 10,000 showed a fault in the net, so that seed counts as tuning
FRESH_ROWS = 4000
SIZES = {200: 0.12, 400: 0.2, 700: 0.2, 1000: 0.2, 2000: 0.16, 5000: 0.09, 20_000: 0.03}  # and their chances
# Public tables in the folder ODRL_DATA_DIR, with their separators and baseline columns.
TABLES = {
    "ACTG175.txt": (" ", "age wtkg hemo homo drugs karnof z30 preanti race gender symptom cd40 cd80"),
    "rotterdam.csv": (",", "year age meno grade nodes pgr er"),
    "rhc.csv": (
        ",",
        "age edu aps1 scoma1 meanbp1 wblc1 hrt1 resp1 temp1 pafi1 alb1 hema1 bili1 crea1 sod1 pot1 paco21 "
        "ph1 surv2md1 cardiohx chfhx malighx",
    ),
}
N_LEVELS = 200


def _some_columns(x: np.ndarray, fewest: int, most: int, rng: Rng) -> np.ndarray:
    count = min(rng.integers(fewest, most + 1), x.shape[1])
    return x[:, rng.choice(x.shape[1], count, replace=False)]


def _curve(column: np.ndarray, rng: Rng) -> np.ndarray:
    """A line, a wave, a bump, a sigmoid or a hinge."""
    centred, rate = column - rng.uniform(-0.8, 0.8), rng.uniform(0.8, 2.2)
    shapes = (
        centred,
        np.sin(rate * centred + rng.uniform(0, 2 * np.pi)),
        np.exp(-((rate * centred) ** 2) / 2),
        np.tanh(rate * centred),
        np.maximum(centred, 0),
    )
    return _standardised(shapes[rng.integers(len(shapes))])


def _tree(x: np.ndarray, depth: int, rng: Rng) -> np.ndarray:
    column = x[:, rng.integers(x.shape[1])]
    left = column <= np.quantile(column, rng.uniform(0.25, 0.75))
    values = np.full(len(x), rng.normal())
    for side in (left, ~left):
        if depth and side.any():
            values[side] = _tree(x[side], depth - 1 if rng.random() < 0.75 else 0, rng)
    return values


def trees(x: np.ndarray, rng: Rng) -> np.ndarray:
    """One or two trees of depth up to 3."""
    return sum(_tree(_some_columns(x, 2, 5, rng), rng.integers(2, 4), rng) for _ in range(rng.integers(1, 3)))


def smooth(x: np.ndarray, rng: Rng) -> np.ndarray:
    """A sum of waves in two to five covariates at once."""
    chosen = _some_columns(x, 2, 5, rng)
    frequencies = rng.normal(size=(chosen.shape[1], 20)) * rng.uniform(0.9, 1.8) / np.sqrt(chosen.shape[1])
    return np.cos(chosen @ frequencies + rng.uniform(0, 2 * np.pi, 20)) @ rng.normal(size=20)


def additive(x: np.ndarray, rng: Rng) -> np.ndarray:
    """A curve in each of one to five covariates."""
    return sum(rng.normal() * _curve(column, rng) for column in _some_columns(x, 1, 5, rng).T)


def products(x: np.ndarray, rng: Rng) -> np.ndarray:
    """One to three products of two covariates, each shifted so that it has main effects too."""
    chosen = _some_columns(x, 2, 5, rng)
    pairs = (_some_columns(chosen, 2, 2, rng) + rng.normal(0, 0.5, 2) for _ in range(rng.integers(1, 4)))
    return sum(rng.normal() * pair.prod(axis=1) for pair in pairs)


def linear(x: np.ndarray, rng: Rng) -> np.ndarray:
    """A line in anything from one covariate to all of them."""
    chosen = _some_columns(x, 1, x.shape[1] if rng.random() < 0.5 else 4, rng)
    return chosen @ rng.normal(size=chosen.shape[1])


SURFACES: dict[str, Surface] = {one.__name__: one for one in (trees, smooth, additive, products, linear)}
# In "levels", a category of 200 levels modifies the effect beside a surface.
FAMILIES = [*SURFACES, "levels", "constant"]


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 1e-12, spread, 1)


def _any_surface(x: np.ndarray, rng: Rng) -> np.ndarray:
    return _standardised(list(SURFACES.values())[rng.integers(len(SURFACES))](x, rng))


def _covariates(n: int, rng: Rng) -> pd.DataFrame:
    """``n`` rows to learn from, and then fresh ones. A third of the small problems take a real table's."""
    file = list(TABLES)[rng.integers(len(TABLES))]
    if rng.random() < 1 / 3 and n <= 2000:
        separator, columns = TABLES[file]
        table = pd.read_csv(Path(os.environ["ODRL_DATA_DIR"]) / file, sep=separator)[columns.split()]
        rows = np.append(rng.choice(len(table), n, replace=False), rng.choice(len(table), FRESH_ROWS))
        return table.iloc[rows].reset_index(drop=True).astype(float)
    width, correlation = rng.choice([5, 8, 10, 15, 20, 30]), rng.uniform(0, 0.5)
    x = rng.standard_normal((width, n + FRESH_ROWS))
    for j in range(1, width):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    for j, kind in enumerate(rng.choice(4, width, p=[0.45, 0.25, 0.15, 0.15])):
        x[j] = (x[j], ndtr(x[j]), np.exp(0.6 * x[j]), x[j] > rng.uniform(-0.7, 0.7))[kind]
    return pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(width)])


def draw_problem(family: str, seed: int, n: int | None = None) -> tuple[Simulation, Simulation]:
    """A study, and fresh rows of the same problem. The effect's standard deviation is 1, or its size is."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    drawn_size = int(rng.choice(list(SIZES), p=list(SIZES.values())))
    n = n or drawn_size
    X = _covariates(n, rng)
    x = _standardised(X.to_numpy()).clip(-3, 3)
    # A larger study is given more noise, or its regret would count for nothing in a mean.
    noise = np.exp(rng.uniform(np.log(0.6), np.log(2.5))) * (n / 1000) ** 0.3

    if family == "constant":
        tau = np.full(len(X), rng.choice([-1.0, 1.0]))
        noise = np.sqrt(n) / 2 / rng.uniform(2, 6)  # an effect of 2 to 6 standard errors
    elif family == "levels":
        site = rng.integers(N_LEVELS, size=len(X))
        X["site"] = np.array([f"site {k}" for k in range(N_LEVELS)])[site]
        tau = _standardised(_any_surface(x, rng) + rng.uniform(0.5, 1.5) * rng.normal(size=N_LEVELS)[site])
    else:
        tau = _standardised(SURFACES[family](x, rng))
    if family != "constant":
        tau = tau - np.quantile(tau, rng.uniform(0.2, 0.8)) + rng.normal(0, 0.2)

    baseline = _standardised(_any_surface(x, rng) + _any_surface(x, rng) + rng.uniform(-0.5, 0.5) * tau)
    index = np.full(len(X), rng.choice([0, 0, -0.7, 0.7]))
    if rng.random() < 0.5:
        index += rng.uniform(0.4, 1) * _standardised(baseline + _any_surface(x, rng))
    pi = expit(index).clip(0.05, 0.95)
    mean = noise * np.exp(rng.uniform(np.log(0.4), np.log(3))) * baseline + (pi - 0.5) * tau
    shocks = (
        rng.standard_normal(len(X)),
        rng.standard_t(4, len(X)) / np.sqrt(2),
        rng.standard_normal(len(X)) * np.exp(0.4 * x[:, 0] - 0.16),
    )[rng.choice(3, p=[0.6, 0.2, 0.2])]
    study, fresh = (
        Simulation.draw(
            X[rows].reset_index(drop=True), pi[rows], mean[rows], tau[rows], noise * shocks[rows], rng
        )
        for rows in (slice(n), slice(n, None))
    )
    return study, fresh
