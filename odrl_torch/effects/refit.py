"""Fit the sparse regression's terms again on all of a long table, of which it searched only a sample.

Lines and steps that are too weak for the sample to have shown are added. Each term then has a prior variance
of its own, which falls to 0 unless the rows bear the term out.
"""

import math

import numpy as np
import torch
from torch import Tensor

from odrl_torch.effects.factors import STEEP, UNBOUNDED
from odrl_torch.effects.regression import Regression, posterior_draws
from odrl_torch.nn.stacked import row_chunks
from odrl_torch.policy.effects import Posterior, Products

THRESHOLDS = (-0.7, 0.0, 0.7)  # of the steps that are tried, in standard deviations
MOST_COLUMNS, FEWEST_TERMS = 80, 12  # of those searched for, and as many again of those added
ROUNDS = 12
SPARSITY = 2.5  # a term stays if its squared z is over four times this
LINE_DISCOUNT = 0.6  # on that, so that a line is preferred to a curve that fits no better
HANDOVER = 3.0  # the refit counts for nothing on the sample alone, and for all on this many times its rows


def refitted(
    fits: list[Posterior], rows: Regression, n_searched: int, rng: np.random.Generator
) -> list[Posterior]:
    """Each training set's posterior from all the ``rows``, given its fit to the first ``n_searched``."""
    residuals = torch.stack([rows.residual(fit) for fit in fits])
    precisions = rows.precision(rows.weight, residuals)
    statistics = _squared_z(rows, residuals * precisions).cpu().numpy()
    simple = _lines_and_steps(rows.x.shape[1], fits[0].basis.column.shape[1])
    count = max(FEWEST_TERMS, MOST_COLUMNS // rows.treatment.shape[1])
    share = min(1.0, (len(rows.x) / n_searched - 1) / (HANDOVER - 1))
    posteriors = []
    for fit, precision, own in zip(fits, precisions, statistics, strict=True):
        largest = np.argsort(-np.linalg.norm(fit.coefficients, axis=1))[:count]
        strongest = np.argsort(-own)[:count]
        shown = strongest[own[strongest] > 4 * SPARSITY]
        terms = _joined(simple.take(np.append(0, 1 + shown)), fit.basis.take(largest))
        draws = _sparse_draws(rows, terms, precision, len(fit.draws) // 2, rng)
        posteriors.append(_mixed(fit, Posterior(terms, draws), share))
    return posteriors


def _lines_and_steps(width: int, n_factors: int) -> Products:
    """The constant, a line in each input, and then for each threshold a step in each input."""
    shapes = [(1.0, 0.0, -UNBOUNDED, UNBOUNDED)] + [(STEEP, -STEEP * at, -1.0, 1.0) for at in THRESHOLDS]
    fields = np.tile(np.array([0, 1, 1, 1], np.float32), (1 + len(shapes) * width, n_factors, 1))
    column = np.zeros(fields.shape[:2], np.int64)
    fields[1:, 0], column[1:, 0] = np.repeat(shapes, width, axis=0), np.tile(np.arange(width), len(shapes))
    return Products(column, *np.moveaxis(fields, 2, 0))


def _squared_z(rows: Regression, residuals: Tensor) -> Tensor:
    """For each set, how strongly each line and step goes with the gains of any one treatment."""
    gains = residuals.unsqueeze(1) * rows.treatment.T
    scores = variances = gains.new_zeros(1)
    for part in row_chunks(len(rows.x), rows.x.shape[1]):
        values = torch.cat([rows.x[part], *((rows.x[part] - at).sign() for at in THRESHOLDS)], dim=1)
        values = values - values.mean(dim=0)
        scores = scores + gains[..., part] @ values
        variances = variances + gains[..., part].square() @ values.square()
    return (scores.square() / (rows.design_effect * variances + 1e-12)).amax(dim=1)


def _sparse_draws(
    rows: Regression, terms: Products, precision: Tensor, n_pairs: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the coefficients, of shape (draws, terms, d). The first term is the constant."""
    d = rows.treatment.shape[1]
    gram = score = precision.new_zeros(1)
    for part, values in rows.values(terms):
        regressors = (values.unsqueeze(2) * rows.treatment[part].unsqueeze(1)).flatten(1)
        weighted = regressors.T * precision[part]
        gram, score = gram + weighted @ regressors, score + weighted @ rows.outcome[part]

    is_line = ((terms.low == -UNBOUNDED) == (terms.slope != 0)).all(axis=1)
    discount = score.new_tensor(np.where(is_line, LINE_DISCOUNT, 1.0))
    size, normal = torch.ones_like(score), rows.normal(rng, 1, len(score), n_pairs)
    for sparsity in np.linspace(1, SPARSITY, ROUNDS):  # it rises slowly, so that like terms can merge first
        (draws,) = size * posterior_draws((gram * size.outer(size))[None], (score * size)[None], normal)
        squares = draws.mean(dim=0).view(-1, d).square().mean(dim=1)
        size[d:] = (squares / (sparsity * discount))[1:].sqrt().repeat_interleave(d)
    stays = size * gram.diagonal().sqrt() > 0.01  # standard errors
    return (draws * stays).view(len(draws), -1, d).cpu().numpy()


def _mixed(first: Posterior, second: Posterior, share: float) -> Posterior:
    """Their average, with ``share`` for the second. Its spread is between theirs."""
    parts = [
        weight * fit.coefficients + math.sqrt(weight) * (fit.draws - fit.coefficients)
        for fit, weight in ((first, 1 - share), (second, share))
    ]
    draws = np.concatenate(parts, axis=1)
    used = np.flatnonzero(draws.any(axis=(0, 2)))
    return Posterior(_joined(first.basis, second.basis).take(used), draws[:, used])


def _joined(first: Products, second: Products) -> Products:
    return Products(*(np.concatenate(fields) for fields in zip(first, second, strict=True)))
