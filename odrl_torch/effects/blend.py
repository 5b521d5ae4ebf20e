"""Fit each candidate, and weigh them by Robinson's loss on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax

from odrl_torch.data.schema import Covariates
from odrl_torch.effects.baseline import Baseline, refitted_residual, rows_to_refit
from odrl_torch.effects.nets import fit_nets
from odrl_torch.effects.process import fit_process
from odrl_torch.effects.regression import Candidate, Inputs, Regression, fit_constant
from odrl_torch.effects.sparse import fit_sparse
from odrl_torch.policy.effects import EffectModel
from odrl_torch.stats.comparison import folds_to_hold_out
from odrl_torch.stats.folds import make_folds, out_of_fold
from odrl_torch.training.devices import threads_for

# Each candidate, and its parameter in a Dirichlet prior on the weights. They are small, since one candidate
# is often right and the others are then only noise.
CANDIDATES: dict[str, tuple[Candidate, float]] = {
    "constant": (fit_constant, 0.2),
    "sparse": (fit_sparse, 1.2),
    "process": (fit_process, 0.4),
    "nets": (fit_nets, 0.1),
}
TEMPERING = 0.5  # of the held-out likelihood, whose rows share their fits and so are not independent
N_FOLDS = 5
_MOST_JUDGED = 200_000  # rows. More would hardly weigh the candidates better
_BLENDS = 4000  # drawn from the prior
_SMALLEST_WEIGHT = 0.03  # a candidate with less is not worth computing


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
        self.rng = rng = np.random.default_rng([seed, 7])
        rows = rng.permutation(np.flatnonzero(residuals.weight))
        self.inputs = Inputs.of(residuals.covariates, rows, device)
        self.folds = effect_folds(len(residuals.outcome), residuals.groups, seed)
        rows = rows[: len(self.inputs.x)]
        folds, weight, outcome = self.folds[rows], residuals.weight[rows], residuals.outcome[rows]

        def regress(rows: np.ndarray, outcome: np.ndarray, sets: np.ndarray) -> Regression:
            treatment, inputs = residuals.treatment[rows], self.inputs._replace(x=self.inputs.x[: len(rows)])
            groups = None if residuals.groups is None else residuals.groups[rows]
            prior = np.eye(treatment.shape[1]) + 1 if residuals.prior is None else residuals.prior
            return Regression.of(inputs, treatment, outcome, sets, groups, prior)

        if residuals.baseline is not None:
            first = slice(rows_to_refit(len(rows)))
            pilot = regress(rows[first], outcome[first], weight[None, first])
            outcome[first] = refitted_residual(residuals.baseline, rows[first], pilot, rng)
        sets = np.stack([weight * (folds != k) for k in range(self.folds.max() + 1)] + [weight])
        regression = regress(rows, outcome, sets)
        self.fits = {name: regression.fit(candidate, rng) for name, (candidate, _) in CANDIDATES.items()}

        self.judged = regression.take(slice(_MOST_JUDGED))
        self.missed = {name: torch.zeros_like(self.judged.outcome) for name in self.fits}
        for fold in np.unique(folds[:_MOST_JUDGED]):
            inside = torch.from_numpy(np.flatnonzero(folds[:_MOST_JUDGED] == fold)).to(device)
            held_out = self.judged.take(inside)
            for name, fits in self.fits.items():
                self.missed[name][inside] = held_out.residual(fits[fold])

    def blend(self, names: Sequence[str]) -> EffectFit:
        """The named candidates' blend. Each training set weighs them on its own rows alone."""
        models = []
        for k, weights in enumerate(self._weights(names)):
            weights[weights < _SMALLEST_WEIGHT] = 0
            kept = {name: float(w) for name, w in zip(names, weights / weights.sum(), strict=True) if w}
            candidates = {name: self.judged.in_original_units(self.fits[name][k]) for name in kept}
            models.append(EffectModel(self.inputs.design, self.inputs.statistics, candidates, kept))
        return EffectFit(models[-1], self.folds, models[:-1])

    def _weights(self, names: Sequence[str]) -> np.ndarray:
        """Each training set's posterior mean of the weights, given Robinson's loss on held-out rows.

        The weights of least loss would follow the noise of a few hundred rows.
        """
        missed, sets = torch.stack([self.missed[name] for name in names]), self.judged.weight
        typical = missed.mean(dim=0)
        precision = self.judged.precision(sets, typical.expand_as(sets)).unsqueeze(1)
        # Differences from the typical residual keep their digits in single precision.
        differences = missed - typical
        gram = (differences * precision @ differences.T).cpu().numpy()
        score = (differences * precision @ typical).cpu().numpy()
        blends = self.rng.dirichlet([CANDIDATES[name][1] for name in names], _BLENDS)
        losses = score @ blends.T + np.sum(blends @ gram * blends, axis=2) / 2
        return softmax(-TEMPERING * losses, axis=1) @ blends


def effect_folds(n: int, groups: np.ndarray | None, seed: int) -> np.ndarray:
    """Each row's fold. A lone cluster is one fold, whose model has no rows and so estimates no effect."""
    n_folds = min(folds_to_hold_out(n, N_FOLDS), n if groups is None else len(np.unique(groups)))
    return make_folds(n, n_folds, groups=groups, seed=seed) if n_folds > 1 else np.zeros(n, np.int64)
