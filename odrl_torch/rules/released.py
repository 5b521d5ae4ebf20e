"""Rule classes that were written against release 0.1, whose ``_fit`` keeps the fit on the rule itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odrl_torch.data.features import Features
from odrl_torch.policy.scorer import Scorer


@dataclass(eq=False)
class SubclassScorer(Scorer):
    """Asks a fitted ``rule`` for its ``_scores`` and its description. It is never saved."""

    name = "subclass"

    rule: Any

    def scores(self, covariates: Features) -> np.ndarray:
        return self.rule._scores(covariates)  # noqa: SLF001

    def ranking(self, covariates: Features) -> np.ndarray:
        return getattr(self.rule, "_ranking", self.scores)(covariates)

    def describe(self, labels: Sequence[str]) -> str:
        return self.rule.describe(*labels)
