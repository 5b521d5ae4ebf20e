"""Simulated studies of several stages, on which a regime's true value can be found by following it."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr, ndtri

from odrl_torch.errors import check_choice, check_number
from odrl_torch.stats.folds import resolve_seed

Decide = Callable[[pd.DataFrame, str], ArrayLike]


class _Draw:
    """A table that grows in order of time. The random numbers do not depend on the decisions."""

    def __init__(self, n: int, seed: int, follow: Decide | str | None) -> None:
        self.n, self.rng, self.follow = n, np.random.default_rng(seed), follow
        self.columns: dict[str, np.ndarray] = {}

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=self.n)

    def record(self, name: str, values: np.ndarray) -> np.ndarray:
        self.columns[name] = values
        return values

    def normals(self, prefix: str, count: int, first: int = 1) -> list[np.ndarray]:
        return [self.record(f"{prefix}{j}", self.noise()) for j in range(first, first + count)]

    def treat(self, name: str, logit: np.ndarray, best: np.ndarray) -> np.ndarray:
        observed = (self.rng.random(self.n) < expit(logit)).astype(np.int64)
        return self.assign(name, observed, best.astype(np.int64))

    def assign(self, name: str, observed: np.ndarray, best: np.ndarray) -> np.ndarray:
        if callable(self.follow):
            return self.record(name, np.asarray(self.follow(pd.DataFrame(self.columns), name)))
        return self.record(name, best if self.follow == "best" else observed)


def _mean_positive_part(mean: np.ndarray) -> np.ndarray:
    """E max(mean + N(0, 1), 0): what a later decision is worth, given the mean of its effect."""
    return mean * ndtr(mean) + np.exp(-(mean**2) / 2) / np.sqrt(2 * np.pi)


def _polle(draw: _Draw) -> np.ndarray:
    """The design in the vignette of the R package polle (Nordland and Holst)."""
    draw.record("B", draw.noise())
    draw.record("BB", draw.rng.choice(["group1", "group2", "group3"], draw.n))
    l1 = draw.record("L1", draw.noise())
    c1 = draw.record("C1", l1 + draw.noise())
    a1 = draw.treat("a1", c1, c1 + _mean_positive_part(0.5 * l1 + 1) - _mean_positive_part(0.5 * l1) > 0)
    l2 = draw.record("L2", draw.noise())
    c2 = draw.record("C2", 0.5 * l1 + a1 + draw.noise())
    return l1 + a1 * c1 + l2 + draw.treat("a2", c2, c2 > 0) * c2 + draw.noise()


def _baseline(x: list[np.ndarray]) -> np.ndarray:
    return 2 * np.sin(1.5 * x[2]) + np.abs(x[3]) + x[2] * x[3] / 2


def _delayed(draw: _Draw, confounding: float = 0.5) -> np.ndarray:
    """The first treatment costs 0.6, and pays only by changing whom the second one helps."""
    x = draw.normals("x", 10)
    before, after = -0.5 + 0.5 * x[1], 0.7 + 0.5 * x[1] + 1.2 * x[0]
    worth = 1.5 * (_mean_positive_part(after) - _mean_positive_part(before))
    a1 = draw.treat("a1", 0.6 * x[2] - 0.4 * x[1], worth > 0.6)
    s1 = draw.record("s1", np.where(a1 == 1, after, before) + draw.noise())
    s2, _, _ = draw.normals("s", 3, first=2)
    a2 = draw.treat("a2", confounding * (s2 + x[2] - 0.5 * s1), s1 > 0)
    return _baseline(x) + np.cos(2 * s2) - 0.6 * a1 + 1.5 * a2 * s1 + draw.noise()


def _smart(draw: _Draw) -> np.ndarray:
    """A trial that randomises non-responders again, and in which only a drug can be augmented."""
    x = draw.normals("x", 10)
    chances = expit(np.stack([-0.5 - x[0], -0.5 + x[0]]))
    # Given s1 and s2, staying adds 0, switching s1, and adding s2 + x2: the best of two or of three.
    grid = ndtri((np.arange(64) + 0.5) / 64).clip(0)
    of_three = np.mean([low + _mean_positive_part(x[1] - low) for low in grid], axis=0)
    means = 2 * chances + (1 - chances) * np.stack([_mean_positive_part(np.zeros(draw.n)), of_three - 0.5])
    first = np.array(["therapy", "drug"], object)
    a1 = draw.assign("a1", first[draw.rng.integers(2, size=draw.n)], first[means.argmax(axis=0)])
    drug = a1 == "drug"
    responded = draw.record("responded", 1 * (draw.rng.random(draw.n) < np.where(drug, *chances[::-1])))
    s1, s2, _ = draw.normals("s", 3)
    effects = np.stack([0 * s1, s1, np.where(drug, s2 + x[1], -np.inf)])
    second = np.array(["stay", "switch", "add", None], object)
    observed = (draw.rng.random(draw.n) * (2 + drug)).astype(int)
    a2 = draw.assign(
        "a2", *(second[np.where(responded, 3, arm)] for arm in (observed, effects.argmax(axis=0)))
    )
    later = np.select([a2 == "switch", a2 == "add"], [s1, s2 + x[1]], 0.0) - 0.5 * drug
    return _baseline(x) + np.where(responded, 2, later) + draw.noise()


def _three(draw: _Draw) -> np.ndarray:
    """Each treatment raises the next stage's state, and whoever starts the second must have the third."""
    x = draw.normals("x", 10)
    a1 = draw.treat("a1", 0.6 * x[2], x[0] + 0.5 * x[1] + 0.4 > 0)
    s1 = draw.record("s1", 0.8 * a1 + draw.noise())
    (s2,) = draw.normals("s", 1, first=2)
    a2 = draw.treat("a2", 0.6 * s1 - 0.4 * x[3], s2**2 < 1.1 - _mean_positive_part(np.array(-0.3)))
    t1 = draw.record("t1", 0.8 * a2 + draw.noise())
    (t2,) = draw.normals("t", 1, first=2)
    a3 = draw.treat("a3", np.where(a2, np.inf, 0.6 * t1), (t2 > 0.3) | (a2 == 1))
    effects = a1 * (x[0] + 0.5 * x[1]) + a2 * (1 - s2**2) + a3 * (t2 - 0.3)
    return _baseline(x) + 0.5 * (s1 + t1) + effects + draw.noise()


