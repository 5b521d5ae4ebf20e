"""The paper's simulation table: 15 methods under its own nuisance set-up, beside its figures.

    python -m benchmarks.paper
    python -m benchmarks.paper --groups exact indirect    # the cheap rows

Each group of rows resumes on its own, and all read the same stored first stages.
"""

import argparse
import os
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks import indirect, published, runner
from benchmarks.methods import paper_methods, treats
from benchmarks.problems import PAPER, draw, fresh_rows
from odrl_torch.data.schema import as_covariates
from odrl_torch.data.study import Study, make_study
from odrl_torch.persistence.storage import MANIFEST, read_model, write_model
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem

GROUPS = {
    "exact": ["ODRL (VC)", "CAIPWL", "Kallus"],
    "indirect": list(indirect.METHODS),
    "kernel": ["ODRL (SVM logistic)", "ODRL (SVM hinge)", "EARL", "RWL", "OWL"],
    "net": ["ODRL (ReLU hinge)", "ODRL (ReLU logistic)"],
}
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


def replicate(group: str, results: Path, case: str, seed: int) -> dict[str, float]:
    """Regret and misclassification of one group's methods on one draw."""
    data, new = draw(case, seed), fresh_rows(case, seed, TEST_ROWS)
    study = make_study(data.X, data.y, treatment=data.treatment)
    folder = results / "paper-nuisances" / f"{case}-{seed}"
    if not (folder / MANIFEST).exists():
        nuisances = first_stage(case, study, seed)
        folder.mkdir(parents=True, exist_ok=True)
        write_model(folder, asdict(nuisances), overwrite=True)
    nuisances, methods = Nuisances(**read_model(folder).state), paper_methods(linear=case == "dgp3")
    covariates, measures = as_covariates(new.X, study.covariates.schema), {}
    for name in GROUPS[group]:
        decisions = np.where(treats(methods[name](study, nuisances, seed), covariates), 1, -1)
        measures[f"{name} regret"] = new.regret(decisions)
        measures[f"{name} misclassified"] = 100 * new.misclassification(decisions)
    return measures


def table(frame: pd.DataFrame, measure: str, theirs: dict[str, tuple], digits: int) -> str:
    """Markdown, with a star where we differ from the paper by over two Monte Carlo standard errors."""
    cases = list(frame["case"].unique())
    lines = ["| Method | " + " | ".join(f"DGP {case[-1]} | paper" for case in cases) + " |"]
    lines.append("|---" * (1 + 2 * len(cases)) + "|")
    for name in (name for name in theirs if f"{name} {measure}" in frame):
        cells = [name]
        for case in cases:
            ours = frame.loc[frame["case"] == case, f"{name} {measure}"]
            mean, error = theirs[name][PAPER.index(case)]
            star = "*" if abs(ours.mean() - mean) > 2 * np.hypot(ours.sem(), error) else ""
            cells += [f"{ours.mean():.{digits}f} ({ours.sem():.{digits}f}){star}", f"{mean:.{digits}f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--groups", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--cases", nargs="+", choices=PAPER, default=PAPER)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes, of one thread each")
    parser.add_argument("--first-seed", type=int, default=runner.FIRST_SEED)
    parser.add_argument("--results", type=Path, default=runner.RESULTS, help="empty it to start afresh")
    args = parser.parse_args()
    os.environ.update(dict.fromkeys(runner.THREAD_VARIABLES, "1"))
    plan = args.cases, args.replications, args.workers, args.first_seed, args.results
    frames = [
        runner.run(f"paper-{group}", partial(replicate, group, args.results), *plan)
        for group in dict.fromkeys(args.groups)
    ]
    frame = pd.concat([part.set_index(["case", "seed"]) for part in frames], axis=1).reset_index()
    print(f"Means over {args.replications} replications, with Monte Carlo standard errors in brackets.")
    print("A star marks a difference from the paper of over two standard errors.")
    print(f"\nRegret\n\n{table(frame, 'regret', published.REGRET, 4)}")
    print(f"\nMisclassified, %\n\n{table(frame, 'misclassified', published.MISCLASSIFIED_PERCENT, 2)}")
    for rival in GROUPS["exact"][1:] if "exact" in args.groups else []:
        excess = (frame[f"{rival} regret"] - frame["ODRL (VC) regret"]).groupby(frame["case"])
        cells = [f"DGP {case[-1]} {rows.mean():+.4f} ({rows.sem():.4f})" for case, rows in excess]
        print(f"\nRegret of {rival} less ODRL's, on the same draws and search: {', '.join(cells)}")


if __name__ == "__main__":
    main()
