"""The second stage as a LightningModule."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor, nn

from odrl_torch.callbacks import InputSparsity, KeepConstants
from odrl_torch.errors import InputError, ModelFileError, check_choice, check_number
from odrl_torch.functional import TRAINING_LOSSES, loss_by_name
from odrl_torch.nn.calling import set_training_modes, training_modes
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.schedule import BUILT_IN_RATE, RULE_DECAY, two_phase_rate
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.policy.module import scaled_output
from odrl_torch.training import nets
from odrl_torch.training.batches import Batch, as_batch
from odrl_torch.training.logs import held_out_metrics, log_held_out, log_nuisances, sparsity_figures
from odrl_torch.training.measuring import Measuring
from odrl_torch.training.selection import forget_best, total_steps
from odrl_torch.training.trainer import MakeOptimizer, scheduled_optimizer

CHECKPOINT_FORMAT = 1


class ODRLModule(LightningModule):
    """Trains a score g(x) within [-1, 1] under the loss -Z g(x). A score of 0 or more means treat.

    The hard tanh has no gradient once it saturates, even on the wrong side. So most of the run is a warm-up
    on the unclipped score, and the rest is under -Z g. The best checkpoint and early stopping count only the
    second part. Call the module on covariates in their original units: it holds their scaling, which the
    first fit measures and further training keeps. A fitted or loaded module is in eval mode.

    Args:
        n_features: The number of input columns of the built-in ``ScoreNet``.
        net: Your own module instead, which gives one unclipped score a row. It reads the DataModule's table
            standardised, and any other input untouched. Pass it to ``load_from_checkpoint`` too.
        hidden: The built-in net's widths; (32, 32) by default.
        members: The number of built-in nets to train at once. Their scores are averaged.
        ramps: Whether the built-in net learns a ramp for each input, which helps it to find thresholds.
            A list says so for each member.
        input_penalty: The penalty of the ``InputSparsity`` that the built-in net gets if the Trainer has
            none. 0 turns it off.
        loss: "bounded_hinge", or for the whole run "hinge", "squared_hinge", "exponential", "logistic",
            "robinson" or "bounded_robinson".
        warmup: The share of the run that comes before the bounded hinge.
        warmup_loss: The loss of that part, or a list with one for each member.
        held_out: For each member, the fold that it is validated on and does not train on.
        prices: For each member, a cost of treating. It learns from Z - price * (A - e)^2 / 2.
        learning_rate: AdamW's highest rate. None is 0.04, or less for a large net of your own.
        weight_decay: AdamW's decay.
        random_state: Seeds the built-in net. None draws from torch's generator.
        optimizer: Makes an optimiser from the trainable parameters, in place of AdamW. Its own rate is the
            highest of the schedule.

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
        optimizer: MakeOptimizer | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["net", "optimizer"])
        if learning_rate is None:
            own = isinstance(net, nn.Module) and not isinstance(net, ScoreNet)
            self.hparams["learning_rate"] = nets.suited_rate(net) if own else BUILT_IN_RATE  # type: ignore[arg-type]
        # Python values only, so that checkpoints load with weights_only=True.
        self.hparams.update({name: _plain(value) for name, value in self.hparams.items()})
        self._hparams_initial = copy.deepcopy(self.hparams)
        warmups = [warmup_loss] if isinstance(warmup_loss, str) else list(warmup_loss)
        for name in (loss, *warmups):
            check_choice("loss", name, TRAINING_LOSSES)
        check_number("warmup", warmup, 0, 0.99)
        nets.check_optimizer(optimizer)
        for name in ("input_penalty", "learning_rate", "weight_decay"):
            check_number(name, self.hparams[name], 0)
        if net is None and n_features is not None:
            hidden = (32, 32) if hidden is None else _plain(hidden)
            net = ScoreNet(n_features, hidden=hidden, members=members, ramps=ramps, random_state=random_state)
        elif net is None or n_features is not None or hidden is not None or members != 1 or ramps:
            raise InputError(
                "Give either n_features, with any of hidden, members and ramps, or your own net. "
                "A module that was trained with your own net needs net= in load_from_checkpoint too."
            )
        members = len(net.mix) if isinstance(net, ScoreNet) else 1
        lengths = {len(values) for values in (held_out, prices) if values is not None}
        if len(warmups) not in (1, members) or lengths - {members}:
            raise InputError(f"warmup_loss, held_out or prices needs {members} values, one for each member.")

        self.net: Any = net
        self.scaler = None if isinstance(net, ScoreNet) else Standardize()
        self.register_buffer("scales", torch.ones(2))  # of Z and of the overlap
        self.register_buffer(
            "held_out", None if held_out is None else torch.tensor(held_out), persistent=False
        )
        self.register_buffer(
            "prices", None if prices is None else torch.tensor(prices).float(), persistent=False
        )
        self._warmup_losses = list(dict.fromkeys(warmups))
        choice = torch.tensor([self._warmup_losses.index(name) for name in warmups])
        self.register_buffer("warmup_choice", choice, persistent=False)
        self._make_optimizer = optimizer
        self.warmup_steps, self._warming_up = 0, False
        self._losses: list[Tensor] = []
        self._val_metrics, self._test_metrics = held_out_metrics("val"), held_out_metrics("test")
        self._measuring = Measuring()
        self.meaning: dict[str, Any] | None = None  # of the DataModule that it was trained on
        self._fitting = False
        self._modes: list[bool] = []  # each layer's, from before the module was put in eval mode

    @property
    def standardize(self) -> Standardize:
        """The scaling of the covariates. It changes nothing unless it is ``fitted``."""
        return self.scaler or self.net.scaler

    @property
    def trained(self) -> bool:
        """Whether the module has been fitted, or given a fitted one's weights."""
        return self._measuring.settled or self.standardize.fitted or bool((self.scales != 1).any())

    def forward(self, x: Any) -> Tensor:
        """Each row's score within [-1, 1], of shape (rows,)."""
        return nn.functional.hardtanh(self._average(self._member_scores(x)))

    def batch_loss(self, batch: Batch, warming_up: bool = False) -> Tensor:
        """The sum of the members' losses on a batch, with Z scaled to a mean size of 1."""
        x, z, weight, overlap, fold = batch
        scores = self._batch_scores(x, z)
        z = self._gains(z, overlap) / self.scales[0]
        overlap = None if overlap is None else (overlap / self.scales[1]).unsqueeze(1)
        names = self._warmup_losses if warming_up else [self.hparams["loss"]]
        losses = loss_by_name(names[0], scores, z, overlap)
        for index, name in enumerate(names[1:], start=1):
            losses = torch.where(self.warmup_choice == index, loss_by_name(name, scores, z, overlap), losses)
        weight = self._member_weights(weight, fold, training=True)
        return (losses if weight is None else losses * weight).sum() / len(z)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        # Compiled code that read the step's number would be compiled again at each step.
        warming_up = (
            self._warming_up if torch.compiler.is_compiling() else self.global_step < self.warmup_steps
        )
        return self.batch_loss(as_batch(batch), warming_up)

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        log_held_out(self, self._val_metrics, *self._held_out(as_batch(batch)), batch_idx)

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        log_held_out(self, self._test_metrics, *self._held_out(as_batch(batch)), batch_idx)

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
            self._measuring.reserve(self)
            users = () if self.scaler is None else ("net.",)
            constants = [name for name, _ in self.named_buffers() if not name.startswith(users)]
            callbacks.append(KeepConstants(constants))
        return callbacks

    def configure_optimizers(self) -> Any:
        self.warmup_steps = self._count_warmup_steps()
        factor = partial(two_phase_rate, self.warmup_steps, total_steps(self.trainer))
        rate, decay = self.hparams["learning_rate"], self.hparams["weight_decay"]
        return scheduled_optimizer(self, self._make_optimizer, rate, decay, factor)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:  # ``zero_grad``, without wrappers that a small net's step feels
            for parameter in group["params"]:
                parameter.grad = None

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision!r} would round the covariates before they are scaled. "
                "Use 'bf16-mixed' or '16-mixed'."
            )

    def on_fit_start(self) -> None:
        set_training_modes(self, self._modes)
        nets.rest_frozen_norms(self.net)
        self._modes, self._fitting = [], True

    def on_train_start(self) -> None:
        self.warmup_steps = self._count_warmup_steps()  # a subclass may have its own optimiser
        self._measuring.from_loader(self, self.trainer.train_dataloader)
        self.meaning = getattr(self.trainer.datamodule, "meaning", None)  # type: ignore[attr-defined]
        nuisances = getattr(self.trainer.datamodule, "nuisances", None)  # type: ignore[attr-defined]
        if nuisances is not None:
            log_nuisances(self.trainer, nuisances.losses | nuisances.overlap, nuisances.propensity)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._measuring.from_batch(self, batch)
        step = self.global_step
        self._warming_up = step < self.warmup_steps
        if 0 < step <= self.warmup_steps:
            forget_best(self.trainer, warming_up=True)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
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

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get("odrl_torch_format", CHECKPOINT_FORMAT)) > CHECKPOINT_FORMAT:
            raise ModelFileError(
                f"This checkpoint has format {found}, and this odrl_torch reads up to {CHECKPOINT_FORMAT}. "
                "Upgrade odrl_torch."
            )
        self.meaning = checkpoint.get("odrl_torch_meaning")
        self._measuring.settled = True
        self._rest()

    def _rest(self) -> None:
        """Turn off dropout and batch statistics until the next fit."""
        self._modes = self._modes or training_modes(self)
        self.eval()

    def _count_warmup_steps(self) -> int:
        share = self.hparams["warmup"] if self.hparams["loss"] == "bounded_hinge" else 0
        return share and int(share * total_steps(self.trainer))

    def _held_out(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Scores, gains and weights, with a column for each member that has its own rows or price."""
        x, z, weight, overlap, fold = batch
        scores = self._batch_scores(x, z)
        if self.held_out is None and self.prices is None:
            scores = self._average(scores).unsqueeze(1)
        weight = self._member_weights(torch.ones_like(z) if weight is None else weight, fold, training=False)
        return scores, self._gains(z, overlap), weight

    def _batch_scores(self, x: Any, z: Tensor) -> Tensor:
        scores = self._member_scores(x).to(self.scales.dtype)
        if scores.shape[0] != z.shape[0]:
            raise InputError(f"net must give one score a row, but gave {len(scores)} for {len(z)} rows.")
        return scores

    def _member_scores(self, x: Any) -> Tensor:
        """Unclipped scores of shape (rows, members)."""
        if self.scaler is None:
            return self.net.member_scores(x)
        return scaled_output(self.net, self.scaler, x).unsqueeze(1)

    def _gains(self, z: Tensor, overlap: Tensor | None) -> Tensor:
        """Z as a column, or net of each member's price."""
        if self.prices is None:
            return z.unsqueeze(1)
        if overlap is None:
            raise InputError("prices needs batches that give each row's overlap, but these have none.")
        return torch.addr(z.unsqueeze(1), overlap, self.prices, alpha=-0.5)

    def _average(self, scores: Tensor) -> Tensor:
        return (scores * self.net.mix).sum(dim=1) if self.scaler is None else scores[:, 0]

    def _member_weights(self, weight: Tensor | None, fold: Tensor | None, training: bool) -> Any:
        """Each row's weight for each member, which is 0 on the other side of that member's split."""
        weight = None if weight is None else weight.unsqueeze(1)
        if self.held_out is None:
            return weight
        if fold is None:
            raise InputError("held_out needs batches that give each row's fold, but these have none.")
        own = fold.unsqueeze(1) != self.held_out if training else fold.unsqueeze(1) == self.held_out
        return own if weight is None else own * weight


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
