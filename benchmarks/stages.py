"""Regret, coverage and speed of ``DynamicODRL``, against linear and boosted Q-learning.

Cases are a design's name for regret, ``coverage:`` and a name, ``cross:`` and a name, or ``speed``.
"""

import time
from functools import cache

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from benchmarks import runner
from odrl_torch import ODRL
from odrl_torch.data.stages import history_names, meets, open_arms
from odrl_torch.datasets.sequences import simulate_stages
from odrl_torch.dynamic import DynamicODRL, Stage

PEOPLE, TEST_PEOPLE, TRUTH_PEOPLE = 2000, 10_000, 100_000
TRUTH_SEED, FIXED_FIT_SEED = 1, 9_999


def numbered(prefix, count):
    return [f"{prefix}{j}" for j in range(1, count + 1)]


FIRST = Stage("a1", numbered("x", 10))
TWO = [FIRST, Stage("a2", numbered("s", 4))]
STAGES = {
    "polle": [Stage("a1", ["B", "BB", "L1", "C1"]), Stage("a2", ["L2", "C2"])],
    "delayed": TWO,
    "poor_overlap": TWO,
    "smart": [
        FIRST,
        Stage("a2", numbered("s", 3), eligible={"responded": 0}, open_to={"add": {"a1": "drug"}}),
    ],
    "three_stages": [
        FIRST,
        Stage("a2", numbered("s", 2)),
        Stage("a3", numbered("t", 2), open_to={0: {"a2": 0}}),
    ],
    "no_effect": TWO,
}


class QLearning:
    """Backward regression of the best predicted outcome. The linear model has every product with the arm."""

    def __init__(self, stages, boosted):
        self.stages, self.boosted, self.fits = stages, boosted, {}

    def fit(self, table, y):
        value = np.array(y, float)
        for k, stage in reversed(list(enumerate(self.stages))):
            rows = table[stage.treatment].notna().to_numpy()
            history = pd.get_dummies(table.loc[rows, history_names(self.stages, k)], dtype=float)
            arm, labels = pd.factorize(table.loc[rows, stage.treatment], sort=True)
            model = LinearRegression()
            if self.boosted:
                model = HistGradientBoostingRegressor(max_depth=3, max_iter=150, max_bins=63, random_state=0)
            model.fit(self._design(history.to_numpy(), arm, len(labels)), value[rows])
            self.fits[stage.treatment] = k, model, history.columns, labels
            value[rows] = self._means(table[rows], stage.treatment).max(axis=1)
        return self

    def predict(self, table, stage):
        k, _, _, labels = self.fits[stage]
        best = np.asarray(labels)[self._means(table, stage).argmax(axis=1)]
        eligible = meets(table, self.stages[k].eligible, self.stages[:k])[0]
        return best if eligible.all() else np.where(eligible, best, None)

    def _means(self, table, stage):
        k, model, columns, labels = self.fits[stage]
        history = pd.get_dummies(table[history_names(self.stages, k)], dtype=float)
        x = history.reindex(columns=columns, fill_value=0.0).to_numpy()
        means = [model.predict(self._design(x, np.full(len(x), a), len(labels))) for a in range(len(labels))]
        return np.where(
            open_arms(table, self.stages[k], labels, self.stages[:k]), np.transpose(means), -np.inf
        )

    def _design(self, x, arm, n_arms):
        arms = np.eye(n_arms)[arm][:, 1:]
        return np.column_stack([x, arms, *([] if self.boosted else [x * a[:, None] for a in arms.T])])


def true_value(design, follow, n=TEST_PEOPLE, seed=TRUTH_SEED):
    return simulate_stages(design, n, follow=follow, random_state=seed)["y"].mean()


def fitted(design, seed):
    study = simulate_stages(design, PEOPLE, random_state=seed)
    return study, DynamicODRL(STAGES[design], random_state=seed).fit(study, "y")


def regret(design, seed):
    """Each regime treats the same fresh people, with the same noise, as the best one does."""
    study, regime = fitted(design, seed)
    methods = {"odrl": regime}
    for name in ("linear", "boosted"):
        methods[f"{name} Q"] = QLearning(STAGES[design], name == "boosted").fit(study, study["y"])
    best = true_value(design, "best", seed=seed + 10**6)
    return {name: best - true_value(design, one.predict, seed=seed + 10**6) for name, one in methods.items()}


@cache
def fixed_regime(design):
    """One fitted regime, its true value and its true gain over observed practice."""
    regime = fitted(design, FIXED_FIT_SEED)[1]
    value = true_value(design, regime.predict, TRUTH_PEOPLE)
    return regime, value, value - true_value(design, None, TRUTH_PEOPLE)


def covered(report, value, gain):
    measures = {}
    for name, estimate, truth in (
        ("value", report.estimate, value),
        ("gain", report.contrasts["observed"], gain),
    ):
        low, high = estimate.ci
        measures |= {f"{name} covered": low <= truth <= high, f"{name} error": estimate.value - truth}
        measures[f"{name} standard error"] = estimate.std_error
    return measures


def coverage(design, seed):
    """One fixed regime, evaluated on fresh studies with linear nuisances where asked."""
    design, _, nuisance = design.partition(":")
    regime, value, gain = fixed_regime(design)
    study = simulate_stages(design, PEOPLE, random_state=seed)
    report = regime.evaluate(study, "y", nuisance=nuisance or None, random_state=seed)
    return covered(report, value, gain) | {"claims a gain": report.beats_constants}


def cross_coverage(design, seed):
    """With no effect every refit has the value of observed practice, so no truth need be simulated."""
    study = simulate_stages(design, PEOPLE, random_state=seed)
    regime = DynamicODRL(STAGES[design], rule=stump(), nuisance="linear", random_state=seed)
    report = regime.cross_evaluate(study, "y")
    return covered(report, observed_value(design), 0.0) | {"claims a gain": report.beats_constants}


def stump():
    from odrl_torch.rules import TreeRule

    return TreeRule(depth=1)


@cache
def observed_value(design):
    return true_value(design, None, TRUTH_PEOPLE)


def speed(seed):
    """Processor time for each stage, over that of a plain fit to the last stage's history."""
    study, stages = simulate_stages("delayed", PEOPLE, random_state=seed), STAGES["delayed"]
    warm_up()
    start = time.process_time()
    DynamicODRL(stages, random_state=seed).fit(study, "y")
    middle = time.process_time()
    ODRL(random_state=seed).fit(study[history_names(stages, 1)], study["y"], treatment=study["a2"])
    plain = time.process_time() - middle
    return {"plain fit, seconds": plain, "plain fits a stage": (middle - start) / len(stages) / plain}


@cache
def warm_up():
    """A first fit pays for the imports."""
    fitted("polle", 0)


def replicate(case, seed):
    kind, _, design = case.partition(":")
    if kind == "speed":
        return speed(seed)
    return (
        {"coverage": coverage, "cross": cross_coverage}[kind](design, seed) if design else regret(kind, seed)
    )


CASES = [
    *(design for design in STAGES if design != "no_effect"),
    *(f"coverage:{design}{models}" for models in ("", ":linear") for design in STAGES),
    "cross:no_effect",
    "speed",
]

if __name__ == "__main__":
    runner.main("stages", replicate, CASES, default_replications=50)
