"""A fitted rule for a dose, computed with numpy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.data.schema import Covariates
from odrl_torch.limits.kinds import Limit, LimitFacts, People, Spend
from odrl_torch.policy.effects import EffectModel
from odrl_torch.policy.linear import LinearScorer
from odrl_torch.policy.scorer import Scorer

_GAPS = np.linspace(-2, 3, 2501)  # a shifted curve is looked up here, which is quicker than its terms


def nearest(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's place in an ordered list. A tie goes to the lower."""
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


class DoseBasis(NamedTuple):
    """Functions of the dose, known at some points and linear between them.

    Attributes:
        points: Doses, in order.
        positions: Each one's place in the range, from 0 to 1, on a scale that takes out any skew.
        values: The functions at the points.
        variances: The prior variance of each function's coefficient.
    """

    points: np.ndarray
    positions: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    def at(self, doses: np.ndarray) -> np.ndarray:
        """The functions, along a new last axis."""
        return np.stack([np.interp(doses, self.points, column) for column in self.values.T], axis=-1)

    def position(self, doses: np.ndarray) -> np.ndarray:
        return np.interp(doses, self.points, self.positions)


class Additive(NamedTuple):
    """A constant, plus piecewise linear functions that are each a column, its knots and the values there."""

    constant: float
    pieces: Sequence[tuple[int, np.ndarray, np.ndarray]]

    def of(self, x: np.ndarray) -> np.ndarray:
        parts = (np.interp(x[:, j], knots, values) for j, knots, values in self.pieces)
        return sum(parts, np.full(len(x), self.constant))


def curve_terms(gap: np.ndarray) -> np.ndarray:
    """What a ``ShiftedCurve`` is a sum of, along a new last axis. They are part of the saved format."""
    centred = gap[..., None] - 0.5
    bumps = np.exp(-0.5 * ((centred - np.linspace(-0.8, 0.8, 9)) / 0.18) ** 2)
    return np.concatenate([centred, centred**2, np.abs(centred), bumps], axis=-1)


class ShiftedCurve(NamedTuple):
    """One curve of the dose's position, which lies further along by each person's ``shift``."""

    shift: Additive
    coefficients: np.ndarray

    def of(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """``positions`` has a row for each person, or one for all."""
        gaps = positions - self.shift.of(x)[:, None]
        return np.interp(gaps, _GAPS, curve_terms(_GAPS) @ self.coefficients)


@dataclass(frozen=True, eq=False)
class DoseEffects:
    """Each person's curve, with higher better. Only differences between doses have a meaning.

    Attributes:
        basis: Functions of the dose.
        model: Their coefficients, as a function of the covariates.
        shifted: A further candidate, which reads the columns of the model's design.
        weight: That candidate's share of the blend.
    """

    basis: DoseBasis
    model: EffectModel
    shifted: ShiftedCurve
    weight: float

    @property
    def columns_used(self) -> list[int]:
        shifting = self.model.design.source[[j for j, _, _ in self.shifted.shift.pieces]]
        return sorted({*self.model.columns_used, *shifting.tolist()})

    def curves(self, covariates: Covariates, doses: np.ndarray) -> np.ndarray:
        """Shape (n, doses). ``doses`` is one list for everyone, or has a row for each person."""
        modelled, shifted = self._candidates(covariates, doses)
        return modelled + self.weight * (shifted - modelled)

    def spread(self, covariates: Covariates, doses: np.ndarray, reference: float) -> np.ndarray:
        """The standard deviation of each dose's effect: the model's own, and its distance from the blend."""
        contrasts = self.basis.at(doses) - self.basis.at(np.array([reference]))
        apart = np.subtract(*self._candidates(covariates, np.append(reference, doses)))
        # The distance from the shifted curve already allows for a wrong form.
        own = self.model.spread(covariates, contrasts)
        return np.hypot(own, self.weight * (apart[:, 1:] - apart[:, :1]))

    def _candidates(self, covariates: Covariates, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        modelled = (self.basis.at(doses) @ self.model.mean(covariates)[:, :, None])[:, :, 0]
        return modelled, self.shifted.of(self.model.design.transform(covariates), self.basis.position(doses))


class Amount(NamedTuple):
    """A dose for each person: ``offset`` plus ``scale`` times a net's, a line's or a tree's score."""

    scorer: Scorer
    scale: float = 1.0
    offset: float = 0.0

    def of(self, covariates: Features) -> np.ndarray:
        return self.offset + self.scale * self.scorer.ranking(covariates)


class UnitSpend(Spend):
    """A ``Spend`` on a dose, whose price is that of each unit."""

    exact = False

    def used(self, people: People, arms: np.ndarray) -> np.ndarray:
        return people.price(cast(float | str, self.price)) * arms


def usual_range(usual: Sequence[Amount], doses: np.ndarray, covariates: Features) -> np.ndarray:
    """Each person's lowest and highest of the ``doses``, of shape (2, n)."""
    if not usual:
        return np.repeat(doses[[0, -1], None], len(covariates), axis=1)
    return np.sort([doses[nearest(doses, end.of(covariates))] for end in usual], axis=0)


@dataclass(eq=False)
class DoseScorer(Scorer):
    """Its score is the allowed dose nearest to the rule's, within those that people like each one got.

    Attributes:
        rule: The dose that would be best.
        usual: The lowest and the highest dose that people like each one got. Empty where all got any.
        doses: The allowed doses, in order.
        effects: The curves that the rule was learnt from.
        facts: Those of its limit on spending, if it has one.
    """

    name = "dose"

    rule: Amount
    usual: Sequence[Amount]
    doses: np.ndarray
    effects: DoseEffects
    facts: list[LimitFacts] = field(default_factory=list)

    def ranking(self, covariates: Features) -> np.ndarray:
        wanted = self.doses[nearest(self.doses, self.rule.of(covariates))]
        return wanted.clip(*usual_range(self.usual, self.doses, covariates))

    def is_limited(self, covariates: Features) -> np.ndarray:
        """Whose dose is at an end of their own range, which others may go beyond."""
        (low, high), dose = usual_range(self.usual, self.doses, covariates), self.ranking(covariates)
        return ((dose == low) & (low > self.doses[0])) | ((dose == high) & (high < self.doses[-1]))

    @property
    def parts(self) -> list[Scorer]:
        return [amount.scorer for amount in (self.rule, *self.usual)]

    @property
    def limit_facts(self) -> list[LimitFacts]:
        return self.facts

    @property
    def limits(self) -> tuple[Limit, ...]:
        return tuple(
            UnitSpend(facts["limit"]["spend"], price=facts["limit"]["price"]) for facts in self.facts
        )

    def describe(self, labels: Sequence[str]) -> str:
        """``labels`` holds the dose's name."""
        (name,), (scorer, _, offset) = labels, self.rule
        if scorer.tree is not None:
            moved = self.doses[nearest(self.doses, self.doses + offset)]
            return scorer.describe([f"{name} = {dose:g}" for dose in moved])
        if isinstance(scorer, LinearScorer):
            return "\n".join(scorer.formula(name, offset))
        names = [self.schema.names[j] for j in scorer.columns_used]
        return f"A ReLU network sets {name}. It reads {', '.join(names) or 'no covariate'}."
