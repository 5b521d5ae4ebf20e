"""Cross-fit the propensity and the outcome of a study."""

from typing import Any

import numpy as np
import torch

from odrl_torch.data.study import Study
from odrl_torch.data.vectors import as_numbers
from odrl_torch.errors import InputError, warn
from odrl_torch.nuisance.estimators import class_probabilities, gives_probabilities, linear_model
from odrl_torch.nuisance.learners import Learners, learner_name, learners_by_role
from odrl_torch.nuisance.plan import Target, make_plan
from odrl_torch.nuisance.result import Nuisances, out_of_fold_losses
from odrl_torch.stats.folds import check_folds, make_folds
from odrl_torch.training.features import threads_for

_SMALLEST_PROPENSITY = 1e-6
_WARNING_SHARE = 0.05


def cross_fit(
    study: Study,
    nuisance: Any = "net",
    *,
    n_folds: int = 5,
    folds: Any = None,
    seed: int,
    arm_means: bool = False,
    outcome_mean: Any = None,
    device: torch.device | str = "cpu",
    verbose: bool = False,
) -> Nuisances:
    """Predict each row's treatment and outcome from models that never saw it.

    Args:
        study: The rows. A known propensity is used as it is.
        nuisance: "net", "super_learner", "linear", an sklearn estimator, a torch module, or a dict that
            gives one of those for "propensity" and one for "outcome".
        n_folds: The number of folds, which are stratified by arm and keep clusters whole.
        folds: Each row's fold, in place of ``n_folds``.
        seed: Seeds the folds and the models.
        arm_means: Whether to predict the outcome under each arm too.
        outcome_mean: Ready predictions of the outcome, in place of a model.
        device: Where the nets train.
        verbose: Whether to show a progress bar.
    """
    n, roles = len(study), learners_by_role(nuisance)
    if folds is None:
        folds = make_folds(n, n_folds, strata=study.arm, groups=study.groups, seed=seed)
    else:
        folds = check_folds(folds, n, arm=study.arm, groups=study.groups)
    learners = Learners(
        study.covariates, make_plan(folds, study.groups, seed), seed, torch.device(device), verbose
    )
    weight = np.ones(n) if study.weight is None else study.weight

    propensity = study.propensity
    treatment_model = linear_model(binary=True) if roles["propensity"] == "linear" else roles["propensity"]
    if propensity is None and study.n_arms > 2 and gives_probabilities(treatment_model):
        arm = Target("arm", study.arm, weight)
        propensity = class_probabilities(treatment_model, learners.table, arm, folds, seed)
        _check_finite(propensity, "propensity", treatment_model, folds)
    treatments = [] if propensity is not None else _treatment_targets(study, weight)
    outcomes = [Target("outcome", study.outcome, weight)] if outcome_mean is None else []
    by_arm = [
        Target(f"outcome under {label!r}", study.outcome, weight * (study.arm == k))
        for k, label in enumerate(study.coding.labels if arm_means else ())
    ]
    tasks = [(t, roles["propensity"]) for t in treatments] + [
        (t, roles["outcome"]) for t in outcomes + by_arm
    ]
    with threads_for(study.covariates), torch.inference_mode(False), torch.enable_grad():
        predictions = learners.predict(tasks)
    for target, learner in tasks:
        _check_finite(predictions[target.name], target.name, learner, folds)
        if target in treatments:
            predictions[target.name] = predictions[target.name].clip(
                _SMALLEST_PROPENSITY, 1 - _SMALLEST_PROPENSITY
            )

    if propensity is None:
        chances = np.column_stack([predictions[target.name] for target in treatments])
        chances = np.column_stack([1 - chances, chances]) if study.n_arms == 2 else chances
        propensity = chances / chances.sum(axis=1, keepdims=True)
    m = predictions["outcome"] if outcomes else as_numbers("outcome_mean", outcome_mean, n)
    means = np.column_stack([predictions[target.name] for target in by_arm]) if by_arm else None
    nuisances = Nuisances(
        propensity, m, means, folds, out_of_fold_losses(study, propensity, m), learners.weights
    )
    if study.propensity is None or np.ptp(propensity, axis=0).any():
        _warn_about_overlap(nuisances)
    return nuisances


def _treatment_targets(study: Study, weight: np.ndarray) -> list[Target]:
    """One target for two arms; for more, each arm against the rest."""
    if study.n_arms == 2:
        return [Target("propensity", study.arm.astype(np.float64), weight)]
    labels = enumerate(study.coding.labels)
    return [Target(f"propensity of {label!r}", (study.arm == k) * 1.0, weight) for k, label in labels]


def _check_finite(predictions: np.ndarray, name: str, learner: Any, folds: np.ndarray) -> None:
    bad = ~np.isfinite(predictions).reshape(len(folds), -1).all(axis=1)
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"The model of the {name} ({learner_name(learner)}) must predict finite numbers, but gave "
            f"{predictions[row]} in fold {folds[row]} (counting from 0), first for row {row}. "
            "Regularise it more, or choose another."
        )


def _warn_about_overlap(nuisances: Nuisances) -> None:
    overlap = nuisances.overlap
    if overlap["share_limited"] > _WARNING_SHARE:
        warn(
            f"Limited overlap: {overlap['share_limited']:.0%} of rows have less than a "
            f"{overlap['threshold']:.1%} chance of some arm. The data say little about people like them, so "
            "their recommendations are extrapolated and intervals for a rule's value may be too narrow."
        )
