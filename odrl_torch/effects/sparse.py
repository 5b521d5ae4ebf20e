"""A sparse Bayesian regression on a few terms, each a product of up to three factors.

A factor is a line, a step, a ramp or a hinge in one input. So a term can be a slope, a threshold, a branch of
a tree or an interaction. Gibbs sampling draws one factor at a time from all that it could be, with every
term's coefficient integrated out. Sums over bins of each input make that cheap. The prior learns how many
terms there are, how large they are, and which inputs and thresholds they share.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from odrl_torch.effects.factors import LINE, ONE, STEP, list_factors
from odrl_torch.effects.refit import refitted
from odrl_torch.effects.regression import Regression, owners, posterior_draws, posterior_root
from odrl_torch.policy.effects import Posterior, Products

TERMS, FACTORS = 8, 3
SWEEPS, BURN_IN = 10, 3  # a draw may go anywhere at once, so the chains forget their start quickly
FOLD_CHAINS, FINAL_CHAINS = 1, 4
SEARCHED_ROWS = 20_000  # the chains run on these, and their terms are then fitted to all
MOST_PAIRED = 32  # inputs, of which any two may start a term: those in use, and others by lot
_PAIRED_CELLS = 5_000_000  # rows times pairs
# The prior chance of a constant, a line, a step and a curve, as the factors imagined to be so already.
FIRST_COUNTS = (4.2, 0.9, 0.55, 0.35)
# Each pair is a first guess, and the number of factors or terms that it counts for.
FIRST_SIZE, SIZE_WEIGHT = 2.2, 2.0  # of a coefficient, in standard errors of the mean effect
INPUT_WEIGHT = 4.0  # that all inputs are equally likely
THRESHOLD_WEIGHT = 2.0  # that a step has a threshold of its own
MEAN_SIZE = 2.0  # of the mean effect, in coefficients
# The power of a moment prior (Johnson and Rossell 2010). It doubts a coefficient near 0, and so a term that
# only repeats another.
MOMENT = 0.5


def fit_sparse(rows: Regression, rng: np.random.Generator, n_terms: int = TERMS) -> list[Posterior]:
    """The posterior of each training set."""
    searched, owner = rows.take(slice(SEARCHED_ROWS)), owners(rows, FOLD_CHAINS, FINAL_CHAINS)
    chains, kept = _Chains(searched, searched.weight[owner.tolist()], n_terms, rng), []
    for sweep in range(SWEEPS):
        for term in range(n_terms):
            rest = chains.without(term)
            if term == n_terms - 1:
                chains.draw_pair(term, rest)
            chains.draw_factor(term, -sweep % FACTORS, rest)  # two of the three, in turn
            chains.draw_factor(term, (1 - sweep) % FACTORS, rest)
        coefficients = chains.draw_coefficients()
        chains.draw_thresholds()
        if sweep >= BURN_IN:
            kept.append((chains.products(), coefficients))
        chains.put_weakest_last()
    products, draws = (torch.stack(part).cpu().numpy() for part in zip(*kept, strict=True))
    fits = [_posterior(products[:, owner == k], draws[:, owner == k]) for k in range(len(rows.weight))]
    return refitted(fits, rows, SEARCHED_ROWS, rng) if len(rows.x) > SEARCHED_ROWS else fits


class _Rest(NamedTuple):
    """The other terms and the mean effect, as one term's draw meets them.

    Attributes:
        treatment: The treatments' residuals along this term's direction among them.
        columns: The residual that the others leave, and then their regressors, made orthonormal.
    """

    treatment: Tensor
    columns: Tensor


class _Chains:
    """Several Gibbs samplers, in step. Arrays have the chains first and the rows last.

    With several treatments a term has a direction among them. That is held while its factors are drawn.

    Attributes:
        coefficients: The terms' last draw.
        residual: What that draw leaves of the outcome.
        outcome: The outcome, less that draw's mean effect.
        treatments: The treatments' residuals along each term's direction.
        regressors: Those times each term's values, centred.
    """

    coefficients: Tensor
    residual: Tensor
    outcome: Tensor
    treatments: Tensor
    regressors: Tensor

    def __init__(self, rows: Regression, weight: Tensor, n_terms: int, rng: np.random.Generator) -> None:
        self.rows, self.weight, self.rng, self.factors = rows, weight, rng, list_factors(rows.x)
        n_chains, n = weight.shape
        self.each = torch.arange(n_chains, device=weight.device)
        self.knots = self.factors.knots.repeat(n_chains, 1, 1)  # each chain moves its steps' thresholds
        # Each factor's input, shape and values. All start as the constant 1.
        self.column = self.each.new_zeros(n_chains, n_terms, FACTORS)
        self.shape = torch.full_like(self.column, ONE)
        self.values = weight.new_ones(n_chains, n_terms, FACTORS, n)
        overlap = weight * rows.treatment.square().sum(dim=1)
        self.averaging = normalize(overlap, p=1).unsqueeze(2)
        self.inflation = weight.new_ones(n_chains, n_terms)
        self.precision = rows.precision(weight, rows.outcome)
        self.variance = self.first_variance = FIRST_SIZE**2 / self.precision.sum(dim=1).clamp(min=1e-9)
        self.first_counts = weight.new_tensor(FIRST_COUNTS).expand(n_chains, -1)
        self.draw_coefficients()
        self.put_weakest_last()

    def without(self, term: int) -> _Rest:
        """Fit the other terms, each along its direction, and the mean effect along this one's."""
        treatment = self.treatments[:, term]
        self.regressors[:, term] = treatment
        size = (self.variance.unsqueeze(1) / self.inflation).sqrt()
        size[:, term] = 1.0  # as wide as the outcome's own spread
        weighted = self.regressors * self.precision.unsqueeze(1)
        root = posterior_root(weighted @ self.regressors.mT * size.unsqueeze(1) * size.unsqueeze(2))
        basis = torch.linalg.solve_triangular(root, torch.diag_embed(size), upper=False) @ self.regressors
        fitted = (self.outcome * self.precision).unsqueeze(1) @ basis.mT @ basis
        return _Rest(treatment, torch.cat([self.outcome.unsqueeze(1) - fitted, basis], dim=1))

    def draw_factor(self, term: int, position: int, rest: _Rest) -> None:
        """Draw one factor of a term anew."""
        values = self.values[:, term]
        parts = self._parts(rest, values[:, position - 1] * values[:, position - 2])
        evidence, inflation = self._evidence(*self.factors.sums(*parts))
        self.shape[:, term, position] = ONE  # so that the prior counts only the others
        chosen, n_shapes = self._choose(evidence, self._prior()), len(self.factors.shapes.kind)
        self.inflation[:, term] = inflation[self.each, chosen]
        self._set(term, position, chosen.div(n_shapes, rounding_mode="floor"), chosen % n_shapes)

    def draw_pair(self, term: int, rest: _Rest) -> None:
        """Start a term anew as the product of two lines, or as nothing. One alone may show no effect."""
        self.shape[:, term], self.values[:, term] = ONE, 1.0
        uses, (n, width) = self._uses(), self.rows.x.shape
        n_paired = min(width, MOST_PAIRED, math.isqrt(_PAIRED_CELLS // n))
        columns = (uses + self.rows.uniform(self.rng, *uses.shape)).topk(n_paired).indices
        linear, quadratic = self._parts(rest, self.values[:, term, 0])
        # The other terms are held as they are, which is far cheaper. The next draws correct for it.
        evidence, _ = self._evidence(*self.factors.pair_sums(linear[:, :1], quadratic, columns))
        uses = normalize(uses.gather(1, columns), p=1)
        prior = (uses.unsqueeze(1) * uses.unsqueeze(2)).flatten(1)
        chosen = self._choose(pad(evidence, (0, 1)), pad(prior, (0, 1), value=1.0))  # the last is nothing
        shape = torch.where(chosen < n_paired**2, LINE, ONE)
        for position, place in enumerate((chosen.div(n_paired, rounding_mode="floor"), chosen)):
            self._set(term, position, columns[self.each, place % n_paired], shape)

    def draw_coefficients(self) -> Tensor:
        """Draw all coefficients together, and update the noise and the prior's size.

        It returns a pair of draws, of shape (chains, 2, 1 + terms, d), with the constant's first.
        """
        terms = self.values.prod(dim=2)
        means = terms @ self.averaging
        size = (self.variance.unsqueeze(1) / pad(self.inflation, (1, 0), value=1.0)).sqrt().unsqueeze(2)
        basis = pad(terms - means, (0, 0, 1, 0), value=MEAN_SIZE) * size
        regressors = (basis.unsqueeze(2) * self.rows.treatment.T).flatten(1, 2)
        weighted = regressors * self.precision.unsqueeze(1)
        normal = self.rows.normal(self.rng, *regressors.shape[:2], 1)
        draws = posterior_draws(weighted @ regressors.mT, weighted @ self.rows.outcome, normal)
        self.residual = self.rows.outcome - (draws[:, :1] @ regressors).squeeze(1)
        self.precision = self.rows.precision(self.weight, self.residual)

        draws = draws.unflatten(2, (size.shape[1], -1)) * size.unsqueeze(1)
        draws[:, :, 0] *= MEAN_SIZE
        self.outcome = self.rows.outcome - draws[:, 0, 0] @ self.rows.treatment.T
        draws[:, :, 0] -= (means.unsqueeze(1) * draws[:, :, 1:]).sum(dim=2)
        self.coefficients = draws[:, 0, 1:]
        present = (self.shape != ONE).any(dim=2)
        squares = (self.coefficients.square().mean(dim=2) * present).sum(dim=1)
        self.variance = (SIZE_WEIGHT * self.first_variance + squares) / (SIZE_WEIGHT + present.sum(dim=1))
        return draws

    def draw_thresholds(self) -> None:
        """Move each step to a place between two nearby rows, together with those that share its threshold."""
        column, shape = self.column.flatten(1), self.factors.shapes.take(self.shape.flatten(1))
        is_step = shape.kind == STEP
        threshold = torch.where(is_step, column * self.knots.shape[2] + shape.knot, -1)
        shared = threshold.unsqueeze(1) == threshold.unsqueeze(2)
        # How much more each row's fitted outcome is above the threshold than below it.
        others = self.values.roll(1, dims=2) * self.values.roll(2, dims=2)
        slopes = (others * (self.coefficients @ self.rows.treatment.T).unsqueeze(2)).flatten(1, 2)
        height = torch.where(is_step, shape.slope.sign() * (shape.high - shape.low), 0.0)
        near = self.factors.rows_near(column, shape.knot)
        jump = (shared * height.unsqueeze(1) @ slopes).gather(2, near)

        chain, x = self.each[:, None, None], self.factors.inputs[column.unsqueeze(2), near]
        knot = self.knots[chain[:, 0], column, shape.knot]
        midway = self.residual[chain, near] + jump * (x - knot.unsqueeze(2)).sign() / 2
        evidence = -(self.precision[chain, near] * jump * midway).cumsum(dim=2)[..., :-1]
        place = self._choose(evidence, x.diff(dim=2) > 0).unsqueeze(2)
        place = place.gather(1, shared.int().argmax(dim=2, keepdim=True))  # the first draws for them all
        moved = (x.gather(2, place) + x.gather(2, place + 1)).squeeze(2) / 2
        self.knots[chain[:, 0], column, shape.knot] = torch.where(is_step, moved, knot)

    def put_weakest_last(self) -> None:
        """Order the terms, so that the one which may start anew as a pair is the least loss."""
        strength = self.coefficients.norm(dim=2) * self.values.prod(dim=2).std(dim=2, correction=0)
        order = self.each.unsqueeze(1), strength.argsort(dim=1, descending=True, stable=True)
        self.column, self.shape, self.inflation = self.column[order], self.shape[order], self.inflation[order]
        self.treatments = normalize(self.coefficients[order], dim=2) @ self.rows.treatment.T
        self.values = self._values(self.each[:, None, None], self.column, self.shape)
        terms = self.values.prod(dim=2)
        self.regressors = self.treatments * (terms - terms @ self.averaging)

    def products(self) -> Tensor:
        """The fields of ``Products`` for each chain, along the last axis."""
        shape = self.factors.shapes.take(self.shape)
        offset = shape.level - shape.slope * self.knots[self.each[:, None, None], self.column, shape.knot]
        return torch.stack([self.column * (self.shape != ONE), shape.slope, offset, shape.low, shape.high], 3)

    def _parts(self, rest: _Rest, kept: Tensor) -> tuple[Tensor, Tensor]:
        """What to sum over rows with a factor that multiplies ``kept``, and what with its square.

        The noise is judged by the whole fit's residual. Without this term, a strong one would be noise.
        """
        regressor = rest.treatment * kept
        pull = self.precision * regressor
        linear = rest.columns * pull.unsqueeze(1)
        return linear, torch.stack([pull * regressor, (pull * self.residual).square()], dim=1)

    def _evidence(self, linear: Tensor, quadratic: Tensor) -> tuple[Tensor, Tensor]:
        """Each option's log Bayes factor, and how many times its noise exceeds that of most rows.

        So a term that rests on a few outliers needs more evidence.
        """
        score, square, noise = (sums.flatten(1) for sums in (linear[:, 0], *quadratic.unbind(1)))
        information = (square - linear[:, 1:].square_().sum(dim=1).flatten(1)).clamp_(min=0)
        inflation = (noise / (square + 1e-9) * self.rows.design_effect).clamp_(min=1)
        variance = self.variance.unsqueeze(1)
        shrinkage = 1 + information / inflation * variance
        explained = (score / inflation).square() * variance / shrinkage
        return explained / 2 + MOMENT * explained.log1p() - (0.5 + MOMENT) * shrinkage.log(), inflation

    def _uses(self) -> Tensor:
        """How many factors read each input, with the prior's share."""
        width = self.rows.x.shape[1]
        uses = self.weight.new_full((len(self.each), width), INPUT_WEIGHT / width)
        return uses.scatter_add_(1, self.column.flatten(1), (self.shape != ONE).flatten(1).to(uses.dtype))

    def _prior(self) -> Tensor:
        """The weight of each input and shape. It follows the other factors, as in Pólya's urn."""
        shapes = self.factors.shapes
        kind, knot = shapes.kind[self.shape.flatten(1)], shapes.knot[self.shape.flatten(1)]
        steps = (kind == STEP).to(self.weight.dtype)
        counts = self.first_counts.scatter_add(1, kind, torch.ones_like(steps))
        prior = normalize(self._uses(), p=1).unsqueeze(2) * shapes.share
        threshold = self.column.flatten(1) * self.knots.shape[2] + knot
        used = torch.zeros_like(self.knots).flatten(1).scatter_add_(1, threshold, steps).view_as(self.knots)
        total = THRESHOLD_WEIGHT + steps.sum(dim=1)[:, None, None]
        for_steps = (THRESHOLD_WEIGHT * prior + used[:, :, shapes.knot] / 3) / total
        return (torch.where(shapes.kind == STEP, for_steps, prior) * counts[:, None, shapes.kind]).flatten(1)

    def _choose(self, evidence: Tensor, prior: Tensor) -> Tensor:
        """One of the options along the last axis."""
        # Far smaller numbers would be subnormal, and slow.
        likelihood = (evidence - evidence.amax(dim=-1, keepdim=True)).clamp_(min=-50).exp_()
        cumulative = (likelihood * prior).cumsum(dim=-1)
        uniform = self.rows.uniform(self.rng, *prior.shape[:-1], 1)
        chosen = torch.searchsorted(cumulative, uniform * cumulative[..., -1:])
        return chosen.squeeze(-1).clamp_(max=prior.shape[-1] - 1)

    def _values(self, chain: Tensor, column: Tensor, shape: Tensor) -> Tensor:
        chosen = self.factors.shapes.take(shape)
        return chosen.values(
            self.factors.inputs[column] - self.knots[chain, column, chosen.knot].unsqueeze(-1)
        )

    def _set(self, term: int, position: int, column: Tensor, shape: Tensor) -> None:
        self.column[:, term, position], self.shape[:, term, position] = column, shape
        self.values[:, term, position] = self._values(self.each, column, shape)
        values = self.values[:, term].prod(dim=1, keepdim=True)
        self.regressors[:, term] = self.treatments[:, term] * (values - values @ self.averaging).squeeze(1)


def _posterior(products: np.ndarray, draws: np.ndarray) -> Posterior:
    """Gather the chains' states on one basis, which lists each distinct term once."""
    products = products.reshape(-1, *products.shape[2:])
    one = np.array([0, 0, 1, 1, 1], np.float32)
    with_constant = np.insert(products, 0, one, axis=1)
    terms, place = np.unique(with_constant.reshape(-1, FACTORS, len(one)), axis=0, return_inverse=True)
    places = np.repeat(place.reshape(len(products), -1), 2, axis=0)  # each state has a pair of draws
    gathered = np.zeros((len(places), len(terms), draws.shape[-1]), np.float32)
    np.add.at(gathered, (np.arange(len(places))[:, None], places), draws.reshape(*places.shape, -1))
    column, *fields = np.moveaxis(terms, 2, 0).copy()
    return Posterior(Products(column.astype(np.int64), *fields), gathered)
