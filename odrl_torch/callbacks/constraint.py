"""What the callbacks share: a constraint that holds for averaged weights too."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor


class Constraint(Callback):
    """Imposes itself again wherever Lightning's weight averaging may have put other weights in the model.

    An average of a run's weights is not as sparse as its last ones.
    """

    def impose(self, weights: Mapping[str, Tensor]) -> None:
        """Change, in place, the tensors of a ``state_dict`` of the model that is being fitted."""
        raise NotImplementedError

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, *_: Any, **__: Any
    ) -> None:
        if batch_idx == 0 and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.impose(pl_module.state_dict())

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn == "fit" and "current_model_state" in checkpoint:
            self.impose(checkpoint["state_dict"])

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.impose(pl_module.state_dict())
