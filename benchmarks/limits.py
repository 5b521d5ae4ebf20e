"""Rules and allocations under limits, against the programme that knows the truth and against a forest."""

import os
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks import runner
from odrl_torch import ODRL
from odrl_torch.limits import Harm, Parity, Share, Spend
from odrl_torch.limits.programme import Programme, allocate_one, picked

ROWS, FRESH_ROWS, EVALUATED_ROWS = 10_000, 50_000, 2000
TRIALS, TRIAL_ROWS = ("hillstrom", "social_pressure"), 16_000
SPENDS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
FOUR = {
    "spend": Spend(0.3, price={1: 0.3, 2: "price"}),
    "share": Share(2, 0.12),
    "harm": Harm("bleed", 0.02),
    "parity": Parity("group", 0.05),
}


class Draw(NamedTuple):
    """A study, with each arm's true gain over the control and its true uses."""

    X: pd.DataFrame
    y: np.ndarray
    arm: np.ndarray
    gains: np.ndarray
    uses: np.ndarray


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


def four_limits(rule: str, seed: int) -> dict[str, float]:
    study, fresh = clinic(ROWS, seed), clinic(FRESH_ROWS, seed + 1_000_000)
    policy = ODRL(rule, limits=list(FOUR.values()), random_state=seed).fit(
        study.X, study.y, treatment=study.arm
    )
    bounds = np.array([limit.bound for limit in FOUR.values()])
    truth = Programme(fresh.gains, fresh.uses)
    chances = truth.solve(np.r_[bounds, bounds[-1]]).chances
    most = sum(chance * truth.means(truth.policies[k])[0] for k, chance in enumerate(chances))
    gain, *uses, other_gap = truth.means(policy.predict(fresh.X))
    uses[-1] = max(uses[-1], other_gap)
    errors = [facts["std_error"] * np.sqrt(1 + ROWS / FRESH_ROWS) for facts in policy.summary_["limits"]]
    return {
        "share of the best gain": gain / most,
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


@cache
def maq_policy(seed: int) -> ODRL:
    study = maq_design(ROWS, seed)
    policy = ODRL(limits=[Spend(0.2, price={1: "x1", 2: "twice x2"})], random_state=seed)
    return policy.fit(study.X, study.y, treatment=study.arm, propensity=1 / 3)


def gains_by_spend(fresh: Draw, effects: np.ndarray) -> np.ndarray:
    """The true gain of the best allocation by these effects at each spend, which is maq's greedy one."""
    table = np.column_stack([np.zeros(len(effects)), effects])
    arms = (allocate_one(table, fresh.uses[0], spend, 0)[0] for spend in SPENDS)
    return np.array([picked(fresh.gains, own).mean() for own in arms])


def against_a_forest(seed: int) -> dict[str, float]:
    from econml.dml import CausalForestDML
    from sklearn.dummy import DummyClassifier
    from sklearn.ensemble import HistGradientBoostingRegressor

    study, fresh = maq_design(ROWS, seed), maq_design(FRESH_ROWS, seed + 1_000_000)
    nuisances = {"model_y": HistGradientBoostingRegressor(random_state=seed), "model_t": DummyClassifier()}
    forest = CausalForestDML(
        **nuisances, discrete_treatment=True, n_estimators=400, n_jobs=1, random_state=seed
    )
    forest.fit(study.y, study.arm, X=study.X)
    own = gains_by_spend(fresh, maq_policy(seed).effect(fresh.X))
    theirs = gains_by_spend(fresh, forest.const_marginal_effect(fresh.X))
    curves = {
        "gain": own,
        "forest": theirs,
        "lead": own - theirs,
        "best": gains_by_spend(fresh, fresh.gains[:, 1:]),
    }
    return {
        f"{name} at {spend}": gain
        for name, curve in curves.items()
        for spend, gain in zip(SPENDS, curve, strict=True)
    }


@cache
def true_curve() -> np.ndarray:
    fresh = maq_design(500_000, 2_000_000)
    return gains_by_spend(fresh, maq_policy(runner.FIRST_SEED).effect(fresh.X))


def coverage(seed: int) -> dict[str, float]:
    """One fitted policy, evaluated on new people."""
    new = maq_design(EVALUATED_ROWS, seed + 3_000_000)
    columns = {"treatment": new.arm, "propensity": 1 / 3, "nuisance": "linear", "random_state": seed}
    table = maq_policy(runner.FIRST_SEED).evaluate(new.X, new.y, **columns).limit_findings.by_spend(SPENDS)
    covered = (table["low"] <= true_curve()) & (true_curve() <= table["high"])
    return {f"covered at {spend}": one for spend, one in zip(SPENDS, covered, strict=True)}


def speed(seed: int) -> dict[str, float]:
    """Processor time for 1,000,000 rows and 5 arms, over that of scoring them once."""
    rng = np.random.default_rng(seed)
    X, arm = pd.DataFrame(rng.random((1_000_000, 10))).add_prefix("x"), rng.integers(5, size=3000)
    y = (arm > 0) * np.sin(3 * picked(X.to_numpy()[:3000], arm)) + rng.normal(size=3000)
    limit = Spend(0.1, price={k: f"x{4 + k}" for k in range(1, 5)})
    policy = ODRL(limits=[limit], random_state=seed).fit(X[:3000], y, treatment=arm, propensity=0.2)
    gains = np.column_stack([np.zeros(len(X)), policy.effect(X)])
    money = np.column_stack([np.zeros(len(X)), X[limit.columns]])
    jobs = {
        "scoring": lambda: policy.decision_function(X),
        "allocate": lambda: policy.allocate(X),
        "allocation, given the effects": lambda: allocate_one(gains, money, limit.amount, seed),
    }
    seconds = {}
    for name, job in jobs.items():
        start = time.process_time()
        job()
        seconds[name] = time.process_time() - start
    return {"seconds to score": seconds["scoring"]} | {
        name: seconds[name] / seconds["scoring"] for name in list(jobs)[1:]
    }


def trial(name: str, seed: int) -> dict[str, float]:
    """A public trial in ODRL_DATA_DIR: fitted on one sample of its units, and evaluated on another."""
    folder = Path(os.environ["ODRL_DATA_DIR"])
    if name == "hillstrom":
        table = pd.read_csv(folder / "hillstrom.csv").drop(columns=["conversion", "spend"])
        y, arm, unit = table.pop("visit"), table.pop("segment"), table.index.to_series()
        chances = dict.fromkeys(arm.unique(), 1 / 3)
        limits = [Spend(0.3, price={"Mens E-Mail": 1.5, "Womens E-Mail": 1}), Parity("zip_code", 0.05)]
    else:
        table = pd.read_csv(folder / "social_pressure.csv.gz").drop(columns="cluster")
        y, arm, unit = (
            table.pop("voted").eq("Yes"),
            table.pop("treatment").str.strip(),
            table.pop("hh_id").astype(int),
        )
        prices = {"Civic Duty": 1, "Hawthorne": 15, "Self": 30, "Neighbors": 45}
        chances, limits = {"Control": 5 / 9} | dict.fromkeys(prices, 1 / 9), [Spend(5, price=prices)]
    lot = np.random.default_rng(seed).random(unit.max() + 1)[unit] * len(table)
    fitted, held_out = (
        {
            "X": table[rows],
            "y": y[rows] * 1,
            "treatment": arm[rows],
            "groups": unit[rows],
            "propensity": chances,
        }
        for rows in (lot < TRIAL_ROWS, (lot >= TRIAL_ROWS) & (lot < 4 * TRIAL_ROWS))
    )
    report = ODRL(nuisance="linear", limits=limits, random_state=seed).fit(**fitted).evaluate(**held_out)
    gains = {
        "the control": report.contrasts[next(iter(report.contrasts))],
        "random": report.contrasts["random allocation"],
    }
    figures = {f"share {label}": share for label, share in report.shares.items()}
    for rival, gain in gains.items():
        figures |= {f"gain over {rival}": gain.value, f"its standard error, {rival}": gain.std_error}
    return figures | dict(zip(report.limits["limit"], report.limits["use"], strict=True))


def replicate(case: str, seed: int) -> dict[str, float]:
    if case.startswith("four"):
        return four_limits(case.partition("/")[2], seed)
    if case in TRIALS:
        return trial(case, seed)
    return {"forest": against_a_forest, "coverage": coverage, "speed": speed}[case](seed)


if __name__ == "__main__":
    runner.main(
        "limits",
        replicate,
        ["four/net", "four/linear", "four/tree", "forest", "coverage", "speed", *TRIALS],
        5,
    )
