"""A Gaussian process, whose kernel has a constant, a linear and a Matérn part.

Each covariate has a relevance in the last two, which is learnt from the marginal likelihood. Random Fourier
features stand for the Matérn part, so the cost is linear in the rows and the fitted model holds none of them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from odrl_torch.effects.regression import PAIRS, Regression, posterior_draws, posterior_root
from odrl_torch.nn.stacked import row_chunks
from odrl_torch.policy.effects import Posterior, Waves

TUNING_WAVES, FINAL_WAVES = 64, 160  # the final ones are doubled for several treatments
LEADING_DIRECTIONS = 3  # among the treatments, in which the effect has slopes
TUNING_ROWS, MOST_ROWS = 5000, 50_000
STEPS, RATE, MOMENTA = 20, 0.3, (0.7, 0.9)  # Adam's. The settings need only come near their best
SMOOTHNESS = 5  # twice the Matérn kernel's order
# The rates of exponential priors, which let a covariate that does not matter fade away.
RELEVANCE_PENALTY, SLOPE_PENALTY = 1.5, 0.8
FIRST_SIZE, MEAN_SIZE = 5.0, 3.0  # of the Matérn part and of the constant, in standard errors


class _Settings(NamedTuple):
    """The logarithms of what is learnt, for each training set. Sizes are in standard errors.

    Attributes:
        relevance: The inverse length scale of each covariate.
        size: The size of the Matérn part.
        slope: The size that each covariate's slopes have beyond ``shared_slope``.
        shared_slope: The size that all slopes have.
    """

    relevance: Tensor
    size: Tensor
    slope: Tensor
    shared_slope: Tensor

    def penalty(self) -> Tensor:
        """Minus the log of their prior."""
        return RELEVANCE_PENALTY * self.relevance.exp().sum() + SLOPE_PENALTY * self.slope.exp().sum()


class _Features:
    """One draw of the features: slopes, constants and waves. Each has a direction among the d treatments."""

    def __init__(self, rows: Regression, n_waves: int, rng: np.random.Generator) -> None:
        (n, width), d, device = rows.x.shape, rows.treatment.shape[1], rows.x.device
        leading, identity = min(d, LEADING_DIRECTIONS), torch.eye(d, device=device)
        self.source, self.error = rows.source, math.sqrt(rows.design_effect / n)
        self.column = torch.arange(width * leading, device=device).div(leading, rounding_mode="floor")
        self.d, self.n_waves = d, n_waves
        # The Matérn kernel's spectrum is Student's t. Waves of frequency 0 give the constants.
        tails = rows.normal(rng, SMOOTHNESS, self.n_waves).square().mean(dim=0).rsqrt()
        self.frequency = pad(rows.normal(rng, width, self.n_waves) * tails, (d, 0))
        self.phase = pad(2 * math.pi * rows.uniform(rng, self.n_waves), (d, 0))
        directions = normalize(rows.normal(rng, self.n_waves, d)) * math.sqrt(2 * d / self.n_waves)
        self.direction = torch.cat([identity[:leading].repeat(width, 1), identity, directions])

    def frequencies(self, settings: _Settings) -> Tensor:
        return settings.relevance.exp()[:, self.source, None] * self.frequency

    def sizes(self, settings: _Settings) -> Tensor:
        """Each coefficient's prior standard deviation, of shape (sets, features)."""
        slopes = torch.hypot(settings.slope.exp(), settings.shared_slope.exp())[:, self.source[self.column]]
        size = settings.size.exp()
        # Where the effect varies much, its mean may be large too.
        constant = (MEAN_SIZE**2 + size.square() + slopes.square().sum(dim=1, keepdim=True)).sqrt().detach()
        return self.error * torch.cat([slopes, constant.expand(-1, self.d), size.expand(-1, self.n_waves)], 1)

    def values(self, x: Tensor, treatment: Tensor, settings: _Settings) -> Tensor:
        """The regressors, of shape (sets, n, features), before they are multiplied by their ``sizes``."""
        waves = torch.cos(x @ self.frequencies(settings) + self.phase)
        basis = torch.cat([x[:, self.column].expand(len(waves), -1, -1), waves], dim=2)
        return basis * (treatment @ self.direction.T)


