"""A rule under a budget, as formats 1 and 2 saved it. No new fit makes one.

It holds a fit at each of several prices. One of them decides, and all of them put a batch in order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.limits.kinds import LimitFacts
from odrl_torch.policy.pairwise import PairwiseScorer, standings
from odrl_torch.policy.scorer import Scorer, is_by_arm
from odrl_torch.policy.tree import TreeScorer


class Lead(NamedTuple):
    """Each row's unclipped scores, the lead of its best treatment over the control, and that treatment."""

    scores: np.ndarray
    margin: np.ndarray
    treatment: np.ndarray


def lead_of(rule: Scorer, covariates: Features) -> Lead:
    if isinstance(rule, PairwiseScorer):
        margins, n_arms = rule.margins(covariates), rule.n_arms
        scores = standings(margins, n_arms)
        # Where the control wins, the size of each defeat says nothing of which treatment is the better.
        head_to_head = 1 + standings(margins[n_arms - 1 :], n_arms - 1).argmax(axis=1)
        winner = scores.argmax(axis=1)
        return Lead(scores, control_margin(margins, n_arms), np.where(winner > 0, winner, head_to_head))
    scores = rule.ranking(covariates)
    if not is_by_arm(scores):
        return Lead(scores, scores, np.ones(len(scores), np.int64))
    return Lead(scores, scores[:, 1:].max(axis=1) - scores[:, 0], 1 + scores[:, 1:].argmax(axis=1))


def control_margin(margins: Sequence[np.ndarray], n_arms: int) -> np.ndarray:
    """The handicap on every pair with the control at which the control would just win the tournament.

    Where the pairs agree on an order, it is the best treatment's margin over the control, however close the
    second best is.

    Example:
        >>> control_margin(np.array([[2.0], [1.9], [-0.1]]), 3)
        array([2.])
    """
    over_control = np.column_stack(margins[: n_arms - 1])
    among_treatments = standings(margins[n_arms - 1 :], n_arms - 1)
    widest = over_control.max(axis=1, keepdims=True)
    return np.minimum((over_control + widest) / 2, among_treatments + widest).max(axis=1)


@dataclass(frozen=True)
class Cut:
    """Treat where a rule's margin, plus a trace of another's that orders its ties, reaches ``level``."""

    level: float = 0.0
    tie_rule: Scorer | None = None
    tie_weight: float = 0.0

    @property
    def is_moved(self) -> bool:
        return self.level != 0 or self.tie_rule is not None

    def apply(self, rule: Scorer, covariates: Features) -> Lead:
        scores, margin, treatment = lead = lead_of(rule, covariates)
        if not self.is_moved:
            return lead
        if self.tie_rule is not None:
            margin = margin + self.tie_weight * lead_of(self.tie_rule, covariates).margin
        margin = margin - self.level
        if not is_by_arm(scores):
            return Lead(margin, margin, treatment)
        # A row that the cut admits must get its best treatment, so that one takes the highest score.
        rows, highest = np.arange(len(scores)), 1 + scores[:, 1:].argmax(axis=1)
        leader, best = np.where(margin >= 0, treatment, highest), scores[rows, highest]
        scores[rows, highest] = scores[rows, leader]
        scores[rows, leader], scores[:, 0] = best, best - margin
        return Lead(scores, margin, treatment)


@dataclass(eq=False)
class BudgetScorer(Scorer):
    """The fit at ``prices[used]`` under ``cut``, which treated ``share`` of the training rows.

    Attributes:
        free: The fit at the first of the rising ``prices``, which is 0.
        priced: For each of the others, the fit. A price cancels between two treatments, so of a rule for each
            pair of arms only the control's pairs are held.
    """

    name = "budget"

    free: Scorer
    priced: list[list[Scorer]]
    prices: list[float]
    used: int
    cut: Cut
    share: float
    share_error: float

    @cached_property
    def rules(self) -> list[Scorer]:
        """The whole fit at each price."""
        if not isinstance(free := self.free, PairwiseScorer):
            return [free, *(rule for (rule,) in self.priced)]
        return [free, *(replace(free, rules=[*own, *free.rules[len(own) :]]) for own in self.priced)]

    @property
    def in_use(self) -> Scorer:
        return self.rules[self.used]

    @property
    def parts(self) -> list[Scorer]:
        return [*self.rules, *filter(None, [self.cut.tie_rule])]

    @property
    def tree(self) -> TreeScorer | None:
        return self.in_use.tree

    @property
    def limit_facts(self) -> list[LimitFacts]:
        limit, price = {"budget": self.settings["budget"]}, self.prices[self.used]
        return [{"limit": limit, "price": price, "use": self.share, "std_error": self.share_error}]

    def scores(self, covariates: Features) -> np.ndarray:
        if self.cut.is_moved:
            return self.cut.apply(self.in_use, covariates).scores
        return self.in_use.scores(covariates)

    def ranking(self, covariates: Features) -> np.ndarray:
        return self.priorities(covariates)[:, 0]

    def priorities(self, covariates: Features) -> np.ndarray:
        """Each row's highest price, its margin, and its best treatment."""
        _, margin, treatment = self.cut.apply(self.in_use, covariates)
        margins = [margin if rule is self.in_use else lead_of(rule, covariates).margin for rule in self.rules]
        return np.column_stack([highest_prices(self.prices, margins, self.used), margin, treatment])

    def describe(self, labels: Sequence[str]) -> str:
        return "\n".join([self.in_use.describe(labels), *self.adjustment(labels)])

    def adjustment(self, labels: Sequence[str]) -> list[str]:
        """What the cut does to the rule in use, in lines of text."""
        if not self.cut.is_moved:
            return []
        what = "the score" if len(labels) == 2 else "a treatment's lead over the control"
        lines = [f"To meet the budget, {what} must then reach {self.cut.level:.6g}, and not just 0."]
        if self.cut.tie_rule is not None:
            lines.append(
                "Too many rows tie there to treat them all, so a small term that is linear in all the "
                "covariates is added to put them in order."
            )
        return lines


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
