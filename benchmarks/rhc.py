"""The paper's seven rules on the right heart catheterization study, each valued on rows it has not seen.

It reads rhc.csv in the folder ODRL_DATA_DIR. Data obtained from http://hbiostat.org/data courtesy of the
Vanderbilt University Department of Biostatistics (Connors et al. 1996, JAMA 276:889).
"""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.methods import paper_methods, treats
from benchmarks.runner import Benchmark, Measures
from odrl_torch.data.study import Study, make_study
from odrl_torch.datasets import load_rhc
from odrl_torch.evaluation import Evaluation
from odrl_torch.inference.basis import ArmBasis, Decisions
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.rows import DEFAULT_CLIP, ScoredRows

NAMES = [
    *("ODRL (ReLU hinge)", "ODRL (ReLU logistic)", "ODRL (SVM hinge)", "ODRL (SVM logistic)"),
    *("ODRL (VC)", "CAIPWL", "Q-learning"),
]


def evaluate_all(study: Study, names: Sequence[str], nuisance: str, seed: int) -> dict[str, Evaluation]:
    """What ``cross_evaluate`` gives for each method, but each refit's first stage serves them all."""
    methods, arms = paper_methods(), {name: [] for name in names}
    whole = cross_fit(Problem(study), nuisance, seed=seed, arm_means=True)
    n_folds = whole.folds.max() + 1
    for fold in range(n_folds):
        part = study.take(whole.folds != fold)
        nuisances = cross_fit(Problem(part), nuisance, seed=seed, arm_means=True)
        for name in names:
            arms[name].append(treats(methods[name](part, nuisances, seed), study.covariates))
    rows = ScoredRows(Problem(study), whole, DEFAULT_CLIP)
    own_fold_first = (whole.folds + np.arange(n_folds)[:, None]) % n_folds
    rotated = {name: np.take_along_axis(np.array(own, int), own_fold_first, 0) for name, own in arms.items()}
    return {name: Evaluation(ArmBasis(rows, Decisions(own), {}, seed)) for name, own in rotated.items()}


def replicate(nuisance: str, seed: int) -> Measures:
    X, y, treatment = load_rhc(Path(os.environ["ODRL_DATA_DIR"], "rhc.csv"))
    study, percents = make_study(X, y, treatment=treatment, control="No RHC"), {}
    for name, report in evaluate_all(study, NAMES, nuisance, seed).items():
        percents |= {f"{name}: treated": report.shares["RHC"], f"{name}: survival": report.value}
        for rival, gain in report.contrasts.items():
            percents |= {f"{name}: over {rival}": gain.value, f"{name}: its error, {rival}": gain.std_error}
            percents[f"{rival}: survival"] = report.baselines[rival].value
    return {name: 100 * value for name, value in percents.items()}


def table(frame: pd.DataFrame) -> None:
    means = frame.drop(columns=["case", "seed"]).mean()
    means.index = means.index.str.split(": ", expand=True)
    print(means.unstack().round(2).to_string(na_rep=""))


RULES = Benchmark("paper-rhc", replicate, ["super_learner"], 1, table)
