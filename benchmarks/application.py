"""Several methods on one study: how their rules agree, and what each is worth on rows it has not seen."""

import numpy as np
import pandas as pd

from benchmarks.methods import LinearEffect, paper_methods, treats
from odrl_torch.data.study import Study
from odrl_torch.evaluation import Estimate, Evaluation
from odrl_torch.inference.basis import ArmBasis, Decisions, constant_name
from odrl_torch.inference.explain import agreement_table
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import Problem
from odrl_torch.problems.rows import DEFAULT_CLIP, ScoredRows
from odrl_torch.rules.base import Rule

ODRL_LEARNERS = {
    "ReLU-H": "ODRL (ReLU hinge)",
    "ReLU-L": "ODRL (ReLU logistic)",
    "RBF-H": "ODRL (SVM hinge)",
    "RBF-L": "ODRL (SVM logistic)",
    "ODRL-T": "ODRL (VC)",
}

Fits = dict[str, Rule | LinearEffect]


def fit_all(study: Study, names: dict[str, str], nuisance: str, seed: int) -> tuple[Fits, Nuisances]:
    """Each method's rule under its short name, from one first stage."""
    nuisances, methods = cross_fit(Problem(study), nuisance, seed=seed, arm_means=True), paper_methods()
    return {short: methods[name](study, nuisances, seed) for short, name in names.items()}, nuisances


def evaluate_all(
    study: Study, names: dict[str, str], nuisance: str, seed: int
) -> tuple[Fits, Nuisances, dict[str, Evaluation], dict[str, Evaluation]]:
    """The rules of all the rows, their first stage, and their held-out and their training-row evaluations.

    The held-out ones are those of ``cross_evaluate``, but each refit's first stage serves all methods.
    """
    fits, nuisances = fit_all(study, names, nuisance, seed)
    folds, clip = nuisances.folds, DEFAULT_CLIP if study.propensity is None else 0.0
    rows = ScoredRows(Problem(study), nuisances, clip)
    refits = [fit_all(study.take(folds != k), names, nuisance, seed)[0] for k in range(folds.max() + 1)]
    own_fold_first = (folds + np.arange(len(refits))[:, None]) % len(refits)
    held_out, trained = {}, {}
    for name in names:
        arms = np.array([treats(each[name], study.covariates) for each in (fits, *refits)], np.int64)
        rotated = np.take_along_axis(arms[1:], own_fold_first, axis=0)
        held_out[name] = Evaluation(ArmBasis(rows, Decisions(rotated), {}, seed))
        trained[name] = Evaluation(ArmBasis(rows, Decisions(arms[:1], optimistic=True), {}, seed))
    return fits, nuisances, held_out, trained


def print_report(
    study: Study, fits: Fits, held_out: dict[str, Evaluation], trained: dict[str, Evaluation]
) -> None:
    """The agreement table, the ODRL tree, and the values in percent."""
    labels = study.coding.labels
    arms = {name: treats(fitted, study.covariates).astype(int) for name, fitted in fits.items()}
    agreement = agreement_table(arms | {"Observed": study.arm}, np.full(len(study), 1 / len(study)))
    agreement.loc[f"Share {labels[1]}"] = [rule.mean() for rule in (*arms.values(), study.arm)]
    print(f"Agreement between the rules learnt from all the rows\n{agreement.round(3).to_string()}\n")
    print(fits["ODRL-T"].describe(*labels))

    constants = [constant_name(label) for label in labels]
    values = {
        name: {
            "held out": _percent(report.estimate),
            **{f"less {constant}": _percent(report.contrasts[constant]) for constant in constants},
            "beats both": report.beats_constants,
            "training rows (optimistic)": f"{100 * trained[name].value:.2f}",
        }
        for name, report in held_out.items()
    }
    print(f"\nValues in percent, with 95% intervals\n{pd.DataFrame(values).T.to_string()}")
    for name, baseline in held_out["ODRL-T"].baselines.items():
        print(f"{name}: {_percent(baseline)}")


def _percent(estimate: Estimate) -> str:
    return "{:z.2f} ({:z.2f} to {:z.2f})".format(*(100 * x for x in (estimate.value, *estimate.ci)))
