"""DataModules that serve ``Batches``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from odrl_torch.training.batches import Batch, Batches, Rows, reading_batch_size
from odrl_torch.training.devices import to_device


class ResumableDataModule(LightningDataModule):
    """Keeps the training loader's place in checkpoints.

    Lightning can do that itself, but not once an optimiser has asked for the length of the run.
    """

    _training: Batches | None = None
    _resume_at = 0

    def state_dict(self) -> dict[str, Any]:
        return {"served": 0 if self._training is None else self._training.served}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        self._resume_at = state_dict["served"]

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Rows that stay on the device need no search for tensors to move, and MPS takes no float64."""
        if (
            isinstance(batch, Batch)
            and isinstance(batch.x, Tensor)
            and batch.x.device == batch.z.device == device
        ):
            return batch
        return to_device(batch, device)

    def _continuing(self, loader: Batches) -> Batches:
        reloaded = self._training is not None and self.trainer is not None and self.trainer.global_step > 0
        loader.served = self._resume_at or (self.state_dict()["served"] if reloaded else 0)
        self._training, self._resume_at = loader, 0
        return loader


class Split(ResumableDataModule):
    """Rows to train a user's module on, and sets of rows that are held out from it."""

    nuisances: Any = None  # for the log

    def __init__(
        self, rows: Rows, train: np.ndarray, held_out: list[np.ndarray], batch_size: int, seed: int
    ) -> None:
        super().__init__()
        self.rows, self.train, self.held_out = rows, train, held_out
        self.batch_size, self.seed = batch_size, seed

    @property
    def table_width(self) -> int | None:
        """The number of columns that the model is to standardise, if any."""
        return self.rows.x.shape[1] if self.rows.is_table else None

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.rows = self.rows.to(self.trainer.strategy.root_device)

    def train_dataloader(self) -> Batches:
        return self._continuing(Batches(self.rows, self.train, self.batch_size, self.seed, self.trainer))

    def val_dataloader(self) -> list[Batches]:
        size = reading_batch_size(self.rows, self.batch_size)
        return [Batches(self.rows, index, size, None, self.trainer) for index in self.held_out]
