"""A fitted rule that was chosen from several classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.data.schema import Schema
from odrl_torch.policy.scorer import Scorer, State, dump_scorer, restore_scorer


@dataclass(eq=False)
class ChosenScorer(Scorer):
    """The ``chosen`` rule, with a row of the ``comparison`` that chose it for each candidate."""

    name = "auto"

    chosen: Scorer
    comparison: list[dict[str, Any]]

    def ranking(self, covariates: Features) -> np.ndarray:
        return self.chosen.ranking(covariates)

    def scores(self, covariates: Features) -> np.ndarray:
        return self.chosen.scores(covariates)

    @property
    def columns_used(self) -> list[int]:
        return self.chosen.columns_used

    @property
    def in_outcome_units(self) -> bool:
        return self.chosen.in_outcome_units

    @property
    def tree(self) -> Scorer | None:
        return self.chosen.tree

    def describe(self, labels: Sequence[str]) -> str:
        width = max(len(row["candidate"]) for row in self.comparison)
        lines = [
            self.chosen.describe(labels),
            "It is the simplest candidate within one standard error of the best on held-out rows:",
            f"  {'':<{width}}  {'mean(Z d)':>10}  behind the best (standard error)",
        ]
        for row in self.comparison:
            behind = f"{row['shortfall']:.3g} ({row['std_error']:.2g})" if row["shortfall"] else "0"
            figures = f"{row['criterion']:>10.4g}  {behind}{'  <- chosen' if row['chosen'] else ''}"
            cells = f"left out: {row['left_out']}" if row["left_out"] else figures
            lines.append(f"  {row['candidate']:<{width}}  {cells}")
        return "\n".join(lines)

    def state(self) -> State:
        return {"rule": dump_scorer(self.chosen), "comparison": self.comparison}

    @classmethod
    def from_state(cls, state: State, schema: Schema, settings: dict[str, Any]) -> Self:
        return cls(schema, restore_scorer(state["rule"], schema), state["comparison"], settings=settings)
