"""A sparse Bayesian regression on a few terms, each a product of up to three factors.

A factor is a line, a step, a ramp or a hinge in one input. So a term can be a slope, a threshold, a branch of
a tree or an interaction. Gibbs sampling draws one factor at a time from all that it could be, with the term's
coefficient integrated out. Sums over bins of each input make that cheap. The prior learns how many terms
there are, how large they are, and which inputs they read.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from odrl_torch.effects.factors import FIRST_COUNTS, KIND, Factors, list_factors
from odrl_torch.effects.regression import Regression, owners, posterior_draws
from odrl_torch.policy.effects import Posterior, Products

TERMS, FACTORS = 8, 3
SWEEPS, BURN_IN = 10, 3  # a draw may go anywhere at once, so the chains forget their start quickly
FOLD_CHAINS, FINAL_CHAINS = 1, 4
MOST_ROWS = 30_000
MOST_PAIRED = 32  # inputs, of which any two may form the first term: those in use, and others by lot
# Each pair is a first guess, and the number of factors or terms that it counts for.
FIRST_SIZE, SIZE_WEIGHT = 3.0, 2.0  # of a coefficient, in standard errors of the mean effect
INPUT_WEIGHT = 4.0  # that all inputs are equally likely
MEAN_SIZE = 2.0  # of the mean effect, in coefficients


def fit_sparse(rows: Regression, rng: np.random.Generator, n_terms: int = TERMS) -> list[Posterior]:
    """The posterior of each training set."""
    rows, owner = rows.first(MOST_ROWS), owners(rows, FOLD_CHAINS, FINAL_CHAINS)
    chains, kept = _Chains(rows, rows.weight[owner.tolist()], n_terms, rng), []
    for sweep in range(SWEEPS):
        chains.draw_pair(0)
        for term in range(1, chains.n_terms):
            chains.draw_factor(term, -sweep % FACTORS)  # two of the three, in turn
            chains.draw_factor(term, (1 - sweep) % FACTORS)
        coefficients = chains.draw_coefficients()
        if sweep >= BURN_IN:
            kept.append((chains.shapes[..., :KIND].clone(), coefficients))
    shapes, draws = (torch.stack(part).cpu().numpy() for part in zip(*kept, strict=True))
    return [_posterior(shapes[:, owner == k], draws[:, owner == k]) for k in range(len(rows.weight))]


class _Chains:
    """Several Gibbs samplers, in step. Arrays over the rows have shape (chains, n)."""

    coefficients: Tensor
    residual: Tensor

    def __init__(self, rows: Regression, weight: Tensor, n_terms: int, rng: np.random.Generator) -> None:
        self.rows, self.weight, self.n_terms, self.rng = rows, weight, n_terms, rng
        self.factors: Factors = list_factors(rows.x)
        n_chains, n = weight.shape
        self.each = torch.arange(n_chains, device=weight.device)
        # Each factor's column, slope, offset, low and high, and its values. All start as the constant 1.
        self.shapes = self.factors.one.repeat(n_chains, n_terms, FACTORS, 1)
        self.values = weight.new_ones(n_terms, FACTORS, n_chains, n)
        self.inflation = weight.new_ones(n_chains, 1 + n_terms)
        self.precision = rows.precision(weight, rows.outcome)
        self.variance = self.first_variance = FIRST_SIZE**2 / self.precision.sum(dim=1).clamp(min=1e-9)
        self.first_counts = weight.new_tensor(list(FIRST_COUNTS.values())).expand(n_chains, -1)
        self.n_paired = min(rows.x.shape[1], MOST_PAIRED)
        self.draw_coefficients()

    def draw_factor(self, term: int, position: int) -> None:
        """Draw one factor of a term anew."""

        def choose(parts: Tensor, total: Tensor) -> Tensor:
            evidence, inflation = self._evidence(self.factors.sums(parts), total)
            self.shapes[:, term, position] = self.factors.one  # so that the prior counts only the others
            chosen = self._choose(evidence, self._prior())
            shape = self.factors.shapes.flatten(0, 1)[chosen]
            sums, allowed = self.factors.step_sums(parts, shape)  # a step moves to any place between two rows
            cut = self._choose(self._evidence(sums, total)[0], allowed)
            self._set(term, position, self.factors.moved(shape, cut))
            return inflation[self.each, chosen]

        values = self.values[term]
        self._draw_term(term, values[position - 1] * values[position - 2], choose)

    def draw_pair(self, term: int) -> None:
        """Draw a term anew as the product of two lines, or as nothing. One alone may show no effect."""

        def choose(parts: Tensor, total: Tensor) -> Tensor:
            uses = self._uses()
            columns = (uses + self.rows.uniform(self.rng, *uses.shape)).topk(self.n_paired).indices
            self.shapes[:, term] = self.factors.one
            uses = self._uses().gather(1, columns)
            prior = (uses.unsqueeze(1) * uses.unsqueeze(2)).flatten(1)
            prior = torch.cat([prior, prior.sum(dim=1, keepdim=True)], dim=1)  # as likely to be nothing
            evidence, inflation = self._evidence(self.factors.pair_sums(parts, columns), total)
            chosen = self._choose(evidence, prior)
            is_pair = chosen < self.n_paired**2
            for position, place in enumerate((chosen // self.n_paired, chosen)):
                column = columns[self.each, place % self.n_paired]
                self._set(term, position, self.factors.shapes[column, is_pair.long()])
            return inflation[self.each, chosen]

        self._draw_term(term, torch.ones_like(self.residual), choose)

    def _draw_term(self, term: int, kept: Tensor, choose: Callable[[Tensor, Tensor], Tensor]) -> None:
        """Let ``choose`` set what multiplies ``kept``, and then draw the term's size and the mean effect."""
        coefficient = self.coefficients[:, term]
        size = coefficient.norm(dim=1, keepdim=True).clamp(min=1e-20)
        treatment = (coefficient / size) @ self.rows.treatment.T
        weighted = self.precision * treatment
        total = (weighted * treatment).sum(dim=1, keepdim=True).clamp(min=1e-9)

        def less_mean_effect(column: Tensor) -> Tensor:
            return column - treatment * ((weighted * column).sum(dim=1, keepdim=True) / total)

        residual = less_mean_effect(self.residual + size * treatment * self.values[term].prod(dim=0))
        pull = weighted * kept
        parts = torch.stack([residual, treatment, treatment * kept, pull * residual.square()]) * pull
        inflation = self.inflation[:, 1 + term] = choose(parts, total)

        regressor = less_mean_effect(treatment * self.values[term].prod(dim=0))
        pull = self.precision * regressor
        precision = (pull * regressor).sum(dim=1) + inflation / self.variance
        drawn = (pull * residual).sum(dim=1) / precision
        drawn += self.rows.normal(self.rng, len(drawn)) * precision.rsqrt()
        coefficient *= drawn.unsqueeze(1) / size
        self.residual = residual - drawn.unsqueeze(1) * regressor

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

    def _evidence(self, sums: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
        """Each option's log marginal likelihood, and how many times its noise exceeds that of most rows.

        So a term that rests on a few outliers needs more evidence. The ``sums`` over rows are of the term
        times the residual, of the term times the mean effect's regressor, of its square, and of the square
        of each row's part in the first. ``total`` is that of the square of the mean effect's regressor.
        """
        score, cross, square, noise = sums
        information = (square - cross.square() / total).clamp_(min=0)
        inflation = (noise / (square + 1e-9) * self.rows.design_effect).clamp_(min=1)
        precision = information / inflation + 1 / self.variance.unsqueeze(1)
        return ((score / inflation).square() / precision - precision.log()) / 2, inflation

    def _uses(self) -> Tensor:
        """How many factors read each input, with the prior's share."""
        width, (column, slope, *_) = self.rows.x.shape[1], self.shapes.flatten(1, 2).unbind(2)
        uses = column.new_full((len(column), width), INPUT_WEIGHT / width)
        return uses.scatter_add_(1, column.long(), (slope != 0).to(uses.dtype))

    def _prior(self) -> Tensor:
        """The weight of each input and shape. It follows the other factors, as in Pólya's urn."""
        uses, kinds = self._uses(), self.shapes[..., KIND].flatten(1).long()
        counts = self.first_counts.scatter_add(1, kinds, torch.ones_like(kinds, dtype=uses.dtype))
        by_shape = counts[:, self.factors.shapes[0, :, KIND].long()] * self.factors.share
        return (uses.unsqueeze(2) * by_shape.unsqueeze(1)).flatten(1)

    def _choose(self, evidence: Tensor, prior: Tensor) -> Tensor:
        """One option for each chain."""
        # Far smaller numbers would be subnormal, and slow.
        likelihood = (evidence - evidence.amax(dim=1, keepdim=True)).clamp_(min=-50).exp_()
        cumulative = (likelihood * prior).cumsum(dim=1)
        uniform = self.rows.uniform(self.rng, len(prior), 1)
        chosen = torch.searchsorted(cumulative, uniform * cumulative[:, -1:])
        return chosen.squeeze(1).clamp_(max=prior.shape[1] - 1)

    def _set(self, term: int, position: int, shape: Tensor) -> None:
        self.shapes[:, term, position] = shape
        column, slope, offset, low, high, _ = self.shapes[:, term, position].T.unsqueeze(2)
        x = self.factors.inputs[column.squeeze(1).long()]
        self.values[term, position] = torch.addcmul(offset, x, slope).clamp_(low, high)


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
