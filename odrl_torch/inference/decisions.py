"""Forwards to ``inference.basis``, until its callers have moved."""

from odrl_torch.inference.basis import RULE, Decisions, by_fold, constant_name
from odrl_torch.inference.basis import ArmBasis as Basis

__all__ = ["RULE", "Basis", "Decisions", "by_fold", "constant_name"]
