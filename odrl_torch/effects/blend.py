"""Fit each candidate, and weigh them by Robinson's loss on held-out rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.effects.process import fit_process
from odrl_torch.effects.regression import Regression, fit_constant
from odrl_torch.effects.sparse import fit_sparse
from odrl_torch.nn.scaling import Standardize
from odrl_torch.policy.effects import EffectModel, Posterior
from odrl_torch.stats.folds import make_folds
from odrl_torch.training.devices import feature_tensor, threads_for

Candidate = Callable[[Regression, np.random.Generator], list[Posterior]]

CANDIDATES: dict[str, Candidate] = {"constant": fit_constant, "sparse": fit_sparse, "process": fit_process}
N_FOLDS = 5
MOST_CELLS = 2**25
MOST_JUDGED = 50_000
SMALLEST_WEIGHT = 0.02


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
    """

    covariates: Covariates
    treatment: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray
    groups: np.ndarray | None = None
    prior: np.ndarray | None = None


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
        prepared = Prepared(residuals, seed, torch.device(device))
        fits = {name: prepared.fit(name) for name in CANDIDATES}
        held_out = np.column_stack([prepared.held_out(posteriors) for posteriors in fits.values()])
    models = []
    for k in range(prepared.n_folds + 1):
        weights = prepared.weights(held_out, k)
        weights[weights < SMALLEST_WEIGHT] = 0
        kept = {name: float(w) for name, w in zip(fits, weights / weights.sum(), strict=True) if w}
        models.append(
            EffectModel(prepared.design, prepared.statistics, {name: fits[name][k] for name in kept}, kept)
        )
    return EffectFit(models[-1], prepared.folds, models[:-1])


class Prepared:
    def __init__(self, residuals: Residuals, seed: int, device: torch.device) -> None:
        self.seed, self.residuals = seed, residuals
        n, d = residuals.treatment.shape
        units = n if residuals.groups is None else len(np.unique(residuals.groups))
        self.n_folds = min(N_FOLDS, units) if units > 1 else 0
        self.folds = (
            make_folds(n, self.n_folds, groups=residuals.groups, seed=seed)
            if self.n_folds
            else np.zeros(n, int)
        )
        self.design = Design.fit(residuals.covariates)
        order = np.random.default_rng([seed, 7]).permutation(np.flatnonzero(residuals.weight))
        self.order = order = order[: max(MOST_JUDGED, MOST_CELLS // len(self.design.names))]
        x = feature_tensor(self.design, residuals.covariates.take(order))
        scaler = Standardize().fit_(x)
        self.statistics = scaler.statistics.numpy()
        self.x = scaler(x)
        weight = residuals.weight[order] / residuals.weight[order].mean()
        variances, axes = np.linalg.eigh(np.eye(d) + 1 if residuals.prior is None else residuals.prior)
        root = (axes * np.sqrt(variances.clip(0)))[:, ::-1]
        treatment = residuals.treatment[order] @ root
        size = np.sqrt(np.average(np.square(treatment).sum(axis=1), weights=weight)) or 1.0
        outcome = residuals.outcome[order]
        largest = np.abs(outcome).max() or 1.0
        unit = largest * (np.sqrt(np.average(np.square(outcome / largest), weights=weight)) or 1.0)
        self.to_effects = (root * unit / size).T
        treatment, outcome = treatment / size, outcome / unit
        self.unit = unit
        groups = None if residuals.groups is None else residuals.groups[order]
        self.inflation = design_effect(weight * outcome * treatment[:, 0], groups)
        sets = np.stack([weight * (self.folds[order] != k) for k in range(self.n_folds)] + [weight])
        tensors = (torch.tensor(a, dtype=torch.float32).to(device) for a in (treatment, outcome, sets))
        source = torch.from_numpy(self.design.source).to(device)
        self.rows = Regression(self.x.to(device), *tensors, source, self.inflation)

    def fit(self, name: str) -> list[Posterior]:
        fits = CANDIDATES[name](self.rows, np.random.default_rng([self.seed, 8]))
        return [Posterior(fit.basis, fit.draws @ self.to_effects) for fit in fits]

    def held_out(self, posteriors: list[Posterior]) -> np.ndarray:
        order = self.order[:MOST_JUDGED]
        x, fitted = self.x[:MOST_JUDGED].numpy().astype(np.float64), np.zeros(len(order))
        for k, fit in enumerate(posteriors[:-1]):
            own = self.folds[order] == k
            fitted[own] = np.sum(fit.mean(x[own]) * self.residuals.treatment[order[own]], axis=1)
        return fitted / self.unit

    def weights(self, held_out: np.ndarray, k: int, prior: float = 0.5, tempering: float = 1.0) -> np.ndarray:
        order = self.order[:MOST_JUDGED]
        weight = self.residuals.weight[order] * (self.folds[order] != k)
        outcome = self.residuals.outcome[order] / self.unit
        overlap = np.square(self.residuals.treatment[order]).sum(axis=1) * weight
        middle = held_out.mean(axis=1)
        residual, deviations = outcome - middle, held_out - middle[:, None]
        noise = self.inflation * (overlap * weight) @ residual**2 / max(overlap.sum(), 1e-12)
        draws = _dirichlet(tuple(np.broadcast_to(prior, held_out.shape[1])))
        gram = deviations.T * weight @ deviations
        fit = draws @ (weight * residual @ deviations) - 0.5 * np.sum(draws @ gram * draws, axis=1)
        chances = np.exp(tempering * (fit - fit.max()) / max(noise, 1e-12))
        return chances @ draws / chances.sum()


@cache
def _dirichlet(prior: tuple[float, ...]) -> np.ndarray:
    draws = np.random.default_rng(0).gamma(prior, size=(4000, len(prior)))
    return draws / draws.sum(axis=1, keepdims=True)


def design_effect(terms: np.ndarray, groups: np.ndarray | None) -> float:
    """How many times the clusters multiply the variance of a sum of ``terms``, and at least 1."""
    centred = terms - terms.mean()
    if groups is None or not centred.any():
        return 1.0
    return max(1.0, float(np.square(np.bincount(groups, centred)).sum() / np.square(centred).sum()))
