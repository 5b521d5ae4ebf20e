"""Problems beyond the paper's four, each stressing something that real tables do."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.runner import FRESH
from odrl_torch.datasets import Simulation, simulate

Rng = np.random.Generator


@dataclass(frozen=True)
class WeightedSimulation(Simulation):
    """A sample that stands for its population only under ``weight``."""

    weight: np.ndarray


def weights_of(study: Simulation) -> np.ndarray | None:
    """The sample weights, if the study has any."""
    return study.weight if isinstance(study, WeightedSimulation) else None


def _normal(n: int, p: int, rng: Rng, correlation: float = 0.0) -> tuple[pd.DataFrame, np.ndarray]:
    x = rng.standard_normal((p, n))
    for j in range(1, p):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(p)], copy=False), x


def wide(n: int, rng: Rng, p: int = 200) -> Simulation:
    """Many correlated covariates, of which three shape the effect."""
    X, x = _normal(n, p, rng, 0.3)
    tau = x[0] - x[7] + np.maximum(x[20], 0) - 0.4
    m = x[1] + 0.5 * x[2] ** 2 + np.sin(x[min(30, p - 1)])
    return Simulation.draw(X, expit(0.6 * x[1] - 0.4 * x[10]), m, tau, rng.standard_normal(n), rng)


def dense(n: int, rng: Rng) -> Simulation:
    """Every one of 30 covariates matters a little."""
    X, x = _normal(n, 30, rng)
    tau = 1.5 * np.tensordot(np.resize([1, -1, 0.5], 30), x, 1) / np.sqrt(22.5)
    m = x.sum(axis=0) / 4
    return Simulation.draw(X, expit(x[:10].sum(axis=0) / 5), m, tau, rng.standard_normal(n), rng)


def skewed(n: int, rng: Rng) -> Simulation:
    """Log-normal covariates and counts, with effects on the log scale."""
    X, x = _normal(n, 12, rng, 0.2)
    X = np.exp(1.5 * X) * np.logspace(-2, 4, 12)
    X["x12"] = visits = rng.poisson(np.exp(x[11]))
    tau = 0.8 * x[0] - 0.6 * (x[1] > -0.5) + 0.4 * np.log1p(visits)
    m = x[2] + 0.5 * x[0] + 0.3 * np.exp(x[3] / 2)
    return Simulation.draw(X, expit(0.7 * x[2] - 0.3), m, tau, rng.standard_normal(n), rng)


def categorical(n: int, rng: Rng) -> Simulation:
    """Text columns with 2 to 20 levels, and an effect that depends on two of them and a number."""
    X, x = _normal(n, 4, rng)
    codes = {k: rng.choice(k, n, p=(w := 1 / np.arange(2, k + 2)) / w.sum()) for k in (2, 3, 5, 8, 20)}
    for k, code in codes.items():
        X[f"c{k}"] = np.array([f"level {j}" for j in range(k)])[code]
    tau = np.array([1.0, -1.0, 0.5, -1.5, 1.5])[codes[5]] + np.where(codes[2] == 1, x[0], 0)
    m = np.sin(codes[20]) + x[1] + 0.3 * codes[3]
    return Simulation.draw(X, expit(0.5 * codes[3] - 0.4 + 0.4 * x[1]), m, tau, rng.standard_normal(n), rng)


def _yes_or_no(
    X: pd.DataFrame, pi: np.ndarray, control: np.ndarray, treated: np.ndarray, rng: Rng
) -> Simulation:
    a = rng.random(len(X)) < pi
    y = (rng.random(len(X)) < np.where(a, treated, control)).astype(float)
    return Simulation(X, y, np.where(a, 1, -1), pi, control + pi * (treated - control), treated - control)


def binary(n: int, rng: Rng) -> Simulation:
    """A yes-or-no outcome."""
    X, x = _normal(n, 15, rng, 0.3)
    base = -0.5 + 0.8 * x[0] - 0.5 * x[3] * x[4]
    pi = expit(0.6 * x[0] + 0.3 * x[5])
    return _yes_or_no(X, pi, expit(base), expit(base + x[1] - 0.7 * x[6] + 0.2), rng)


def heavy_tails(n: int, rng: Rng) -> Simulation:
    """Student noise with 2.5 degrees of freedom, and a curved boundary."""
    X, x = _normal(n, 10, rng)
    tau = 1.2 * x[0] + 0.8 * (x[1] ** 2 - 1)
    return Simulation.draw(X, expit(0.5 * x[2]), 2 * x[2] + x[3], tau, rng.standard_t(2.5, n), rng)


def step(n: int, rng: Rng) -> Simulation:
    """A rectangular subgroup gains and everyone else loses a little: a forest's home ground."""
    X, x = _normal(n, 10, rng)
    tau = np.where((x[0] > -0.3) & (x[1] < 0.5), 1.0, -0.5)
    return Simulation.draw(X, np.full(n, 0.3), (x[2] > 0) + np.abs(x[3]), tau, rng.standard_normal(n), rng)


