"""Take from the outcome's residual what the covariates can still explain, since to the effect that is noise.

The cross-fitted m learnt from only part of the rows. Here the sparse regression and the Gaussian process fit
the outcome on all of them, and a row's own pull on their fit is taken out by its leverage, as if it had been
left out. The treatment's residual has mean 0 given the covariates, so any baseline gives the same effect.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from odrl_torch.data.schema import Covariates
from odrl_torch.effects.process import fit_process
from odrl_torch.effects.regression import Inputs, Regression, root_mean_square
from odrl_torch.effects.sparse import fit_sparse
from odrl_torch.stats.blending import convex_weights

TERMS = 12  # a baseline is usually richer than an effect
MOST_ROWS = 10_000
_MOST_LEVERAGE = 0.6  # beyond it, the correction would be mostly noise


class Baseline(NamedTuple):
    """All the ``covariates`` that were adjusted for, and the cross-fitted ``mean`` outcome given them."""

    covariates: Covariates
    mean: np.ndarray


def refitted_residual(
    baseline: Baseline,
    rows: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    rng: np.random.Generator,
    device: torch.device,
) -> np.ndarray:
    """The ``residual`` of ``rows``, which are in random order, from the best blend of m and the refits."""
    inputs, n = Inputs.of(baseline.covariates, rows), min(len(rows), MOST_ROWS)
    outcome = residual + baseline.mean[rows] - np.average(baseline.mean[rows], weights=weight)
    unit = root_mean_square(outcome, weight)
    x, outcome, own = inputs.x.numpy(), outcome / unit, weight[:n] / weight[:n].mean()
    regression = Regression.of(
        inputs._replace(x=inputs.x[:n]), np.ones((n, 1)), outcome[:n], own[None], None, np.eye(1), device
    )
    fits, left_out, residuals = [], [residual[:n] / unit], [residual[:n] / unit]
    for candidate in (partial(fit_sparse, n_terms=TERMS), fit_process):
        (fit,) = regression.fit(candidate, rng)
        draws = fit.effects(x[:n], np.eye(1))[:, :, 0]
        missed = outcome[:n] - draws.mean(axis=0)
        # A posterior mean moves with a row's outcome by its variance there, over the noise's.
        variance = own * draws.var(axis=0)
        leverage = (variance / (np.mean(own**2 * missed**2) + variance.mean() + 1e-12)).clip(
            max=_MOST_LEVERAGE
        )
        fits.append(fit)
        left_out.append(missed / (1 - leverage))
        residuals.append(missed / (1 - leverage.mean()))  # each row's own would magnify the outliers
    shares = convex_weights(np.column_stack(left_out), np.zeros(n), own)
    rest = shares[0] * residual[n:] / unit
    for share, fit in zip(shares[1:], fits, strict=True):
        if share:
            rest += share * (outcome[n:] - fit.mean(x[n:])[:, 0])
    return unit * np.append(np.column_stack(residuals) @ shares, rest)
