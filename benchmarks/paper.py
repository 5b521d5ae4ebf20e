"""The paper's simulation table: its 15 methods, on one first stage of its own kind, beside its figures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks import published
from benchmarks.methods import paper_methods, treats
from benchmarks.problems import PAPER, draw, fresh_rows
from benchmarks.runner import Benchmark, Measures
from odrl_torch.data.schema import as_covariates
from odrl_torch.data.study import Study, make_study
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem

SAME_SEARCH = ["ODRL (VC)", "CAIPWL", "Kallus"]
TEST_ROWS = 10_000


def first_stage(case: str, study: Study, seed: int) -> Nuisances:
    """Super learner on DGPs 1 and 2, correct parametric models on 3, and a wrong propensity model on 4."""
    if case != "dgp4":
        return cross_fit(
            Problem(study), "linear" if case == "dgp3" else "super_learner", seed=seed, arm_means=True
        )

    def arm_terms(X: pd.DataFrame) -> np.ndarray:
        side = np.where(X["v"] >= 0, 1, -1)
        return np.c_[X["z3"], side, side * (X["u"] >= 0.5), side * (X["u"] > 2)]

    def fit(outcome_terms, arm_means: bool) -> Nuisances:
        raw_u = FunctionTransformer(lambda X: X[["u"]].to_numpy())
        models = {
            "propensity": make_pipeline(raw_u, LogisticRegression(C=1e9)),
            "outcome": make_pipeline(FunctionTransformer(outcome_terms), LinearRegression()),
        }
        return cross_fit(Problem(study), models, seed=seed, arm_means=arm_means)

    return replace(fit(lambda X: X[["z3"]].to_numpy(), False), arm_means=fit(arm_terms, True).arm_means)


def replicate(case: str, seed: int, names: Sequence[str] = tuple(published.REGRET)) -> Measures:
    data, new = draw(case, seed), fresh_rows(case, seed, TEST_ROWS)
    study = make_study(data.X, data.y, treatment=data.treatment)
    nuisances, methods = first_stage(case, study, seed), paper_methods(linear=case == "dgp3")
    covariates = as_covariates(new.X, study.covariates.schema)
    rules = {name: methods[name](study, nuisances, seed) for name in names}
    return {name: new.regret(np.where(treats(rule, covariates), 1, -1)) for name, rule in rules.items()}


def table(frame: pd.DataFrame) -> str:
    """Markdown, with a dagger where we differ from the paper by over two Monte Carlo standard errors."""
    cases = list(frame["case"].unique())
    lines = ["| Regret | " + " | ".join(f"DGP {case[-1]} | Paper" for case in cases) + " |"]
    lines.append("|---" * (1 + 2 * len(cases)) + "|")
    for name in (name for name in published.REGRET if name in frame):
        cells = [name]
        for case in cases:
            ours = frame.loc[frame["case"] == case, name]
            mean, error = published.REGRET[name][PAPER.index(case)]
            mark = "†" if abs(ours.mean() - mean) > 2 * np.hypot(ours.sem(), error) else ""
            cells += [f"{ours.mean():.3f} ({ours.sem():.3f}){mark}", f"{mean:.3f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def report(frame: pd.DataFrame) -> None:
    print(table(frame))
    for rival in SAME_SEARCH[1:]:
        excess = (frame[rival] - frame[SAME_SEARCH[0]]).groupby(frame["case"])
        cells = [f"DGP {case[-1]} {rows.mean():+.4f} ({rows.sem():.4f})" for case, rows in excess]
        print(f"Regret of {rival} less ODRL's, on the same draws and search: {', '.join(cells)}")


METHODS = Benchmark("paper", replicate, PAPER, 8, report)
SEARCH = Benchmark("paper-search", partial(replicate, names=SAME_SEARCH), ["dgp2", "dgp4"], 30, report)
