"""A rule under limits: the rule that was learnt at their prices, and the shift that makes it meet them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Schema
from odrl_torch.limits.kinds import Budget, Limit, read_limits
from odrl_torch.memory import by_block
from odrl_torch.policy.effects import Effects, restore_effects
from odrl_torch.policy.scorer import Scorer, State, dump_scorer, is_by_arm, restore_scorer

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

    def state(self) -> State:
        if self.design is None or not len(self.terms):
            return {"design": None, "coefficients": self.coefficients[:1]}
        return {"design": self.design.to_dict(), "coefficients": self.coefficients}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["design"] and Design.from_dict(state["design"]), state["coefficients"])


class HarmModel(NamedTuple):
    """The effects on a harm, and for each arm what the doubly robust scores of those given it add to them."""

    effects: Effects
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
        facts: For each limit its ``to_dict`` form, its shadow ``price``, and the training rows' ``use`` of it
            with a ``std_error``.
        harms: The model of each harm, by its column.
        unit: What a score of 1 gains, where the rule's own scores stand in for the effects; otherwise None.
        costs: What to take from each arm's effect, or from its score times ``unit``, to get its gain.
    """

    name = "limited"

    in_use: Scorer
    shift: Linear | None
    facts: list[dict[str, Any]]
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
    def columns_used(self) -> list[int]:
        return sorted({*self.in_use.columns_used, *(self.shift.columns_used if self.shift else ())})

    @property
    def tree(self) -> Scorer | None:
        return self.in_use.tree if self.shift is None else None

    @property
    def limit_facts(self) -> list[dict[str, Any]]:
        return self.facts

    @property
    def budget_facts(self) -> dict[str, float] | None:
        for limit, facts in zip(limits_of(self), self.facts, strict=True):
            if isinstance(limit, Budget):
                return {
                    "cap": limit.bound,
                    "price": facts["price"],
                    "share": facts["use"],
                    "std_error": facts["std_error"],
                }
        return None

    def describe(self, labels: Sequence[str]) -> str:
        return self.around(self.in_use.describe(labels), labels)

    def around(self, text: str, labels: Sequence[str]) -> str:
        """The description of the rule in use, with what the shift does to it."""
        if self.shift is None:
            return text
        lines = [
            text,
            f"To meet the limits, this is then added to the score{' of each arm' * (len(labels) > 2)}:",
        ]
        lines += [f"  {labels[arm]}: {self.shift.formula(arm)}" for arm in range(1, len(labels))]
        return "\n".join(lines)

    def state(self) -> State:
        return {
            "rule": dump_scorer(self.in_use),
            "shift": self.shift and self.shift.state(),
            "limits": self.facts,
            "harms": [[column, harm.effects.state(), harm.correction] for column, harm in self.harms.items()],
            "unit": self.unit,
            "costs": self.costs.state(),
        }

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        rule, costs = restore_scorer(state["rule"], schema), Linear.from_state(state["costs"])
        shift = state["shift"] and Linear.from_state(state["shift"])
        harms = {
            column: HarmModel(restore_effects(effects, schema), correction)
            for column, effects, correction in state["harms"]
        }
        return cls(schema, rule, shift, state["limits"], harms, state["unit"], costs, settings=settings)


def limits_of(scorer: Scorer) -> tuple[Limit, ...]:
    """The limits under which a rule was fitted, the budget included."""
    return read_limits([facts["limit"] for facts in scorer.limit_facts])