def one_arm(n: int, rng: Rng) -> Simulation:
    """Treatment helps everyone, by varying amounts."""
    X, x = _normal(n, 10, rng)
    m, tau = x[0] + np.abs(x[1]), 0.2 + 0.5 * expit(2 * x[2])
    return Simulation.draw(X, expit(0.8 * x[0]), m, tau, rng.standard_normal(n), rng)


def _trial(X: pd.DataFrame, m: np.ndarray, tau: np.ndarray, rng: Rng, share: float = 0.5) -> Simulation:
    return Simulation.draw(X, np.full(len(X), share), m, tau, rng.standard_normal(len(X)), rng)


def tiny_trial(n: int, rng: Rng) -> Simulation:
    """A clear linear effect in a very small trial."""
    X, x = _normal(n, 6, rng, 0.2)
    return _trial(X, 0.7 * x[0] + 0.4 * x[2], 0.2 + 0.7 * x[1] - 0.4 * x[2], rng)


def weak_linear(n: int, rng: Rng) -> Simulation:
    """Two modifiers that a trial of this size can barely detect."""
    X, x = _normal(n, 12, rng, 0.2)
    return _trial(X, 0.5 * x[0] + 0.3 * x[4] - 0.3 * x[5], 0.1 + 0.25 * x[0] - 0.15 * x[3], rng)


def nearly_linear(n: int, rng: Rng) -> Simulation:
    """A slightly curved effect under much noise, with confounding."""
    X, x = _normal(n, 20, rng, 0.3)
    tau = 0.9 * np.tanh(x[0]) + 0.4 * x[5] + 0.15 * x[0] * x[9] - 0.1
    m = x[1] + 0.5 * x[2] + 0.4 * np.abs(x[5])
    return Simulation.draw(X, expit(0.4 * x[1] - 0.3 * x[5]), m, tau, 2 * rng.standard_normal(n), rng)


def mostly_helps(n: int, rng: Rng) -> Simulation:
    """A trial with a real main effect, and a modifier that reverses it for a sixth of people."""
    X, x = _normal(n, 8, rng)
    X["x8"] = sex = (x[7] > 0).astype(float)
    return _trial(X, 0.6 * x[0] + 0.3 * sex + 0.2 * x[1] ** 2, 0.3 - 0.35 * x[2] + 0.1 * sex, rng)


def prognostic(n: int, rng: Rng) -> Simulation:
    """The covariates move the outcome ten times as much as the treatment does."""
    X, x = _normal(n, 10, rng, 0.2)
    m = 4 * x[0] + 2 * x[1] - 2 * x[2] + 1.5 * np.sin(1.5 * x[3]) + x[0] * x[4]
    tau = 0.4 * x[0] + 0.4 * x[6]
    return Simulation.draw(X, expit(0.5 * x[0]), m, tau, rng.standard_normal(n), rng)


def small_arm(n: int, rng: Rng) -> Simulation:
    """About one row in eight is treated, and six covariates shape the effect smoothly."""
    X, x = _normal(n, 10, rng, 0.2)
    tau = 1.2 * np.tanh(np.tensordot([0.4, -0.3, 0.3, 0.25, -0.25, 0.2], x[:6], 1)) + 0.1
    pi = expit(-2.1 + 0.5 * x[0] + 0.3 * x[7])
    return Simulation.draw(X, pi, x[:8].sum(axis=0) / 3 + pi * tau, tau, rng.standard_normal(n), rng)


