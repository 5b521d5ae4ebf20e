"""How often a regime's intervals cover the truth, under random patterns of loss and blanks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.runner import Benchmark, Measures
from odrl_torch import DynamicODRL, Stage

STAGES = [
    Stage("a1", ["x"], reward="r1"),
    Stage("a2", ["r1", "s", "t"], eligible={"status": "ill"}, reward="r2", blank="lost"),
]
IN_ORDER = ["r1", "status", "s", "t", "a2", "r2", "y"]

Policy = Callable[[pd.DataFrame, str], np.ndarray]


@dataclass(frozen=True)
class Pattern:
    """Which cells are blank.

    Attributes:
        stops: For some columns, the typical chance that a record stops just before it.
        skipped: The chance that anyone's ``t`` is blank, for no reason.
        scattered: The typical chance of being lost with only some of ``s`` and ``t``.
    """

    stops: dict[str, float] = field(default_factory=dict)
    skipped: float = 0.0
    scattered: float = 0.0

    @classmethod
    def random(cls, seed: int) -> "Pattern":
        rng = np.random.default_rng([seed, 1])
        points = rng.choice(IN_ORDER, rng.integers(2, 5), replace=False).tolist()
        stops = {name: rng.uniform(0.05, 0.2) for name in points}
        if rng.random() < 0.25:  # a loss that depends on s or t would not then be at random
            return cls({name: p for name, p in stops.items() if name not in ("t", "a2")}, scattered=0.2)
        return cls(stops, skipped=rng.choice([0, 0.15]))


def draw(n: int, seed: int, pattern: Pattern | None = None, follow: Policy | None = None) -> pd.DataFrame:
    """After the first treatment people are dead, well or ill, and only the ill get a second."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=n), rng.normal(size=(5, n))
    table = pd.DataFrame({"x": x})

    def treat(name: str, chance: np.ndarray) -> np.ndarray:
        usual = 1.0 * (rng.random(n) < chance)
        return usual if follow is None else np.nan_to_num(np.asarray(follow(table, name), float))

    table["a1"] = a1 = treat("a1", expit(0.4 * x))
    table["r1"] = r1 = a1 * x + noise[0]
    luck = rng.random(n)
    dead, well = luck < 0.25 - 0.1 * a1, luck > 0.75
    table["status"] = np.select([dead, well], ["dead", "well"], "ill")
    s, t = 0.5 * r1 + noise[1], noise[2]
    table["s"], table["t"] = np.where(dead, np.nan, s), np.where(dead, np.nan, t)
    a2 = treat("a2", expit(0.4 * s)) * ~(dead | well)
    table["a2"] = np.where(dead | well, np.nan, a2)
    r2 = 1 + 2 * well + a2 * s + noise[3]
    table["r2"] = np.where(dead, np.nan, r2)
    table["y"] = np.where(dead, 0, 2 + x + r1 + s + t + 0.5 * r2 + noise[4])
    return table if pattern is None else _with_gaps(table, pattern, rng)


def _with_gaps(table: pd.DataFrame, pattern: Pattern, rng: np.random.Generator) -> pd.DataFrame:
    """Each loss depends on the first treatment, and on the last number that was recorded."""
    n, latest = len(table), table["x"].to_numpy()
    table.loc[rng.random(n) < pattern.skipped, "t"] = np.nan

    def leaves(chance: float) -> np.ndarray:
        return rng.random(n) < 2 * chance * expit(latest + table["a1"].to_numpy() - 0.5)

    for k, name in enumerate(IN_ORDER):
        at_risk = table["y"].notna() & ((table["status"] != "dead") | (k <= IN_ORDER.index("status")))
        table.loc[at_risk & leaves(pattern.stops.get(name, 0)), IN_ORDER[k:]] = np.nan
        if name == "s":
            lost = at_risk & table["y"].notna() & (table["status"] == "ill") & leaves(pattern.scattered)
            table.loc[lost, ["a2", "r2", "y"]] = np.nan
            first = rng.random(n) < 0.5
            table.loc[lost & first, "s"], table.loc[lost & ~first, "t"] = np.nan, np.nan
        if name not in ("status", "a2"):
            latest = np.where(table[name].isna(), latest, table[name])
    return table


def true_value(follow: Policy | None = None) -> float:
    """The mean of the outcome and rewards, with no one lost."""
    return float(draw(400_000, 0, follow=follow)[["r1", "r2", "y"]].sum(axis=1).mean())


def always(a1: int, a2: int) -> Policy:
    return lambda table, stage: np.full(len(table), a1 if stage == "a1" else a2)


@cache
def fixed_regime() -> tuple[DynamicODRL, dict[str, float]]:
    """A regime, with its true value and gains. It leaves out t, whose blanks would change its decisions."""
    stages = [STAGES[0], replace(STAGES[1], tailor=["s"])]
    regime = DynamicODRL(stages, rule="linear", nuisance="linear", missing_outcome="model", random_state=0)
    value = true_value(regime.fit(draw(1000, 1), "y").predict)
    rivals = {f"a1 = {a}, a2 = {b}": always(a, b) for a in (0, 1) for b in (0, 1)} | {"observed": None}
    return regime, {"value": value} | {name: value - true_value(rival) for name, rival in rivals.items()}


def replicate(_: str, seed: int) -> Measures:
    regime, truth = fixed_regime()
    report = regime.evaluate(draw(2000, seed, Pattern.random(seed)), "y", random_state=seed)
    found = {name.replace(".0", ""): gain for name, gain in report.contrasts.items()}
    estimates = {"value": report.estimate} | found
    return {name: one.ci[0] <= truth[name] <= one.ci[1] for name, one in estimates.items()}


COVERAGE = Benchmark("gaps", replicate, ["random"], 50)
