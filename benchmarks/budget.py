"""The share of the best possible gain that a rule reaches under a 20% budget, and how its share drifts."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import runner
from odrl_torch import ODRL
from odrl_torch.datasets import Simulation, simulate

ROWS, FRESH_ROWS, BUDGET = 5000, 100_000, 0.2
CASES = [f"{problem}/{rule}" for rule in ("net", "linear") for problem in ("dgp3", "uneven overlap")]


def uneven_overlap(n: int, seed: int) -> Simulation:
    """Those who gain most are nearly always treated already, so E[Z | x] is small just where tau is large."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (10, n))
    X = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(1, 11)])
    tau, pi = 2 + 2 * x[0] + x[1], 0.05 + 0.9 * expit(4 * x[0] + x[2])
    return Simulation.draw(X, pi, x[2] + 0.5 * x[3], tau, rng.standard_normal(n), rng)


def draw(problem: str, n: int, seed: int) -> Simulation:
    return simulate(3, n, random_state=seed) if problem == "dgp3" else uneven_overlap(n, seed)


def replicate(case: str, seed: int) -> dict[str, float]:
    problem, rule = case.split("/")
    study, fresh = draw(problem, ROWS, seed), draw(problem, FRESH_ROWS, seed + 1_000_000)
    policy = ODRL(rule, budget=BUDGET, random_state=seed).fit(study.X, study.y, treatment=study.treatment)

    def top(ranking: np.ndarray) -> np.ndarray:
        return ranking > max(np.quantile(ranking, 1 - BUDGET), 0)

    def gain(treated: np.ndarray) -> float:
        return float(fresh.tau @ treated / (fresh.tau @ top(fresh.tau)))

    treated, budget = policy.predict(fresh.X) > 0, policy.summary_["budget"]
    return {
        # A rule that drifts over the cap can pass 1. The capped one cannot.
        "gain": gain(treated),
        "gain under a hard cap": gain(policy.predict(fresh.X, budget=BUDGET) > 0),
        "gain by the estimated effect": gain(top(policy.effect(fresh.X))),
        "gain by the true E[Z | x]": gain(top(fresh.pi * (1 - fresh.pi) * fresh.tau)),
        "price": policy.price_,
        "true price": np.quantile(fresh.tau, 1 - BUDGET),
        "training share": budget["share"],
        "fresh share": treated.mean(),
        "drift within 1.96 standard errors": abs(treated.mean() - budget["share"])
        <= 1.96 * budget["std_error"],
    }


if __name__ == "__main__":
    runner.main("budget", replicate, CASES, 5)
