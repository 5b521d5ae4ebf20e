"""Fit a rule under a budget."""

from collections.abc import Sequence
from typing import Any

from odrl_torch.errors import BudgetWarning, warn
from odrl_torch.policy.budget import BudgetScorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.budget.search import find_price
from odrl_torch.rules.registry import rule_holding
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.estimate import Sampling

_WELL_USED = 0.8  # of a budget that binds


class BudgetRule(Rule[BudgetScorer]):
    """What ``ODRL`` fits under a budget: the rule at the smallest added cost at which it treats few enough.

    Args:
        rule: The rule to fit at each price.
        budget: The largest weighted share of the training rows to give any arm but the control.
    """

    name = "budget"

    def __init__(self, rule: Rule, budget: float) -> None:
        self.rule = rule
        self.budget = budget

    @property
    def rule_(self) -> Rule:
        """The fitted rule in use."""
        return rule_holding(self.fitted_scorer().in_use)

    @property
    def price_(self) -> float:
        """The shadow price, in the outcome's units. It is 0 where the budget does not bind."""
        return self.fitted_scorer().budget_facts["price"]

    @property
    def share_(self) -> float:
        """The share of the training rows that is treated."""
        return self.fitted_scorer().share

    @property
    def share_error_(self) -> float:
        """Its standard error, as an estimate of the share treated in their population."""
        return self.fitted_scorer().share_error

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The rule in use, and its threshold. ``labels`` names each of three or more arms."""
        # The rule in use knows how many arms there are, and checks or supplies their names.
        in_use: Any = self.rule_
        text = in_use.describe(control, treated) if labels is None else in_use.describe(labels=labels)
        return self.scorer_.around(text, several_arms=labels is not None)

    def _fit(self, sample: Sample) -> BudgetScorer:
        rungs, used = find_price(self.rule, sample, self.budget)
        if used is not rungs[0] and used.share < _WELL_USED * self.budget:
            remedy = "a deeper tree or another rule class" if used.rule.tree else "further covariates"
            warn(
                f"The rule treats only {used.share:.1%} of rows under a budget of {self.budget:.1%}, but "
                "more would gain: the next group that it can tell apart does not fit as a whole. Try "
                f"{remedy}, or fill the budget in each batch with predict(X, budget=...), which draws lots "
                "between equals.",
                BudgetWarning,
            )
        rules, prices = [rung.rule for rung in rungs], [rung.price for rung in rungs]
        error = Sampling.of(len(sample), sample.weight, sample.groups).std_error(used.arms > 0)
        schema = sample.features.schema
        return BudgetScorer(schema, rules, prices, rungs.index(used), used.cut, used.share, error)
