"""The second stage as a LightningModule."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from odrl_torch.callbacks import InputSparsity, KeepConstants
from odrl_torch.errors import DataWarning, InputError, ModelFileError, check_choice, check_number, warn
from odrl_torch.functional import TRAINING_LOSSES, loss_by_name, pair_differences
from odrl_torch.nn.calling import set_training_modes, to_device, training_modes
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.schedule import BUILT_IN_RATE, RULE_DECAY
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.policy.module import scaled_output
from odrl_torch.training import nets
from odrl_torch.training.batches import Batch, Batches, as_batch, sample_of, schedule_for
from odrl_torch.training.logs import (
    held_out_metrics,
    log_held_out,
    log_histogram,
    log_nuisances,
    log_settings,
    sparsity_figures,
)
from odrl_torch.training.selection import total_steps
from odrl_torch.training.trainer import scheduled_optimizer

CHECKPOINT_FORMAT = 2
_BEFORE_RAMPS = 0.12  # the share of the run during which ramps stay straight
_FEWEST_MEASURED, _MOST_MEASURED = 100, 50_000  # rows, for a scaling


class ODRLModule(LightningModule):
    """Trains a score g(x) within [-1, 1] under the loss -Z g(x). A score of 0 or more means treat.

    The hard tanh has no gradient once it saturates, even on the wrong side. So most of the run is a warm-up
    on the unclipped score, and the rest is under -Z g. Call the module on covariates in their original units:
    it holds their scaling, which the first fit measures and further training keeps. A fitted or loaded
    module is in eval mode, and ``ODRL.from_module`` makes it a policy that reads raw tables.

    Args:
        n_features: The number of input columns of the built-in ``ScoreNet``. Beside ``net`` it is not needed.
        net: Your own module instead, which gives one unclipped score a row, or one for each of over two
            arms. It reads the DataModule's table standardised, and any other input untouched. Pass it to
            ``load_from_checkpoint`` too.
        hidden: The built-in net's widths; (32, 32) by default.
        members: The number of built-in nets to train at once. Their scores are averaged.
        ramps: Whether the built-in net learns a ramp for each input, which helps it to find thresholds.
            A list says so for each member.
        input_penalty: The penalty of the ``InputSparsity`` that the built-in net gets if the Trainer has
            none. 0 turns it off.
        loss: "bounded_hinge", or for the whole run "hinge", "squared_hinge", "exponential", "logistic",
            "robinson" or "bounded_robinson".
        warmup: The share of the run that comes before the bounded hinge.
        warmup_loss: The loss of that part, or a list with one for each member. On denoised gains a
            "hinge" warm-up starts under the logistic loss.
        held_out: For each member, the fold that it is validated on and does not train on.
        prices: For each member, a cost of treating. It learns from Z - price * (A - e)^2 / 2.
        learning_rate: AdamW's highest rate. None is 0.04, or less for a large net of your own.
        weight_decay: AdamW's decay.
        random_state: Seeds the built-in net. None draws from torch's generator.
        optimizer: Makes an optimiser from the trainable parameters, in place of AdamW. Its own rate is the
            highest of the schedule.
        n_arms: With three or more, the net has a score for each, and trains under ``pairwise_loss``.

    Example:
        >>> ODRLModule(n_features=3, random_state=0)(torch.zeros(5, 3)).shape
        torch.Size([5])
    """

    scales: Tensor
    held_out: Tensor | None
    prices: Tensor | None
    warmup_choice: Tensor

    def __init__(
        self,
        n_features: int | None = None,
        *,
        net: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        members: int = 1,
        ramps: bool | Sequence[bool] = False,
        input_penalty: float = 1.0,
        loss: str = "bounded_hinge",
        warmup: float = 0.85,
        warmup_loss: str | Sequence[str] = "hinge",
        held_out: Sequence[int] | None = None,
        prices: Sequence[float] | None = None,
        learning_rate: float | None = None,
        weight_decay: float = RULE_DECAY,
        random_state: int | None = None,
        optimizer: nets.MakeOptimizer | None = None,
        n_arms: int = 2,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["net", "optimizer"], logger=False)
        # Lightning's command line would have every reader of a checkpoint go through its parser.
        self.hparams.pop("_instantiator", None)
        if net is not None:
            self.hparams["n_features"] = None
        if learning_rate is None:
            is_own = isinstance(net, nn.Module) and not isinstance(net, ScoreNet)
            self.hparams["learning_rate"] = nets.suited_rate(net) if is_own else BUILT_IN_RATE  # type: ignore[arg-type]
        # Python values only, so that checkpoints load with weights_only=True.
        self.hparams.update({name: _plain(value) for name, value in self.hparams.items()})
        self._hparams_initial = copy.deepcopy(self.hparams)
        warmups = [warmup_loss] if isinstance(warmup_loss, str) else list(warmup_loss)
        for name in (loss, *warmups):
            check_choice("loss", name, TRAINING_LOSSES)
        check_number("warmup", warmup, 0, 0.99)
        check_number("n_arms", n_arms, 2, integer=True)
        nets.check_optimizer(optimizer)
        for name in ("input_penalty", "learning_rate", "weight_decay"):
            check_number(name, self.hparams[name], 0)
        if net is None and n_features is not None:
            hidden = (32, 32) if hidden is None else _plain(hidden)
            net = ScoreNet(
                n_features,
                hidden=hidden,
                members=members,
                ramps=ramps,
                random_state=random_state,
                n_arms=n_arms,
            )
        elif net is None or hidden is not None or members != 1 or ramps:
            raise InputError(
                "Give either n_features, for the built-in net, or your own module as net=. The settings "
                "hidden, members and ramps apply only to the built-in net. If you are loading a checkpoint "
                "of your own net, pass net= to load_from_checkpoint."
            )
        members = len(net.mix) if isinstance(net, ScoreNet) else 1
        lengths = {len(values) for values in (held_out, prices) if values is not None}
        if len(warmups) not in (1, members) or lengths - {members}:
            raise InputError(
                f"A list for warmup_loss, held_out or prices needs {members} values, one for each member of "
                "the stack of nets. Change the list, or members."
            )

        self.net: Any = net
        self.n_arms = net.n_arms if isinstance(net, ScoreNet) else int(n_arms)
        self.scaler = None if isinstance(net, ScoreNet) else Standardize()
        self.register_buffer("scales", torch.ones(2))  # of Z and of the overlap
        self._warmup_losses = list(dict.fromkeys(warmups))
        of_members = {
            "held_out": None if held_out is None else torch.tensor(held_out),
            "prices": None if prices is None else torch.tensor(prices).float(),
            "warmup_choice": torch.tensor([self._warmup_losses.index(name) for name in warmups]),
        }
        for name, values in of_members.items():
            self.register_buffer(name, values, persistent=False)
        self._make_optimizer = optimizer
        self.warmup_steps = self._logistic_steps = self._straight_steps = 0
        self._warming_up = self._logistic = False
        self._losses: list[Tensor] = []
        self._val_metrics, self._test_metrics = held_out_metrics(), held_out_metrics()
        self._scaling_is_final = False  # since weights have been trained behind it, fitted or not
        self._scaling_is_placeholder = False
        self.meaning: dict[str, Any] | None = None  # of the DataModule that it was trained on
        self.policy_state: bytes | None = None  # all of a saved policy but its rule, from the same DataModule
        self._fitting = False
        self._modes: list[bool] = []  # each layer's, from before the module was put in eval mode

    @property
    def standardize(self) -> Standardize:
        """The scaling of the covariates. It changes nothing unless it is ``fitted``."""
        return self.scaler or self.net.scaler

    @property
    def trained(self) -> bool:
        """Whether the module has been fitted, or given a fitted one's weights."""
        return self._scaling_is_final or self.standardize.fitted or bool((self.scales != 1).any())

    def forward(self, x: object) -> Tensor:
        """Each row's score within [-1, 1]; or with over two arms (rows, arms), where the highest wins."""
        if self.scaler is None:
            return self.net(x)
        scores = scaled_output(self.net, self.scaler, x, self.n_arms)
        return nn.functional.hardtanh(scores) if self.n_arms == 2 else scores

    def batch_loss(self, batch: Batch, warming_up: bool = False) -> Tensor:
        """The sum of the members' losses on a batch, with Z scaled to a mean size of 1."""
        margins, gains = self._margins(batch), self._gains(batch) / self.scales[0]
        overlap = None if batch.overlap is None else batch.overlap[:, None, None] / self.scales[1]
        names = self._warmup_losses if warming_up else [self.hparams["loss"]]
        if warming_up and self._logistic:
            names = ["logistic" if name == "hinge" else name for name in names]
        losses = loss_by_name(names[0], margins, gains, overlap)
        for index, name in enumerate(names[1:], start=1):
            chosen = self.warmup_choice[:, None] == index
            losses = torch.where(chosen, loss_by_name(name, margins, gains, overlap), losses)
        return (losses * self._weights(batch, training=True)).sum() / len(gains)

    def training_step(self, batch: object, batch_idx: int = 0) -> Tensor:
        # Compiled code that read the step's number would be compiled again at each step.
        compiling = torch.compiler.is_compiling()
        warming_up = self._warming_up if compiling else self.global_step < self.warmup_steps
        return self.batch_loss(as_batch(batch, self.n_arms), warming_up)

    def validation_step(self, batch: object, batch_idx: int = 0) -> None:
        margins = self._judge("val", self._val_metrics, as_batch(batch, self.n_arms))
        if batch_idx == 0 and self.trainer.loggers and self.trainer.validating:
            scores = nn.functional.hardtanh(margins).nan_to_num()
            log_histogram(self.trainer.loggers, "val/score", scores, self.global_step)

    def test_step(self, batch: object, batch_idx: int = 0) -> None:
        self._judge("test", self._test_metrics, as_batch(batch, self.n_arms))

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor | Mapping) else batch[0])

    def configure_callbacks(self) -> list[Callback]:
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        callbacks: list[Callback] = []
        wanted = self.hparams["n_features"] is not None and self.hparams["input_penalty"] > 0
        if wanted and not any(isinstance(callback, InputSparsity) for callback in given):
            callbacks.append(InputSparsity(self.hparams["input_penalty"]))
        averaged = any(isinstance(callback, WeightAveraging) for callback in given)
        if averaged and self.trainer.state.fn == "fit":
            # Averaging copies the module before any rows can be read, so the scaler needs its size now.
            width = self.net.n_features if self.scaler is None else None
            width = getattr(self.trainer.datamodule, "table_width", width)  # type: ignore[attr-defined]
            if width is not None and self._awaits_scaling:
                self.standardize.fit_(torch.zeros(2, width))
                self._scaling_is_placeholder = True
            users = () if self.scaler is None else ("net.",)
            constants = [name for name, _ in self.named_buffers() if not name.startswith(users)]
            callbacks.append(KeepConstants(constants))
        return callbacks

    def configure_optimizers(self) -> OptimizerLRScheduler:
        self.trainer.fit_loop.setup_data()  # as Lightning does to count the steps of max_epochs
        schedule, steps = schedule_for(self.trainer.train_dataloader), total_steps(self.trainer)
        factor = partial(schedule.factor, self._count_warmup_steps(), steps)
        rate, decay = self.hparams["learning_rate"], self.hparams["weight_decay"]
        return scheduled_optimizer(self, self._make_optimizer, rate, decay, factor, schedule.betas)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.scaler is not None:
            return
        self.net.hold_constant_unit()
        # A ramp that steepens early cuts off tails that the net has yet to learn from, and never recovers.
        if self.net.ramps is not None and self.global_step < self._straight_steps:
            self.net.ramps.zero_grad()

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:  # ``zero_grad``, without wrappers that a small net's step feels
            for parameter in group["params"]:
                parameter.grad = None

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision!r} would round the covariates before they are scaled. "
                "Use 'bf16-mixed' or '16-mixed' instead."
            )
        log_settings(self.trainer.loggers, {k: v for k, v in self.hparams.items() if not k.startswith("_")})

    def on_fit_start(self) -> None:
        set_training_modes(self, self._modes)
        nets.rest_frozen_norms(self.net)
        self._modes, self._fitting = [], True

    def on_train_start(self) -> None:
        trainer, loader, data = self.trainer, self.trainer.train_dataloader, self.trainer.datamodule  # type: ignore[attr-defined]
        self.warmup_steps = self._count_warmup_steps()
        self._logistic_steps = int(schedule_for(loader).logistic * self.warmup_steps)
        if self.scaler is None and self.net.ramps is not None:
            self._straight_steps = math.ceil(_BEFORE_RAMPS * total_steps(trainer))
        meaning = self._check_meaning(loader) or getattr(data, "meaning", None)
        if isinstance(loader, Batches):
            self._measure(Batch(loader.rows.x, *loader.rows.columns))
        elif self.scaler is not None and not self._scaling_is_placeholder:
            self._scaling_is_final = True  # the user's loader and the user's net were made for each other
        elif self._awaits_scaling and (sample := sample_of(loader, self.n_arms)) is not None:
            self._measure(sample)
        if meaning is not None:
            self.meaning, self.policy_state = meaning, getattr(data, "policy_state", None)
        if trainer.loggers and (nuisances := getattr(data, "nuisances", None)) is not None:
            log_nuisances(trainer.loggers, nuisances)

    def on_validation_start(self) -> None:
        self._check_meaning(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._check_meaning(self.trainer.test_dataloaders)

    def on_predict_start(self) -> None:
        self._check_meaning(self.trainer.predict_dataloaders)

    def on_validation_epoch_end(self) -> None:
        if (gain := self._val_metrics["gain"]).update_called:
            self.log("hp_metric", gain.compute(), sync_dist=True)  # type: ignore[operator]

    def on_train_batch_start(self, batch: object, batch_idx: int) -> None:
        if self._awaits_scaling:  # the loader could not be read ahead
            first = to_device(as_batch(batch, self.n_arms), torch.device("cpu"))
            first = self.trainer.strategy.broadcast(first)
            self._measure(first)
            if len(first.z) < _FEWEST_MEASURED:
                warn(
                    f"This loader cannot be read ahead, so covariates are scaled by its first {len(first.z)} "
                    "rows alone. Use larger batches, or a DataLoader over a map-style Dataset.",
                    DataWarning,
                )
        step = self.global_step
        self._warming_up, self._logistic = step < self.warmup_steps, step < self._logistic_steps

    def on_train_batch_end(self, outputs: Any, batch: object, batch_idx: int) -> None:
        if outputs and not self.trainer.barebones:
            self._losses.append(outputs["loss"])

    def on_train_epoch_end(self) -> None:
        if self.trainer.barebones:
            return
        figures = sparsity_figures(self)
        if self._losses:
            members = 1 if self.scaler is not None else len(self.net.mix)
            # Lightning has divided each loss by the number of batches that it accumulates.
            figures["train/loss"] = (
                torch.stack(self._losses).mean() * self.trainer.accumulate_grad_batches / members
            )
            self._losses.clear()
        self.log_dict(figures, sync_dist=True)

    def on_train_end(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError(
                "Training diverged: some weights are not finite. Check the batches for missing values, lower "
                "learning_rate, or choose a loss that grows more slowly."
            )

    def on_fit_end(self) -> None:
        self._fitting = False
        self._rest()

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        if self._trainer is not None and not self._fitting:  # as when forked workers hand back their weights
            self._rest()
        return super().load_state_dict(*args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["odrl_torch_format"] = CHECKPOINT_FORMAT
        checkpoint["odrl_torch_meaning"] = self.meaning
        checkpoint["odrl_torch_policy"] = self.policy_state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get("odrl_torch_format", CHECKPOINT_FORMAT)) > CHECKPOINT_FORMAT:
            raise ModelFileError(
                f"This checkpoint has format {found}, and this odrl_torch reads up to {CHECKPOINT_FORMAT}. "
                "Upgrade odrl_torch."
            )
        self.meaning = checkpoint.get("odrl_torch_meaning")
        self.policy_state = checkpoint.get("odrl_torch_policy")
        self._scaling_is_final = True
        self._rest()

    def _rest(self) -> None:
        """Turn off dropout and batch statistics until the next fit."""
        self._modes = self._modes or training_modes(self)
        self.eval()

    @property
    def _awaits_scaling(self) -> bool:
        return not self._scaling_is_final and (self._scaling_is_placeholder or not self.standardize.fitted)

    @torch.no_grad()
    def _measure(self, rows: Batch) -> None:
        """Set the scales of Z and of the overlap to their mean sizes, and that of a table if it has none."""
        some = slice(None, None, 1 + len(rows.z) // _MOST_MEASURED)
        size = self._by_pair(rows.z[some].float()).abs().mean(dim=1)
        weight, overlap = (
            torch.ones_like(size) if column is None else column[some].float()
            for column in (rows.weight, rows.overlap)
        )
        means = torch.stack([(weight * size).mean(), (weight * overlap).mean()]) / weight.mean()
        self.scales.copy_(torch.where(means > 0, means, 1.0))
        if isinstance(rows.x, Tensor) and self._awaits_scaling:
            self.standardize.fit_(rows.x)
            if self.scaler is not None:
                nets.check_standardized(self.net, rows.x)
        self._scaling_is_final = True

    def _count_warmup_steps(self) -> int:
        share = self.hparams["warmup"] if self.hparams["loss"] == "bounded_hinge" else 0
        return share and int(share * total_steps(self.trainer))

    def _check_meaning(self, loaders: object) -> dict[str, Any] | None:
        """Refuse a DataModule's batches if they mean something else to it. Returns what they mean."""
        meaning = None
        for loader in loaders if isinstance(loaders, list | tuple) else [loaders]:
            if isinstance(loader, Batches) and (meaning := loader.rows.meaning) is not None:
                if len(meaning["arms"]) != self.n_arms:
                    raise InputError(
                        f"The module scores {self.n_arms} arms, but the DataModule has {meaning['arms']}. "
                        "Build the module with n_arms=data.n_arms."
                    )
                check_same_meaning(self.meaning, meaning)
        return meaning

    def _judge(self, stage: str, metrics: nn.ModuleDict, batch: Batch) -> Tensor:
        """Log a held-out batch. Members count one by one if each has its own rows or price."""
        margins = self._margins(batch)
        if self.scaler is None and self.held_out is None and self.prices is None:
            margins = (margins * self.net.mix[:, None]).sum(dim=1, keepdim=True)
        gains, weight = self._gains(batch), self._weights(batch, training=False)
        overlap = None if batch.overlap is None else batch.overlap[:, None, None]
        log_held_out(self, stage, metrics, self.n_arms, margins, gains, weight, overlap)
        return margins

    def _by_pair(self, values: Tensor) -> Tensor:
        """Scores or gains in favour of the later arm of each pair, along the last axis."""
        return values.unsqueeze(-1) if self.n_arms == 2 else pair_differences(values)

    def _margins(self, batch: Batch) -> Tensor:
        """Unclipped scores of shape (rows, members, pairs)."""
        if self.scaler is None:
            scores = self.net.member_scores(batch.x)
        else:
            scores = scaled_output(self.net, self.scaler, batch.x, self.n_arms).unsqueeze(1)
        if scores.shape[0] != batch.z.shape[0]:
            raise InputError(
                f"net must give one score a row, but gave {len(scores)} for {len(batch.z)} rows. "
                "Keep the rows on the first axis of its output."
            )
        return self._by_pair(scores.to(self.scales.dtype))

    def _gains(self, batch: Batch) -> Tensor:
        """The gains net of each member's price, in a shape that broadcasts with the margins."""
        gains = self._by_pair(batch.z.unsqueeze(1))
        if self.prices is None:
            return gains
        if batch.overlap is None:
            raise InputError(
                "prices= needs each row's overlap, but the batches lack it. Add it as their fourth part."
            )
        against_control = torch.arange(gains.shape[2], device=gains.device) < self.n_arms - 1
        return gains - batch.overlap[:, None, None] * self.prices[:, None] / 2 * against_control

    def _weights(self, batch: Batch, training: bool) -> Tensor:
        """Each row's weight for each member, which is 0 on the other side of that member's split."""
        weight = (batch.z.new_ones(batch.z.shape[0]) if batch.weight is None else batch.weight)[:, None, None]
        if self.held_out is None:
            return weight
        if batch.fold is None:
            raise InputError(
                "held_out= needs each row's fold, but the batches lack it. Add it as their fifth part."
            )
        is_held_out = batch.fold[:, None, None] == self.held_out[:, None]
        return weight * (~is_held_out if training else is_held_out)


def check_same_meaning(trained: Mapping[str, Any] | None, given: Mapping[str, Any]) -> None:
    """Refuse a DataModule whose columns or arms are not those that a module was trained on."""
    if trained is None:
        return
    for key in ("arms", "higher_is_better"):
        if trained[key] != given[key]:
            raise InputError(
                f"The module was trained with {key}={trained[key]}, but this DataModule has {given[key]}, so "
                "a score would recommend another arm. Give this DataModule the same control, "
                "higher_is_better and good_outcome as the one that the module was trained on."
            )
    if (inputs := trained["inputs"]) != given["inputs"]:
        old, new = next(pair for pair in zip_longest(inputs, given["inputs"]) if pair[0] != pair[1])
        fault = f"has the column {new!r} where the module was trained on {old!r}"
    elif not all(map(partial(np.allclose, atol=1e-3), trained.get("text", ()), given["text"])):
        fault = "reduces its text to other components than the module was trained on"
    else:
        return
    raise InputError(
        f"This DataModule {fault}. To decide for its rows or to evaluate on them, use "
        "ODRL.from_module(module), which reads raw tables. To learn from them, train a new module."
    )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
