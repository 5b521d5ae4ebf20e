"""Three or more arms: a two-arm rule for each pair, and a tournament between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.policy.scorer import Scorer


def list_pairs(n_arms: int) -> list[tuple[int, int]]:
    """Every pair of arms, with the control's pairs first."""
    return list(combinations(range(n_arms), 2))


def standings(margins: Sequence[np.ndarray], n_arms: int) -> np.ndarray:
    """Each arm's worst margin against any other, of shape (n, arms), from those of ``list_pairs``.

    Only an arm that wins all its pairs stands above 0. Where the pairs run in a cycle and no arm does, the
    one whose worst defeat is the narrowest stands highest.

    Example:
        >>> standings(np.array([[0.9], [-0.2], [0.5]]), 3)  # 1 beats 0, 0 beats 2 and 2 beats 1
        array([[-0.9, -0.5, -0.2]])
    """
    worst = np.full((len(margins[0]), n_arms), np.inf)
    for (earlier, later), margin in zip(list_pairs(n_arms), margins, strict=True):
        worst[:, earlier] = np.minimum(worst[:, earlier], -margin)
        worst[:, later] = np.minimum(worst[:, later], margin)
    return worst


@dataclass(eq=False)
class PairwiseScorer(Scorer):
    """A tournament of ``n_arms`` arms.

    Attributes:
        rules: The rule of each pair of ``list_pairs``. A score of 0 or more favours the later arm.
        unit: Divides the scores that are in the outcome's units, where others beside them have no units.
    """

    name = "pairwise"

    n_arms: int = field(metadata={"key": "arms"})
    rules: list[Scorer]
    unit: float = 1.0

    def margins(self, covariates: Features) -> list[np.ndarray]:
        """Each pair's scores. They are unclipped, or they could not say which defeat is the narrowest."""
        return [rule.ranking(covariates) / (self.unit if rule.in_outcome_units else 1) for rule in self.rules]

    def ranking(self, covariates: Features) -> np.ndarray:
        return standings(self.margins(covariates), self.n_arms)

    @property
    def parts(self) -> list[Scorer]:
        return self.rules

    def describe(self, labels: Sequence[str]) -> str:
        lines = [
            "There is one rule for each pair of arms. A row gets the arm that wins all its pairs. If none",
            "does, it gets the arm that loses by the least where it does worst.",
        ]
        for (earlier, later), rule in zip(list_pairs(self.n_arms), self.rules, strict=True):
            lines.append(f"{labels[later]} against {labels[earlier]}:")
            lines += [f"  {line}" for line in rule.describe([labels[earlier], labels[later]]).splitlines()]
        return "\n".join(lines)
