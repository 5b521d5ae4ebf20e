"""A rule under a budget, with the same rule at other prices, which rank a batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from odrl_torch.data.schema import Schema
from odrl_torch.policy.allocation import highest_prices
from odrl_torch.policy.scorer import Contest, Scorer, State, columns_of, dump_scorer, restore_scorer


@dataclass(frozen=True)
class Cut:
    """Treat where a rule's margin, plus a trace of another's that orders its ties, reaches ``level``."""

    level: float = 0.0
    tie_rule: Scorer | None = None
    tie_weight: float = 0.0

    @property
    def is_moved(self) -> bool:
        """Whether the cut changes the rule at all."""
        return self.level != 0 or self.tie_rule is not None

    def apply(self, rule: Scorer, covariates: Any) -> Contest:
        """The rule's ``contest`` under this cut."""
        scores, margin, treatment = contest = rule.contest(covariates)
        if not self.is_moved:
            return contest
        if self.tie_rule is not None:
            margin = margin + self.tie_weight * self.tie_rule.contest(covariates).margin
        margin = margin - self.level
        if scores.ndim == 1:
            return Contest(margin, margin, treatment)
        # A row that the cut admits must get its best treatment, so that one takes the highest score.
        rows, highest = np.arange(len(scores)), 1 + scores[:, 1:].argmax(axis=1)
        leader, best = np.where(margin >= 0, treatment, highest), scores[rows, highest]
        scores[rows, highest] = scores[rows, leader]
        scores[rows, leader], scores[:, 0] = best, best - margin
        return Contest(scores, margin, treatment)


@dataclass(eq=False)
class BudgetScorer(Scorer):
    """``rules[used]`` under ``cut``, where each of ``rules`` was fitted at one of the rising ``prices``.

    Attributes:
        share: The share of the training rows that is treated.
        share_error: Its standard error, as an estimate of the share treated in their population.
    """

    name = "budget"

    rules: list[Scorer]
    prices: list[float]
    used: int
    cut: Cut
    share: float
    share_error: float

    @property
    def in_use(self) -> Scorer:
        """The rule at the shadow price."""
        return self.rules[self.used]

    def scores(self, covariates: Any) -> np.ndarray:
        if self.cut.is_moved:
            return self.cut.apply(self.in_use, covariates).scores
        return self.in_use.scores(covariates)

    def ranking(self, covariates: Any) -> np.ndarray:
        return self.priorities(covariates)[:, 0]

    def priorities(self, covariates: Any) -> np.ndarray:
        """Each row's highest price, its margin, and its best treatment."""
        _, margin, treatment = self.cut.apply(self.in_use, covariates)
        margins = [
            margin if k == self.used else rule.contest(covariates).margin for k, rule in enumerate(self.rules)
        ]
        return np.column_stack([highest_prices(self.prices, margins, self.used), margin, treatment])

    def effect_estimate(self, arm: int) -> Scorer | None:
        return self.rules[0].effect_estimate(arm)  # the rule at a price of 0

    @property
    def columns_used(self) -> list[int]:
        return columns_of([*self.rules, *filter(None, [self.cut.tie_rule])])

    @property
    def tree(self) -> Scorer | None:
        return self.in_use.tree

    @property
    def budget_facts(self) -> dict[str, float]:
        cap, price = self.settings["budget"], self.prices[self.used]
        return {"cap": cap, "price": price, "share": self.share, "std_error": self.share_error}

    def describe(self, labels: Sequence[str]) -> str:
        return self.around(self.in_use.describe(labels), several_arms=len(labels) > 2)

    def around(self, text: str, several_arms: bool) -> str:
        """The description of the rule in use, with what the cut does to it."""
        if not self.cut.is_moved:
            return text
        level, lines = f"{self.cut.level:.6g}", ["Before the budget moves its cut, the rule is this.", text]
        if not several_arms:
            lines.append(f"To meet the budget, the score must reach {level}, not 0.")
        else:
            lines.append(f"To meet the budget, a treatment must lead the control by {level}, not by 0.")
        if self.cut.tie_rule is not None:
            lines.append(
                "Too many rows tie there to treat them all, so a small term that is linear in all the "
                "covariates is added to put them in order."
            )
        return "\n".join(lines)

    def state(self) -> State:
        free, *priced = self.rules
        cut = self.cut
        return {
            "free": dump_scorer(free),
            "priced": [list(map(dump_scorer, rule.priced_parts)) for rule in priced],
            "prices": self.prices,
            "used": self.used,
            "cut": {
                "level": cut.level,
                "tie_rule": cut.tie_rule and dump_scorer(cut.tie_rule),
                "tie_weight": cut.tie_weight,
            },
            "share": self.share,
            "share_error": self.share_error,
        }

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        free = restore_scorer(state["free"], schema)
        priced = [[restore_scorer(part, schema) for part in parts] for parts in state["priced"]]
        rules = [free, *map(free.with_priced_parts, priced)]
        level, tie_rule, tie_weight = (state["cut"][key] for key in ("level", "tie_rule", "tie_weight"))
        cut = Cut(level, tie_rule and restore_scorer(tie_rule, schema), tie_weight)
        shares = state["share"], state["share_error"]
        return cls(schema, rules, state["prices"], state["used"], cut, *shares, settings=settings)
