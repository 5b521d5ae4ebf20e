"""Gradual magnitude pruning."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from odrl_torch.callbacks.constraint import Constraint
from odrl_torch.errors import InputError, check_number
from odrl_torch.nn.sparsity import count_nonzero, keep_largest
from odrl_torch.training.run import (
    by_member,
    forget_best,
    parameter_names,
    total_steps,
    warn_if_best_is_forgotten,
    weighted_layers,
)

_ROUNDS = 10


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
            raise InputError(f"Give one of max_nonzero and keep, but got {max_nonzero=} and {keep=}.")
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
        layers = weighted_layers(pl_module)
        if self.layers is not None:
            if not self.layers or not all(0 <= position < len(layers) for position in self.layers):
                raise InputError(
                    f"layers must list positions from 0 to {len(layers) - 1}, but got {self.layers}."
                )
            layers = [layers[position] for position in self.layers]
        prunable = {id(p): p for layer in layers for p in layer.parameters() if p.requires_grad}
        self._all = by_member(pl_module, pl_module.parameters() if self.layers is None else prunable.values())
        self._prunable = by_member(pl_module, prunable.values())
        self._names = parameter_names(pl_module, prunable.values())
        self._size = sum(tensor[0].numel() for tensor in self._prunable)
        others = sum(tensor[0].numel() for tensor in self._all) - self._size
        allowed = self.max_nonzero or int((self.keep or 0) * (self._size + others))
        self._target = min(self._size, allowed - others)
        if self._target < len(self._prunable):
            raise InputError(
                f"This model needs at least {others + len(self._prunable)} non-zero parameters ({others} are "
                f"outside the layers that can be pruned), but the target is {allowed}. Raise the target."
            )
        steps = total_steps(trainer)
        self._last_step = max(1, int(self.end * steps))
        self._first_step = min(int(self.start * steps), self._last_step - 1)
        if trainer.global_step == 0:
            self._masks, self._round = [], 0
        self._masks = [mask.to(self._prunable[0]) for mask in self._masks]

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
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
            masks = [mask.to(self._prunable[0]) for mask in keep_largest(self._prunable, count)]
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

    def _apply(self) -> None:
        for tensor, mask in zip(self._prunable, self._masks, strict=False):
            tensor.mul_(mask)
