"""A fitted rule that was chosen from several classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.policy.scorer import Scorer, State
from odrl_torch.policy.tree import TreeScorer


@dataclass(eq=False)
class ChosenScorer(Scorer):
    """The ``chosen`` rule, with a row of the ``comparison`` that chose it for each candidate."""

    name = "auto"

    chosen: Scorer = field(metadata={"key": "rule"})
    comparison: list[State]

    def ranking(self, covariates: Features) -> np.ndarray:
        return self.chosen.ranking(covariates)

    def scores(self, covariates: Features) -> np.ndarray:
        return self.chosen.scores(covariates)

    @property
    def parts(self) -> list[Scorer]:
        return [self.chosen]

    @property
    def in_outcome_units(self) -> bool:
        return self.chosen.in_outcome_units

    @property
    def tree(self) -> TreeScorer | None:
        return self.chosen.tree

    def describe(self, labels: Sequence[str]) -> str:
        width = max(len(row["candidate"]) for row in self.comparison)
        lines = [
            self.chosen.describe(labels),
            "It is the simplest candidate within one standard error of the best on held-out rows, where a",
            "higher criterion, mean(Z d), is better:",
            f"  {'':<{width}}  {'criterion':>10}  behind the best (standard error)",
        ]
        for row in self.comparison:
            behind = f"{row['shortfall']:.3g} ({row['std_error']:.2g})" if row["shortfall"] else "0"
            figures = f"{row['criterion']:>10.4g}  {behind}{'  <- chosen' if row['chosen'] else ''}"
            cells = f"left out: {row['left_out']}" if row["left_out"] else figures
            lines.append(f"  {row['candidate']:<{width}}  {cells}")
        return "\n".join(lines)
