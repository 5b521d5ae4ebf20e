"""Train the stack of candidates and folds with the library's own Lightning parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from odrl_torch.callbacks import InputSparsity, MagnitudePruning, WeightClipping
from odrl_torch.module import ODRLModule
from odrl_torch.nn.schedule import BUILT_IN_RATE, batch_size_for, steps_for
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.rules.net.line import Line
from odrl_torch.rules.net.members import LINE_WIDTH, line_member
from odrl_torch.rules.net.selection import Candidate, Folded
from odrl_torch.training.trainer import Progress, Split, fit_module, run_name

_STEP_SHARE = 0.7  # of the nuisances' steps, whose batches are half as large
_FEWEST_STEPS = 300  # with fewer, a boundary that is curved in many covariates is left half learnt
_LAST_PHASE, _SHORTEST_LAST_PHASE = 0.15, 0.01  # shares of the shortest run, and of any
_ROWS_AT_FULL_RATE = 30_000
_MOST_VALIDATION_ROWS = 20_000  # for the log only
_NO_FOLD = -1
# With no other of the Trainer's options, nothing reads the log, which takes a quarter of a small fit's time.
_UNWATCHED = {"accelerator", "devices", "max_steps", "max_epochs", "precision", "plugins"}


def default_steps(n_rows: int) -> int:
    """The length of the run."""
    return max(_FEWEST_STEPS, round(_STEP_SHARE * steps_for(n_rows)))


def default_rate(n_rows: int) -> float:
    """The highest learning rate. A long run at the full one loses units, and its last phase strays far."""
    return BUILT_IN_RATE * min(1.0, default_steps(_ROWS_AT_FULL_RATE) / default_steps(n_rows))


def warmup_share(n_rows: int) -> float:
    """The share of the run before -Z g. With many rows that loss has little to mend, and blurs a fine fit."""
    return 1 - max(_SHORTEST_LAST_PHASE, _LAST_PHASE * (_FEWEST_STEPS / default_steps(n_rows)) ** 2)


@dataclass(frozen=True)
class Stack:
    """A member for each candidate and held-out fold, and then a line for each of ``line_prices``."""

    candidates: list[Candidate]
    n_held_out: int
    line_prices: list[float]
    settings: dict[str, Any]  # for ODRLModule
    keep: float
    batch_size: int | None
    seed: int

    @property
    def members(self) -> list[Candidate]:
        lines = [Candidate("robinson", 0.0, False, price) for price in self.line_prices]
        return [candidate for candidate in self.candidates for _ in range(self.n_held_out)] + lines

    def module(self, n_features: int) -> ODRLModule:
        members = self.members
        return ODRLModule(
            n_features,
            members=len(members),
            warmup_loss=[member.warmup_loss for member in members],
            ramps=[member.ramps for member in members],
            prices=[member.price for member in members] if any(member.price for member in members) else None,
            held_out=[*range(self.n_held_out)] * len(self.candidates) + [_NO_FOLD] * len(self.line_prices),
            random_state=self.seed,
            **self.settings,
        )

    def callbacks(self, folded: Folded) -> list[Callback]:
        hidden = self.settings["hidden"]
        lines = [folded.line(price) for price in self.line_prices]
        # Pruning the first layer too costs accuracy where many covariates matter.
        inner = range(1, len(hidden)) or [0]
        return [
            *([_HoldLines(lines, hidden)] if lines else []),
            InputSparsity([member.penalty for member in self.members]),
            *([MagnitudePruning(keep=self.keep, layers=inner)] if self.keep < 1 else []),
            WeightClipping(),
        ]


class _HoldLines(Callback):
    """Holds the last members at the fitted lines. After the warm-up their slopes train under -Z g too.

    The terms stay as they are: a threshold is a small difference of large weights, which that would swamp.
    """

    def __init__(self, lines: list[Line], hidden: Sequence[int]) -> None:
        by_line = [line_member(line, hidden)[0] for line in lines]
        self._values = [torch.stack(layer) for layer in zip(*by_line, strict=True)]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, ODRLModule)
        self._values = [value.to(pl_module.device) for value in self._values]
        views = [whole.detach()[-len(self._values[0]) :] for whole in pl_module.net.mlp.parameters()]
        self._whole = list(zip(views, self._values, strict=True))
        first_layer = [(view[:, LINE_WIDTH:], value[:, LINE_WIDTH:]) for view, value in self._whole[:2]]
        self._terms = first_layer + self._whole[2:]
        self._hold(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: ODRLModule, *_: Any) -> None:  # type: ignore[override]
        self._hold(trainer, pl_module)

    def _hold(self, trainer: Trainer, module: ODRLModule) -> None:
        for view, value in self._whole if trainer.global_step <= module.warmup_steps else self._terms:
            view.copy_(value)


class _AllRows(Split):
    """Serves every row for training and for validation: each member masks its own side of the split."""

    def __init__(self, folded: Folded, stack: Stack) -> None:
        rows = np.arange(len(folded.sample))
        validated = rows[:: 1 + len(rows) // _MOST_VALIDATION_ROWS]
        size = stack.batch_size or batch_size_for(len(rows))
        super().__init__(folded.rows, rows, [validated], size, stack.seed)
        self.nuisances = folded.sample.run.nuisances


def train(stack: Stack, folded: Folded, options: Mapping[str, Any]) -> tuple[ScoreNet, Trainer]:
    """The trained stack. In a work folder the run is logged, and continues from its last checkpoint."""
    run, data, options = folded.sample.run, _AllRows(folded, stack), dict(options)
    with torch.inference_mode(False):
        module = stack.module(folded.rows.x.shape[1])
        module.net.scaler.load_state_dict(folded.scaler.state_dict())
    if "max_epochs" not in options:
        options.setdefault("max_steps", default_steps(len(folded.sample)))
    callbacks, folder = stack.callbacks(folded), None
    if run.verbose:
        callbacks.append(Progress("Learning the rule"))
    if run.workdir is not None:
        folder = run.workdir / "resume" / f"net-{run_name(module.net, data, options, repr(stack))}"
        logger = TensorBoardLogger(run.workdir, "tensorboard", run.name, default_hp_metric=False)
        options.setdefault("logger", logger)
    elif options.keys() <= _UNWATCHED:
        options |= {"barebones": True, "log_every_n_steps": 0}
    trainer = fit_module(module, data, options, callbacks, folder)
    # After several processes, this one may have to fork again, and so must not start CUDA.
    return module.net.to(trainer.strategy.root_device if trainer.world_size == 1 else "cpu"), trainer


def log_selection(trainer: Trainer, net: ScoreNet, scores: np.ndarray, gain: np.ndarray) -> None:
    """Log the chosen blend, from its held-out scores. The rest of the log is of the whole stack."""
    figures = {
        "selected/criterion": float(np.mean(np.where(scores >= 0, gain, -gain))),
        "selected/share_treated": float(np.mean(scores >= 0)),
        "selected/nonzero": float(net.count_nonzero().sum()),
    }
    for logger in trainer.loggers:
        logger.log_metrics(figures, trainer.global_step)
        logger.finalize("success")
