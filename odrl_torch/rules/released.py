"""Rule classes that were written against release 0.1, whose ``_fit`` keeps the fit on the rule itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from odrl_torch.policy.scorer import Scorer, State


@dataclass(eq=False)
class SubclassScorer(Scorer):
    """Asks a fitted ``rule`` for its ``_scores`` and its description. It is never saved."""

    name = "subclass"

    rule: Any

    def scores(self, covariates: Any) -> np.ndarray:
        return self.rule._scores(covariates)  # noqa: SLF001

    def ranking(self, covariates: Any) -> np.ndarray:
        return getattr(self.rule, "_ranking", self.scores)(covariates)

    @property
    def columns_used(self) -> list[int]:
        return list(range(len(self.schema.columns)))

    def describe(self, labels: Sequence[str]) -> str:
        return self.rule.describe(*labels)

    def state(self) -> State:
        raise NotImplementedError

    @classmethod
    def from_state(cls, state: State, schema: Any, settings: dict[str, Any]) -> Self:
        raise NotImplementedError
