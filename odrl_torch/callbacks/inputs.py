"""Sparsity over covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from odrl_torch.callbacks.constraint import Constraint
from odrl_torch.errors import InputError, check_number
from odrl_torch.nn.sparsity import RULE_KNEE, noise_level, shrink_inputs_
from odrl_torch.training.batches import Batches
from odrl_torch.training.run import by_member, forget_best, parameter_names, total_steps, weighted_layers

_NEGLIGIBLE = 0.02  # of the largest input's weights


class InputSparsity(Constraint):
    """Drop whole inputs, by shrinking each one's first-layer weights as a group after every step.

    The first layer is the first linear or convolutional layer that the model defines, and its inputs should
    be standardised. A convolution's inputs are its channels. Shrinking ends at ``end``; inputs that are gone
    by then stay gone, and the best checkpoint is chosen from then on.

    Args:
        penalty: In units of the rate at which Adam grows the weights of an input that is pure noise: about 1
            removes noise, and about 1.5 often removes everything. A sequence gives each member its own.
        end: The share of the run during which inputs are shrunk.

    Example:
        >>> InputSparsity([0, 1.2]).penalty
        [0.0, 1.2]
    """

    def __init__(self, penalty: float | Sequence[float] = 1.0, *, end: float = 0.85) -> None:
        self.penalty = np.ravel(np.asarray(penalty, dtype=object)).tolist()
        for value in self.penalty:
            check_number("penalty", value, 0)
        check_number("end", end, 0, 1)
        self.penalty, self.end = [float(value) for value in self.penalty], float(end)
        self._kept: Tensor | None = None
        self._name = ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layer = weighted_layers(pl_module)[0]
        weight = layer.get_parameter("weight")
        is_plain = getattr(layer, "groups", 1) == 1 and not getattr(layer, "transposed", False)
        if not (weight.requires_grad and is_plain):
            raise InputError(
                "InputSparsity needs a first layer that is not frozen, grouped or transposed, but got "
                f"{layer}. Leave the callback out."
            )
        (self._name,) = parameter_names(pl_module, [weight])
        (self._weight,) = by_member(pl_module, [weight])
        members, _, n_inputs = self._weight.shape[:3]
        width = self._weight[0].numel() // n_inputs
        self._group = (1, *range(3, self._weight.ndim))  # the axes over one input's weights
        if len(self.penalty) not in (1, members):
            raise InputError(
                f"penalty needs 1 value or {members}, one a member, but got {len(self.penalty)}."
            )
        loader = trainer.train_dataloader
        batches = len(loader) if isinstance(loader, Batches) else trainer.num_training_batches
        batch_share = trainer.accumulate_grad_batches / batches or 1 / 64  # a stream has no length
        penalty = self._weight.new_tensor(self.penalty).view(-1, *[1] * (self._weight.ndim - 1))
        self._threshold = noise_level(width, batch_share) * penalty
        self._last_step = max(1, int(self.end * total_steps(trainer)))
        self._rate: float | None = None
        self._kept = self._kept.to(self._weight) if self._kept is not None and trainer.global_step else None

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        # By the end of the batch the scheduler has moved on, and a falling rate would let noise back in.
        self._rate = optimizer.param_groups[0]["lr"]

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        rate, self._rate = self._rate, None
        if rate is None:  # gradients are accumulating
            return
        if self._kept is None:
            self._shrink(rate * self._threshold)
            forget_best(trainer)
            if trainer.global_step >= self._last_step:
                norm = self._weight.square().sum(dim=self._group, keepdim=True).sqrt()
                # Noise hovers just above 0, and would grow back once nothing shrinks it.
                floor = _NEGLIGIBLE * (1 + norm.amax(dim=2, keepdim=True)) * (self._threshold > 0)
                self._kept = (norm > floor).to(self._weight)
        if self._kept is not None:
            self._weight.mul_(self._kept)

    def impose(self, weights: Mapping[str, Tensor]) -> None:
        if self._kept is not None and self._name:
            weight = weights[self._name].view(self._weight.shape)
            weight.mul_(self._kept.to(weight))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.barebones:
            return
        in_use = self._weight.any(dim=self._group).sum(dim=1, dtype=torch.float32).mean()
        pl_module.log("sparsity/inputs", in_use, sync_dist=True)

    def state_dict(self) -> dict[str, Any]:
        return {"kept": self._kept}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._kept = state_dict["kept"]

    def _shrink(self, threshold: Tensor) -> None:
        if self._weight.ndim == 3:
            shrink_inputs_(self._weight, threshold, RULE_KNEE)
            return
        inputs_last = self._weight.movedim(2, -1)
        flat = inputs_last.flatten(1, -2)  # a copy: a kernel's positions count as further outputs
        shrink_inputs_(flat, threshold.view(-1, 1, 1), RULE_KNEE)
        inputs_last.copy_(flat.view(inputs_last.shape))
