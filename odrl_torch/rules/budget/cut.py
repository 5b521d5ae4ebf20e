"""The line between the treated and the rest, moved so that a rule fills its budget."""

from dataclasses import dataclass, replace

import numpy as np

from odrl_torch.data.schema import Covariates
from odrl_torch.rules.base import Rule, Sample
from odrl_torch.rules.budget.shares import lowest_cut
from odrl_torch.rules.pairwise import PairwiseRule

_NUDGE = 1e-3  # of a typical margin: enough to order equal scores, and too little to reorder others


def scores_and_margin(rule: Rule, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """A rule's unclipped scores, and by how much each row's best treatment leads the control."""
    if isinstance(rule, PairwiseRule):
        return rule._scores_and_margin(covariates)
    scores = rule._ranking(covariates)
    return scores, scores if scores.ndim == 1 else scores[:, 1:].max(axis=1) - scores[:, 0]


@dataclass(frozen=True)
class Cut:
    """Treat where a rule's margin, plus a trace of another's that orders its ties, reaches ``level``."""

    level: float = 0.0
    tie_rule: Rule | None = None
    tie_weight: float = 0.0

    @classmethod
    def filling(cls, budget: float, rule: Rule, sample: Sample, tie_rule: Rule | None = None) -> "Cut":
        """The cut that treats as much of the sample as the budget allows."""
        cut, margin = cls(), scores_and_margin(rule, sample.covariates)[1]
        if tie_rule is not None:
            order = scores_and_margin(tie_rule, sample.covariates)[1]
            size = np.average(np.abs(margin), weights=sample.weight) or 1.0
            spread = np.sqrt(np.cov(order, aweights=sample.weight, bias=True))
            if spread > 1e-9 * np.abs(order).max():  # or else it would magnify rounding error
                cut = cls(0.0, tie_rule, float(_NUDGE * size / spread))
                margin = margin + cut.tie_weight * order
        return replace(cut, level=lowest_cut(margin, sample.weight, budget))

    def apply(self, rule: Rule, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
        """``scores_and_margin`` under this cut."""
        scores, margin = scores_and_margin(rule, covariates)
        if self == Cut():
            return scores, margin
        if self.tie_rule is not None:
            margin = margin + self.tie_weight * scores_and_margin(self.tie_rule, covariates)[1]
        margin = margin - self.level
        if scores.ndim == 1:
            return margin, margin
        return np.column_stack([scores[:, 1:].max(axis=1) - margin, scores[:, 1:]]), margin
