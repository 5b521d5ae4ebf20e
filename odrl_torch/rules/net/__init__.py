"""The sparse ReLU rule."""

from odrl_torch.rules.net.rule import NetRule

__all__ = ["NetRule"]
