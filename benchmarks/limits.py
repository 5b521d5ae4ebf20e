"""Rules and allocations under limits, against the programme that knows the truth and against a forest."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, softmax

from benchmarks.runner import FRESH, Benchmark, Measures
from odrl_torch import ODRL
from odrl_torch.limits import Harm, Parity, Share, Spend

ROWS, FRESH_ROWS = 10_000, 50_000
SPENDS, PRICES = (0.05, 0.1, 0.2, 0.3, 0.5), {1: "x1", 2: "twice x2"}
FOUR = {"spend": 0.3, "share": 0.12, "harm": 0.02, "parity": 0.05}


class Draw(NamedTuple):
    """A study, with each arm's true gain over the control and its true uses."""

    X: pd.DataFrame
    y: np.ndarray
    arm: np.ndarray
    gains: np.ndarray
    uses: np.ndarray


def picked(table: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """Each row's entry for its arm."""
    return table[..., np.arange(len(arms)), arms]


def best_arms(gains: np.ndarray, uses: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The most gain within bounds on the mean uses, from the prices that minimise the programme's dual."""

    def dual(prices: np.ndarray) -> tuple[float, np.ndarray]:
        net = gains - np.tensordot(prices, uses, 1)
        return net.max(axis=1).mean() + prices @ bounds, bounds - picked(uses, net.argmax(axis=1)).mean(
            axis=1
        )

    prices = minimize(dual, np.ones(len(bounds)), jac=True, bounds=[(0, None)] * len(bounds), tol=1e-12).x
    return (gains - np.tensordot(prices, uses, 1)).argmax(axis=1)


def clinic(n: int, seed: int) -> Draw:
    """Three arms, confounded. The second costs more and makes some bleed, and one group gains more."""
    rng = np.random.default_rng(seed)
    x, price, nothing = rng.normal(size=(8, n)), rng.uniform(0.5, 1.5, n), np.zeros(n)
    group = rng.random(n) < expit(x[4] - 0.4)
    gains = np.column_stack(
        [nothing, 0.4 + 0.5 * np.tanh(x[0]) + 0.4 * group, 0.8 + 0.6 * x[1] + 0.5 * (x[2] > 0)]
    )
    harms = np.column_stack([nothing, nothing + 0.02, 0.3 * expit(2 * x[3])])
    chances = softmax(np.column_stack([nothing, 0.6 * x[0], 0.6 * x[1] - 0.4 * x[3]]), axis=1)
    arm = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = x[0] + 0.5 * x[1] ** 2 + picked(gains, arm) + rng.normal(size=n)
    bleed = rng.random(n) < 0.03 + picked(harms, arm)
    X = pd.DataFrame(x.T).add_prefix("x").assign(price=price, group=group * 1, bleed=bleed * 1)
    money = np.column_stack([nothing, nothing + 0.3, price])
    gap = np.outer(group / group.mean() - ~group / (~group).mean(), [0, 1, 1])
    return Draw(X, y, arm, gains, np.array(np.broadcast_arrays(money, [0, 0, 1], harms, gap, -gap)))


def four_limits(rule: str, seed: int) -> Measures:
    study, fresh = clinic(ROWS, seed), clinic(FRESH_ROWS, seed + FRESH)
    limits = [
        Spend(FOUR["spend"], price={1: 0.3, 2: "price"}),
        Share(2, FOUR["share"]),
        Harm("bleed", FOUR["harm"]),
        Parity("group", FOUR["parity"]),
    ]
    policy = ODRL(rule, limits=limits, random_state=seed).fit(study.X, study.y, treatment=study.arm)
    bounds, arms = np.array(list(FOUR.values())), policy.predict(fresh.X)
    best = best_arms(fresh.gains, fresh.uses, np.r_[bounds, bounds[-1]])
    *uses, other_gap = picked(fresh.uses, arms).mean(axis=1)
    uses[-1] = max(uses[-1], other_gap)
    errors = [facts["std_error"] * np.sqrt(1 + ROWS / FRESH_ROWS) for facts in policy.summary_["limits"]]
    return {
        "share of the best gain": picked(fresh.gains, arms).mean() / picked(fresh.gains, best).mean(),
        **dict(zip(FOUR, uses, strict=True)),
        "largest excess, in standard errors": np.max((uses - bounds) / errors),
    }


def maq_design(n: int, seed: int) -> Draw:
    """The simulation of the package maq: three regions, each with another best arm."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 10)), columns=[f"x{j}" for j in range(1, 11)])
    x5, x7, arm = X[["x5"]].to_numpy(), X[["x7"]].to_numpy(), rng.integers(3, size=n)
    corners = ((x5 / 0.6) ** 2 + (x7 / 0.35) ** 2 < 1) | (((x5 - 1) / 0.4) ** 2 + ((x7 - 1) / 0.35) ** 2 < 1)
    means = np.where((x5 < 0.6) & (x7 > 0.35), [3, 2, 1], np.where(corners, [-1.5, 0, 1.5], [1.5, 2, 1.5]))
    X["twice x2"] = 2 * X["x2"]
    money = np.column_stack([np.zeros(n), X["x1"], X["twice x2"]])
    return Draw(X, picked(means, arm) + 2 * rng.normal(size=n), arm, means - means[:, :1], money[None])


def money(_: str, seed: int) -> Measures:
    study, fresh = maq_design(ROWS, seed), maq_design(FRESH_ROWS, seed + FRESH)
    policy = ODRL(random_state=seed).fit(study.X, study.y, treatment=study.arm, propensity=1 / 3)
    allocations = {spend: policy.allocate(fresh.X, limits=[Spend(spend, price=PRICES)]) for spend in SPENDS}
    gains = {f"allocate at {spend}": picked(fresh.gains, arms).mean() for spend, arms in allocations.items()}
    return gains | gains_by_spend("true effects", fresh, fresh.gains)


def forest(_: str, seed: int) -> Measures:
    from econml.dml import CausalForestDML
    from sklearn.dummy import DummyClassifier
    from sklearn.ensemble import HistGradientBoostingRegressor

    study, fresh = maq_design(ROWS, seed), maq_design(FRESH_ROWS, seed + FRESH)
    nuisances = {"model_y": HistGradientBoostingRegressor(random_state=seed), "model_t": DummyClassifier()}
    model = CausalForestDML(
        **nuisances, discrete_treatment=True, n_estimators=400, n_jobs=1, random_state=seed
    )
    effects = model.fit(study.y, study.arm, X=study.X).const_marginal_effect(fresh.X)
    return gains_by_spend("forest", fresh, np.column_stack([np.zeros(FRESH_ROWS), effects]))


def gains_by_spend(name: str, fresh: Draw, effects: np.ndarray) -> Measures:
    """The true gain of the best allocation by these effects, which is maq's greedy one."""
    allocations = {spend: best_arms(effects, fresh.uses, np.array([spend])) for spend in SPENDS}
    return {f"{name} at {spend}": picked(fresh.gains, arms).mean() for spend, arms in allocations.items()}


def each_run(frame: pd.DataFrame) -> None:
    print(frame.set_index(["case", "seed"]).T.round(3).to_string())


FOUR_LIMITS = Benchmark("limits", four_limits, ["net"], 3, each_run)
MONEY = Benchmark("money", money, ["maq"], 2, peers=forest)
