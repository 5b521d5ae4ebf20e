"""A cap on the share treated, met by a shadow price."""

from odrl_torch.rules.budget.rule import BudgetRule

__all__ = ["BudgetRule"]
