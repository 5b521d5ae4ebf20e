"""Fit the sparse regression's terms again on all of a long table, of which it searched only a sample.

Lines and steps that are too weak for the sample to have shown are added. Stepwise selection then
keeps the terms that all the rows bear out.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.effects.factors import STEEP, UNBOUNDED
from odrl_torch.effects.regression import Regression, posterior_draws
from odrl_torch.nn.stacked import row_chunks
from odrl_torch.policy.effects import Posterior, Products

THRESHOLDS = (-0.7, 0.0, 0.7)  # of the steps that are tried, in standard deviations
MOST_COLUMNS, FEWEST_TERMS = 80, 12  # of those searched for, and as many again of those added
# The chi-square that a term must reach. A line needs less, and each further treatment adds to it.
TERM_PENALTY, LINE_PENALTY, TREATMENT_PENALTY = 10.0, 7.0, 2.0
LEAST_SIZE = 3.0  # of a coefficient's prior, in the sample's standard errors
HANDOVER = 3.0  # the refit counts for nothing on the sample alone, and for all on this many times its rows


def refitted(
    fits: list[Posterior], rows: Regression, n_searched: int, rng: np.random.Generator
) -> list[Posterior]:
    """Each training set's posterior from all the ``rows``, given its fit to the first ``n_searched``."""
    residuals = torch.stack([rows.residual(fit) for fit in fits])
    precisions = rows.precision(rows.weight, residuals)
    statistics, width = _squared_z(rows, residuals * precisions).cpu().numpy(), rows.x.shape[1]
    statistics[:, :width] += TERM_PENALTY  # every line is tried: the sample may have taken one for a step
    simple = _lines_and_steps(width, _terms(fits[0]).column.shape[1])
    count = max(FEWEST_TERMS, MOST_COLUMNS // rows.treatment.shape[1])
    share = min(1.0, (len(rows.x) / n_searched - 1) / (HANDOVER - 1))
    posteriors = []
    for fit, residual, precision, own in zip(fits, residuals, precisions, statistics, strict=True):
        largest = np.argsort(-np.linalg.norm(fit.coefficients, axis=1))[:count]
        strongest = np.argsort(-own)[:count]
        shown = strongest[own[strongest] > TERM_PENALTY]
        terms = _joined(simple.take(np.append(0, 1 + shown)), _terms(fit).take(largest))
        size = max(np.abs(fit.coefficients).max(), LEAST_SIZE / math.sqrt(n_searched))
        sums = _sums(rows, terms, precision, residual)
        draws = _sparse_draws(sums, terms, size, rows.normal(rng, 1, len(sums.score), len(fit.draws) // 2))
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


class _Sums(NamedTuple):
    """The normal equations, with a column for each centred term and treatment.

    Attributes:
        means: What centred each term. The first is the constant, and is left as it is.
        inflation: How many times each term's noise exceeds that of most rows.
    """

    gram: Tensor
    score: Tensor
    means: Tensor
    inflation: Tensor


def _sums(rows: Regression, terms: Products, precision: Tensor, residual: Tensor) -> _Sums:
    means = next(rows.values(terms))[1].mean(dim=0)
    means[0] = 0
    gram = score = noise = precision.new_zeros(1)
    for part, values in rows.values(terms):
        regressors = ((values - means).unsqueeze(2) * rows.treatment[part].unsqueeze(1)).flatten(1)
        weighted = regressors.T * precision[part]
        gram, score = gram + weighted @ regressors, score + weighted @ rows.outcome[part]
        noise = noise + weighted.square_() @ residual[part].square()
    noise, information = (one.view(len(means), -1).sum(dim=1) for one in (noise, gram.diagonal().clone()))
    return _Sums(gram, score, means, (rows.design_effect * noise / (information + 1e-9)).clamp(min=1))


def _sparse_draws(sums: _Sums, terms: Products, first_size: float, normal: Tensor) -> np.ndarray:
    """Draws of the coefficients, of shape (draws, terms, d), which are 0 for the terms that are dropped."""
    d = len(sums.score) // len(sums.means)
    is_line = ((terms.low == -UNBOUNDED) == (terms.slope != 0)).all(axis=1)
    penalty = np.where(is_line, LINE_PENALTY, TERM_PENALTY) + TREATMENT_PENALTY * (d - 1)
    gram, score, inflation = (one.cpu().numpy() for one in (sums.gram, sums.score, sums.inflation))
    chosen = stepwise(gram * first_size**2, score * first_size, penalty * inflation)

    def draw(sizes: Tensor) -> Tensor:
        size = sizes.repeat_interleave(d)
        (draws,) = posterior_draws((sums.gram * size.outer(size))[None], (sums.score * size)[None], normal)
        return (draws * size).unflatten(1, (-1, d))

    # A term's prior is as wide as its largest coefficient, which keeps a rare arm's from following its noise.
    sizes = draw(sums.means.new_tensor(first_size * chosen)).mean(dim=0).abs().amax(dim=1)
    sizes[0] = first_size + sizes.max()
    draws = draw(sizes)
    draws += (draws - draws.mean(dim=0)) * (sums.inflation.sqrt() - 1).unsqueeze(1)
    draws[:, 0] -= sums.means @ draws
    return draws.cpu().numpy()


def stepwise(gram: np.ndarray, score: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Which terms to keep: each move adds or drops the one that most improves the penalised fit.

    A term is a block of columns, which are taken as uncorrelated. The first is always kept. Each coefficient
    is N(0, 1) a priori.
    """
    gram, d = gram + np.diag(1 + 1e-5 * gram.diagonal().astype(float)), len(score) // len(penalty)
    chosen = np.arange(len(penalty)) == 0
    for _ in range(2 * len(penalty)):
        inside = chosen.repeat(d)
        covariance, cross = np.linalg.inv(gram[np.ix_(inside, inside)]), gram[np.ix_(~inside, inside)]
        coefficients, squares = covariance @ score[inside], np.empty(len(score))
        information = gram.diagonal()[~inside] - np.sum(cross @ covariance * cross, axis=1)
        squares[inside] = coefficients**2 / covariance.diagonal()
        squares[~inside] = (score[~inside] - cross @ coefficients) ** 2 / information.clip(min=1)
        gain = (squares.reshape(-1, d).sum(axis=1) - penalty) * np.where(chosen, -1, 1)
        gain[0] = 0
        if gain.max() <= 0:
            break
        chosen[gain.argmax()] ^= True
    return chosen


def _mixed(first: Posterior, second: Posterior, share: float) -> Posterior:
    """Their average, with ``share`` for the second. Its spread is between theirs."""
    parts = [
        weight * fit.coefficients + math.sqrt(weight) * (fit.draws - fit.coefficients)
        for fit, weight in ((first, 1 - share), (second, share))
    ]
    draws = np.concatenate(parts, axis=1)
    used = np.flatnonzero(draws.any(axis=(0, 2)))
    return Posterior(_joined(_terms(first), _terms(second)).take(used), draws[:, used])


def _terms(fit: Posterior) -> Products:
    assert isinstance(fit.basis, Products)
    return fit.basis


def _joined(first: Products, second: Products) -> Products:
    return Products(*(np.concatenate(fields) for fields in zip(first, second, strict=True)))