def rare_outcome(n: int, rng: Rng) -> Simulation:
    """One row in 200 converts."""
    X, x = _normal(n, 6, rng)
    base = -5.65 + 0.6 * x[0]
    return _yes_or_no(X, np.full(n, 0.5), expit(base - 0.5 * x[1]), expit(base + 0.5 * x[1] + 0.1), rng)


def case_control(n: int, rng: Rng) -> Simulation:
    """Every case of a 5% event and one in ten of the others, weighted back to the population."""
    X, x = _normal(10 * n, 8, rng, 0.2)
    base = 3.4 - 0.7 * x[0] - 0.4 * x[3]
    everyone = _yes_or_no(X, expit(0.5 * x[0]), expit(base), expit(base + 0.8 * x[1] + 0.5 * x[4] + 0.1), rng)
    chance = np.where(everyone.y == 0, 1.0, 0.1)
    rows = np.flatnonzero(rng.random(10 * n) < chance)[:n]
    columns = (getattr(everyone, name)[rows] for name in ("y", "treatment", "pi", "m", "tau"))
    return WeightedSimulation(X.iloc[rows].reset_index(drop=True), *columns, 1 / chance[rows])


def revenue(n: int, rng: Rng) -> Simulation:
    """Spending that is 0 for five people in six, and log-normal for the rest."""
    X, x = _normal(n, 8, rng, 0.2)
    base = -1.8 + 0.6 * x[0]
    buys = _yes_or_no(X, np.full(n, 0.5), expit(base), expit(base + 0.7 * x[1] - 0.5 * (x[2] > 0) + 0.2), rng)
    basket = np.exp(0.3 * x[0] + 0.2 * x[3])
    y = buys.y * basket * rng.lognormal(-0.32, 0.8, n)
    return Simulation(X, y, buys.treatment, buys.pi, buys.m * basket, buys.tau * basket)


def many_levels(n: int, rng: Rng) -> Simulation:
    """Each of 200 sites has an effect of its own."""
    X, x = _normal(n, 4, rng)
    level, effect = np.random.default_rng(2**31).standard_normal((2, 200))
    site = rng.integers(200, size=n)
    X["site"] = np.array([f"site {j}" for j in range(200)])[site]
    return _trial(X, 0.5 * level[site] + x[0], 0.8 * effect[site] + 0.3 * x[1], rng)