def fit_process(rows: Regression, rng: np.random.Generator) -> list[Posterior]:
    """The posterior of each training set."""
    sample, rows = rows.take(slice(TUNING_ROWS)), rows.take(slice(MOST_ROWS))
    settings, precision = _tune(sample, rng)
    features = _Features(sample, FINAL_WAVES * min(rows.treatment.shape[1], 2), rng)
    sizes = features.sizes(settings)
    gram, score = torch.diag_embed(0 * sizes), 0 * sizes
    for part in row_chunks(len(rows.x), sizes.shape[1]):
        values = features.values(rows.x[part], rows.treatment[part], settings) * sizes.unsqueeze(1)
        weighted = values.mT * (precision * rows.weight[:, part]).unsqueeze(1)
        gram, score = gram + weighted @ values, score + weighted @ rows.outcome[part]
    draws = posterior_draws(gram, score, rows.normal(rng, *sizes.shape, PAIRS)) * sizes.unsqueeze(1)
    by_set = (draws.unsqueeze(3) * features.direction).cpu().numpy()
    column, phase = features.column.cpu().numpy(), features.phase.cpu().numpy()
    frequencies = features.frequencies(settings).cpu().numpy()
    return [Posterior(Waves(column, one, phase), own) for one, own in zip(frequencies, by_set, strict=True)]


def likelihood_gradients(
    values: Tensor, sizes: Tensor, precision: Tensor, outcome: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of minus the log marginal likelihood for ``values`` and ``sizes``, and the residuals.

    Autograd would find them far more slowly, by going back through the Cholesky factor.
    """
    weighted, outer = values * precision.unsqueeze(2), sizes.unsqueeze(1) * sizes.unsqueeze(2)
    root = posterior_root(weighted.mT @ values * outer)
    inverse = torch.cholesky_solve(torch.diag_embed(torch.ones_like(sizes)), root)
    covariance = inverse * outer
    mean = covariance @ (outcome @ weighted).unsqueeze(2)
    residual = outcome - (values @ mean).squeeze(2)
    for_values = torch.baddbmm(weighted @ covariance, (precision * residual).unsqueeze(2), mean.mT, alpha=-1)
    for_sizes = (1 - inverse.diagonal(dim1=1, dim2=2) - (mean.squeeze(2) / sizes).square()) / sizes
    return for_values, for_sizes, residual


def _tune(rows: Regression, rng: np.random.Generator) -> tuple[_Settings, Tensor]:
    """The settings of highest posterior density, and one over the noise's variance."""
    n_sets, n_covariates = len(rows.weight), int(rows.source.max()) + 1
    starts = [(n_covariates, n_covariates**-0.5), (1, FIRST_SIZE), (n_covariates, 1.0), (1, 1.0)]
    settings = _Settings(*(rows.x.new_full((n_sets, count), math.log(value)) for count, value in starts))
    optimizer = torch.optim.Adam([value.requires_grad_() for value in settings], RATE, MOMENTA)
    precision = rows.precision(rows.weight, rows.outcome)
    for step in range(STEPS):
        features = _Features(rows, TUNING_WAVES, rng)  # new ones, or the settings would fit their accidents
        with torch.enable_grad():
            values, sizes = features.values(rows.x, rows.treatment, settings), features.sizes(settings)
            penalty = settings.penalty()
        *gradients, residual = likelihood_gradients(values, sizes, precision, rows.outcome)
        optimizer.zero_grad()
        torch.autograd.backward([values, sizes, penalty], [*gradients, torch.ones_like(penalty)])
        optimizer.param_groups[0]["lr"] = RATE * min(1.0, 2 * (1 - step / STEPS))
        optimizer.step()
        precision = rows.precision(rows.weight, residual)
    noise = precision.sum(dim=1, keepdim=True) / rows.weight.sum(dim=1, keepdim=True).clamp(min=1e-9)
    return _Settings(*(value.detach() for value in settings)), noise
