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

from odrl_torch.effects.regression import Regression, owners, posterior_draws
from odrl_torch.policy.effects import Posterior, Products

TERMS, FACTORS = 8, 3
SWEEPS, BURN_IN = 9, 3
FOLD_CHAINS, FINAL_CHAINS = 1, 4
MOST_ROWS = 30_000
BIN_RATE = 1.0
KNOTS = 5  # of ramps and hinges. Steps are tried between all bins
ABSENT_CHANCE, ABSENT_WEIGHT = 0.7, 6.0  # that a factor is 1, and the factors' worth of belief in that
INPUT_WEIGHT = 2.0  # the factors' worth of belief that all inputs are equally likely
FIRST_SIZE, SIZE_WEIGHT = 3.0, 2.0  # a coefficient in standard errors, and the terms' worth of belief in it
CHANCES = {"line": 0.45, "step": 0.3, "ramp": 0.125, "hinge": 0.125, "sign": 0.1}
_UNBOUNDED = 1e6


class _Factors(NamedTuple):
    """What a factor can be, for each input. The first shape is the constant 1.

    Attributes:
        shapes: The slope, offset, low and high of ``Products``, of shape (inputs, shapes, 4).
        chance: Each shape's prior chance, given its input and that the factor is not 1.
        values: Each shape at the mean of each bin, of shape (inputs, shapes, bins).
        order: For each input in turn, the rows in order of their bins.
        starts: Where each bin begins in ``order``.
    """

    shapes: Tensor
    chance: Tensor
    values: Tensor
    order: Tensor
    starts: Tensor


def fit_sparse(rows: Regression, rng: np.random.Generator, n_terms: int | None = None) -> list[Posterior]:
    """The posterior of each training set."""
    rows, n_sets = rows.first(MOST_ROWS), len(rows.weight)
    owner = owners(rows, FOLD_CHAINS, FINAL_CHAINS)
    chains = _Chains(rows, rows.weight[owner.tolist()], _list_factors(rows.x), n_terms or TERMS, rng)
    kept = []
    for sweep in range(SWEEPS):
        for term in range(chains.n_terms):
            for position in range(FACTORS):
                chains.draw_factor(term, position)
        draws = chains.draw_coefficients()
        if sweep >= BURN_IN:
            kept.append((chains.choice.clone(), draws))
    choices, draws = (torch.stack(part).cpu().numpy() for part in zip(*kept, strict=True))
    shapes = chains.factors.shapes.cpu().numpy()
    return [_posterior(choices[:, owner == k], draws[:, owner == k], shapes) for k in range(n_sets)]