@cache
def _table(file: str, columns: str, separator: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Some columns of a public table in the folder ODRL_DATA_DIR, and the numeric ones standardised."""
    X = pd.read_csv(Path(os.environ["ODRL_DATA_DIR"]) / file, sep=separator)[columns.split()]
    numbers = X.select_dtypes("number")
    return X, (numbers - numbers.mean()) / numbers.std()


def _real(file: str, columns: str, n: int, rng: Rng, separator: str = ",") -> list[pd.DataFrame]:
    tables = _table(file, columns, separator)
    rows = rng.choice(len(tables[0]), n, replace=n > len(tables[0]))
    return [table.iloc[rows].reset_index(drop=True) for table in tables]


def actg(n: int, rng: Rng) -> Simulation:
    """The covariates of an HIV trial, with two rows in three treated."""
    columns = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 symptom cd40 cd80"
    X, z = _real("ACTG175.txt", columns, n, rng, " ")
    m = 0.9 * z.cd40 - 0.15 * z.cd80 - 0.3 * X.str2 + 0.1 * z.karnof
    tau = 0.25 + 0.3 * z.age - 0.25 * z.cd40 - 0.3 * X.homo
    return _trial(X, m.to_numpy(), tau.to_numpy(), rng, 2 / 3)


def nhefs(n: int, rng: Rng) -> Simulation:
    """The covariates of a cohort of smokers, with a quarter treated and an interaction in the effect."""
    columns = "sex race age education smokeintensity smokeyrs exercise active wt71 ht"
    X, z = _real("nhefs.csv", columns, n, rng)
    pi = expit(-1.1 + 0.5 * z.age - 0.3 * z.smokeintensity - 0.3 * X.sex)
    m = -0.4 * z.age - 0.15 * z.age**2 - 0.3 * z.wt71 + 0.2 * (X.active == 0)
    tau = 0.4 * z.smokeintensity.clip(upper=1.5) - 0.5 * X.sex * z.wt71 - 0.4 * (X.age > 55)
    return Simulation.draw(X, *(v.to_numpy() for v in (pi, m, tau)), rng.standard_normal(n), rng)


def rotterdam(n: int, rng: Rng) -> Simulation:
    """The skewed covariates of a breast cancer registry, with survival as a yes or no."""
    X, z = _real("rotterdam.csv", "year age meno size grade nodes pgr er", n, rng)
    base = 1.3 - 0.7 * np.log1p(X.nodes) - 0.5 * (X["size"] != "<=20") - 0.2 * z.age + 0.1 * np.log1p(X.pgr)
    effect = 0.35 * (np.log1p(X.er) - 3.5) + 0.5 * (X.nodes > 3) - 0.2
    pi = expit(-1.2 + 0.6 * np.log1p(X.nodes) + 0.6 * X.meno)
    return _yes_or_no(X, *(v.to_numpy() for v in (pi, expit(base), expit(base + effect))), rng)


def rhc(n: int, rng: Rng) -> Simulation:
    """The covariates of an intensive care study, with harm beyond a threshold of blood pressure."""
    columns = (
        "age sex race edu cat1 ca aps1 scoma1 meanbp1 wblc1 hrt1 resp1 temp1 pafi1 alb1 hema1 bili1 crea1 "
        "sod1 pot1 paco21 ph1 surv2md1 dnr1"
    )
    X, z = _real("rhc.csv", columns, n, rng)
    pi = expit(-0.5 + 0.5 * z.aps1 - 0.4 * z.pafi1 - 0.3 * z.meanbp1)
    m = 0.8 * z.surv2md1 - 0.3 * z.aps1 - 0.5 * (X.dnr1 == "Yes") - 0.2 * np.log(X.bili1)
    tau = np.where(X.meanbp1 < 65, 0.4, -0.4) + 0.25 * z.aps1 - 0.3 * (X.cat1 == "CHF")
    return Simulation.draw(X, *(v.to_numpy() for v in (pi, m, tau)), rng.standard_normal(n), rng)


PROBLEMS: dict[str, Callable[[int, Rng], Simulation]] = {
    problem.__name__: problem
    for problem in (
        *(wide, dense, skewed, categorical, binary, heavy_tails, step, one_arm),
        *(tiny_trial, weak_linear, nearly_linear, mostly_helps, prognostic, small_arm),
        *(rare_outcome, case_control, revenue, many_levels, actg, nhefs, rotterdam, rhc),
    )
}
PAPER = ["dgp1", "dgp2", "dgp3", "dgp4"]
FURTHER = [
    *("dense", "skewed", "categorical", "binary", "heavy_tails", "step", "one_arm", "step@300", "binary@300"),
    *("tiny_trial@200", "weak_linear@500", "nearly_linear", "mostly_helps@400", "prognostic@500"),
    *("small_arm@800", "case_control", "revenue@2000", "actg@600", "nhefs@800", "rotterdam", "rhc"),
]
# The forests take about ten times as long on these, so they get fewer replications.
LARGE = ["wide", "step@10000", "binary@10000", "rare_outcome@10000", "many_levels@2000"]


def draw(case: str, seed: int, n: int | None = None) -> Simulation:
    """Draw a case such as ``dgp2``, ``skewed`` or ``skewed@300``; the size is 1000 unless given."""
    name, _, size = case.partition("@")
    n = n or int(size or 1000)
    if name in PROBLEMS:
        return PROBLEMS[name](n, np.random.default_rng(seed))
    return simulate(int(name.removeprefix("dgp")), n, random_state=seed)


def fresh_rows(case: str, seed: int, n: int = 20_000) -> Simulation:
    """Rows on which to measure a rule learnt from ``draw(case, seed)``."""
    return draw(case, seed + FRESH, n)
