"""Linear rules: sparse scores under convex losses, and the exact 0-1 rule."""

from odrl_torch.rules.linear.rule import LinearRule

__all__ = ["LinearRule"]
