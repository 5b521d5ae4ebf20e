"""The regret of ``DynamicODRL`` beside linear and boosted Q-learning, and the coverage of its intervals."""

from functools import cache

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.runner import FRESH, Benchmark
from odrl_torch import DynamicODRL, Stage
from odrl_torch.datasets import simulate_stages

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


def meets(table, conditions):
    return (table[list(conditions or {})] == pd.Series(conditions, dtype=object)).all(axis=1).to_numpy()


class QLearning:
    """Backward regression of the best predicted outcome. The linear model has every product with the arm."""

    def __init__(self, stages, boosted):
        self.stages, self.boosted, self.fits = stages, boosted, {}

    def fit(self, table, y):
        value = np.array(y, float)
        for k, stage in reversed(list(enumerate(self.stages))):
            rows = table[stage.treatment].notna().to_numpy()
            history = pd.get_dummies(table.loc[rows, self._history(k)], dtype=float)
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
        eligible = meets(table, self.stages[k].eligible)
        return best if eligible.all() else np.where(eligible, best, None)

    def _means(self, table, stage):
        k, model, columns, labels = self.fits[stage]
        history = pd.get_dummies(table[self._history(k)], dtype=float)
        x = history.reindex(columns=columns, fill_value=0.0).to_numpy()
        means = [model.predict(self._design(x, np.full(len(x), a), len(labels))) for a in range(len(labels))]
        is_open = [meets(table, (self.stages[k].open_to or {}).get(label)) for label in labels]
        return np.where(is_open, means, -np.inf).T

    def _history(self, k):
        return [name for stage in self.stages[: k + 1] for name in (*stage.covariates, stage.treatment)][:-1]

    def _design(self, x, arm, n_arms):
        arms = np.eye(n_arms)[arm][:, 1:]
        return np.column_stack([x, arms, *([] if self.boosted else [x * a[:, None] for a in arms.T])])


def true_value(design, follow, n=TEST_PEOPLE, seed=TRUTH_SEED):
    return simulate_stages(design, n, follow=follow, random_state=seed)["y"].mean()


def fitted(design, seed):
    return DynamicODRL(STAGES[design], random_state=seed).fit(draw(design, seed), "y")


def draw(design, seed):
    return simulate_stages(design, PEOPLE, random_state=seed)


def regret_of(regime, design, seed):
    """The regime treats the same fresh people, with the same noise, as the best one does."""
    best, own = (true_value(design, follow, seed=seed + FRESH) for follow in ("best", regime.predict))
    return best - own


def regret(design, seed):
    return {"regret": regret_of(fitted(design, seed), design, seed)}


def peers(design, seed):
    study = draw(design, seed)
    return {
        name: regret_of(QLearning(STAGES[design], boosted).fit(study, study["y"]), design, seed)
        for name, boosted in {"linear Q": False, "boosted Q": True}.items()
    }


@cache
def fixed_regime(design):
    """One fitted regime, its true value and its true gain over observed practice."""
    regime = fitted(design, FIXED_FIT_SEED)
    value = true_value(design, regime.predict, TRUTH_PEOPLE)
    return regime, value, value - true_value(design, None, TRUTH_PEOPLE)


def coverage(design, seed):
    regime, value, gain = fixed_regime(design)
    report = regime.evaluate(draw(design, seed), "y", nuisance="linear", random_state=seed)
    (low, high), (least, most) = report.estimate.ci, report.contrasts["observed"].ci
    return {
        "value": low <= value <= high,
        "gain": least <= gain <= most,
        "claims a gain": report.beats_constants,
    }


REGRET = Benchmark("stages", regret, [name for name in STAGES if name != "no_effect"], 6, peers=peers)
COVERAGE = Benchmark("stages-coverage", coverage, ["polle", "no_effect"], 100)
