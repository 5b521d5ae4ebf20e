"""The first stage: out-of-fold predictions of the treatment and the outcome."""

from odrl_torch.nuisance.crossfit import cross_fit
from odrl_torch.nuisance.result import Nuisances

__all__ = ["Nuisances", "cross_fit"]
