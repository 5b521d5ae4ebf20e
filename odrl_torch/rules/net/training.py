"""``NetRule``'s run: the batches, the module and the callbacks that a user's own Trainer would get."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.data.design import Design
from odrl_torch.module import ODRLModule
from odrl_torch.nn.schedule import BUILT_IN_RATE, DENOISED, RAW
from odrl_torch.policy.module import ModuleScorer, ScaledNet
from odrl_torch.policy.net import NetScorer
from odrl_torch.rules.net.rows import real_rows, training_rows
from odrl_torch.rules.sample import DenoisedSample, Sample
from odrl_torch.training.batches import Batch, reading_batch_size
from odrl_torch.training.devices import threads_for
from odrl_torch.training.nets import suited_batch_size, working_copy
from odrl_torch.training.selection import KeepBest
from odrl_torch.training.trainer import (
    Progress,
    RowsDataModule,
    first_device,
    fit_module,
    listed,
    run_name,
    trainer_options,
)

if TYPE_CHECKING:
    from odrl_torch.rules.net.rule import NetRule

_STEPS_AT_FULL_RATE = 600  # a longer run at the full rate loses units
_MOST_HELD_OUT = 5000  # they are read at every check, and more would not choose better


def train_net(rule: "NetRule", sample: Sample, penalty: float, seed: int) -> NetScorer | ModuleScorer:
    """The built-in net or a copy of the user's, trained. In a work folder the run is logged, and resumes."""
    table, options = sample.features.table, trainer_options(rule.trainer, sample.run.accelerator)
    design = None if table is None else Design.fit(table)
    if rule.net is not None:
        return _train_own(rule, sample, design, options, seed)
    assert design is not None
    with threads_for(sample.covariates):
        return _train_built_in(rule, sample, design, options, penalty, seed)


def _train_built_in(
    rule: "NetRule", sample: Sample, design: Design, options: dict[str, Any], penalty: float, seed: int
) -> NetScorer:
    data = _data(rule, sample, design, _is_monitored(options), seed)
    schedule = DENOISED if sample.denoised else RAW
    steps, (start, end) = schedule.steps(len(sample)), schedule.pruning
    rate = BUILT_IN_RATE * min(1.0, _STEPS_AT_FULL_RATE / steps) ** 0.5
    with torch.inference_mode(False):
        module = ODRLModule(
            len(design.names),
            hidden=rule.hidden,
            ramps=bool(rule.ramps),
            input_penalty=penalty,
            loss=rule.loss,
            learning_rate=rate if rule.learning_rate is None else rule.learning_rate,
            random_state=seed,
            n_arms=sample.n_arms,
        )
    # Pruning the first layer too costs accuracy where many covariates matter.
    inner = range(1, len(rule.hidden)) or [0]
    keep = schedule.keep(len(sample)) if rule.keep is None else rule.keep
    pruning = [MagnitudePruning(keep=keep, layers=inner, start=start, end=end)] if keep < 1 else []
    if "max_epochs" not in options:
        options.setdefault("max_steps", steps)
    _run(module, data, sample, options, [*pruning, WeightClipping()], (dict(module.hparams), keep))
    return NetScorer(sample.features.schema, design, module.net.arrays(), [])


def _train_own(
    rule: "NetRule", sample: Sample, design: Design | None, options: dict[str, Any], seed: int
) -> ModuleScorer:
    assert rule.net is not None
    stops_early = not sample.denoised  # denoised gains have no noise to overfit
    data = _data(rule, sample, design, stops_early or _is_monitored(options), seed)
    if stops_early:
        data.batch_size = data.batch_size or suited_batch_size(len(data.train))
    settings = {name: getattr(rule, name) for name in ("loss", "learning_rate", "optimizer")}
    net = working_copy(rule.net, data.rows.x, seed, first_device(options))
    # Under the hinge, a deep net often settles on one decision for everyone before it has learnt to see.
    module = ODRLModule(net=net, warmup_loss="logistic", **settings)
    callbacks: list[Callback] = [_Rewind(), _OneSetOfBuffers()] if stops_early else [_OneSetOfBuffers()]
    trainer = _run(module, data, sample, options, callbacks, settings)
    if trainer.world_size == 1:  # or this process may have to fork again, and so must not start CUDA
        module.to(trainer.strategy.root_device)
    module.zero_grad()
    model = ScaledNet(module.net, module.standardize).eval()
    return ModuleScorer(sample.features.schema, model, design, reading_batch_size(data.rows, data.batch_size))


