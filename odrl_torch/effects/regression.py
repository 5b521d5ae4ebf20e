"""Robinson's regression, outcome = treatment . effect(x) + noise, as the candidates meet it.

Every candidate is fitted to several training sets at once: all the rows, and all but each fold. Given its
basis, each is a Bayesian linear regression.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.stacked import row_chunks
from odrl_torch.policy.effects import Basis, Posterior, Products
from odrl_torch.training.devices import feature_tensor

MOST_INPUTS = 300  # a Gaussian process costs their cube
_LEAST_NOISE = 1e-3  # of the outcome's variance, so that a fit without noise divides by no 0
_MOST_CELLS = 2**26  # of the inputs that are held on the device
LONG_TABLE = 50_000  # rows. So many are enough to scale the inputs
_TYPICAL_BASIS = 128  # functions
PAIRS = 32  # of draws from a Gaussian posterior


class Inputs(NamedTuple):
    """Covariates as standardised columns ``x``, and the ``design`` and ``statistics`` that made them so."""

    x: Tensor
    design: Design
    statistics: np.ndarray

    @classmethod
    def of(cls, covariates: Covariates, rows: np.ndarray, device: torch.device) -> "Inputs":
        """The inputs of ``rows``, which are in random order, or of as many of them as a device can hold."""
        design = Design.fit(covariates)
        width = len(design.names)
        rows = rows[: max(LONG_TABLE, _MOST_CELLS // width)]
        sample = feature_tensor(design, covariates.take(rows[:LONG_TABLE]))
        scaler = Standardize().fit_(sample)
        statistics = scaler.statistics.numpy()
        home = device if sample.dtype == torch.float32 else sample.device  # not every device has float64
        scaler.to(home)
        x = torch.empty(len(rows), width, dtype=torch.float32, device=device)
        for part in row_chunks(len(rows), width):
            encoded = feature_tensor(design, covariates.take(rows[part]))
            x[part] = scaler(encoded.to(home)).to(device)
        return cls(x, design, statistics)


@dataclass(frozen=True, eq=False)
class Regression:
    """The rows, in random order and on the fit's device.

    Attributes:
        x: Standardised inputs, of shape (n, inputs).
        source: The covariate behind each input.
        treatment: Treatment residuals of shape (n, d), turned so that the d effects are independent and alike
            a priori, and scaled to a mean square length of 1.
        outcome: Outcome residuals, with a mean square of 1.
        weight: Each row's weight in each training set, of shape (sets, n). The last set has all the rows.
        design_effect: How many times the clusters multiply the variance of a sum over rows.
        unit: The size of the outcome's residuals before they were scaled, with a sign.
        to_effects: The matrix that undoes the turning and the scaling, for a row of d coefficients.
    """

    x: Tensor
    source: Tensor
    treatment: Tensor
    outcome: Tensor
    weight: Tensor
    design_effect: float
    unit: float
    to_effects: np.ndarray

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        treatment: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        groups: np.ndarray | None,
        prior: np.ndarray,
    ) -> "Regression":
        """The regression for effects whose covariance is in proportion to ``prior``."""
        turn, device = _canonical_turn(treatment, prior), inputs.x.device
        treatment, weight = treatment @ turn, weight / weight[-1].mean()
        length = root_mean_square(np.linalg.norm(treatment, axis=1), weight[-1])
        # The sign keeps the random draws from telling an outcome from its negative.
        unit = np.copysign(root_mean_square(outcome, weight[-1]), outcome[np.abs(outcome).argmax()])
        treatment, outcome = treatment / length, outcome / unit
        inflation = design_effect(weight[-1] * outcome * treatment[:, 0], groups)
        a, y, w = (torch.from_numpy(v.astype(np.float32)).to(device) for v in (treatment, outcome, weight))
        source = torch.from_numpy(inputs.design.source).to(device)
        return cls(inputs.x, source, a, y, w, inflation, unit, turn.T * unit / length)

    def fit(self, candidate: "Candidate", rng: np.random.Generator) -> list[Posterior]:
        """A candidate's posterior for each training set."""
        if self.x.shape[1] <= MOST_INPUTS:
            fits = candidate(self, rng)
        else:
            fits = [self._fit_screened(candidate, weight, rng) for weight in self.weight]
        if not all(np.isfinite(fit.draws).all() for fit in fits):
            raise InputError(
                "The effect model's fit is not finite. Check the outcome, the weights and the propensities "
                "for extreme values, or try another random_state."
            )
        return fits

    def in_original_units(self, fit: Posterior) -> Posterior:
        """A posterior for the treatments and the outcome as they were given."""
        return replace(fit, draws=fit.draws @ self.to_effects)

    def take(self, rows: slice | Tensor) -> "Regression":
        """Some of the rows. Any range of them is a random sample."""
        columns = {name: getattr(self, name)[rows] for name in ("x", "treatment", "outcome")}
        return replace(self, **columns, weight=self.weight[:, rows])

    def values(self, basis: Basis) -> Iterator[tuple[slice, Tensor]]:
        """A basis's values, for one range of rows at a time."""
        tensors: list[Any] = [torch.tensor(field, device=self.x.device) for field in basis]
        on_device: Any = type(basis)(*tensors)  # its annotations are for numpy
        for part in row_chunks(len(self.x), _TYPICAL_BASIS):
            yield part, on_device.values(self.x[part], torch)

    def fitted(self, basis: Basis, coefficients: np.ndarray) -> Tensor:
        """Each row's fitted outcome, of shape (fits, n), for coefficients of shape (fits, functions, d)."""
        weights = torch.tensor(coefficients, dtype=torch.float32, device=self.x.device)
        parts = [(values @ weights * self.treatment[part]).sum(dim=2) for part, values in self.values(basis)]
        return torch.cat(parts, dim=1)

    def residual(self, fit: Posterior) -> Tensor:
        """What the posterior mean leaves of each row's outcome."""
        return self.outcome - self.fitted(fit.basis, fit.coefficients[None])[0]

    def precision(self, weight: Tensor, residual: Tensor) -> Tensor:
        """``weight`` over the variance of the noise, given a fit's residuals. Both are (fits, n).

        That variance is the one which makes the standard error of the mean effect right, whatever the
        weights, the clusters and the spread of the noise.
        """
        overlap = weight * self.treatment.square().sum(dim=1)
        noise = (overlap * weight * residual.square()).sum(dim=1) / overlap.sum(dim=1).clamp(min=1e-9)
        return weight / (self.design_effect * noise.clamp(min=_LEAST_NOISE)).unsqueeze(1)

    def normal(self, rng: np.random.Generator, *shape: int) -> Tensor:
        """Standard normal draws, which are the same on every device."""
        return torch.from_numpy(rng.standard_normal(shape, np.float32)).to(self.x.device)

    def uniform(self, rng: np.random.Generator, *shape: int) -> Tensor:
        """Draws between 0 and 1, likewise."""
        return torch.from_numpy(rng.random(shape, np.float32)).to(self.x.device)

    def _fit_screened(self, candidate: "Candidate", weight: Tensor, rng: np.random.Generator) -> Posterior:
        """Fit one training set to the inputs that go most with its own gains."""
        gains = self.treatment * (weight * self.outcome).unsqueeze(1)
        strength = (self.x.T @ (gains - gains.mean(dim=0))).square().sum(dim=1)
        kept = strength.topk(MOST_INPUTS).indices.sort().values
        (fit,) = candidate(
            replace(self, x=self.x[:, kept], source=self.source[kept], weight=weight[None]), rng
        )
        return replace(fit, basis=fit.basis.widened(kept.cpu().numpy(), self.x.shape[1]))


