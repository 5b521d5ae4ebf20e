"""Regret with three or more arms, beside EconML's DRPolicyForest and DRPolicyTree (the benchmarks extra)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from benchmarks.runner import FRESH, Benchmark, Measures
from odrl_torch import ODRL

ROWS, FRESH_ROWS, COVARIATES = 2000, 20_000, 10
CONFOUNDING = {"good": 0.4, "poor": 2.0}


def _boxes(x: np.ndarray) -> list[np.ndarray]:
    """The best rule is a tree of depth 2: the home ground of both rivals."""
    return [
        np.where(x[0] > 0.2, np.where(x[1] > -0.3, 1.0, -0.5), -0.5),
        np.where(x[0] > 0.2, -0.7, np.sign(x[2])),
    ]


def _steps(x: np.ndarray) -> list[np.ndarray]:
    """Sums of steps on four arms, which a forest can follow and no shallow tree can."""
    up = 1.0 * (x > [[0.0], [0.4], [-0.4], [0.2], [0.0], *[[0.0]] * (len(x) - 5)])
    return [1.2 * up[0] + 0.6 * up[3] - 0.8, 1.2 * up[1] - 0.8 * up[0], 1.4 * up[2] * up[4] - 0.6]


def _smooth(x: np.ndarray) -> list[np.ndarray]:
    """Oblique and curved boundaries."""
    return [0.8 * x[0] - 0.5 * x[1], 0.6 * x[1] + 0.5 * (x[2] ** 2 - 1)]


EFFECTS: dict[str, Callable[[np.ndarray], list[np.ndarray]]] = {
    "boxes": _boxes,
    "steps": _steps,
    "smooth": _smooth,
}
CASES = [f"{effects}/{overlap}" for effects in EFFECTS for overlap in CONFOUNDING]


@dataclass(frozen=True)
class Trial:
    """A simulated study, with each arm's true mean and propensity."""

    X: np.ndarray
    y: np.ndarray
    arm: np.ndarray
    means: np.ndarray
    propensity: np.ndarray

    def regret(self, arms: np.ndarray) -> float:
        return float(np.mean(self.means.max(axis=1) - self.means[np.arange(len(arms)), arms]))


def draw(case: str, n: int, seed: int) -> Trial:
    """Arms of unequal size, whose propensities depend on covariates that also drive the outcome."""
    effects, overlap = case.split("/")
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((COVARIATES, n))
    baseline = (x[5] > 0) + 0.5 * x[6] + 0.5 * np.abs(x[7])
    means = baseline[:, None] + np.column_stack([np.zeros(n), *EFFECTS[effects](x)])
    k = means.shape[1]
    pull = np.column_stack([np.zeros(n), x[5], x[6] + 0.3 * x[0], -x[5]])[:, :k]
    propensity = softmax(CONFOUNDING[overlap] * pull - 0.25 * np.arange(k), axis=1)
    arm = (rng.random((n, 1)) > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return Trial(x.T, means[np.arange(n), arm] + rng.standard_normal(n), arm, means, propensity)


def peers(case: str, seed: int) -> Measures:
    """EconML's learners at their defaults, but with our five folds, and the tree at our depth.

    Nearly all of their time goes to nuisances that are the same for each, so those are fitted once.
    """
    from econml.policy import DRPolicyForest, DRPolicyTree

    study, fresh = draw(case, ROWS, seed), draw(case, FRESH_ROWS, seed + FRESH)
    rivals = {
        "DRPolicyForest": DRPolicyForest(cv=5, n_jobs=1, random_state=seed),
        "DRPolicyTree": DRPolicyTree(cv=5, max_depth=2, random_state=seed),
    }
    learner = rivals["DRPolicyTree"]._gen_drpolicy_learner()
    learner.fit(study.y, study.arm, X=study.X, cache_values=True)
    regrets = {}
    for name, rival in rivals.items():
        learner.model_final = rival._gen_drpolicy_learner().model_final
        rival.drlearner_ = learner.refit_final()
        regrets[name] = fresh.regret(rival.predict(fresh.X))
    return regrets


def replicate(case: str, seed: int) -> Measures:
    study, fresh = draw(case, ROWS, seed), draw(case, FRESH_ROWS, seed + FRESH)
    policy = ODRL(random_state=seed).fit(study.X, study.y, treatment=study.arm)
    return {"regret": fresh.regret(policy.predict(fresh.X))}


REGRET = Benchmark("arms", replicate, CASES, 4, peers=peers)
