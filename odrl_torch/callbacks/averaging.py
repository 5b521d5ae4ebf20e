"""Keep an ``ODRLModule`` whole under Lightning's weight averaging."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from odrl_torch.callbacks.constraint import Constraint


class KeepConstants(Constraint):
    """Restores buffers that never change, such as the scaling and each member's fold.

    Averaging a constant lets rounding move it, and an integer can fall by a whole unit.

    Args:
        names: The buffers.
    """

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._buffers: dict[str, Tensor] = {}
        self._constants: dict[str, Tensor] = {}

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if not self._constants:  # by now the scaling has been measured
            self._buffers = {name: pl_module.get_buffer(name) for name in self.names}
            self._constants = {name: buffer.clone() for name, buffer in self._buffers.items()}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.impose({})  # before the model leaves its device, and these buffers with it

    def impose(self, weights: Mapping[str, Tensor]) -> None:
        for name, value in self._constants.items():
            weights.get(name, self._buffers[name]).copy_(value)  # some buffers are in no state_dict

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """This callback comes last, so it acts for those that ran before the average was put in."""
        if "current_model_state" in checkpoint:
            for callback in trainer.callbacks:  # type: ignore[attr-defined]
                if isinstance(callback, Constraint):
                    callback.impose(checkpoint["state_dict"])
