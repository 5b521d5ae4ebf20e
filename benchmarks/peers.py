"""Regret and effect error of five other learners. Four are in the benchmarks extra, and grf needs R."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV

from benchmarks.problems import PAPER, draw, fresh_rows, weights_of
from benchmarks.random_problems import FAMILIES, draw_problem
from odrl_torch.datasets import Simulation

FRESH_ROWS = 5000

_GRF = """
read <- function(name) unname(as.matrix(read.csv(name, header = FALSE)))
study <- read("study.csv")
weights <- if (all(study[, 3] == 1)) NULL else study[, 3]
library(grf)
seconds <- system.time(forest <- causal_forest(
  study[, -(1:3)], study[, 1], study[, 2], sample.weights = weights, num.threads = {threads}, seed = {seed}
))
found <- predict(forest, read("new.csv"), estimate.variance = TRUE, num.threads = {threads})
write.csv(cbind(found, seconds = seconds[["elapsed"]]), "effects.csv", row.names = FALSE)
"""


class Study(NamedTuple):
    """Standardised covariates, outcomes, a treatment of 0 or 1, and weights or None."""

    x: np.ndarray
    y: np.ndarray
    a: np.ndarray
    weight: np.ndarray | None


class Effects(NamedTuple):
    """The estimates for new rows, and the ends of their 95% intervals where a learner gives any."""

    mean: np.ndarray
    interval: np.ndarray | None = None


def bcf(study: Study, new: np.ndarray, seed: int) -> Effects:
    """The Bayesian causal forest of stochtree, with its defaults and a logistic propensity."""
    from stochtree import BCFModel

    x, y, a, weight = study
    model, propensity = BCFModel(), _logistic().fit(x, a, weight).predict_proba(x)[:, 1]
    model.sample(x, a, y, propensity, observation_weights=weight, general_params={"random_seed": seed})
    # Only the prognostic forest reads the propensity, so any value serves.
    draws = model.predict(new, np.ones(len(new)), np.full(len(new), 0.5), type="posterior", terms="cate")
    draws = draws.reshape(len(new), -1)
    return Effects(draws.mean(axis=1), np.quantile(draws, [0.025, 0.975], axis=1))


def grf(study: Study, new: np.ndarray, seed: int) -> Effects:
    """The causal forest of the R package grf, with its defaults."""
    mean, variance = _grf(study, new, seed, 1).to_numpy().T[:2]
    return Effects(mean, mean + np.outer([-1.96, 1.96], np.sqrt(variance)))


def grf_seconds(study: Simulation, seed: int) -> float:
    """The time that R reports for the fit alone, on all the cores."""
    x = study.X.to_numpy()
    return _grf(Study(x, study.y, study.treatment > 0, None), x[:2], seed, os.cpu_count())["seconds"][0]


def _grf(study: Study, new: np.ndarray, seed: int, threads: int) -> pd.DataFrame:
    x, y, a, weight = study
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = [y, a, np.ones(len(y)) if weight is None else weight, x]
        np.savetxt(folder / "study.csv", np.column_stack(columns), delimiter=",")
        np.savetxt(folder / "new.csv", new, delimiter=",")
        (folder / "forest.R").write_text(_GRF.format(seed=seed, threads=threads))
        subprocess.run(["Rscript", "forest.R"], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "effects.csv")


def forest(study: Study, new: np.ndarray, seed: int) -> Effects:
    """The causal forest of EconML, on the mean of a ridge and a boosted outcome model."""
    from econml.dml import CausalForestDML

    outcome = VotingRegressor([("ridge", _ridge()), ("boosted", _boosted(seed))])
    model = CausalForestDML(
        model_y=outcome, model_t=_logistic(), discrete_treatment=True, cv=5, n_jobs=1, random_state=seed
    )
    return Effects(np.ravel(model.fit(study.y, study.a, X=study.x, sample_weight=study.weight).effect(new)))


def ridge(study: Study, new: np.ndarray, seed: int) -> Effects:
    """A ridge regression in each arm, with the penalty chosen by leaving one out."""
    return _t_learner(_ridge, study, new)


def boosted(study: Study, new: np.ndarray, seed: int) -> Effects:
    """Shallow boosted trees in each arm, stopped early."""
    return _t_learner(lambda: _boosted(seed), study, new)


def _logistic() -> LogisticRegression:
    return LogisticRegression(C=0.05)


def _ridge() -> RidgeCV:
    return RidgeCV(np.logspace(-2, 5, 29))


def _boosted(seed: int) -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        max_depth=3, max_bins=63, early_stopping=True, validation_fraction=0.2, random_state=seed
    )


def _t_learner(make: Callable, study: Study, new: np.ndarray) -> Effects:
    x, y, a, weight = study
    weight = np.ones(len(y)) if weight is None else weight
    control, treated = (make().fit(x[a == k], y[a == k], sample_weight=weight[a == k]) for k in (0, 1))
    return Effects(treated.predict(new) - control.predict(new))


PEERS = {peer.__name__: peer for peer in (grf, bcf, forest, ridge, boosted)}


def errors(test: Simulation, treats: np.ndarray, effects: Effects) -> dict[str, float]:
    """The regret of the decisions, the root mean squared error of the effects, and their coverage."""
    weight = weights_of(test)
    measures = {
        "regret": np.average(np.abs(test.tau) * (treats != (test.tau >= 0)), weights=weight),
        "rmse": np.sqrt(np.average((effects.mean - test.tau) ** 2, weights=weight)),
    }
    if effects.interval is not None:
        low, high = effects.interval
        measures["coverage"] = np.average((low <= test.tau) & (test.tau <= high), weights=weight)
        measures["width"] = np.average(high - low, weights=weight)
    return measures


def study_and_test(problem: str, seed: int) -> tuple[Simulation, Simulation]:
    """A draw of one of the fixed problems, or a new problem of one of the random families."""
    if problem in FAMILIES:
        return draw_problem(problem, seed)
    return draw(problem, seed), fresh_rows(problem, seed, 20_000 if problem in PAPER else FRESH_ROWS)


def replicate(problem: str, seed: int) -> dict[str, float]:
    study, test = study_and_test(problem, seed)
    table = pd.get_dummies(study.X, dtype=float)
    fresh = pd.get_dummies(test.X, dtype=float).reindex(columns=table.columns, fill_value=0.0)
    x, new = (((part - table.mean()) / table.std().replace(0, 1)).to_numpy() for part in (table, fresh))
    weight = weights_of(study)
    weight = None if weight is None else weight / weight.mean()
    rows, measures = Study(x, study.y, (study.treatment > 0) * 1.0, weight), {}
    for name, peer in PEERS.items():
        if peer is grf and not shutil.which("Rscript"):
            continue
        effects = peer(rows, new, seed)
        measures |= {
            f"{name} {key}": value for key, value in errors(test, effects.mean >= 0, effects).items()
        }
    return measures
