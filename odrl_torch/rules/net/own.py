"""The training behind ``NetRule(net=module)``."""

from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from odrl_torch.data.design import Design
from odrl_torch.errors import InputError
from odrl_torch.module import ODRLModule
from odrl_torch.policy.module import ModuleScorer, ScaledNet
from odrl_torch.rules.sample import Sample
from odrl_torch.training.batches import Batch, Rows, reading_batch_size
from odrl_torch.training.devices import feature_tensor
from odrl_torch.training.nets import check_optimizer, check_trainable, suited_batch_size, working_copy
from odrl_torch.training.selection import KeepBest
from odrl_torch.training.trainer import Progress, Split, fit_module, run_name, trainer_options

if TYPE_CHECKING:
    from odrl_torch.rules.net.rule import NetRule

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

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Each process has batch statistics of its own, and all must end with one policy."""
        if trainer.world_size > 1:
            firsts = trainer.strategy.broadcast([buffer.cpu() for buffer in pl_module.buffers()])
            for buffer, first in zip(pl_module.buffers(), firsts, strict=True):
                buffer.copy_(first)

    @staticmethod
    def _warmup_loss(module: ODRLModule, batch: Batch) -> Any:
        return module.batch_loss(batch, module.warmup_steps > 0)


def check_own_settings(rule: "NetRule") -> None:
    """Refuse what would be ignored, or could not be trained."""
    if rule.net is None:
        raise InputError("optimizer= applies only to your own module. Give that as net=, or leave it out.")
    check_trainable(rule.net, "net")
    check_optimizer(rule.optimizer)
    defaults = type(rule)()
    for name in ("hidden", "penalty", "keep", "ramps"):
        if not np.array_equal(getattr(rule, name), getattr(defaults, name)):
            raise InputError(
                f"{name}= shapes the built-in net, and does not apply to your own. To prune that, give "
                "trainer={'callbacks': [...]} some of odrl_torch.callbacks."
            )


def train_own_net(rule: "NetRule", sample: Sample, seed: int) -> ModuleScorer:
    """A trained copy of the rule's ``net``, stopped early on one of ``n_folds`` folds."""
    assert rule.net is not None
    sample, run = sample.weighted_rows(), sample.run
    table = sample.features.table
    design = None if table is None else Design.fit(table)
    x: Any = sample.features if design is None else feature_tensor(design, sample.covariates)
    folds = sample.folds(rule.n_folds, seed)
    rows = Rows.pack(x, sample.z, sample.weight, sample.overlap, folds)
    train, judged = np.flatnonzero(folds > 0), np.flatnonzero(folds == 0)
    judged = judged[:: 1 + len(judged) // _MOST_HELD_OUT]
    data = Split(rows, train, [judged], rule.batch_size or suited_batch_size(len(train)), seed)
    data.nuisances = run.nuisances

    settings = {"loss": rule.loss, "learning_rate": rule.learning_rate, "optimizer": rule.optimizer}
    # Under the hinge, a deep net often settles on one decision for everyone before it has learnt to see.
    module = ODRLModule(net=working_copy(rule.net, x, seed), warmup_loss="logistic", **settings)
    own: list[Callback] = [_Rewind(), Progress("Learning the rule")] if run.verbose else [_Rewind()]
    options, folder = trainer_options(rule.trainer, run.accelerator), None
    if run.workdir is not None:
        folder = run.workdir / "resume" / f"module-{run_name(rule.net, data, options, settings)}"
        options.setdefault(
            "logger", TensorBoardLogger(run.workdir, "tensorboard", run.name, default_hp_metric=False)
        )
    trainer = fit_module(module, data, options, own, folder)
    if trainer.world_size == 1:
        module.to(trainer.strategy.root_device)
    module.zero_grad()
    model = ScaledNet(module.net, module.standardize).eval()
    return ModuleScorer(sample.features.schema, model, design, reading_batch_size(rows, data.batch_size))
