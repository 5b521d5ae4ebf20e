"""Callbacks that put a net in the paper's sparse, bounded class. They work on any LightningModule."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from odrl_torch.errors import InputError, check_number
from odrl_torch.nn.stacked import (
    RULE_KNEE,
    StackedLinear,
    StackedMLP,
    count_nonzero,
    keep_largest,
    noise_level,
    shrink_inputs_,
)
from odrl_torch.training.batches import Batches, schedule_for
from odrl_torch.training.nets import by_member
from odrl_torch.training.selection import forget_best, total_steps, warn_if_best_is_forgotten

__all__ = ["InputSparsity", "MagnitudePruning", "WeightClipping"]

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_NEGLIGIBLE = 0.02  # of the largest input's weights
_ROUNDS = 10  # of pruning


class Constraint(Callback):
    """Imposes itself again wherever Lightning's weight averaging may have put other weights in the model.

    An average of a run's weights is not as sparse as its last ones.
    """

    def impose(self, weights: Mapping[str, Tensor]) -> None:
        """Change, in place, the tensors of a ``state_dict`` of the model that is being fitted."""
        raise NotImplementedError

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: object,
        batch_idx: int,
        *_: object,
        **__: object,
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


class InputSparsity(Constraint):
    """Drop whole inputs, by shrinking each one's first-layer weights as a group after every step.

    The first layer is the first linear or convolutional layer that the model defines, and its inputs should
    be standardised. A convolution's inputs are its channels. Shrinking ends at ``end``; inputs that are gone
    by then stay gone.

    Args:
        penalty: In units of the rate at which Adam grows the weights of an input that is pure noise: about 1
            removes noise, and about 1.5 often removes everything. A sequence gives each member its own.
            Denoised gains have little noise to remove, and the unit is smaller for them.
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
        layer = _weighted_layers(pl_module)[0]
        weight = layer.get_parameter("weight")
        is_plain = getattr(layer, "groups", 1) == 1 and not getattr(layer, "transposed", False)
        if not (weight.requires_grad and is_plain):
            raise InputError(
                "InputSparsity needs a first layer that is not frozen, grouped or transposed, but got "
                f"{layer}. Leave the callback out."
            )
        (self._name,) = _names_of(pl_module, [weight])
        (self._weight,) = by_member(pl_module, [weight])
        members, _, n_inputs = self._weight.shape[:3]
        width = self._weight[0].numel() // n_inputs
        self._group = (1, *range(3, self._weight.ndim))  # the axes over one input's weights
        if len(self.penalty) not in (1, members):
            raise InputError(
                f"penalty needs 1 value or {members}, one for each member of the stack of nets, but got "
                f"{len(self.penalty)}."
            )
        loader = trainer.train_dataloader
        batches = len(loader) if isinstance(loader, Batches) else trainer.num_training_batches
        batch_share = trainer.accumulate_grad_batches / batches or 1 / 64  # a stream has no length
        penalty = self._weight.new_tensor(self.penalty).view(-1, *[1] * (self._weight.ndim - 1))
        self._threshold = noise_level(width, batch_share) * (penalty * schedule_for(loader).noise)
        self._last_step = max(1, int(self.end * total_steps(trainer)))
        self._rate: float | None = None
        self._kept = self._kept.to(self._weight) if self._kept is not None and trainer.global_step else None

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        # By the end of the batch the scheduler has moved on, and a falling rate would let noise back in.
        self._rate = optimizer.param_groups[0]["lr"]

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        rate, self._rate = self._rate, None
        if rate is None:  # gradients are accumulating
            return
        if self._kept is None:
            self._shrink(rate * self._threshold)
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
        inputs_last = self._weight.movedim(2, -1)
        flat = inputs_last.flatten(1, -2)  # a kernel's positions count as further outputs
        shrink_inputs_(flat, threshold.view(-1, 1, 1), RULE_KNEE)
        inputs_last.copy_(flat.view(inputs_last.shape))