def _data(
    rule: "NetRule", sample: Sample, design: Design | None, hold_out: bool, seed: int
) -> RowsDataModule:
    """The rows to train on and, if any are held out, one fold with its raw gains."""
    held_out, judged = None, []
    if hold_out:
        folds = sample.folds(rule.n_folds, seed)
        first = np.flatnonzero(folds == 0)
        first = first[:: 1 + len(first) // _MOST_HELD_OUT]
        held_out, judged = real_rows(sample.raw.take(first), design, folds[first]), [np.arange(len(first))]
        sample = sample.without_fold(folds, 0)
    rows = training_rows(sample, design, seed, near_boundary=rule.net is None)
    data = RowsDataModule(rows, np.arange(len(rows.x)), judged, rule.batch_size, seed, held_out)
    data.nuisances = sample.run.nuisances
    return data


def _is_monitored(options: dict[str, Any]) -> bool:
    """Whether one of the user's callbacks, such as early stopping, goes by a figure from held-out rows."""
    names = [getattr(callback, "monitor", None) or "" for callback in listed(options.get("callbacks"))]
    return any(name.startswith(("val/", "hp_metric")) for name in names)


def _run(
    module: ODRLModule,
    data: RowsDataModule,
    sample: Sample,
    options: dict[str, Any],
    callbacks: list[Callback],
    settings: object,
) -> Trainer:
    run, folder = sample.run, None
    if run.verbose:
        callbacks.append(Progress("Learning the rule"))
    if run.workdir is not None:
        folder = run.workdir / "resume" / f"net-{run_name(module.net, data, options, settings)}"
        name = "-".join(filter(None, ("rule", run.name)))
        options.setdefault("logger", TensorBoardLogger(run.workdir, "tensorboard", name))
    trainer = fit_module(module, data, options, callbacks, folder)
    if trainer.loggers and isinstance(sample, DenoisedSample) and not data.held_out:
        gain = _held_out_gain(sample)
        for logger in trainer.loggers:
            logger.log_metrics({"effect_model/held_out_gain": gain, "hp_metric": gain}, trainer.global_step)
            logger.finalize("success")
    return trainer


def _held_out_gain(sample: DenoisedSample) -> float:
    """What the rule that the net copies gains over the control, with each fold decided without it."""
    gain = overlap = 0.0
    for fold in np.unique(sample.model_folds).tolist():
        rows = np.flatnonzero(sample.model_folds == fold)
        part = sample.take(rows[:: 1 + len(rows) // _MOST_HELD_OUT])
        benefits = part.benefits(part.features, fold) - (0 if part.cost is None else part.cost)
        rewards = part.raw.rewards
        gain += part.weight @ (rewards[np.arange(len(part)), benefits.argmax(axis=1)] - rewards[:, 0])
        overlap += part.weight @ part.raw.overlap  # type: ignore[operator]
    return float(2 * gain / overlap)


class _Rewind(KeepBest):
    """Ends the warm-up, or a run that has none, on the weights that did best under its own loss."""

    def __init__(self) -> None:
        super().__init__(self._warmup_loss)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *_: object, **__: object
    ) -> None:
        assert isinstance(pl_module, ODRLModule)
        last = pl_module.warmup_steps or trainer.estimated_stepping_batches
        if trainer.global_step < last:
            super().on_train_batch_end(trainer, pl_module)
        elif trainer.global_step == last and self.records:
            self.check(trainer, pl_module)
            self.restore(pl_module)
            self.records = []

    @staticmethod
    def _warmup_loss(module: ODRLModule, batch: Batch) -> torch.Tensor:
        return module.batch_loss(batch, module.warmup_steps > 0)


class _OneSetOfBuffers(Callback):
    """Each process has batch statistics of its own, and all must end with one policy."""

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            firsts = trainer.strategy.broadcast([buffer.cpu() for buffer in pl_module.buffers()])
            for buffer, first in zip(pl_module.buffers(), firsts, strict=True):
                buffer.copy_(first)
