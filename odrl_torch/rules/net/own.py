"""The training behind ``NetRule(net=module)``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

from odrl_torch.module import ODRLModule
from odrl_torch.training.batches import Batch, Rows
from odrl_torch.training.best import KeepBest
from odrl_torch.training.fitting import Progress, fit_module, run_name
from odrl_torch.training.nets import suited_batch_size
from odrl_torch.training.scoring import working_copy
from odrl_torch.training.serving import Split

_MOST_HELD_OUT = 5000  # they are read at every check, and more would not choose better


class _Rewind(KeepBest):
    """Ends the warm-up, or a run that has none, on the weights that did best under its own loss."""

    def __init__(self) -> None:
        super().__init__(self._warmup_loss)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:  # type: ignore[override]
        assert isinstance(pl_module, ODRLModule)
        last = pl_module.warmup_steps or trainer.estimated_stepping_batches
        if trainer.global_step < last:
            super().on_train_batch_end(trainer, pl_module)
        elif trainer.global_step == last and self.records:
            self.check(trainer, pl_module)
            self.restore(pl_module)
            self.records = []

    @staticmethod
    def _warmup_loss(module: ODRLModule, batch: Batch) -> Any:
        return module.batch_loss(batch, module.warmup_steps > 0)


def train_own_net(
    net: nn.Module,
    rows: Rows,
    held_out: np.ndarray,
    settings: Mapping[str, Any],
    batch_size: int | None,
    seed: int,
    options: Mapping[str, Any],
    run: Any,
) -> ODRLModule:
    """A trained copy of ``net``, stopped early on the rows of the mask ``held_out``.

    Args:
        net: The user's module.
        rows: The inputs and gains.
        held_out: Whether each row is kept for early stopping.
        settings: For ``ODRLModule``.
        batch_size: Rows in a batch, or None to choose.
        seed: Seeds the batches and dropout.
        options: For the Trainer.
        run: Where the fit runs.
    """
    train, judged = np.flatnonzero(~held_out), np.flatnonzero(held_out)
    judged = judged[:: 1 + len(judged) // _MOST_HELD_OUT]
    data = Split(rows, train, [judged], batch_size or suited_batch_size(len(train)), seed)
    module = ODRLModule(net=working_copy(net, rows.x, seed), **settings)
    own: list[Callback] = [_Rewind(), Progress("Learning the rule")] if run.verbose else [_Rewind()]
    folder = None
    if run.workdir is not None:
        folder = run.workdir / "resume" / f"module-{run_name(net, data, options, dict(settings))}"
        logger = TensorBoardLogger(run.workdir, "tensorboard", run.name, default_hp_metric=False)
        options = {"logger": logger, **options}
    fit_module(module, data, options, own, folder)
    return module.cpu().eval()
