"""The study designs in which coverage is measured, each with the truth that its intervals should hold."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from odrl_torch.datasets import simulate

Rng = np.random.Generator
CLUSTERS = 40


@dataclass(frozen=True)
class Draw:
    """A sample, with each row's true mean outcome and propensity under each arm."""

    X: np.ndarray
    y: np.ndarray
    arm: np.ndarray
    means: np.ndarray
    propensity: np.ndarray
    columns: dict[str, Any] = field(default_factory=dict)


def confounded(n: int, rng: Rng, arms: int = 2, effect: float = 1.0) -> Draw:
    """Five normal covariates. The first drives treatment and outcome, and the second the effect."""
    x = rng.standard_normal((n, 5))
    propensity = softmax(np.outer(x[:, 0], [0, 0.6, -0.4][:arms]), axis=1)
    effects = np.column_stack([np.zeros(n), x[:, 1] + 0.2, 0.5 * x[:, 3] - x[:, 1]])[:, :arms]
    means = (x[:, 0] + 0.5 * x[:, 2])[:, None] + effect * effects
    arm = (rng.random((n, 1)) > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return Draw(x, means[np.arange(n), arm] + rng.standard_normal(n), arm, means, propensity)


def paper(n: int, rng: Rng, dgp: int) -> Draw:
    """One of the paper's simulations."""
    data = simulate(dgp, n, random_state=int(rng.integers(2**31)))
    propensity = np.column_stack([1 - data.pi, data.pi])
    means = data.m[:, None] + (np.arange(2) - data.pi[:, None]) * data.tau[:, None]
    return Draw(data.X.to_numpy(), data.y, (data.treatment > 0) * 1, means, propensity)


def weighted(n: int, rng: Rng) -> Draw:
    """Log-normal sampling weights that follow the effect, and leave about half the effective rows."""
    data = confounded(n, rng)
    weight = np.exp(0.5 * data.X[:, 1] + 0.6 * rng.standard_normal(n))
    return replace(data, columns={"sample_weight": weight})


def rare_outcome(n: int, rng: Rng) -> Draw:
    """A yes-or-no outcome that 1% of rows have."""
    data = confounded(n, rng)
    means = expit(0.6 * data.means - 5.0)
    return replace(data, y=(rng.random(n) < means[np.arange(n), data.arm]) * 1.0, means=means)


def by_cluster(n: int, rng: Rng, treated: int) -> Draw:
    """Whole clusters of unequal size are randomised. Each shifts its rows by as much as their own noise."""
    data, share = confounded(n, rng), treated / CLUSTERS
    groups = np.r_[:CLUSTERS, rng.choice(CLUSTERS, n - CLUSTERS, p=rng.dirichlet(np.full(CLUSTERS, 8.0)))]
    arm = (rng.permutation(CLUSTERS) < treated)[groups] * 1
    y = data.means[np.arange(n), arm] + rng.standard_normal(CLUSTERS)[groups] + rng.standard_normal(n)
    columns = {"groups": groups, "propensity": share}
    return Draw(data.X, y, arm, data.means, np.tile([1 - share, share], (n, 1)), columns)


def within_clusters(n: int, rng: Rng, clusters: int) -> Draw:
    """Rows are treated one by one, in clusters that share a shift in the outcome and in the effect."""
    data = confounded(n, rng)
    groups = rng.choice(clusters, n, p=rng.dirichlet(np.full(clusters, 4.0)))
    shift, effect = rng.standard_normal((2, clusters))[:, groups]
    return replace(data, y=data.y + shift + effect * data.arm, columns={"groups": groups})


STUDIES: dict[str, tuple[Callable[[int, Rng], Draw], int]] = {
    "plain": (confounded, 1000),
    "no_effect": (partial(confounded, effect=0.0), 500),
    "200_rows": (confounded, 200),
    "weights": (weighted, 1000),
    "three_arms": (partial(confounded, arms=3), 1000),
    "limited_overlap": (partial(paper, dgp=2), 1000),
    "rare_outcome": (rare_outcome, 2000),
    **{f"{k}_clusters_treated": (partial(by_cluster, treated=k), 1000) for k in (3, 20)},
    "within_10_clusters": (partial(within_clusters, clusters=10), 1000),
}


def draw(study: str, seed: int, n: int | None = None) -> Draw:
    """A sample of the study's own size, or of ``n`` rows."""
    make, size = STUDIES[study]
    return make(n or size, np.random.default_rng([seed, n or 0]))
