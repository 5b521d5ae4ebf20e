"""What a policy's ``rule_`` is under limits, or where it has a rule for each pair of arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from odrl_torch.errors import InputError
from odrl_torch.policy.limited import LimitedScorer
from odrl_torch.policy.pairwise import PairwiseScorer, list_pairs
from odrl_torch.policy.released import BudgetScorer
from odrl_torch.rules.base import Rule, arm_words
from odrl_torch.rules.registry import fitted_rule
from odrl_torch.rules.sample import PairedSample, Sample


class BudgetRule(Rule[LimitedScorer | BudgetScorer]):
    """A rule that was learnt at the prices of some limits, and made to meet them.

    Args:
        rule: The settings of the rule in use.
        budget: The largest share to treat, if that is among the limits.
    """

    name = "budget"

    def __init__(self, rule: Rule | None = None, budget: float | None = None) -> None:
        self.rule = rule
        self.budget = budget

    @property
    def rule_(self) -> Rule:
        """The fitted rule in use."""
        return fitted_rule(self.fitted_scorer().in_use)

    @property
    def price_(self) -> float:
        """The budget's shadow price, in the outcome's units. It is 0 where no budget binds."""
        facts = self.fitted_scorer().budget_facts
        return 0.0 if facts is None else facts["price"]

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The rule in use, and what the limits do to it. ``labels`` names each of three or more arms."""
        # The rule in use knows how many arms there are, and checks or supplies their names.
        in_use: Any = self.rule_
        text = in_use.describe(control, treated) if labels is None else in_use.describe(labels=labels)
        return "\n".join([text, *self.scorer_.adjustment(labels or [control, treated])])

    def _fit(self, sample: Sample) -> LimitedScorer:
        raise InputError("Limits need treatments and outcomes. Fit an ODRL with budget= or limits=.")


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
        unit = 0.0
        if self.rule.mixes_units:
            unit = float(np.mean([np.abs(sample.pair(index).z).mean() for index in indexes]))
        return PairwiseScorer(sample.features.schema, n_arms, [rule.scorer_ for rule in rules], unit or 1.0)

    def _fit_pair(self, sample: Sample, index: int) -> Rule:
        try:
            return clone(self.rule).fit_sample(sample.pair(index))
        except InputError as error:
            earlier, later = list_pairs(sample.n_arms)[index]
            name = f"arm {later} against {earlier}"
            if isinstance(sample, PairedSample):
                name = sample.pairs[index].name
            raise InputError(f"The rule for {name} failed: {error}") from error
