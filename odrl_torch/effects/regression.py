"""Robinson's regression, outcome = treatment . effect(x) + noise, as the candidates meet it.

Every candidate is fitted to several training sets at once: all the rows, and all but each fold. Given its
basis, each is a Bayesian linear regression.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from odrl_torch.policy.effects import Posterior, Products

_CONSTANT_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Regression:
    """The rows, in random order and on the fit's device.

    Attributes:
        x: Standardised inputs, of shape (n, inputs).
        treatment: Treatment residuals of shape (n, d), turned so that the d effects are independent and alike
            a priori, and scaled to a mean square length of 1.
        outcome: Outcome residuals, with a mean square of 1.
        weight: Each row's weight in each training set, of shape (sets, n).
        source: The covariate behind each input.
        design_effect: How many times the clusters multiply the variance of a sum over rows.
    """

    x: Tensor
    treatment: Tensor
    outcome: Tensor
    weight: Tensor
    source: Tensor
    design_effect: float

    def first(self, n_rows: int) -> "Regression":
        """A random sample of at most this many rows."""
        columns = {name: getattr(self, name)[:n_rows] for name in ("x", "treatment", "outcome")}
        return replace(self, **columns, weight=self.weight[:, :n_rows])

    def precision(self, weight: Tensor, residual: Tensor) -> Tensor:
        """``weight`` over the variance of the noise, given a fit's residuals. Both are (fits, n).

        That variance is the one which makes the standard error of the mean effect right, whatever the
        weights, the clusters and the spread of the noise.
        """
        overlap = weight * self.treatment.square().sum(dim=1)
        noise = (overlap * weight * residual.square()).sum(dim=1) / overlap.sum(dim=1).clamp(min=1e-9)
        return weight / (self.design_effect * noise.clamp(min=LEAST_NOISE)).unsqueeze(1)

    def normal(self, rng: np.random.Generator, *shape: int) -> Tensor:
        """Standard normal draws, which are the same on every device."""
        return torch.from_numpy(rng.standard_normal(shape, np.float32)).to(self.x.device)


LEAST_NOISE = 1e-3  # of the outcome's variance, so that a fit without noise divides by no 0


def posterior_root(gram: Tensor) -> Tensor:
    """The Cholesky factor of the posterior precision, where each coefficient is N(0, 1) a priori."""
    # The second term outweighs the rounding error of a Gram matrix in single precision.
    ridge = 1 + 1e-5 * gram.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L


def posterior_draws(gram: Tensor, score: Tensor, normal: Tensor) -> Tensor:
    """Draws of shape (fits, 2 * pairs, coefficients), in pairs about the mean so that theirs is exact.

    Args:
        gram: X'X over the noise's variance, of shape (fits, coefficients, coefficients).
        score: X'y over it, of shape (fits, coefficients).
        normal: Standard normal draws of shape (fits, coefficients, pairs).
    """
    root = posterior_root(gram)
    mean = torch.cholesky_solve(score.unsqueeze(-1), root)
    deviation = torch.linalg.solve_triangular(root.mT, normal, upper=True)
    return torch.cat([mean + deviation, mean - deviation], dim=2).mT


def fit_constant(rows: Regression, rng: np.random.Generator) -> list[Posterior]:
    """The effect is the same for everyone. Its prior is as wide as the outcome's own spread."""
    weighted = rows.precision(rows.weight, rows.outcome).unsqueeze(1) * rows.treatment.T
    normal = rows.normal(rng, *weighted.shape[:2], _CONSTANT_DRAWS)
    draws = posterior_draws(weighted @ rows.treatment, weighted @ rows.outcome, normal).cpu().numpy()
    no_factors = Products(np.zeros((1, 0), np.int64), *np.zeros((4, 1, 0), np.float32))
    return [Posterior(no_factors, own[:, None, :]) for own in draws]
