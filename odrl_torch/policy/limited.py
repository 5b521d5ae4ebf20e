"""A rule under limits: the rule that was learnt at their prices, and the shift that makes it meet them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.limits.kinds import LimitFacts
from odrl_torch.memory import by_block
from odrl_torch.policy.effects import EffectModel
from odrl_torch.policy.scorer import Scorer, is_by_arm
from odrl_torch.policy.tree import TreeScorer

_SHOWN_TERMS = 6


@dataclass(frozen=True, eq=False)
class Linear:
    """Linear functions of the columns of a ``design``, which is None where they are constants.

    Attributes:
        coefficients: The intercepts and then each column's slopes, along the first axis.
    """

    design: Design | None
    coefficients: np.ndarray

    @property
    def terms(self) -> np.ndarray:
        """The design's columns that have a slope."""
        return np.flatnonzero(self.coefficients.reshape(len(self.coefficients), -1)[1:].any(axis=1))

    @property
    def columns_used(self) -> list[int]:
        return [] if self.design is None else np.unique(self.design.source[self.terms]).tolist()

    def __call__(self, covariates: Features) -> np.ndarray:
        """The functions' values, with the rows along the first axis."""
        intercepts, design, terms = self.coefficients[0], self.design, self.terms
        shape, slopes = (len(covariates), *intercepts.shape), self.coefficients[1 + terms]
        if design is None or not len(terms):
            return np.broadcast_to(intercepts, shape)
        table = require_table(covariates, "A linear function")

        def values(rows: slice) -> np.ndarray:
            return intercepts + np.tensordot(design.transform(table.take(rows))[:, terms], slopes, 1)

        return by_block(shape, values)

    def formula(self, function: int) -> str:
        """One of the functions as text, with its largest terms."""
        intercept, slopes = self.coefficients[0, function], self.coefficients[1:, function]
        if self.design is None:
            return f"{intercept:z.6g}"
        order = np.argsort(-np.abs(slopes) * self.design.scale)[: np.count_nonzero(slopes)]
        words = [
            f"{'-+'[int(slopes[j] > 0)]} {abs(slopes[j]):.4g} * [{self.design.names[j]}]"
            for j in order[:_SHOWN_TERMS]
        ]
        more = [f"and {len(order) - _SHOWN_TERMS} smaller terms"] * (len(order) > _SHOWN_TERMS)
        return " ".join([f"{intercept:z.6g}", *words, *more])


class HarmModel(NamedTuple):
    """The effects on a harm, and for each arm what the doubly robust scores of those given it add to them."""

    effects: EffectModel
    correction: np.ndarray

    def __call__(self, covariates: Features) -> np.ndarray:
        """Shape (rows, arms)."""
        return with_control(self.effects.mean(require_table(covariates, "A limit on harm"))) + self.correction


def with_control(effects: np.ndarray) -> np.ndarray:
    """A column for each arm, from one for each treatment or from a score between two arms."""
    return np.column_stack([np.zeros(len(effects)), effects])


def arm_scores(rule: Scorer, covariates: Features) -> np.ndarray:
    """A rule's unclipped scores with a column for each arm, of which the control's is 0."""
    scores = rule.ranking(covariates)
    return scores - scores[:, :1] if is_by_arm(scores) else with_control(scores)


@dataclass(eq=False)
class LimitedScorer(Scorer):
    """The rule ``in_use``, with ``shift`` added to each arm's score.

    Attributes:
        shift: It is 0 for the control, and None where the rule meets the limits as it is.
        harms: The model of each harm, by its column.
        unit: What a score of 1 gains, where the rule's own scores stand in for the effects; otherwise None.
        costs: What to take from each arm's effect, or from its score times ``unit``, to get its gain.
    """

    name = "limited"

    in_use: Scorer = field(metadata={"key": "rule"})
    shift: Linear | None
    facts: list[LimitFacts] = field(metadata={"key": "limits"})
    harms: dict[str, HarmModel]
    unit: float | None
    costs: Linear

    def ranking(self, covariates: Features) -> np.ndarray:
        scores = self.in_use.ranking(covariates)
        if self.shift is None:
            return scores
        shift = self.shift(covariates)
        return scores + (shift if is_by_arm(scores) else shift[:, 1])

    def scores(self, covariates: Features) -> np.ndarray:
        return self.in_use.scores(covariates) if self.shift is None else self.ranking(covariates)

    @property
    def parts(self) -> list[Scorer]:
        return [self.in_use]

    @property
    def columns_used(self) -> list[int]:
        return sorted({*self.in_use.columns_used, *(self.shift.columns_used if self.shift else ())})

    @property
    def tree(self) -> TreeScorer | None:
        return self.in_use.tree if self.shift is None else None

    @property
    def limit_facts(self) -> list[LimitFacts]:
        return self.facts

    def describe(self, labels: Sequence[str]) -> str:
        return "\n".join([self.in_use.describe(labels), *self.adjustment(labels)])

    def adjustment(self, labels: Sequence[str]) -> list[str]:
        """What the shift does to the rule in use, in lines of text."""
        if self.shift is None:
            return []
        what = "the score" if len(labels) == 2 else "the score of each arm"
        formulas = [f"  {labels[arm]}: {self.shift.formula(arm)}" for arm in range(1, len(labels))]
        return [f"To meet the limits, this is then added to {what}:", *formulas]
