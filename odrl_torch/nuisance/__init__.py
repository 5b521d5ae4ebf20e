"""Out-of-fold predictions of named targets on given folds. What the targets mean is not known here."""

from typing import TYPE_CHECKING

from odrl_torch._lazy import lazy_exports

if TYPE_CHECKING:
    from odrl_torch.nuisance.modules import NuisanceNet

__all__ = ["NuisanceNet"]

_RELEASED = {"Nuisances": ".problems.nuisances", "cross_fit": ".problems.released"}  # exported by release 0.1
__getattr__, __dir__ = lazy_exports(__name__, {"NuisanceNet": "modules"} | _RELEASED)
