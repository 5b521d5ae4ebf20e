"""Fit each candidate, and weigh them by Robinson's loss on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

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
from odrl_torch.stats.folds import make_folds, out_of_fold
from odrl_torch.training.devices import threads_for

# Each candidate, and its weight until held-out rows say otherwise.
CANDIDATES: dict[str, tuple[Candidate, float]] = {
    "constant": (fit_constant, 0.0),
    "sparse": (fit_sparse, 0.65),
    "process": (fit_process, 0.35),
    "nets": (fit_nets, 0.0),
}
PRIOR_STRENGTH = 20.0  # one over the prior variance of a weight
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

    def held_out(self, covariates: Covariates) -> np.ndarray:
        """The effects for the fit's own rows, each by the model that never saw it."""
        return out_of_fold(self.folds, lambda fold, rows: self.without(fold).mean(covariates.take(rows)))


def fit_effects(residuals: Residuals, seed: int, device: torch.device | str = "cpu") -> EffectFit:
    """Regress the outcome's residual on the treatment's, with coefficients that depend on the covariates."""
    with threads_for(residuals.covariates), torch.inference_mode(False), torch.no_grad():
        return CrossValidation(residuals, seed, torch.device(device)).blend(list(CANDIDATES))


class CrossValidation:
    """Every candidate's fits, without each fold and to all the rows, and how they predict held-out rows."""

    def __init__(self, residuals: Residuals, seed: int, device: torch.device) -> None:
        rng, width = np.random.default_rng([seed, 7]), len(Design.fit(residuals.covariates).names)
        rows = rng.permutation(np.flatnonzero(residuals.weight))[: max(_MOST_JUDGED, _MOST_CELLS // width)]
        self.folds = _folds(residuals, seed)
        self.inputs, folds = Inputs.of(residuals.covariates, rows), self.folds[rows]
        treatment, weight = residuals.treatment[rows], residuals.weight[rows]
        groups = None if residuals.groups is None else residuals.groups[rows]
        prior = np.eye(treatment.shape[1]) + 1 if residuals.prior is None else residuals.prior
        regress = partial(Regression.of, self.inputs, treatment, groups=groups, prior=prior, device=device)

        outcome = residuals.outcome[rows]
        if residuals.baseline is not None:
            # To the baseline the effect is noise, so a first estimate of it is set aside.
            (pilot,) = regress(outcome, weight[None]).fit(fit_process, rng)
            effect = np.sum(pilot.mean(self.inputs.x.numpy()) * treatment, axis=1)
            outcome = effect + refitted_residual(
                residuals.baseline, rows, outcome - effect, weight, rng, device
            )
        sets = np.stack([weight * (folds != k) for k in range(self.folds.max() + 1)] + [weight])
        regression = regress(outcome, sets)
        self.fits = {name: regression.fit(candidate, rng) for name, (candidate, _) in CANDIDATES.items()}

        judged, unit = slice(_MOST_JUDGED), root_mean_square(outcome, weight)
        x, treatment = self.inputs.x[judged].numpy(), treatment[judged]
        self.predictions = {
            name: _held_out(fits, x, treatment, folds[judged]) / unit for name, fits in self.fits.items()
        }
        self.outcome, self.sets = outcome[judged] / unit, sets[:, judged]
        self.overlap, self.design_effect = np.square(treatment).sum(axis=1), regression.design_effect

    def blend(self, names: Sequence[str]) -> EffectFit:
        """The named candidates' blend. Each training set weighs them on its own rows alone."""
        predictions = np.column_stack([self.predictions[name] for name in names])
        prior, models = np.array([CANDIDATES[name][1] for name in names]), []
        for k, weight in enumerate(self.sets):
            weights = self._weights(predictions, prior / prior.sum(), weight)
            weights[weights < _SMALLEST_WEIGHT] = 0
            kept = {name: float(w) for name, w in zip(names, weights / weights.sum(), strict=True) if w}
            candidates = {name: self.fits[name][k] for name in kept}
            models.append(EffectModel(self.inputs.design, self.inputs.statistics, candidates, kept))
        return EffectFit(models[-1], self.folds, models[:-1])

    def _weights(self, predictions: np.ndarray, prior: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The convex weights of least Robinson's loss, drawn toward ``prior``.

        The best weights alone would follow the noise of a few hundred rows.
        """
        expected, overlap = predictions @ prior, weight * self.overlap
        residual, deviations = self.outcome - expected, predictions - expected[:, None]
        noise = self.design_effect * (overlap * weight) @ residual**2 / (overlap.sum() or 1.0)
        root = np.sqrt(weight / max(noise, 1e-12))
        # The rows are reduced to the few directions in which blends differ, and the prior is a few more.
        directions, reduced = np.linalg.qr(deviations * root[:, None])
        pull = np.sqrt(PRIOR_STRENGTH)
        columns = np.vstack([reduced, pull * np.eye(len(prior))])
        values = np.append(directions.T @ (residual * root), pull * prior)
        return convex_weights(columns, values, np.ones(len(values)))


def _folds(residuals: Residuals, seed: int) -> np.ndarray:
    """A lone cluster is one fold, whose model has no rows and so estimates no effect."""
    n, groups = len(residuals.outcome), residuals.groups
    n_folds = min(N_FOLDS, n if groups is None else len(np.unique(groups)))
    return make_folds(n, n_folds, groups=groups, seed=seed) if n_folds > 1 else np.zeros(n, np.int64)


def _held_out(fits: list[Posterior], x: np.ndarray, treatment: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Each row's outcome residual, as the fit without its fold predicts it."""
    return out_of_fold(folds, lambda k, inside: np.sum(fits[k].mean(x[inside]) * treatment[inside], axis=1))
