"""Regret and coverage where times are censored, risks compete or outcomes are missing.

- ``cui`` is type 2 of Cui et al. (2023), at 2,000 rows. Its censoring is independent of everything.
- ``dropout`` and ``crossing`` have 1,000 rows, of which 30% are censored before the horizon. In one arm the
  frail leave early, and in the other the robust do. ``dropout`` has proportional hazards and continuous
  times. ``crossing`` has hazards that cross, a curved boundary, and times in whole months. Each is also
  fitted to the uncensored times of the same people.
- ``competing`` adds to ``dropout`` a second cause, which treatment hastens. The rule lowers the time lost to
  the first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import expit

from benchmarks.runner import FRESH, Benchmark
from odrl_torch import ODRL
from odrl_torch.evaluation import evaluate_decisions

Curve = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (x, arm) to a scale and a shape

TRUTH_ROWS = 20_000


@dataclass(frozen=True)
class Design:
    """Weibull times, on covariates that are uniform from 0 to 1."""

    rows: int
    columns: int
    horizon: float
    propensity: Callable[[np.ndarray], np.ndarray]
    survival: Curve
    censoring: Curve | None  # None is uniform from 0 to 3
    whole: bool = False
    competing: Curve | None = None

    @property
    def question(self) -> dict:
        causes = {"target": "time_lost", "cause": 1, "censored": 0} if self.competing else {}
        return {"horizon": self.horizon, **causes}

    def draw(self, seed: int, rows: int | None = None) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(seed)
        x = rng.random((rows or self.rows, self.columns))
        arm = rng.binomial(1, self.propensity(x))

        def times(curve: Curve) -> np.ndarray:
            scale, shape = curve(x, arm)
            drawn = scale * rng.exponential(size=len(x)) ** (1 / shape)
            return np.ceil(drawn) if self.whole else drawn

        true = times(self.survival)
        lost = rng.uniform(0, 3, len(x)) if self.censoring is None else times(self.censoring)
        other = np.inf if self.competing is None else times(self.competing)
        true, cause = np.minimum(true, other), np.where(true <= other, 1, 2)
        seen = {"time": np.minimum(true, lost), "event": cause * (true <= lost)}
        return {"x": x, "arm": arm, "true": true, "cause": cause, **seen}

    def uncensored(self, data: dict[str, np.ndarray]) -> np.ndarray:
        """The time up to the horizon that is not lost to the first cause."""
        return np.where(data["cause"] == 1, np.minimum(data["true"], self.horizon), self.horizon)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each row's mean of ``uncensored`` under each arm. Without competing risks, its restricted mean."""
        edges = np.arange(self.horizon + 1) if self.whole else self.horizon * np.linspace(0, 1, 101) ** 2
        points = edges[1:] if self.whole else (edges[1:] + edges[:-1]) / 2

        def survival(curve: Curve, arm: int, times: np.ndarray) -> np.ndarray:
            scale, shape = curve(x, np.full(len(x), arm))
            return np.exp(-((times / scale[:, None]) ** shape[:, None]))

        def time_lost(arm: int) -> np.ndarray:
            chances = -np.diff(survival(self.survival, arm, edges))
            if self.competing is not None:
                chances *= survival(self.competing, arm, points)
            return chances @ (self.horizon - points)

        return self.horizon - np.column_stack([time_lost(0), time_lost(1)])


def _leaving(scale: float) -> Curve:
    return lambda x, a: (scale * np.exp((2 * a - 1) * 2.0 * (x[:, 0] - 0.5) - 0.4 * a), np.ones(len(x)))


DESIGNS = {
    "cui": Design(
        2000,
        15,
        2.0,
        lambda x: (1 + 20 * x[:, 0] * (1 - x[:, 0]) ** 3) / 4,
        lambda x, a: (np.exp(-2 * (x[:, 0] + (x[:, 1] - 0.5) * a)), np.full(len(x), 0.5)),
        None,
    ),
    "dropout": Design(
        1000,
        10,
        24.0,
        lambda x: expit(1.5 * (x[:, 0] - x[:, 2])),
        lambda x, a: (
            24 * np.exp(1.5 * (x[:, 0] - 0.5) + a * 1.5 * (x[:, 1] - x[:, 2])),
            np.full(len(x), 1.2),
        ),
        _leaving(52.0),
    ),
    "crossing": Design(
        1000,
        10,
        24.0,
        lambda x: expit(1.5 * (x[:, 0] - x[:, 2])),
        lambda x, a: (
            20 * np.exp(1.5 * (x[:, 0] - 0.5) + a * (6 * (x[:, 1] - 0.5) ** 2 + x[:, 2] - 0.7)),
            np.where(a == 1, 0.6 + 0.6 * x[:, 3], 1.8),
        ),
        _leaving(45.0),
        whole=True,
    ),
}
DESIGNS["competing"] = replace(
    DESIGNS["dropout"], competing=lambda x, a: (50 * np.exp(x[:, 0] - x[:, 3] - 0.5 * a), np.ones(len(x)))
)


def regret(case: str, seed: int) -> dict[str, float]:
    design = DESIGNS[case]
    data, fresh = design.draw(seed), design.draw(seed + FRESH, TRUTH_ROWS)["x"]
    means = design.means(fresh)
    best = means.max(axis=1).mean()

    def regret_of(policy: ODRL, y: np.ndarray, event: np.ndarray | None = None) -> float:
        policy.fit(data["x"], y, treatment=data["arm"], event=event)
        return best - means[np.arange(len(fresh)), policy.predict(fresh)].mean()

    measures = {"regret": regret_of(ODRL(**design.question, random_state=seed), data["time"], data["event"])}
    if case != "cui":
        measures["uncensored"] = regret_of(ODRL(random_state=seed), design.uncensored(data))
    return measures | {
        "best single arm": best - means.mean(axis=0).max(),
        "censored": np.mean((data["event"] == 0) & (data["time"] < design.horizon)),
    }


@cache
def best_value_and_gain(design: Design) -> tuple[float, float]:
    means = design.means(design.draw(0, 20 * TRUTH_ROWS)["x"])
    best = means.max(axis=1).mean()
    return design.horizon - best if design.competing else best, best - means[:, 0].mean()


def coverage(case: str, seed: int) -> dict[str, float]:
    """Of the best rule. In ``missing`` no time is censored, but the frail in one arm often do not report."""
    design = DESIGNS.get(case, DESIGNS["crossing"])
    data, (value, true_gain) = design.draw(seed), best_value_and_gain(design)
    x, arm = data["x"], data["arm"]
    if case == "missing":
        chance = expit(1 + 3 * (2 * arm - 1) * (x[:, 0] - 0.5))
        seen = np.random.default_rng([seed, 1]).random(len(x)) < chance
        y, settings = np.where(seen, design.uncensored(data), np.nan), {"missing_outcome": "model"}
    else:
        y, settings = data["time"], {"event": data["event"], **design.question}
    best = design.means(x).argmax(axis=1)
    report = evaluate_decisions(best, x, y, treatment=arm, random_state=seed, **settings)
    gain = report.contrasts["always 0"]
    return {"value": report.ci[0] <= value <= report.ci[1], "gain": gain.ci[0] <= true_gain <= gain.ci[1]}


REGRET = Benchmark("survival", regret, list(DESIGNS), 8)
COVERAGE = Benchmark("survival-coverage", coverage, ["crossing", "missing", "competing"], 300)
