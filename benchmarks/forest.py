"""Regret of the causal forest of EconML (the benchmarks extra), on the draws of ``benchmarks.accuracy``."""

import numpy as np
import pandas as pd

from benchmarks import runner
from benchmarks.problems import CASES, draw, fresh_rows
from odrl_torch.datasets import Simulation


def fit_forest(study: Simulation, seed: int, n_jobs: int = -1):
    from econml.dml import CausalForestDML

    forest = CausalForestDML(discrete_treatment=True, cv=5, n_jobs=n_jobs, random_state=seed)
    return forest.fit(study.y, study.treatment, X=pd.get_dummies(study.X, dtype=float))


def replicate(case: str, seed: int) -> dict[str, float]:
    study, test = draw(case, seed), fresh_rows(case, seed)
    columns = pd.get_dummies(study.X).columns
    X = pd.get_dummies(test.X, dtype=float).reindex(columns=columns, fill_value=0.0)
    effect = fit_forest(study, seed, n_jobs=1).effect(X, T0=-1, T1=1)
    decisions = np.where(effect >= 0, 1, -1)
    return {"regret": test.regret(decisions), "share treated": np.mean(decisions > 0)}


if __name__ == "__main__":
    runner.main("forest", replicate, CASES, 10)