class _Chains:
    """Several Gibbs samplers, in step. Arrays over the rows have shape (chains, n)."""

    def __init__(
        self, rows: Regression, weight: Tensor, factors: _Factors, n_terms: int, rng: np.random.Generator
    ) -> None:
        self.rows, self.weight, self.factors, self.rng = rows, weight, factors, rng
        (n_chains, n), self.n_terms = weight.shape, n_terms
        self.inputs = rows.x.T.contiguous()
        self.n_shapes = factors.chance.shape[1]
        # Each factor's place among all inputs and shapes, and its values.
        self.choice = torch.zeros(n_chains, n_terms, FACTORS, dtype=torch.int64, device=weight.device)
        self.values = weight.new_ones(n_terms, FACTORS, n_chains, n)
        self.residual = rows.outcome.expand(n_chains, n)
        self.precision = rows.precision(weight, self.residual)
        self.first_variance = FIRST_SIZE**2 / self.precision.sum(dim=1).clamp(min=1e-9)
        self.variance = self.first_variance
        self.inflation = weight.new_ones(n_chains, 1 + n_terms)
        self.squares = factors.values.square()
        self.draw_coefficients()

    def draw_factor(self, term: int, position: int) -> None:
        """Draw one factor anew, with its term's size and the mean effect, given all else."""
        values, coefficient = self.values[term], self.coefficients[:, term]
        size = coefficient.norm(dim=1, keepdim=True)
        treatment = (coefficient / size.clamp(min=1e-20)) @ self.rows.treatment.T
        others = treatment * values[position - 1] * values[position - 2]
        residual = torch.addcmul(self.residual, others * size, values[position])

        # The mean effect is integrated out, so each option is taken about its own mean.
        weighted = self.precision * treatment
        total = (weighted * treatment).sum(dim=1).clamp(min=1e-9)
        residual = residual - treatment * ((weighted * residual).sum(dim=1) / total).unsqueeze(1)
        pull = self.precision * others
        sums = self._sum_by_bin(torch.stack([residual, treatment, others, pull * residual.square()]) * pull)
        linear, quadratic = sums.chunk(2, dim=1)
        score, cross = (linear @ self.factors.values.mT).chunk(2, dim=1)
        square, noise = (quadratic @ self.squares.mT).chunk(2, dim=1)
        information = (square - cross.square() / total.unsqueeze(1)).clamp_(min=0)
        inflation = (noise / (square + 1e-9) * (self.rows.design_effect / ROBUST)).clamp_(min=1)
        precision = information / inflation + 1 / self.variance.unsqueeze(1)
        evidence = 0.5 * ((score / inflation).square() / precision - precision.log())
        chosen = self._choose(evidence.transpose(0, 1), term, position)

        column, shape = chosen // self.n_shapes, chosen % self.n_shapes
        slope, offset, low, high = self.factors.shapes[column, shape].T.unsqueeze(2)
        values[position] = torch.addcmul(offset, self.inputs[column], slope).clamp_(low, high)
        self.choice[:, term, position] = chosen
        basis = others * values[position]
        basis -= treatment * ((weighted * basis).sum(dim=1) / total).unsqueeze(1)
        pull = self.precision * basis
        inflation = inflation[column, torch.arange(len(column), device=column.device), shape]
        self.inflation[:, 1 + term] = inflation
        precision = (pull * basis).sum(dim=1) + inflation / self.variance
        drawn = (pull * residual).sum(dim=1) / precision
        drawn += self.rows.normal(self.rng, len(total)) * precision.rsqrt()
        coefficient *= drawn.unsqueeze(1) / size.clamp(min=1e-20)
        self.residual = torch.addcmul(residual, basis, drawn.unsqueeze(1), value=-1)

    def draw_coefficients(self) -> Tensor:
        """Draw all coefficients together, and update the noise and the prior's size.

        It returns a pair of draws, of shape (chains, 2, 1 + terms, d), with the constant's first.
        """
        treatment, terms = self.rows.treatment.T, self.values.prod(dim=1).transpose(0, 1)
        overlap = self.weight * treatment.square().sum(dim=0)
        means = terms @ (overlap / overlap.sum(dim=1, keepdim=True).clamp(min=1e-9)).unsqueeze(2)
        size = (self.variance.unsqueeze(1) / self.inflation).sqrt().unsqueeze(2)
        basis = torch.cat([MEAN_SIZE * torch.ones_like(terms[:, :1]), terms - means], dim=1) * size
        features = (basis.unsqueeze(2) * treatment).flatten(1, 2)
        weighted = features * self.precision.unsqueeze(1)
        normal = self.rows.normal(self.rng, *features.shape[:2], 1)
        draws = posterior_draws(weighted @ features.mT, weighted @ self.rows.outcome, normal)
        self.residual = self.rows.outcome - (draws[:, :1] @ features).squeeze(1)
        self.precision = self.rows.precision(self.weight, self.residual)

        draws = draws.unflatten(2, (1 + self.n_terms, -1)) * size.unsqueeze(1)
        draws[:, :, 0] = MEAN_SIZE * draws[:, :, 0] - (means.unsqueeze(1) * draws[:, :, 1:]).sum(dim=2)
        self.coefficients = draws[:, 0, 1:].clone()
        present = (self.choice % self.n_shapes > 0).any(dim=2)
        squares = (self.coefficients.square().mean(dim=2) * present).sum(dim=1)
        self.variance = (SIZE_WEIGHT * self.first_variance + squares) / (SIZE_WEIGHT + present.sum(dim=1))
        return draws

    def _sum_by_bin(self, values: Tensor) -> Tensor:
        """From (..., n) to (inputs, the leading axes as one, bins)."""
        by_row = values.flatten(0, -2).T.contiguous()
        sums = torch.nn.functional.embedding_bag(self.factors.order, by_row, self.factors.starts, mode="sum")
        return sums.view(len(self.inputs), -1, by_row.shape[1]).mT

    def _choose(self, evidence: Tensor, term: int, position: int) -> Tensor:
        """Draw from the log evidence (chains, inputs, shapes), times a prior set by the other factors."""
        present = (self.choice % self.n_shapes > 0).to(evidence.dtype)
        present[:, term, position] = 0
        uses = torch.full_like(evidence[:, :, 0], INPUT_WEIGHT / len(self.inputs))
        uses.scatter_add_(1, self.choice.flatten(1) // self.n_shapes, present.flatten(1))
        count = present.sum(dim=(1, 2)).unsqueeze(1)
        belief = ABSENT_WEIGHT * (1 - ABSENT_CHANCE)
        odds = (count + belief) / (self.n_terms * FACTORS - 1 - count + ABSENT_WEIGHT - belief)
        prior = uses.unsqueeze(2) * self.factors.chance
        prior[:, :, 0] = uses / odds
        # Far smaller numbers would be subnormal, and slow.
        chance = (evidence - evidence.amax(dim=(1, 2), keepdim=True)).clamp_(min=-50).exp_() * prior
        cumulative = chance.flatten(1).cumsum(dim=1)
        uniform = torch.special.ndtr(self.rows.normal(self.rng, len(chance), 1))
        chosen = torch.searchsorted(cumulative, uniform * cumulative[:, -1:]).squeeze(1)
        return chosen.clamp(max=cumulative.shape[1] - 1)


MEAN_SIZE = 2.0
ROBUST = 1.0


def _list_factors(x: Tensor) -> _Factors:
    n, width = x.shape
    BINS = int(np.clip(BIN_RATE * n**0.5, 16, 128))
    ordered, order = x.T.contiguous().sort(dim=1, stable=True)
    # A cut lies between two distinct values: the last one at a quantile, and the next.
    at_quantiles = ordered[:, torch.arange(1, BINS, device=x.device) * n // BINS].contiguous()
    ends = torch.searchsorted(ordered, at_quantiles, right=True)
    ends = torch.where(ends < n, ends, torch.searchsorted(ordered, at_quantiles))
    cuts = (ordered.gather(1, (ends - 1).clamp(min=0)) + ordered.gather(1, ends)) / 2
    bounds = torch.nn.functional.pad(torch.nn.functional.pad(ends, (1, 0)), (0, 1), value=n)
    totals = torch.nn.functional.pad(ordered.cumsum(dim=1), (1, 0)).gather(1, bounds)
    means = totals.diff(dim=1) / bounds.diff(dim=1).clamp(min=1)

    knots = cuts[:, [(k + 1) * BINS // (KNOTS + 1) - 1 for k in range(KNOTS)]]
    origin = torch.zeros_like(cuts[:, :1])
    kinds = [  # the places, the slope, the value at the place, the bounds and the chance
        (origin, 0, 1, 1, 1, 0),
        (origin, 1, 0, -_UNBOUNDED, _UNBOUNDED, CHANCES["line"]),
    ]
    kinds.append((cuts, STEP_RATE * BINS, 0, -1, 1, CHANCES["sign"]))
    for sign in (1, -1):
        kinds.append((cuts, sign * STEP_RATE * BINS, HEIGHT / 2, 0, HEIGHT, CHANCES["step"] / 2))
        kinds.append((knots, sign * RAMP_SLOPE, HEIGHT / 2, 0, HEIGHT, CHANCES["ramp"] / 2))
        kinds.append((knots, sign * HINGE_SLOPE, 0, 0, _UNBOUNDED, CHANCES["hinge"] / 2))
    table = []
    for places, slope, level, low, high, chance in kinds:
        fields = (slope, level - slope * places, low, high, chance / places.shape[1])
        table.append(torch.stack([torch.zeros_like(places) + field for field in fields], dim=2))
    shapes, chance = torch.cat(table, dim=1).split([4, 1], dim=2)
    slope, offset, low, high = shapes.split(1, dim=2)
    values = (means.unsqueeze(1) * slope + offset).clamp(low, high)
    starts = bounds[:, :-1] + n * torch.arange(width, device=x.device).unsqueeze(1)
    return _Factors(shapes, chance.squeeze(2), values, order.flatten(), starts.flatten())


STEP_RATE, RAMP_SLOPE, HINGE_SLOPE, HEIGHT = 1.5, 1.5, 1.5, 2.0


def _posterior(choices: np.ndarray, draws: np.ndarray, shapes: np.ndarray) -> Posterior:
    """Gather the chains' states on one basis, which lists each distinct term once."""
    n_shapes, d = shapes.shape[1], draws.shape[-1]
    choices = choices.reshape(-1, *choices.shape[-2:])
    choices = np.where(choices % n_shapes > 0, choices, 0)
    with_constant = np.pad(np.sort(choices, axis=2), ((0, 0), (1, 0), (0, 0)))
    terms, place = np.unique(with_constant.reshape(-1, FACTORS), axis=0, return_inverse=True)
    places = np.repeat(place.reshape(len(choices), -1), 2, axis=0)  # each state has a pair of draws
    gathered = np.zeros((len(places), len(terms), d), np.float32)
    np.add.at(gathered, (np.arange(len(places))[:, None], places), draws.reshape(len(places), -1, d))
    column, shape = np.divmod(terms, n_shapes)
    return Posterior(Products(column, *np.moveaxis(shapes[column, shape], 2, 0).copy()), gathered)
