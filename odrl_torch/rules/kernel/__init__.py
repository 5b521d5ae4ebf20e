"""Kernel rules: the paper's support vector machines, with a learnt distance."""

from odrl_torch.rules.kernel.rule import KernelRule

__all__ = ["KernelRule"]
