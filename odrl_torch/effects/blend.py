"""Fit each candidate, and weigh them by Robinson's loss on held-out rows."""

from dataclasses import dataclass

import numpy as np
import torch

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.effects.baseline import Baseline, refitted_residual
from odrl_torch.effects.nets import fit_nets
from odrl_torch.effects.process import fit_process
from odrl_torch.effects.regression import Candidate, Inputs, Regression, fit_constant, root_mean_square
from odrl_torch.effects.sparse import fit_sparse
from odrl_torch.policy.effects import EffectModel, Posterior
from odrl_torch.stats.blending import convex_weights
from odrl_torch.stats.folds import make_folds
from odrl_torch.training.devices import threads_for

# Each candidate, and its weight until held-out rows say otherwise.
CANDIDATES: dict[str, tuple[Candidate, float]] = {
    "constant": (fit_constant, 0.0),
    "sparse": (fit_sparse, 0.6),
    "process": (fit_process, 0.4),
    "nets": (fit_nets, 0.0),
}
PRIOR_STRENGTH = 10.0  # one over the prior variance of a weight
N_FOLDS = 5
_MOST_CELLS = 2**26  # of the inputs that are held on the device
_MOST_JUDGED = 50_000  # more would not weigh the candidates better
_SMALLEST_WEIGHT = 0.02  # a candidate with less is not worth computing


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the first stage leaves of the treatment and the outcome.

    Attributes:
        covariates: What the effect may depend on.
        treatment: Shape (n, d): each arm's indicator but the control's, less its propensity. Or the same of a
            basis of the dose.
        outcome: Y - m, with higher better.
        weight: Sample weights with mean 1.
        groups: Cluster codes, which no fold may split, or None.
        prior: The covariance of the d effects, up to a factor. None takes all arms alike, the control too.
        baseline: The m of ``outcome``, if it is to be improved on.
    """

    covariates: Covariates
    treatment: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray
    groups: np.ndarray | None = None
    prior: np.ndarray | None = None
    baseline: Baseline | None = None


@dataclass(frozen=True, eq=False)
class EffectFit:
    """The ``model`` from all the rows, each row's fold, and the model that never saw each fold."""

    model: EffectModel
    folds: np.ndarray
    fold_models: list[EffectModel]

    def without(self, fold: int | None) -> EffectModel:
        """The model that never saw a fold. None leaves out no fold."""
        return self.model if fold is None else self.fold_models[fold]


def fit_effects(residuals: Residuals, seed: int, device: torch.device | str = "cpu") -> EffectFit:
    """Regress the outcome's residual on the treatment's, with coefficients that depend on the covariates."""
    with threads_for(residuals.covariates), torch.inference_mode(False), torch.no_grad():
        rows = HeldOutRows(residuals, seed, torch.device(device))
        fits = {name: rows.fit(candidate) for name, (candidate, _) in CANDIDATES.items()}
        predictions = np.column_stack([rows.predictions(posteriors) for posteriors in fits.values()])
    models, prior = [], np.array([weight for _, weight in CANDIDATES.values()])
    for k in range(rows.n_folds + 1):
        weights = rows.weights(predictions, prior, without=k)
        weights[weights < _SMALLEST_WEIGHT] = 0
        kept = {name: float(w) for name, w in zip(fits, weights / weights.sum(), strict=True) if w}
        candidates = {name: fits[name][k] for name in kept}
        models.append(EffectModel(rows.inputs.design, rows.inputs.statistics, candidates, kept))
    return EffectFit(models[-1], rows.folds, models[:-1])


class HeldOutRows:
    """The rows in folds: a regression on all but each fold, and the folds to judge its fits by."""

    def __init__(self, residuals: Residuals, seed: int, device: torch.device) -> None:
        self.seed, (n, d), groups = seed, residuals.treatment.shape, residuals.groups
        units = n if groups is None else len(np.unique(groups))
        self.n_folds = min(N_FOLDS, units) if units > 1 else 0
        self.folds = np.zeros(n, int) if units == 1 else make_folds(n, self.n_folds, groups=groups, seed=seed)

        rng, width = np.random.default_rng([seed, 7]), len(Design.fit(residuals.covariates).names)
        rows = rng.permutation(np.flatnonzero(residuals.weight))[: max(_MOST_JUDGED, _MOST_CELLS // width)]
        treatment, outcome, weight = (
            residuals.treatment[rows],
            residuals.outcome[rows],
            residuals.weight[rows],
        )
        groups, folds = None if groups is None else groups[rows], self.folds[rows]
        self.inputs = Inputs.of(residuals.covariates, rows)
        sets = np.stack([weight * (folds != k) for k in range(self.n_folds)] + [weight])
        prior = np.eye(d) + 1 if residuals.prior is None else residuals.prior
        if residuals.baseline is not None:
            # To the baseline the effect is noise, so a first estimate of it is set aside.
            pilot = Regression.of(self.inputs, treatment, outcome, weight[None], groups, prior, device)
            (fit,) = pilot.fit(fit_process, rng)
            effect = np.sum(fit.mean(self.inputs.x.numpy()) * treatment, axis=1)
            outcome = effect + refitted_residual(
                residuals.baseline, rows, outcome - effect, weight, rng, device
            )
        self.regression = Regression.of(self.inputs, treatment, outcome, sets, groups, prior, device)

        judged, unit = slice(_MOST_JUDGED), root_mean_square(outcome, weight)
        self._treatment, self._outcome = treatment[judged] / unit, outcome[judged] / unit
        self._overlap = np.square(treatment[judged]).sum(axis=1)
        self._sets, self._folds = sets[:, judged], folds[judged]

    def fit(self, candidate: Candidate) -> list[Posterior]:
        return self.regression.fit(candidate, np.random.default_rng([self.seed, 8]))

    def predictions(self, posteriors: list[Posterior]) -> np.ndarray:
        """Each judged row's outcome residual, as the fit without its fold predicts it."""
        x, predicted = self.inputs.x[:_MOST_JUDGED].numpy(), np.zeros(len(self._folds))
        for k, fit in enumerate(posteriors[:-1]):
            own = self._folds == k
            predicted[own] = np.sum(fit.mean(x[own]) * self._treatment[own], axis=1)
        return predicted

    def weights(self, predictions: np.ndarray, prior: np.ndarray, without: int) -> np.ndarray:
        """The convex weights of least Robinson's loss outside a fold, drawn toward ``prior``.

        The best weights alone would follow the noise of a few hundred rows.
        """
        weight, expected = self._sets[without], predictions @ prior
        residual, deviations = self._outcome - expected, predictions - expected[:, None]
        overlap = weight * self._overlap
        noise = self.regression.design_effect * (overlap * weight) @ residual**2 / (overlap.sum() or 1.0)
        root = np.sqrt(weight / max(noise, 1e-12))
        # Only the part of the residual that some blend could explain matters.
        basis, explained = np.linalg.qr(deviations * root[:, None])
        pull = np.sqrt(PRIOR_STRENGTH)
        columns = np.vstack([explained, pull * np.eye(len(prior))])
        values = np.append(basis.T @ (residual * root), pull * prior)
        return convex_weights(columns, values, np.ones(len(values)))