class MagnitudePruning(Constraint):
    """Prune linear and convolutional layers, gradually, until the model has few enough non-zeros.

    Each member of a stack is pruned alone. Other parameters are not pruned, but count toward the target.
    Pruned entries are plain zeros, so checkpoints load into a fresh model. The best checkpoint and early
    stopping count only scores earned at the target.

    Args:
        max_nonzero: The most non-zero parameters that each member may keep.
        keep: The same as a share of all its parameters. Give one of the two.
        layers: Positions among those layers. Only these are then pruned and counted.
        start: The share of the run after which pruning starts.
        end: The share of the run by which the target is reached.

    Example:
        >>> MagnitudePruning(keep=0.25, layers=[1]).layers
        [1]
    """

    def __init__(
        self,
        max_nonzero: int | None = None,
        *,
        keep: float | None = None,
        layers: Sequence[int] | None = None,
        start: float = 0.4,
        end: float = 0.75,
    ) -> None:
        if (max_nonzero is None) == (keep is None):
            raise InputError(f"Give exactly one of max_nonzero and keep, but got {max_nonzero=} and {keep=}.")
        if keep is None:
            check_number("max_nonzero", max_nonzero, 1, integer=True)
        else:
            check_number("keep", keep, 0, 1)
        check_number("end", end, 0, 1)
        check_number("start", start, 0, end)
        self.max_nonzero = None if max_nonzero is None else int(max_nonzero)
        self.keep = None if keep is None else float(keep)
        self.layers = None if layers is None else [int(position) for position in layers]
        self.start, self.end = start, end
        self._masks: list[Tensor] = []
        self._names: list[str] = []
        self._round = 0

    @property
    def state_key(self) -> str:
        return self._generate_state_key(max_nonzero=self.max_nonzero, keep=self.keep, layers=self.layers)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layers = _weighted_layers(pl_module)
        if self.layers is not None:
            if not self.layers or not all(0 <= position < len(layers) for position in self.layers):
                raise InputError(
                    f"layers must list positions from 0 to {len(layers) - 1}, but got {self.layers}."
                )
            layers = [layers[position] for position in self.layers]
        prunable = {id(p): p for layer in layers for p in layer.parameters() if p.requires_grad}
        self._all = by_member(pl_module, pl_module.parameters() if self.layers is None else prunable.values())
        self._prunable = by_member(pl_module, prunable.values())
        self._names = _names_of(pl_module, prunable.values())
        stack = next((part for part in pl_module.modules() if isinstance(part, StackedMLP)), None)
        is_whole_stack = stack is not None and list(map(id, stack.parameters())) == list(prunable)
        self._stack = stack if is_whole_stack else None
        self._size = sum(tensor[0].numel() for tensor in self._prunable)
        others = sum(tensor[0].numel() for tensor in self._all) - self._size
        allowed = self.max_nonzero or int((self.keep or 0) * (self._size + others))
        self._target = min(self._size, allowed - others)
        if self._target < len(self._prunable):
            raise InputError(
                f"This model needs at least {others + len(self._prunable)} non-zero parameters ({others} are "
                f"outside the layers that can be pruned), but only {allowed} are allowed. Raise "
                "max_nonzero or keep."
            )
        steps = total_steps(trainer)
        self._last_step = max(1, int(self.end * steps))
        self._first_step = min(int(self.start * steps), self._last_step - 1)
        if trainer.global_step == 0:
            self._masks, self._round = [], 0
        self._masks = [mask.to(self._prunable[0]) for mask in self._masks]

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        self._apply()
        if self._round == _ROUNDS:
            return
        forget_best(trainer)
        done, span = trainer.global_step - self._first_step, self._last_step - self._first_step
        due = min(_ROUNDS, _ROUNDS * done // span)
        if due > self._round:
            self._round = due
            # Cubic: most weights go early, while the rest can still make up for them.
            count = self._target + round((self._size - self._target) * (1 - due / _ROUNDS) ** 3)
            masks = [mask.to(self._prunable[0]) for mask in keep_largest(self._importance(), count)]
            self._masks = [new * old for new, old in zip(masks, self._masks or masks, strict=True)]
            self._apply()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.barebones:
            pl_module.log("pruning/nonzero", count_nonzero(self._all).max().float(), sync_dist=True)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_end(trainer, pl_module)
        warn_if_best_is_forgotten(trainer)

    def impose(self, weights: Mapping[str, Tensor]) -> None:
        for name, mask in zip(self._names, self._masks, strict=False):
            weights[name].mul_(mask.to(weights[name]).view(weights[name].shape))

    def state_dict(self) -> dict[str, Any]:
        return {"round": self._round, "masks": [mask.bool() for mask in self._masks]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._round, self._masks = state_dict["round"], list(state_dict["masks"])

    def _importance(self) -> list[Tensor]:
        """What the entries are ranked by. The built-in net knows which of its units matter."""
        return self._prunable if self._stack is None else self._stack.importance()

    def _apply(self) -> None:
        for tensor, mask in zip(self._prunable, self._masks, strict=False):
            tensor.mul_(mask)


class WeightClipping(Constraint):
    """Keep every trainable parameter within ``[-limit, limit]``. The paper's class has a limit of 1.

    Example:
        >>> WeightClipping().limit
        1.0
    """

    def __init__(self, limit: float = 1.0) -> None:
        check_number("limit", limit, 1e-12)
        self.limit = float(limit)
        self._parameters: dict[str, Tensor] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._parameters = {name: p.detach() for name, p in pl_module.named_parameters() if p.requires_grad}

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        self.impose(self._parameters)

    def impose(self, weights: Mapping[str, Tensor]) -> None:
        for name in self._parameters:
            weights[name].clamp_(-self.limit, self.limit)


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


def _weighted_layers(model: nn.Module) -> list[nn.Module]:
    """The model's linear and convolutional layers, in the order in which they were defined."""
    kinds: tuple[type, ...] = (nn.Linear, StackedLinear, *_CONVOLUTIONS)
    if layers := [layer for layer in model.modules() if isinstance(layer, kinds)]:
        return layers
    raise InputError(
        f"This callback acts on linear and convolutional layers, but {type(model).__name__} has none. "
        "Leave the callback out."
    )


def _names_of(model: nn.Module, parameters: Iterable[Tensor]) -> list[str]:
    """Their keys in the model's ``state_dict``."""
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    return [names[id(parameter)] for parameter in parameters]
