"""Rule classes: sklearn estimators that learn d(x) from covariates and each row's gain."""

from typing import TYPE_CHECKING

from odrl_torch._lazy import lazy_exports

if TYPE_CHECKING:
    from odrl_torch.rules.auto import AutoRule
    from odrl_torch.rules.kernel import KernelRule
    from odrl_torch.rules.linear import LinearRule
    from odrl_torch.rules.net import NetRule
    from odrl_torch.rules.tree import TreeRule

__all__ = ["AutoRule", "KernelRule", "LinearRule", "NetRule", "TreeRule"]

__getattr__, __dir__ = lazy_exports(__name__, {name: name.removesuffix("Rule").lower() for name in __all__})
