"""Callbacks that put a net in the paper's sparse, bounded class. They work on any LightningModule."""

from odrl_torch.callbacks.clipping import WeightClipping
from odrl_torch.callbacks.inputs import InputSparsity
from odrl_torch.callbacks.pruning import MagnitudePruning

__all__ = ["InputSparsity", "MagnitudePruning", "WeightClipping"]
