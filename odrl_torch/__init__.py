"""Learn whom to treat, by orthogonal double residual learning."""

from typing import TYPE_CHECKING

from odrl_torch._lazy import lazy_exports

if TYPE_CHECKING:
    from odrl_torch.datamodule import CrossFitDataModule
    from odrl_torch.dose import DoseODRL
    from odrl_torch.dynamic import DynamicODRL, Stage
    from odrl_torch.estimator import ODRL
    from odrl_torch.module import ODRLModule
    from odrl_torch.problems.nuisances import Nuisances
    from odrl_torch.training.batches import Batch

__version__ = "0.1.0"
__all__ = [
    "ODRL",
    "Batch",
    "CrossFitDataModule",
    "DoseODRL",
    "DynamicODRL",
    "Nuisances",
    "ODRLModule",
    "Stage",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {"ODRL": "estimator", "CrossFitDataModule": "datamodule", "ODRLModule": "module", "DoseODRL": "dose"}
    | dict.fromkeys(("DynamicODRL", "Stage"), "dynamic")
    | {"Batch": "training.batches", "Nuisances": "problems.nuisances"},
)
