"""Three or more arms: a two-arm rule for each pair, and a tournament between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.data.schema import Schema
from odrl_torch.policy.scorer import Contest, Scorer, State, columns_of, dump_scorer, restore_scorer


def list_pairs(n_arms: int) -> list[tuple[int, int]]:
    """Every pair of arms, with the control's pairs first."""
    return list(combinations(range(n_arms), 2))


def standings(margins: Sequence[np.ndarray], n_arms: int) -> np.ndarray:
    """Each arm's worst margin against any other, of shape (n, arms).

    Only an arm that wins all its pairs stands above 0. Where the pairs run in a cycle and no arm does, the
    one whose worst defeat is the narrowest stands highest.

    Args:
        margins: For each pair of ``list_pairs``, each row's score in favour of the later arm.
        n_arms: The number of arms.

    Example:
        >>> standings(np.array([[0.9], [-0.2], [0.5]]), 3)  # 1 beats 0, 0 beats 2 and 2 beats 1
        array([[-0.9, -0.5, -0.2]])
    """
    worst = np.full((len(margins[0]), n_arms), np.inf)
    for (earlier, later), margin in zip(list_pairs(n_arms), margins, strict=True):
        worst[:, earlier] = np.minimum(worst[:, earlier], -margin)
        worst[:, later] = np.minimum(worst[:, later], margin)
    return worst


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


@dataclass(eq=False)
class PairwiseScorer(Scorer):
    """A tournament of ``n_arms`` arms.

    Attributes:
        rules: The rule of each pair of ``list_pairs``. A score of 0 or more favours the later arm.
        unit: Divides the scores that are in the outcome's units, where others beside them have no units.
    """

    name = "pairwise"

    n_arms: int
    rules: list[Scorer]
    unit: float = 1.0

    def margins(self, covariates: Features) -> list[np.ndarray]:
        """Each pair's scores. They are unclipped, or they could not say which defeat is the narrowest."""
        return [rule.ranking(covariates) / (self.unit if rule.in_outcome_units else 1) for rule in self.rules]

    def ranking(self, covariates: Features) -> np.ndarray:
        return standings(self.margins(covariates), self.n_arms)

    def contest(self, covariates: Features) -> Contest:
        margins = self.margins(covariates)
        scores = standings(margins, self.n_arms)
        # Where the control wins, the size of each defeat says nothing of which treatment is the better.
        head_to_head = 1 + standings(margins[self.n_arms - 1 :], self.n_arms - 1).argmax(axis=1)
        winner = scores.argmax(axis=1)
        treatment = np.where(winner > 0, winner, head_to_head)
        return Contest(scores, control_margin(margins, self.n_arms), treatment)

    @property
    def columns_used(self) -> list[int]:
        return columns_of(self.rules)

    def describe(self, labels: Sequence[str]) -> str:
        lines = [
            "One rule for each pair of arms. A row gets the arm that wins all its pairs, or, if",
            "none does, the arm whose worst defeat is the narrowest.",
        ]
        for (earlier, later), rule in zip(list_pairs(self.n_arms), self.rules, strict=True):
            lines.append(f"{labels[later]} against {labels[earlier]}:")
            lines += [f"  {line}" for line in rule.describe([labels[earlier], labels[later]]).splitlines()]
        return "\n".join(lines)

    def state(self) -> State:
        return {"arms": self.n_arms, "rules": list(map(dump_scorer, self.rules)), "unit": self.unit}

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        rules = [restore_scorer(rule, schema) for rule in state["rules"]]
        return cls(schema, state["arms"], rules, state["unit"], settings=settings)
