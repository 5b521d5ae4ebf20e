"""Take from the outcome's residual what the covariates can still explain, since to the effect that is noise.

The cross-fitted m learnt from only part of the rows. Here the sparse regression and the Gaussian process fit
the outcome on all of them, and a row's own pull on their fit is taken out by its leverage, as if it had been
left out. The treatment's residual has mean 0 given the covariates, so any baseline gives the same effect.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from odrl_torch.data.schema import Covariates
from odrl_torch.effects.process import fit_process
from odrl_torch.effects.regression import Candidate, Inputs, Regression
from odrl_torch.effects.sparse import fit_sparse
from odrl_torch.stats.blending import convex_weights

TERMS = 12  # a baseline is usually richer than an effect
MOST_ROWS, _FEWEST_ROWS = 15_000, 500
_MOST_LEVERAGE = 0.6  # beyond it, the correction would be mostly noise


class Baseline(NamedTuple):
    """All the ``covariates`` that were adjusted for, and the cross-fitted ``mean`` outcome given them."""

    covariates: Covariates
    mean: np.ndarray


def rows_to_refit(n_rows: int) -> int:
    """All of a short table. Of a long one ever fewer, since its cross-fitted m is hard to improve on."""
    return min(n_rows, max(_FEWEST_ROWS, MOST_ROWS**2 // n_rows))


def refitted_residual(
    baseline: Baseline, rows: np.ndarray, pilot: Regression, rng: np.random.Generator
) -> np.ndarray:
    """The outcome's residual in ``rows``, from the best blend of m and the refits.

    To the baseline the effect is noise, so a first estimate of it is set aside. ``pilot`` is the effect's
    regression on these rows.
    """
    (effect,) = pilot.fit(fit_process, rng)
    residual, without_effect = (pilot.unit * _numbers(one) for one in (pilot.outcome, pilot.residual(effect)))
    weight, mean = _numbers(pilot.weight), baseline.mean[rows]
    inputs = Inputs.of(baseline.covariates.take(rows), np.arange(len(rows)), pilot.x.device)
    outcome = without_effect + mean - np.average(mean, weights=weight[0])
    regression = Regression.of(inputs, np.ones((len(rows), 1)), outcome, weight, None, np.eye(1))

    first = without_effect / regression.unit
    refits = [_refit(regression, one, rng) for one in (partial(fit_sparse, n_terms=TERMS), fit_process)]
    left_out, residuals = (np.column_stack([first, *own]) for own in zip(*refits, strict=True))
    shares = convex_weights(left_out, np.zeros(len(rows)), weight[0])
    return residual - without_effect + regression.unit * residuals @ shares


def _refit(rows: Regression, candidate: Candidate, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A candidate's residuals as if each row had been left out: by its own leverage, and by the mean one.

    The first judge the candidate. The second are used, since each row's own would magnify the outliers.
    """
    (fit,) = rows.fit(candidate, rng)
    missed, weight = rows.residual(fit), rows.weight[0]
    # A posterior mean moves with a row's outcome by its variance there, over the noise's.
    variance = weight * rows.fitted(fit.basis, fit.draws).var(dim=0, correction=0)
    noise = (weight * missed).square().mean() + variance.mean() + 1e-12
    leverage = (variance / noise).clamp(max=_MOST_LEVERAGE)
    return _numbers(missed / (1 - leverage)), _numbers(missed / (1 - leverage.mean()))


def _numbers(values: Tensor) -> np.ndarray:
    return values.cpu().numpy().astype(np.float64)