Candidate = Callable[[Regression, np.random.Generator], list[Posterior]]


def _canonical_turn(treatment: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """A square root of ``prior`` along the principal axes of the treatments, with the leading axis first.

    The rows settle it, so the fit's random draws do not depend on which arm is the control.
    """
    variances, axes = np.linalg.eigh(prior)
    root = axes * np.sqrt(variances.clip(0))
    turn = root @ np.linalg.eigh(root.T @ (treatment.T @ treatment) @ root)[1][:, ::-1]
    return turn * np.copysign(1, treatment[0] @ turn)


def root_mean_square(values: np.ndarray, weight: np.ndarray) -> float:
    """That of the values, or 1 in place of 0. No square overflows."""
    largest = float(np.abs(values).max()) or 1.0
    return largest * float(np.sqrt(np.average(np.square(values / largest), weights=weight))) or 1.0


def design_effect(terms: np.ndarray, groups: np.ndarray | None) -> float:
    """How many times the clusters multiply the variance of a sum of ``terms``, and at least 1."""
    centred = terms - terms.mean()
    if groups is None or not centred.any():
        return 1.0
    return max(1.0, float(np.square(np.bincount(groups, centred)).sum() / np.square(centred).sum()))


def owners(rows: Regression, each_fold: int, final: int) -> np.ndarray:
    """The training set of each of several fits. A fold's need fewer, since they only judge the candidate.

    On a long table the fits differ little, so two are as good as more.
    """
    n_sets, final = len(rows.weight), final if len(rows.x) <= LONG_TABLE else 2
    return np.repeat(np.arange(n_sets), [each_fold] * (n_sets - 1) + [final])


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
    normal = rows.normal(rng, *weighted.shape[:2], PAIRS)
    draws = posterior_draws(weighted @ rows.treatment, weighted @ rows.outcome, normal).cpu().numpy()
    one = Products(np.zeros((1, 1), np.int64), np.zeros((1, 1), np.float32), *np.ones((3, 1, 1), np.float32))
    return [Posterior(one, own[:, None, :]) for own in draws]
