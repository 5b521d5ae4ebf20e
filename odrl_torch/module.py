"""The second stage as a LightningModule."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from odrl_torch.callbacks.inputs import InputSparsity
from odrl_torch.errors import InputError, ModelFileError, check_choice, check_number
from odrl_torch.functional import TRAINING_LOSSES, loss_by_name
from odrl_torch.metrics import ODRLCriterion, ShareTreated, _WeightedMean
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.schedule import adamw, two_phase_rate
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.nn.sparsity import count_nonzero
from odrl_torch.training.batches import Batch, Batches
from odrl_torch.training.logs import log_histogram, log_nuisances
from odrl_torch.training.run import by_member, forget_best, total_steps

CHECKPOINT_FORMAT = 1


class ODRLModule(LightningModule):
    """Trains a score g(x) within [-1, 1] under the loss -Z g(x). A score of 0 or more means treat.

    The hard tanh has no gradient once it saturates, even on the wrong side. So most of the run is a warm-up
    on the unclipped score, and the rest is under -Z g. The best checkpoint and early stopping count only the
    second part. Call the module on covariates in their original units: it holds their scaling, which the
    first fit measures and further training keeps.

    Args:
        n_features: The number of input columns of the built-in ``ScoreNet``.
        net: Your own module instead, from standardised covariates to one unclipped score a row. Pass it to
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
        warmup_loss: The loss of that part, or a list with one for each member.
        held_out: For each member, the fold that it is validated on and does not train on.
        prices: For each member, a cost of treating. It learns from Z - price * (A - e)^2 / 2.
        learning_rate: AdamW's highest rate.
        weight_decay: AdamW's decay.
        random_state: Seeds the built-in net. None draws from torch's generator.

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
        learning_rate: float = 0.04,
        weight_decay: float = 0.1,
        random_state: int | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="net")
        # Python values only, so that checkpoints load with weights_only=True.
        self.hparams.update({name: _plain(value) for name, value in self.hparams.items()})
        self._hparams_initial = copy.deepcopy(self.hparams)
        warmups = [warmup_loss] if isinstance(warmup_loss, str) else list(warmup_loss)
        for name in (loss, *warmups):
            check_choice("loss", name, TRAINING_LOSSES)
        check_number("warmup", warmup, 0, 0.99)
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
        self._warmup_steps = 0
        self._losses: list[Tensor] = []
        self._val_loss = _HeldOutLoss()
        self._val_criterion, self._val_share = ODRLCriterion(), ShareTreated()

    def forward(self, x: Tensor) -> Tensor:
        """Each row's score within [-1, 1], of shape (rows,)."""
        return nn.functional.hardtanh(self._average(self._member_scores(x)))

    def batch_loss(self, batch: Batch, warming_up: bool = False) -> Tensor:
        """The sum of the members' losses on a batch, with Z scaled to a mean size of 1."""
        x, z, weight, overlap, fold = batch
        scores = self._member_scores(x).to(self.scales.dtype)
        z = self._gains(z, overlap) / self.scales[0]
        overlap = None if overlap is None else (overlap / self.scales[1]).unsqueeze(1)
        names = self._warmup_losses if warming_up else [self.hparams["loss"]]
        losses = loss_by_name(names[0], scores, z, overlap)
        for index, name in enumerate(names[1:], start=1):
            losses = torch.where(self.warmup_choice == index, loss_by_name(name, scores, z, overlap), losses)
        weight = self._member_weights(weight, fold, training=True)
        return (losses if weight is None else losses * weight).sum() / len(z)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        loss = self.batch_loss(_as_batch(batch), self.global_step < self._warmup_steps)
        self._losses.append(loss.detach())
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        x, z, weight, overlap, fold = _as_batch(batch)
        scores = self._member_scores(x).to(self.scales.dtype)
        if self.held_out is None and self.prices is None:
            scores = self._average(scores).unsqueeze(1)
        weight = self._member_weights(torch.ones_like(z) if weight is None else weight, fold, training=False)
        gains = self._gains(z, overlap)
        self._val_loss.update(scores, gains, weight.expand_as(scores))
        self._val_criterion.update(scores, gains, weight)
        self._val_share.update(scores, weight)
        self.log("val/loss", self._val_loss, batch_size=len(z))
        self.log("val/criterion", self._val_criterion, batch_size=len(z), prog_bar=True)
        self.log("val/share_treated", self._val_share, batch_size=len(z))
        if batch_idx == 0 and self.trainer.loggers and not self.trainer.sanity_checking:
            log_histogram(self.trainer, "val/score", nn.functional.hardtanh(scores).nan_to_num())

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def configure_callbacks(self) -> list[Callback]:
        given = any(isinstance(callback, InputSparsity) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        wanted = self.hparams["n_features"] is not None and self.hparams["input_penalty"] > 0
        return [InputSparsity(self.hparams["input_penalty"])] if wanted and not given else []

    def configure_optimizers(self) -> Any:
        steps = total_steps(self.trainer)
        warmup = int(self.hparams["warmup"] * steps) if self.hparams["loss"] == "bounded_hinge" else 0
        self._warmup_steps = warmup
        optimizer = adamw(self.parameters(), self.hparams["learning_rate"], self.hparams["weight_decay"])
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(two_phase_rate, warmup, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision!r} would round the covariates before they are scaled. "
                "Use 'bf16-mixed' or '16-mixed'."
            )

    def on_train_start(self) -> None:
        loader, scaler = self.trainer.train_dataloader, self.scaler or self.net.scaler
        if isinstance(loader, Batches):
            self.scales.copy_(loader.rows.scales())
            if not scaler.fitted:
                scaler.fit_(loader.rows.x)
        nuisances = getattr(self.trainer.datamodule, "nuisances", None)  # type: ignore[attr-defined]
        if nuisances is not None:
            log_nuisances(self.trainer, nuisances)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if 0 < self.global_step <= self._warmup_steps:
            forget_best(self.trainer)

    def on_train_epoch_end(self) -> None:
        parameters = by_member(self, self.parameters())
        nonzero = count_nonzero(parameters).float().mean()
        figures = {
            "sparsity/nonzero": nonzero,
            "sparsity/zero_share": 1 - nonzero / sum(tensor[0].numel() for tensor in parameters),
        }
        if self._losses:
            figures["train/loss"] = torch.stack(self._losses).mean() / len(parameters[0])
            self._losses.clear()
        self.log_dict(figures, sync_dist=True)

    def on_train_end(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError(
                "Training diverged: some weights are not finite. Check the batches for gaps, lower "
                "learning_rate, or choose a loss that grows more slowly."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["odrl_torch_format"] = CHECKPOINT_FORMAT

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get("odrl_torch_format", CHECKPOINT_FORMAT)) > CHECKPOINT_FORMAT:
            raise ModelFileError(
                f"This checkpoint has format {found}, and this odrl_torch reads up to {CHECKPOINT_FORMAT}. "
                "Upgrade odrl_torch."
            )

    def _member_scores(self, x: Tensor) -> Tensor:
        """Unclipped scores of shape (rows, members)."""
        if self.scaler is None:
            return self.net.member_scores(x)
        scores = self.net(self.scaler(x))
        if scores.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"net must give one score a row, but gave {tuple(scores.shape)} for {len(x)} rows."
            )
        return scores.reshape(-1, 1)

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


class _HeldOutLoss(_WeightedMean):
    def update(self, scores: Tensor, z: Tensor, weight: Tensor) -> None:
        self._add(loss_by_name("bounded_hinge", scores, z), weight)


def _as_batch(batch: Any) -> Batch:
    """Accept a user's (x, z), with columns of shape (n,) or (n, 1)."""
    if isinstance(batch, Batch) and batch.z.ndim == 1:
        return batch
    x, *columns = batch
    if not 1 <= len(columns) <= 4 or any(c is not None and c.numel() != len(x) for c in columns):
        raise InputError(
            "A batch must be (x, z) or (x, z, weight, overlap, fold), with one value a row after x."
        )
    return Batch(x, *(None if column is None else column.reshape(-1) for column in columns))  # type: ignore[arg-type]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
