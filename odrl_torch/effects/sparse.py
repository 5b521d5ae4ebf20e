"""A sparse Bayesian regression on a few terms, each a product of up to three factors.

A factor is a line, a step, a ramp or a hinge in one input. So a term can be a slope, a threshold, a branch of
a tree or an interaction. Gibbs sampling draws one factor at a time from all that it could be, with the term's
coefficient integrated out. Sums over bins of each input make that cheap. The prior learns how many terms
there are, how large they are, and which inputs they read.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odrl_torch.effects.factors import Factors, list_factors
from odrl_torch.effects.regression import Regression, owners, posterior_draws
from odrl_torch.policy.effects import Posterior, Products

TERMS, FACTORS = 8, 3
SWEEPS, BURN_IN = 10, 3  # a draw may go anywhere at once, so the chains forget their start quickly
FOLD_CHAINS, FINAL_CHAINS = 1, 4
MOST_ROWS = 30_000
# Each pair is a first guess, and the number of factors or terms that it counts for.
ABSENT_CHANCE, ABSENT_WEIGHT = 0.7, 6.0  # that a factor is the constant 1
FIRST_SIZE, SIZE_WEIGHT = 3.0, 2.0  # of a coefficient, in standard errors of the mean effect
INPUT_WEIGHT = 4.0  # that all inputs are equally likely
MEAN_SIZE = 2.0  # of the mean effect, in coefficients


def fit_sparse(rows: Regression, rng: np.random.Generator, n_terms: int | None = None) -> list[Posterior]:
    """The posterior of each training set."""
    rows, owner = rows.first(MOST_ROWS), owners(rows, FOLD_CHAINS, FINAL_CHAINS)
    chains, kept = _Chains(rows, rows.weight[owner.tolist()], n_terms or TERMS, rng), []
    for sweep in range(SWEEPS):
        for term in range(chains.n_terms):
            chains.draw_factor(term, -sweep % FACTORS)  # two of the three, in turn
            chains.draw_factor(term, (1 - sweep) % FACTORS)
        coefficients = chains.draw_coefficients()
        if sweep >= BURN_IN:
            kept.append((chains.shapes.clone(), coefficients))
    shapes, draws = (torch.stack(part).cpu().numpy() for part in zip(*kept, strict=True))
    return [_posterior(shapes[:, owner == k], draws[:, owner == k]) for k in range(len(rows.weight))]


class _Sums(NamedTuple):
    """What the rows say of a term, as sums over them or as each row's part in those.

    Attributes:
        score: The term times the residual.
        cross: The term times the mean effect's regressor.
        square: The term's square.
        noise: The square of each row's part in the score.
    """

    score: Tensor
    cross: Tensor
    square: Tensor
    noise: Tensor


class _Chains:
    """Several Gibbs samplers, in step. Arrays over the rows have shape (chains, n)."""

    def __init__(self, rows: Regression, weight: Tensor, n_terms: int, rng: np.random.Generator) -> None:
        self.rows, self.weight, self.n_terms, self.rng = rows, weight, n_terms, rng
        self.factors: Factors = list_factors(rows.x)
        n_chains, n = weight.shape
        self.each = torch.arange(n_chains, device=weight.device)
        # Each factor's column, slope, offset, low and high, and its values. All start as the constant 1.
        self.shapes = self.factors.shapes[0, 0].repeat(n_chains, n_terms, FACTORS, 1)
        self.values = weight.new_ones(n_terms, FACTORS, n_chains, n)
        self.inflation = weight.new_ones(n_chains, 1 + n_terms)
        self.precision = rows.precision(weight, rows.outcome)
        self.variance = self.first_variance = FIRST_SIZE**2 / self.precision.sum(dim=1).clamp(min=1e-9)
        self._start_with_a_product()
        self.draw_coefficients()

    def draw_factor(self, term: int, position: int) -> None:
        """Draw one factor anew, with its term's size and the mean effect, given all else."""
        values, coefficient = self.values[term], self.coefficients[:, term]
        size = coefficient.norm(dim=1, keepdim=True).clamp(min=1e-20)
        treatment = (coefficient / size) @ self.rows.treatment.T
        others = treatment * values[position - 1] * values[position - 2]
        weighted = self.precision * treatment
        total = (weighted * treatment).sum(dim=1, keepdim=True).clamp(min=1e-9)

        def less_mean_effect(column: Tensor) -> Tensor:
            return column - treatment * ((weighted * column).sum(dim=1, keepdim=True) / total)

        residual = less_mean_effect(self.residual + size * others * values[position])
        pull = self.precision * others
        parts = torch.stack([residual, treatment, others, pull * residual.square()]) * pull
        evidence, inflation = self._evidence(_Sums(*self.factors.sums(parts)), total)
        chosen = self._choose(evidence, self._prior(term, position))
        shape, inflation = self.factors.shapes.flatten(0, 1)[chosen], inflation[self.each, chosen]
        sums, allowed = self.factors.step_sums(
            parts, shape
        )  # a step then moves to any place between two rows
        cut = self._choose(self._evidence(_Sums(*sums), total)[0], allowed)
        self._set(term, position, self.factors.moved(shape, cut))

        regressor = less_mean_effect(others * values[position])
        pull = self.precision * regressor
        precision = (pull * regressor).sum(dim=1) + inflation / self.variance
        drawn = (pull * residual).sum(dim=1) / precision
        drawn += self.rows.normal(self.rng, len(drawn)) * precision.rsqrt()
        coefficient *= drawn.unsqueeze(1) / size
        self.residual, self.inflation[:, 1 + term] = residual - drawn.unsqueeze(1) * regressor, inflation

    def draw_coefficients(self) -> Tensor:
        """Draw all coefficients together, and update the noise and the prior's size.

        It returns a pair of draws, of shape (chains, 2, 1 + terms, d), with the constant's first.
        """
        treatment, terms = self.rows.treatment.T, self.values.prod(dim=1).transpose(0, 1)
        overlap = self.weight * treatment.square().sum(dim=0)
        means = terms @ (overlap / overlap.sum(dim=1, keepdim=True).clamp(min=1e-9)).unsqueeze(2)
        size = (self.variance.unsqueeze(1) / self.inflation).sqrt().unsqueeze(2)
        basis = torch.cat([torch.full_like(terms[:, :1], MEAN_SIZE), terms - means], dim=1) * size
        regressors = (basis.unsqueeze(2) * treatment).flatten(1, 2)
        weighted = regressors * self.precision.unsqueeze(1)
        normal = self.rows.normal(self.rng, *regressors.shape[:2], 1)
        draws = posterior_draws(weighted @ regressors.mT, weighted @ self.rows.outcome, normal)
        self.residual = self.rows.outcome - (draws[:, :1] @ regressors).squeeze(1)
        self.precision = self.rows.precision(self.weight, self.residual)

        draws = draws.unflatten(2, (1 + self.n_terms, -1)) * size.unsqueeze(1)
        draws[:, :, 0] = MEAN_SIZE * draws[:, :, 0] - (means.unsqueeze(1) * draws[:, :, 1:]).sum(dim=2)
        self.coefficients = draws[:, 0, 1:].clone()
        present = self.shapes[..., 1].any(dim=2)
        squares = (self.coefficients.square().mean(dim=2) * present).sum(dim=1)
        self.variance = (SIZE_WEIGHT * self.first_variance + squares) / (SIZE_WEIGHT + present.sum(dim=1))
        return draws

    def _evidence(self, sums: _Sums, total: Tensor) -> tuple[Tensor, Tensor]:
        """Each option's log marginal likelihood, and how many times its noise exceeds that of most rows.

        So a term that rests on a few outliers needs more evidence.
        """
        information = (sums.square - sums.cross.square() / total).clamp_(min=0)
        inflation = (sums.noise / (sums.square + 1e-9) * self.rows.design_effect).clamp_(min=1)
        precision = information / inflation + 1 / self.variance.unsqueeze(1)
        return ((sums.score / inflation).square() / precision - precision.log()) / 2, inflation

    def _prior(self, term: int, position: int) -> Tensor:
        """The weight of each input and shape. It follows the other factors, as in Pólya's urn."""
        present = (self.shapes[..., 1] != 0).float()
        present[:, term, position].zero_()
        uses = present.new_full((len(present), self.rows.x.shape[1]), INPUT_WEIGHT / self.rows.x.shape[1])
        uses.scatter_add_(1, self.shapes[..., 0].flatten(1).long(), present.flatten(1))
        used = present.sum(dim=(1, 2)).unsqueeze(1) + ABSENT_WEIGHT * (1 - ABSENT_CHANCE)
        prior = uses.unsqueeze(2) * self.factors.chance
        prior[:, :, 0] = uses * (self.n_terms * FACTORS - 1 + ABSENT_WEIGHT - used) / used
        return prior.flatten(1)

    def _choose(self, evidence: Tensor, prior: Tensor) -> Tensor:
        """One option for each chain."""
        # Far smaller numbers would be subnormal, and slow.
        likelihood = (evidence - evidence.amax(dim=1, keepdim=True)).clamp_(min=-50).exp_()
        cumulative = (likelihood * prior).cumsum(dim=1)
        uniform = self.rows.uniform(self.rng, len(prior), 1)
        chosen = torch.searchsorted(cumulative, uniform * cumulative[:, -1:])
        return chosen.squeeze(1).clamp_(max=prior.shape[1] - 1)

    def _set(self, term: int, position: int, shape: Tensor) -> None:
        column, slope, offset, low, high = shape.T.unsqueeze(2)
        x = self.factors.inputs[column.squeeze(1).long()]
        self.values[term, position] = torch.addcmul(offset, x, slope).clamp_(low, high)
        self.shapes[:, term, position] = shape

    def _start_with_a_product(self) -> None:
        """Either half of a product may show nothing alone, so one term starts as the best pair of lines."""
        x = self.rows.x
        gains = self.precision * self.rows.outcome * self.rows.treatment[:, 0]
        gains = (gains - gains.mean(dim=1, keepdim=True)).unsqueeze(1)
        strength = (gains * x.T @ x).square() / (gains.square() * x.T.square() @ x.square() + 1e-9)
        best = strength.flatten(1).argmax(dim=1)
        for position, column in enumerate((best // x.shape[1], best % x.shape[1])):
            self._set(-1, position, self.factors.shapes[column, 1])


def _posterior(shapes: np.ndarray, draws: np.ndarray) -> Posterior:
    """Gather the chains' states on one basis, which lists each distinct term once."""
    shapes = shapes.reshape(-1, *shapes.shape[2:])
    one = np.array([0, 0, 1, 1, 1], np.float32)
    shapes = np.where(shapes[..., 1:2] == 0, one, shapes)
    with_constant = np.insert(shapes, 0, one, axis=1)
    terms, place = np.unique(with_constant.reshape(-1, FACTORS, len(one)), axis=0, return_inverse=True)
    places = np.repeat(place.reshape(len(shapes), -1), 2, axis=0)  # each state has a pair of draws
    gathered = np.zeros((len(places), len(terms), draws.shape[-1]), np.float32)
    np.add.at(gathered, (np.arange(len(places))[:, None], places), draws.reshape(*places.shape, -1))
    column, *fields = np.moveaxis(terms, 2, 0).copy()
    return Posterior(Products(column.astype(np.int64), *fields), gathered)
