"""Optimal policy trees."""

from odrl_torch.rules.tree.rule import TreeRule

__all__ = ["TreeRule"]
