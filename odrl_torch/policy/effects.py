"""A fitted model of the effect, computed with numpy. Its arithmetic is part of the saved format.

Each candidate in it is a basis of functions of the covariates, with posterior draws of their coefficients.
During a fit a basis holds tensors, and its ``values`` are given torch as their ``library``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError
from odrl_torch.memory import row_blocks
from odrl_torch.policy.net import standardised
from odrl_torch.policy.scorer import Scorer, columns_of

# A posterior takes its own form and settings as known. On random problems with arms, errors were this much
# larger than its spread.
WIDENING = 1.2


class Products(NamedTuple):
    """Products of factors ``clip(slope * x[column] + offset, low, high)``. Fields are (terms, factors)."""

    column: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def values(self, x: np.ndarray, library: ModuleType = np) -> np.ndarray:
        inputs = library.stack(list(x.T))  # so that each input's rows lie together
        product = library.ones_like(inputs[self.column[:, 0]])
        for column, slope, offset, low, high in zip(*(field.T for field in self), strict=True):
            (terms,) = library.where(slope != 0)  # in the others this factor is 1
            factor = inputs[column[terms]]
            factor *= slope[terms, None]
            factor += offset[terms, None]
            product[terms] *= library.clip(factor, low[terms, None], high[terms, None], out=factor)
        return product.T

    def take(self, terms: np.ndarray) -> "Products":
        return Products(*(field[terms] for field in self))

    def inputs(self) -> np.ndarray:
        return self.column[self.slope != 0]

    def widened(self, kept: np.ndarray, width: int) -> "Products":
        """The same functions, of ``width`` inputs among which its own are ``kept``."""
        return self._replace(column=kept[self.column])


class Waves(NamedTuple):
    """The inputs in ``column``, and then ``cos(x @ frequency + phase)``: a Gaussian process's features."""

    column: np.ndarray
    frequency: np.ndarray
    phase: np.ndarray

    def values(self, x: np.ndarray, library: ModuleType = np) -> np.ndarray:
        angles = x @ self.frequency + self.phase
        if library is np:  # in single precision, cosines take a tenth of the time
            angles = angles.astype(np.float32)
        return library.hstack([x[:, self.column], library.cos(angles)])

    def inputs(self) -> np.ndarray:
        return np.union1d(self.column, np.flatnonzero(self.frequency.any(axis=1)))

    def widened(self, kept: np.ndarray, width: int) -> "Waves":
        frequency = np.zeros((width, len(self.phase)), np.float32)
        frequency[kept] = self.frequency
        return Waves(kept[self.column], frequency, self.phase)


class Units(NamedTuple):
    """The second hidden layers of several ReLU nets, side by side. Weights are (nets, outputs, inputs)."""

    first_weight: np.ndarray
    first_bias: np.ndarray
    second_weight: np.ndarray
    second_bias: np.ndarray

    def values(self, x: np.ndarray, library: ModuleType = np) -> np.ndarray:
        first = (self.first_weight @ x.T + self.first_bias[:, :, None]).clip(min=0)
        second = (self.second_weight @ first + self.second_bias[:, :, None]).clip(min=0)
        return second.reshape(-1, len(x)).T

    def inputs(self) -> np.ndarray:
        return np.flatnonzero(self.first_weight.any(axis=(0, 1)))

    def widened(self, kept: np.ndarray, width: int) -> "Units":
        weight = np.zeros((*self.first_bias.shape, width), np.float32)
        weight[:, :, kept] = self.first_weight
        return self._replace(first_weight=weight)


Basis = Products | Waves | Units


@dataclass(frozen=True, eq=False)
class Posterior:
    """One candidate's fit.

    Attributes:
        basis: Functions of the standardised inputs.
        draws: Their coefficients, of shape (draws, functions, treatments).
    """

    basis: Basis
    draws: np.ndarray

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The posterior mean."""
        return self.draws.mean(axis=0, dtype=np.float64)

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Shape (n, treatments)."""
        blocks = row_blocks(len(x), len(self.coefficients))
        parts = [self.basis.values(x[rows]) @ self.coefficients for rows in blocks]
        return np.concatenate(parts) if parts else np.zeros((0, self.coefficients.shape[1]))

    def effects(self, x: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """Each draw of each contrast of the treatments, of shape (draws, n, contrasts)."""
        return self.basis.values(x) @ (self.draws @ contrasts.T)


@dataclass(frozen=True, eq=False)
class EffectModel:
    """A blend of candidates. Effects are against the control, before costs, and with higher better.

    Attributes:
        design: Expands the covariates into columns.
        statistics: Those with which ``Standardize`` scales the columns.
        candidates: Each candidate's fit, by name.
        weights: Their weights, which sum to 1.
    """

    design: Design
    statistics: np.ndarray
    candidates: dict[str, Posterior]
    weights: dict[str, float]

    @cached_property
    def columns_used(self) -> list[int]:
        """The positions of the covariates that the effects depend on."""
        inputs = np.concatenate([fit.basis.inputs() for fit in self.candidates.values()])
        return np.unique(self.design.source[inputs]).tolist()

    @property
    def n_treatments(self) -> int:
        """The arms but the control, or the functions in a basis of the dose."""
        return next(iter(self.candidates.values())).draws.shape[2]

    def mean(self, covariates: Covariates) -> np.ndarray:
        """Shape (n, treatments)."""
        mean = np.zeros((len(covariates), self.n_treatments))
        for rows, x in self._blocks(covariates):
            for name, fit in self.candidates.items():
                mean[rows] += self.weights[name] * fit.mean(x)
        return mean

    def spread(self, covariates: Covariates, contrasts: np.ndarray | None = None) -> np.ndarray:
        """The standard deviation of each effect, or of each row of ``contrasts`` times the effects.

        It counts each candidate's own doubt, and their disagreement. It is never under the Gaussian
        process's, which alone allows for many modifiers that are each too weak to be seen.
        """
        contrasts = np.eye(self.n_treatments) if contrasts is None else np.asarray(contrasts, np.float64)
        variance = np.zeros((len(covariates), len(contrasts)))
        for rows, x in self._blocks(covariates):
            draws = {name: fit.effects(x, contrasts) for name, fit in self.candidates.items()}
            mean = sum(self.weights[name] * effects.mean(axis=0) for name, effects in draws.items())
            errors = {name: np.square(effects - mean).mean(axis=0) for name, effects in draws.items()}
            blended = sum(self.weights[name] * error for name, error in errors.items())
            variance[rows] = np.maximum(blended, errors.get("process", 0))
        return np.sqrt(variance)

    def _blocks(self, covariates: Covariates) -> Iterator[tuple[slice, np.ndarray]]:
        width = max(len(self.design.names), *(fit.draws.shape[1] for fit in self.candidates.values()))
        for rows in row_blocks(len(covariates), width):
            yield rows, standardised(self.statistics, self.design.transform(covariates.take(rows)))


@dataclass(frozen=True, eq=False)
class ScorerEffects:
    """The effects of a model in format 2: for each arm but the control, a net whose ranking is its effect."""

    scorers: Sequence[Scorer]

    @cached_property
    def columns_used(self) -> list[int]:
        return columns_of(self.scorers)

    def mean(self, covariates: Covariates) -> np.ndarray:
        return np.column_stack([scorer.ranking(covariates) for scorer in self.scorers])

    def spread(self, covariates: Covariates, contrasts: np.ndarray | None = None) -> np.ndarray:
        raise InputError(
            "This model holds effects without their spread, because an earlier release of odrl_torch saved "
            "it. Fit it again to get intervals."
        )


Effects = EffectModel | ScorerEffects
