"""Three or more arms: fit a two-arm rule to each pair."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import clone

from odrl_torch.errors import InputError
from odrl_torch.policy.pairwise import PairwiseScorer, list_pairs
from odrl_torch.policy.scorer import Scorer
from odrl_torch.rules.base import Rule, arm_words
from odrl_torch.rules.registry import rule_holding
from odrl_torch.rules.sample import PairedSample, Sample


class PairwiseRule(Rule[PairwiseScorer]):
    """What ``ODRL`` fits for three or more arms, unless the rule is a tree.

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
        return dict(zip(list_pairs(scorer.n_arms), map(rule_holding, scorer.rules), strict=True))

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The tournament, and each pair's rule. ``labels`` names the arms, control first."""
        scorer = self.fitted_scorer()
        return scorer.describe(arm_words(control, treated, labels, scorer.n_arms))

    def retuned(self, sample: Sample) -> Self:
        """Rules between two treatments are the same at every price, so they are kept."""
        return clone(self).fit_against_control(_paired(sample), self.scorer_)

    def fit_against_control(self, sample: Sample, others: PairwiseScorer) -> Self:
        """Fit the control's pairs, and take the rest from ``others``."""
        self._against_control = [self._fit_pair(sample, k) for k in range(others.n_arms - 1)]
        return self.holding(others.with_priced_parts([rule.scorer_ for rule in self._against_control]))

    def fit_prices(self, sample: Sample, prices: Sequence[float]) -> list[Scorer]:
        pair = _paired(sample).pair
        by_arm = [rule.fit_prices(pair(k), prices) for k, rule in enumerate(self._against_control)]
        return [self.scorer_.with_priced_parts(parts) for parts in zip(*by_arm, strict=True)]

    def _fit(self, sample: Sample) -> PairwiseScorer:
        n_arms, indexes = _paired(sample).n_arms, range(len(list_pairs(sample.n_arms)))
        rules = [self._fit_pair(sample, index) for index in indexes]
        self._against_control = rules[: n_arms - 1]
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


def _paired(sample: Sample) -> Sample:
    if not sample.by_arm:
        raise InputError("Pairs of arms are formed from treatments and outcomes. Fit an ODRL to those.")
    return sample
