"""A rule under a budget as formats 1 and 2 saved it, with its fits at other prices, which rank a batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.data.schema import Schema
from odrl_torch.policy.pairwise import PairwiseScorer
from odrl_torch.policy.scorer import (
    Contest,
    Scorer,
    State,
    columns_of,
    dump_scorer,
    is_by_arm,
    restore_scorer,
)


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

    def apply(self, rule: Scorer, covariates: Features) -> Contest:
        """The rule's ``contest`` under this cut."""
        scores, margin, treatment = contest = rule.contest(covariates)
        if not self.is_moved:
            return contest
        if self.tie_rule is not None:
            margin = margin + self.tie_weight * self.tie_rule.contest(covariates).margin
        margin = margin - self.level
        if not is_by_arm(scores):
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

    def scores(self, covariates: Features) -> np.ndarray:
        if self.cut.is_moved:
            return self.cut.apply(self.in_use, covariates).scores
        return self.in_use.scores(covariates)

    def ranking(self, covariates: Features) -> np.ndarray:
        return self.priorities(covariates)[:, 0]

    def priorities(self, covariates: Features) -> np.ndarray:
        """Each row's highest price, its margin, and its best treatment."""
        _, margin, treatment = self.cut.apply(self.in_use, covariates)
        margins = [
            margin if k == self.used else rule.contest(covariates).margin for k, rule in enumerate(self.rules)
        ]
        return np.column_stack([highest_prices(self.prices, margins, self.used), margin, treatment])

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

    @property
    def limit_facts(self) -> list[dict[str, Any]]:
        limit, price = {"budget": self.settings["budget"]}, self.prices[self.used]
        return [{"limit": limit, "price": price, "use": self.share, "std_error": self.share_error}]

    def describe(self, labels: Sequence[str]) -> str:
        return self.around(self.in_use.describe(labels), labels)

    def around(self, text: str, labels: Sequence[str]) -> str:
        """The description of the rule in use, with what the cut does to it."""
        if not self.cut.is_moved:
            return text
        level, lines = f"{self.cut.level:.6g}", ["Before the budget moves its cut, the rule is this.", text]
        if len(labels) == 2:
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
            "priced": [list(map(dump_scorer, _priced_parts(rule))) for rule in priced],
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
        rules = [free, *(_with_priced_parts(free, parts) for parts in priced)]
        level, tie_rule, tie_weight = (state["cut"][key] for key in ("level", "tie_rule", "tie_weight"))
        cut = Cut(level, tie_rule and restore_scorer(tie_rule, schema), tie_weight)
        shares = state["share"], state["share_error"]
        return cls(schema, rules, state["prices"], state["used"], cut, *shares, settings=settings)


def highest_prices(prices: Sequence[float], margins: Sequence[np.ndarray], used: int) -> np.ndarray:
    """The highest price at which each row is still treated; negative for one not treated even for nothing.

    Margins are interpolated between the rising ``prices``. Noise can switch a row on and off as the price
    rises, so its answer is the length of the range over which it is on, counted from ``prices[used]``. That
    is the price at which it switches off if it does so only once, and it always agrees with the rule in use.

    Example:
        >>> effects = np.array([-1.0, 0.5, 3])
        >>> highest_prices([0, 2, 4], [effects, effects - 2, effects - 4], used=1).tolist()
        [-1.0, 0.5, 3.0]
    """
    treated = margins[used] >= 0
    result = np.where(treated, prices[used], 0.0)
    for k in range(len(prices) - 1):
        low, high = margins[k], margins[k + 1]
        size = np.abs(low) + np.abs(high)
        on = np.divide(low.clip(0) + high.clip(0), size, out=np.ones(len(size)), where=size > 0)
        result += (prices[k + 1] - prices[k]) * on * (treated == (k >= used))
    return np.where(treated | (margins[0] >= 0), result, margins[0])


def _priced_parts(rule: Scorer) -> list[Scorer]:
    """A price cancels between two treatments, so only the control's pairs were saved at each."""
    return rule.rules[: rule.n_arms - 1] if isinstance(rule, PairwiseScorer) else [rule]


def _with_priced_parts(rule: Scorer, parts: list[Scorer]) -> Scorer:
    return (
        replace(rule, rules=[*parts, *rule.rules[len(parts) :]])
        if isinstance(rule, PairwiseScorer)
        else parts[0]
    )