def _no_effect(draw: _Draw) -> np.ndarray:
    """Confounded treatments that change nothing."""
    x = draw.normals("x", 10)
    draw.treat("a1", 0.6 * x[2] - 0.4 * x[1], np.zeros(draw.n))
    s1, s2, _, _ = draw.normals("s", 4)
    draw.treat("a2", 0.5 * (s2 + x[2] - 0.5 * s1), np.zeros(draw.n))
    return _baseline(x) + s2 + draw.noise()


DESIGNS: dict[str, Callable[[_Draw], np.ndarray]] = {
    "polle": _polle,
    "delayed": _delayed,
    "poor_overlap": lambda draw: _delayed(draw, confounding=2.0),
    "smart": _smart,
    "three_stages": _three,
    "no_effect": _no_effect,
}


def simulate_stages(
    design: str, n: int, *, follow: Decide | str | None = None, random_state: int | None = None
) -> pd.DataFrame:
    """One row a person, with the columns in order of time: treatments a1, a2, ... and the outcome y.

    Args:
        design: "polle", "delayed", "poor_overlap", "smart", "three_stages" or "no_effect".
        n: The number of people.
        follow: None draws the study. "best", or a function such as a fitted regime's ``predict``, treats the
            same people by that regime, so that the mean of y is its true value.
        random_state: The seed.

    Example:
        >>> best = simulate_stages("polle", 100_000, follow="best", random_state=0)
        >>> bool(abs(best["y"].mean() - 1.4491) < 0.02)
        True
    """
    check_choice("design", design, DESIGNS)
    check_number("n", n, 1, integer=True)
    if not callable(follow):
        check_choice("follow", follow, (None, "best"))
    draw = _Draw(n, resolve_seed(random_state), follow)
    y = DESIGNS[design](draw)
    return pd.DataFrame({**draw.columns, "y": y})
