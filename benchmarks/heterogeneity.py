"""The level and the power of the test of heterogeneity, and the coverage of the subgroups' intervals.

A "null" case has one effect for everyone. The nuisances are plain linear and logistic regressions, and the
evaluated rule is constant, so it gives the test no help.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from benchmarks.coverage import regressions
from benchmarks.designs import Draw, Rng
from benchmarks.runner import Benchmark
from odrl_torch.evaluation import evaluate_decisions

ROWS, CLUSTERS, ALPHA = 1500, 30, 0.05
Effect = Callable[[np.ndarray], np.ndarray]


def trial(rng: Rng, effect: Effect = lambda x: 0 * x[:, 0], arms: int = 2) -> Draw:
    """grf's null, with ``effect`` added for the last arm."""
    x, arm = rng.standard_normal((ROWS, 5)), rng.integers(arms, size=ROWS)
    means = np.minimum(x[:, 2], 0)[:, None] + np.outer(effect(x), np.arange(arms) == arms - 1)
    y = means[np.arange(ROWS), arm] + rng.standard_normal(ROWS)
    return Draw(x, y, arm, means, np.full((ROWS, arms), 1 / arms), {"propensity": [1 / arms] * arms})


def confounded(rng: Rng) -> Draw:
    """An effect of 1, where one covariate drives both arm and outcome, and the outcome's model is wrong."""
    x = rng.standard_normal((ROWS, 5))
    chance = expit(1.2 * x[:, 0] - 0.5)
    arm, means = (rng.random(ROWS) < chance) * 1, (x[:, 0] + np.minimum(x[:, 2], 0))[:, None] + [0, 1]
    y = means[np.arange(ROWS), arm] + rng.standard_normal(ROWS)
    return Draw(x, y, arm, means, np.column_stack([1 - chance, chance]))


def clustered(rng: Rng) -> Draw:
    """Whole clusters are randomised. They share half their noise, and their first covariate."""
    data, groups = trial(rng), rng.integers(CLUSTERS, size=ROWS)
    data.X[:, 0] = rng.standard_normal(CLUSTERS)[groups]
    arm = (rng.permutation(CLUSTERS) % 2)[groups]
    y = data.y + rng.standard_normal(CLUSTERS)[groups]
    return replace(data, y=y, arm=arm, columns=data.columns | {"groups": groups})


def unequal_noise(rng: Rng) -> Draw:
    """Three arms. The noise is skewed, and grows with the arm and with the first covariate."""
    data = trial(rng, arms=3)
    noise = (rng.exponential(size=ROWS) - 1) * np.exp(0.5 * data.X[:, 0]) * (1 + data.arm)
    return replace(data, y=data.means[:, 0] + noise)


CASES: dict[str, Callable[[Rng], Draw]] = {
    "null:grf": trial,
    "null:confounded": confounded,
    "null:clusters": clustered,
    "null:unequal_noise": unequal_noise,
    "linear": lambda rng: trial(rng, lambda x: 0.2 * x[:, 0]),
    "step": lambda rng: trial(rng, lambda x: 0.6 * (x[:, 0] > 1)),
    "product": lambda rng: trial(rng, lambda x: 0.25 * x[:, 0] * x[:, 1]),
    "wave": lambda rng: trial(rng, lambda x: 0.4 * np.sin(3 * x[:, 0])),
}


def replicate(case: str, seed: int) -> dict[str, float]:
    data = CASES[case](np.random.default_rng(seed))
    options = {"nuisance": regressions(case), "random_state": seed, **data.columns}
    report = evaluate_decisions(np.zeros(ROWS, int), data.X, data.y, treatment=data.arm, by=[0, 1], **options)
    found = {"rejects": report.heterogeneity.p_value <= ALPHA}
    if not case.startswith("null"):
        return found
    table, truth = report.subgroups, data.means[0, -1] - data.means[0, 0]
    return found | {
        "interaction rejects": table["p_interaction"][0] <= ALPHA,
        "subgroups all cover": not ((table["low"] > truth) | (table["high"] < truth)).any(),
    }


LEVEL = Benchmark("heterogeneity", replicate, [case for case in CASES if case.startswith("null")], 400)
POWER = Benchmark("heterogeneity-power", replicate, [case for case in CASES if case not in LEVEL.cases], 100)
