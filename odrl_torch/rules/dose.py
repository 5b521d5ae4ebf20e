"""Nets and lines whose output is a dose. They learn from each row's gain under each of some doses."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from odrl_torch.callbacks import InputSparsity
from odrl_torch.data.design import Design
from odrl_torch.nn.schedule import cosine_rate
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.policy.dose import Amount
from odrl_torch.policy.linear import LinearScorer, Term
from odrl_torch.policy.net import NetScorer
from odrl_torch.rules.sample import Sample
from odrl_torch.training.batches import Batch, Rows
from odrl_torch.training.devices import feature_tensor, threads_for
from odrl_torch.training.selection import total_steps
from odrl_torch.training.trainer import (
    Progress,
    RowsDataModule,
    fit_module,
    scheduled_optimizer,
    trainer_options,
)

STEPS, BATCH_SIZE, RATE, DECAY = 400, 256, 0.03, 0.01
INPUT_PENALTY = 0.3
WARMUP = 0.5  # of the run
LATE_PULL = 0.05  # the weight that the warm-up's loss keeps, for rows whose gains are flat where they stand


class DoseModule(LightningModule):
    """Trains a net to maximise the gain at its dose, after a warm-up towards each row's best one.

    Args:
        net: Gives one dose a row, or is a ``ScoreNet`` whose members each give one.
        doses: Standardised, and in order. For each member in turn, a batch's ``z`` holds each dose's
            regret beside the row's best. Between the doses it is linear.
    """

    doses: Tensor

    def __init__(self, net: nn.Module, doses: Tensor) -> None:
        super().__init__()
        self.net = net
        self.register_buffer("doses", doses)

    def training_step(self, batch: Batch) -> Tensor:
        x, doses = batch.x, self.doses
        wanted = (self.net.member_scores(x) if isinstance(self.net, ScoreNet) else self.net(x)).float()
        regrets, given = batch.z.view(*wanted.shape, len(doses)), wanted.clamp(doses[0], doses[-1])
        best = doses[regrets.argmin(dim=2)]
        reached = torch.where(given == best, best, wanted)  # beyond an end is as good as at it
        loss = nn.functional.smooth_l1_loss(reached, best, reduction="none", beta=0.3) * regrets.mean(dim=2)
        if self.global_step >= WARMUP * self.steps:
            upper = torch.searchsorted(doses, given.detach().contiguous()).clamp(1, len(doses) - 1)
            below, above = regrets.gather(2, torch.stack([upper - 1, upper], dim=2)).unbind(2)
            share = (given - doses[upper - 1]) / (doses[upper] - doses[upper - 1])
            loss = torch.lerp(below, above, share) + LATE_PULL * loss
        assert batch.weight is not None
        return (loss.sum(dim=1) * batch.weight).mean()

    def configure_optimizers(self) -> Any:
        self.steps = total_steps(self.trainer)
        return scheduled_optimizer(self, None, RATE, DECAY, partial(cosine_rate, total=self.steps))


def learn_amounts(
    sample: Sample, doses: np.ndarray, hidden: Sequence[int], trainer: Mapping[str, Any] | None, seed: int
) -> list[Amount]:
    """A net for each of the tables of gains that lie side by side in ``z``; without ``hidden``, a line."""
    covariates, run, gains = sample.covariates, sample.run, sample.z.reshape(len(sample), -1, len(doses))
    design, schema, members = Design.fit(covariates), covariates.schema, gains.shape[1]
    centre, unit = float(np.median(doses[gains.argmax(axis=2)])), float(doses.std())
    regrets = (gains.max(axis=2, keepdims=True) - gains).reshape(len(gains), -1)
    with threads_for(covariates), torch.inference_mode(False):
        if hidden:
            x = feature_tensor(design, covariates)
            net: Any = ScoreNet(x.shape[1], hidden=hidden, members=members, ramps=True, random_state=seed)
            net.scaler.fit_(x)
            net.mlp.weights[-1].data.zero_()  # so it starts as one dose for everyone
        else:
            x = torch.tensor((design.transform(covariates) - design.center) / design.scale).float()
            net = nn.utils.skip_init(nn.Linear, x.shape[1], 1)
            net.weight.data.zero_()
            net.bias.data.zero_()
        rows = Rows.pack(x, regrets / (regrets.mean() or 1.0), sample.weight, None)
        data = RowsDataModule(rows, np.arange(len(x)), [], BATCH_SIZE, seed)
        options = trainer_options(trainer, run.accelerator)
        if "max_epochs" not in options:
            options.setdefault("max_steps", STEPS)
        callbacks: list[Callback] = [InputSparsity(INPUT_PENALTY)]
        if run.verbose:
            callbacks.append(Progress(f"Learning the {run.name}"))
        module = DoseModule(net, torch.tensor((doses - centre) / unit, dtype=torch.float32))
        fit_module(module, data, options, callbacks, None)
    if hidden:
        nets = (net.blend(mix).arrays() for mix in torch.eye(members))
        return [Amount(NetScorer(schema, design, tensors, []), unit, centre) for tensors in nets]
    slopes = unit * net.weight.detach().double().numpy()[0] / design.scale
    intercept = float(centre + unit * net.bias.item() - slopes @ design.center)
    terms = [Term("column", [j], []) for j in range(len(slopes))]
    return [Amount(LinearScorer(schema, design, terms, slopes, intercept, design.scale, 0.0, len(terms)))]
