"""What a policy's ``rule_`` is under a budget or other limits."""

from collections.abc import Sequence
from typing import Any

from odrl_torch.errors import InputError
from odrl_torch.policy.limited import LimitedScorer
from odrl_torch.policy.released import BudgetScorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.registry import fitted_rule
from odrl_torch.rules.sample import Sample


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
        raise InputError(
            "Limits are priced from treatments and outcomes. Fit an ODRL with budget= or limits=."
        )
