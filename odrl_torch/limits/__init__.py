"""Limits on what a policy may use: money, places, harm, and gaps between groups."""

from odrl_torch.limits.kinds import Harm, Parity, Share, Spend

__all__ = ["Harm", "Parity", "Share", "Spend"]
