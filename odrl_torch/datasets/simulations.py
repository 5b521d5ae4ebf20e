"""The four simulations of Tong and Li (Appendix B), with their true nuisances and effects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from odrl_torch.errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class Simulation:
    """A simulated study, with the truth that a real one hides.

    Attributes:
        X: Covariates.
        y: Outcomes; higher is better.
        treatment: -1 for control and +1 for treated.
        pi: The true probability of treatment.
        m: The true E[Y | x].
        tau: The true effect of treatment.
    """

    X: pd.DataFrame
    y: np.ndarray
    treatment: np.ndarray
    pi: np.ndarray
    m: np.ndarray
    tau: np.ndarray

    @classmethod
    def draw(
        cls,
        X: pd.DataFrame,
        pi: np.ndarray,
        m: np.ndarray,
        tau: np.ndarray,
        noise: np.ndarray,
        rng: np.random.Generator,
    ) -> "Simulation":
        """Draw treatments from ``pi`` and form outcomes whose mean given x is ``m``."""
        treated = rng.random(len(X)) < pi
        return cls(X, m + (treated - pi) * tau + noise, np.where(treated, 1, -1), pi, m, tau)

    def regret(self, decisions: Any) -> float:
        """The mean outcome lost against the best rule, for one decision (-1 or +1) a row."""
        return float(np.mean(np.abs(self.tau) * self._wrong(decisions)))

    def misclassification(self, decisions: Any) -> float:
        """The share of rows on which the decisions (-1 or +1) differ from the best rule's."""
        return float(np.mean(self._wrong(decisions)))

    def value(self, decisions: Any) -> float:
        """The true mean outcome under the decisions (-1 or +1)."""
        return float(np.mean(self.m + (self._treats(decisions) - self.pi) * self.tau))

    def _wrong(self, decisions: Any) -> np.ndarray:
        return self._treats(decisions) != (self.tau >= 0)

    def _treats(self, decisions: Any) -> np.ndarray:
        decisions = np.asarray(decisions)
        if decisions.shape != self.tau.shape or not np.isin(decisions, (-1, 1)).all():
            raise InputError(
                f"decisions must be {len(self.tau)} values of -1 or +1, but got shape {decisions.shape} "
                f"with values {np.unique(decisions)[:5].tolist()}. Pass the output of predict."
            )
        return decisions > 0


def simulate(dgp: int, n: int = 1000, *, random_state: int | None = None) -> Simulation:
    """Draw ``n`` rows from one of the paper's data-generating processes.

    Args:
        dgp: 1 has a smooth polyhedral boundary, 2 a depth-2 tree and limited overlap, 3 a linear
            boundary, and 4 a depth-2 tree with a rare group whose effect is reversed.
        n: The number of rows.
        random_state: The seed.

    Example:
        >>> study = simulate(3, 500, random_state=0)
        >>> study.X.shape, study.regret(np.where(study.tau >= 0, 1, -1))
        ((500, 10), 0.0)
    """
    check_choice("dgp", dgp, _PROCESSES)
    check_number("n", n, 1, integer=True)
    return _PROCESSES[dgp](n, np.random.default_rng(random_state))


def _unit_cube(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Ten uniform covariates, and the paper's Z_j = 2 X_j - 1 with row j - 1 for covariate j."""
    x = rng.random((n, 10))
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 11)]), (2 * x - 1).T


def _uniform_noise(n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(-np.sqrt(3), np.sqrt(3), n)


def _polyhedral(n: int, rng: np.random.Generator) -> Simulation:
    X, z = _unit_cube(n, rng)
    k, j = np.arange(1, 7)[:, None], np.arange(1, 11)
    faces = np.sin(2 * np.pi * k * j / 11) + 0.55 * np.cos(2 * np.pi * (k + 1) * j / 11)
    faces -= faces.mean(axis=0)
    r = faces @ z / np.linalg.norm(faces, axis=1).mean()
    boundary = 0.14 * (logsumexp(r / 0.14, axis=0) - logsumexp(-r / 0.14, axis=0))
    pi = 0.2 + 0.6 * expit(1.2 * z[5] - z[6] + 0.6 * z[7] + 0.6 * z[8] * z[9])
    m = 2 + z[5] + 0.5 * z[6] + 0.25 * z[7]
    return Simulation.draw(X, pi, m, 3.87 * np.tanh(boundary / 0.15), 2 * _uniform_noise(n, rng), rng)


def _limited_overlap(n: int, rng: np.random.Generator) -> Simulation:
    X, z = _unit_cube(n, rng)
    tau = np.where(np.where(z[0] < 0, z[1], z[2]) >= 0, 1.25, -1.25)
    pi = expit(3.5 * z[3] + 1.5 * z[4] + 0.5 * z[5])
    m = 2 + 5 * np.sin(np.pi * z[3]) + 2.5 * np.cos(np.pi * z[4]) + 0.75 * z[5]
    return Simulation.draw(X, pi, m, tau, _uniform_noise(n, rng), rng)


def _linear(n: int, rng: np.random.Generator) -> Simulation:
    X, z = _unit_cube(n, rng)
    m = 2 + 0.5 * z[2] - 0.3 * z[3] + 0.2 * z[4]
    return Simulation.draw(X, np.full(n, 0.5), m, 3 * (z[0] + z[1]), _uniform_noise(n, rng), rng)


def _rare_reversal(n: int, rng: np.random.Generator) -> Simulation:
    u = rng.choice([-0.5, 0.5, 4.0], n, p=[0.475, 0.475, 0.05])
    rest = rng.uniform(-1, 1, (n, 29))
    X = pd.DataFrame(np.column_stack([u, rest]), columns=["u", "v", *(f"z{j}" for j in range(3, 31))])
    tau = np.where(rest[:, 0] >= 0, 1, -1) * np.where(u > 2, -3.2, 1.25)
    noise = _uniform_noise(n, rng) * np.where(rng.random(n) < 0.05, np.sqrt(15.25), 0.5)
    return Simulation.draw(X, np.where(u < 0, 0.25, 0.75), 3 + 3 * rest[:, 1], tau, noise, rng)


_PROCESSES: dict[int, Callable[[int, np.random.Generator], Simulation]] = {
    1: _polyhedral,
    2: _limited_overlap,
    3: _linear,
    4: _rare_reversal,
}
