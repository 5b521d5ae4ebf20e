"""A Gaussian process, whose kernel has a constant, a linear and a Matérn part.

Each covariate has a relevance in the last two, which is learnt from the marginal likelihood. Random Fourier
features stand for the Matérn part, so the cost is linear in the rows and the fitted model holds none of them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.effects.regression import Regression, posterior_draws, posterior_root
from odrl_torch.policy.effects import Posterior, Waves

TUNING_WAVES, FINAL_WAVES = 64, 160
STEPS, RATE = 20, 0.3
SIZE_PENALTY = 0.0
TUNING_ROWS, MOST_ROWS = 10_000, 50_000
SMOOTHNESS = 5  # twice the Matérn kernel's order
RELEVANCE_PENALTY, SLOPE_PENALTY = 1.0, 0.5
FIRST_LENGTH, FIRST_SIZE = 1.0, 5.0
PAIRS = 32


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


class _Features:
    """One draw of the random features. Each belongs to a direction among the d treatments."""

    def __init__(self, rows: Regression, n_waves: int, rng: np.random.Generator) -> None:
        (n, width), d = rows.x.shape, rows.treatment.shape[1]
        self.source, self.error = rows.source, (rows.design_effect / n) ** 0.5
        n_waves *= min(d, 3)
        # The Matérn kernel's spectrum is Student's t. Waves of frequency 0 give the constant.
        tails = rows.normal(rng, SMOOTHNESS, n_waves).square().mean(dim=0).rsqrt()
        self.frequency = torch.nn.functional.pad(rows.normal(rng, width, n_waves) * tails, (d, 0))
        self.phase = torch.nn.functional.pad(
            2 * torch.pi * torch.special.ndtr(rows.normal(rng, n_waves)), (d, 0)
        )
        identity = torch.eye(d, device=rows.x.device)
        self.column = torch.arange(width, device=rows.x.device).repeat_interleave(min(d, 4))
        turned = rows.normal(rng, n_waves, d)
        turned *= (2 * d / n_waves) ** 0.5 / turned.norm(dim=1, keepdim=True)
        self.direction = torch.cat([identity[:4].repeat(width, 1), identity, turned])
        self.n_waves, self.d = n_waves, d

    def frequencies(self, settings: _Settings) -> Tensor:
        return settings.relevance.exp()[:, self.source, None] * self.frequency

    def sizes(self, settings: _Settings) -> Tensor:
        """Each coefficient's prior standard deviation, of shape (sets, features)."""
        slopes = torch.hypot(settings.slope.exp(), settings.shared_slope.exp())[:, self.source[self.column]]
        size = settings.size.exp()
        constant = (MEAN_SIZE**2 + size.square() + slopes.square().sum(dim=1, keepdim=True)).sqrt().detach()
        return self.error * torch.cat([slopes, constant.expand(-1, self.d), size.expand(-1, self.n_waves)], 1)

    def values(self, x: Tensor, treatment: Tensor, settings: _Settings) -> Tensor:
        """The regressors, of shape (sets, n, features), before they are multiplied by their ``sizes``."""
        waves = torch.cos(x @ self.frequencies(settings) + self.phase)
        basis = torch.cat([x[:, self.column].expand(len(waves), -1, -1), waves], dim=2)
        return basis * (treatment @ self.direction.T)


MEAN_SIZE = 3.0


def fit_process(rows: Regression, rng: np.random.Generator) -> list[Posterior]:
    """The posterior of each training set."""
    settings, precision = _tune(rows.first(TUNING_ROWS), rng)
    features = _Features(rows.first(TUNING_ROWS), FINAL_WAVES, rng)
    rows, sizes = rows.first(MOST_ROWS), features.sizes(settings)
    gram, score = 0, 0
    for part in torch.arange(len(rows.x), device=rows.x.device).split(2000):
        values = features.values(rows.x[part], rows.treatment[part], settings) * sizes.unsqueeze(1)
        weighted = values.mT * (precision * rows.weight[:, part]).unsqueeze(1)
        gram, score = gram + weighted @ values, score + weighted @ rows.outcome[part]
    draws = posterior_draws(gram, score, rows.normal(rng, *sizes.shape, PAIRS)) * sizes.unsqueeze(1)
    draws = (draws.unsqueeze(3) * features.direction).cpu().numpy()
    column, phase = features.column.cpu().numpy(), features.phase.cpu().numpy()
    frequencies = features.frequencies(settings).cpu().numpy()
    return [Posterior(Waves(column, one, phase), own) for one, own in zip(frequencies, draws, strict=True)]


def _tune(rows: Regression, rng: np.random.Generator) -> tuple[_Settings, Tensor]:
    """The settings of highest posterior density, and one over the noise's variance."""
    n_sets, n_covariates = len(rows.weight), int(rows.source.max()) + 1
    starts = [
        (n_covariates, FIRST_LENGTH / n_covariates**0.5),
        (1, FIRST_SIZE),
        (n_covariates, 1.0),
        (1, 1.0),
    ]
    settings = _Settings(*(rows.x.new_full((n_sets, count), np.log(value)) for count, value in starts))
    optimizer = torch.optim.Adam([value.requires_grad_() for value in settings], RATE, (0.7, 0.9), fused=True)
    precision = rows.precision(rows.weight, rows.outcome)
    for step in range(STEPS):
        if step % REDRAW == 0:
            features = _Features(rows, TUNING_WAVES, rng)
        with torch.enable_grad():
            values, sizes = features.values(rows.x, rows.treatment, settings), features.sizes(settings)
            penalty = (
                RELEVANCE_PENALTY * settings.relevance.exp().sum()
                + SLOPE_PENALTY * settings.slope.exp().sum()
            )
            penalty = penalty + SIZE_PENALTY * settings.size.exp().sum()
        weighted, outer = values * precision.unsqueeze(2), sizes.unsqueeze(1) * sizes.unsqueeze(2)
        inverse = torch.cholesky_inverse(posterior_root(weighted.mT @ values * outer))
        covariance = inverse * outer
        mean = covariance @ (rows.outcome @ weighted).unsqueeze(2)
        residual = rows.outcome - (values @ mean).squeeze(2)
        # The gradients of minus the log marginal likelihood, which autograd would find far more slowly.
        for_values = torch.baddbmm(
            weighted @ covariance, (precision * residual).unsqueeze(2), mean.mT, alpha=-1
        )
        for_sizes = (1 - inverse.diagonal(dim1=1, dim2=2) - (mean.squeeze(2) / sizes).square()) / sizes
        optimizer.zero_grad()
        torch.autograd.backward([values, sizes, penalty], [for_values, for_sizes, None])
        optimizer.param_groups[0]["lr"] = RATE * min(1.0, 2 * (1 - step / STEPS))
        optimizer.step()
        precision = rows.precision(rows.weight, residual)
    noise = precision.sum(dim=1, keepdim=True) / rows.weight.sum(dim=1, keepdim=True).clamp(min=1e-9)
    return _Settings(*(value.detach() for value in settings)), noise


REDRAW = 1
