"""Three or more arms: fit a two-arm rule to each pair."""

from collections.abc import Sequence

import numpy as np
from sklearn.base import clone

from odrl_torch.errors import InputError
from odrl_torch.policy.pairwise import PairwiseScorer, list_pairs
from odrl_torch.rules.base import Rule, arm_words
from odrl_torch.rules.registry import fitted_rule
from odrl_torch.rules.sample import PairedSample, Sample


class PairwiseRule(Rule[PairwiseScorer]):
    """What ``ODRL`` fits for three or more arms, unless the rule takes them all at once.

    Args:
        rule: The two-arm rule to fit to each pair.
    """

    name = "pairwise"

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    @property
    def rules_(self) -> dict[tuple[int, int], Rule]:
        """The fitted rule of each pair of arm indexes. A score of 0 or more favours the later arm."""
        scorer = self.fitted_scorer()
        return dict(zip(list_pairs(scorer.n_arms), map(fitted_rule, scorer.rules), strict=True))

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The tournament, and each pair's rule. ``labels`` names the arms, control first."""
        scorer = self.fitted_scorer()
        return scorer.describe(arm_words(control, treated, labels, scorer.n_arms))

    def _fit(self, sample: Sample) -> PairwiseScorer:
        if not sample.by_arm:
            raise InputError("Pairs of arms are formed from treatments and outcomes. Fit an ODRL to those.")
        n_arms, indexes = sample.n_arms, range(len(list_pairs(sample.n_arms)))
        rules = [self._fit_pair(sample, index) for index in indexes]
        unit = (
            float(np.mean([np.abs(sample.pair(k).z).mean() for k in indexes])) if self.rule.mixes_units else 0
        )
        return PairwiseScorer(sample.features.schema, n_arms, [rule.scorer_ for rule in rules], unit or 1.0)

    def _fit_pair(self, sample: Sample, index: int) -> Rule:
        try:
            return clone(self.rule).fit_sample(sample.pair(index))
        except InputError as error:
            earlier, later = list_pairs(sample.n_arms)[index]
            name = (
                sample.pairs[index].name
                if isinstance(sample, PairedSample)
                else f"arm {later} against {earlier}"
            )
            raise InputError(f"The rule for {name} failed: {error}") from error
