"""Weigh the line and the nets by Robinson's loss on held-out rows.

Held-out Z g compares two rules only on the rows where they disagree. Robinson's loss uses every row, and the
size of its score, so it chooses with far less noise. Each candidate's score is first put in the outcome's
units, so the same weights give an estimate of the effect.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from odrl_torch.rules.net.line import design_effect

# The score beyond which a loss stops caring. Under any other, only the sign and the margin of 1 have meaning.
_LIMITS = {"robinson": np.inf, "bounded_robinson": 1.2}
_LINE_PRIOR, _NET_PRIOR = 0.5, 0.05  # Dirichlet weights: the line leads unless the rows show it wrong
_DRAWS = 4000
_TEMPERING = 0.5  # folds that share their training rows say less than as many fresh rows would
_SMALLEST_SHARE = 0.05  # of the largest weight. Dropping a candidate below it keeps the rule sparse
_MARGIN_SLOPES = (0.7, 3.0)  # the range of a margin's slope, as a share of what matches the others' size
_CERTAIN = 4.0  # standard errors


class HeldOut(NamedTuple):
    """Held-out rows.

    Attributes:
        scores: Shape (1 + nets, rows): the line's effects, and then each net's score.
        gain: Twice the weighted z, whose mean given x is ``exposure`` times the effect.
        exposure: The weighted overlap.
        groups: Cluster codes, or None.
    """

    scores: np.ndarray
    gain: np.ndarray
    exposure: np.ndarray
    groups: np.ndarray | None

    def take(self, rows: np.ndarray) -> "HeldOut":
        groups = None if self.groups is None else self.groups[rows]
        return HeldOut(self.scores[:, rows], self.gain[rows], self.exposure[rows], groups)


class Blend(NamedTuple):
    """The effect is ``weights @ (slopes * scores.clip(-limits, limits) + offsets)``. The line comes first."""

    weights: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    limits: np.ndarray

    @property
    def votes(self) -> np.ndarray:
        """What multiplies each unclipped score in the rule."""
        return self.weights * self.slopes


def line_alone() -> Blend:
    """The blend of no nets."""
    return Blend(np.ones(1), np.ones(1), np.zeros(1), np.full(1, np.inf))


def blend_candidates(rows: HeldOut, losses: Sequence[str], unit: float, with_line: bool = True) -> Blend:
    """Calibrate and weigh the candidates.

    Args:
        rows: The held-out rows.
        losses: The loss that each net learnt under.
        unit: The effect that a score of 1 stands for under Robinson's losses.
        with_line: Whether the line may have weight.
    """
    limits = np.array([np.inf, *(_LIMITS.get(loss, 1.0) for loss in losses)])
    margins = np.array([False, *(loss not in _LIMITS for loss in losses)])
    slopes, offsets = np.array([1.0, *[unit] * len(losses)]), np.zeros(len(limits))
    prior = (_LINE_PRIOR * with_line, *[_NET_PRIOR] * len(losses))
    if not rows.exposure.sum() > 0:
        weights = np.eye(len(prior))[0] if with_line else np.array(prior) / sum(prior)
        return Blend(weights, slopes, offsets, limits)
    scores = rows.scores.clip(-limits[:, None], limits[:, None])
    size = np.median(_sizes(scores[~margins], rows.exposure) * slopes[~margins]) or unit
    slopes[margins], offsets[margins] = _calibrate(scores[margins], rows, size)
    sized = np.flatnonzero(~margins)[1:]
    slopes[sized] = _corrected(scores[sized], rows, unit)
    effects = (scores * slopes[:, None] + offsets[:, None]) / unit
    weights = posterior_weights(effects, rows._replace(gain=rows.gain / unit), prior)
    weights[weights < _SMALLEST_SHARE * weights.max()] = 0
    return Blend(weights / weights.sum(), slopes, offsets, limits)


def posterior_weights(effects: np.ndarray, rows: HeldOut, prior: tuple[float, ...]) -> np.ndarray:
    """The posterior mean of convex weights, with Robinson's loss as the likelihood.

    The best weights would follow the noise of a few hundred rows. These stay near the prior until the rows
    tell the candidates apart.
    """
    middle = effects.mean(axis=0)
    residual, deviations = rows.gain - rows.exposure * middle, effects - middle
    noise = residual @ residual / rows.exposure.sum() * design_effect(residual, rows.groups)
    draws, gram = _dirichlet(prior), (deviations * rows.exposure) @ deviations.T
    fit = draws @ (deviations @ residual) - 0.5 * np.sum(draws @ gram * draws, axis=1)
    chances = np.exp(_TEMPERING * (fit - fit.max()) / max(noise, 1e-12))
    return chances @ draws / chances.sum()


@cache
def _dirichlet(prior: tuple[float, ...]) -> np.ndarray:
    """A fixed sample of the prior, which serves as a grid."""
    draws = np.random.default_rng(0).gamma(prior, size=(_DRAWS, len(prior)))
    return draws / draws.sum(axis=1, keepdims=True)


def _sizes(scores: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return np.sqrt(scores**2 @ exposure / exposure.sum())


def _fitted_slopes(scores: np.ndarray, rows: HeldOut) -> tuple[np.ndarray, np.ndarray]:
    """The slope of the effect on each score, under Robinson's loss, and its standard error."""
    information = scores**2 @ rows.exposure + 1e-9 * rows.exposure.sum()
    return scores @ rows.gain / information, np.sqrt(scores**2 @ rows.gain**2) / information


def _corrected(scores: np.ndarray, rows: HeldOut, unit: float) -> np.ndarray:
    """``unit`` for each net, moved as far as the rows show for certain that it is wrong.

    The last phase inflates a net's scores, the more so in a long run. Left alone, that would give the line
    weight merely for shrinking them.
    """
    fitted, error = _fitted_slopes(scores, rows)
    return np.clip(unit, fitted - _CERTAIN * error, np.maximum(fitted + _CERTAIN * error, 0))


def _calibrate(scores: np.ndarray, rows: HeldOut, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope and offset that turn each clipped margin into an effect, of roughly the given size."""
    mean = scores @ rows.exposure / rows.exposure.sum()
    centred = scores - mean[:, None]
    fitted, error = _fitted_slopes(centred, rows)
    matching = size / np.maximum(_sizes(scores, rows.exposure), 0.01)
    slopes = fitted.clip(_MARGIN_SLOPES[0] * matching, _MARGIN_SLOPES[1] * matching)
    slopes = np.maximum(slopes, fitted - _CERTAIN * error)  # the others may have missed what it has found
    return slopes, rows.gain.sum() / rows.exposure.sum() - slopes * mean
