"""Hazard nets: both processes and every fold trained as one stack.

Each net starts from a proportional hazard, and adds a log risk for each arm and period.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from odrl_torch.nn.scaling import ScaledRows
from odrl_torch.nn.schedule import adamw, batch_size_for, cosine_rate, steps_for
from odrl_torch.nn.stacked import StackedMLP, noise_level, row_chunks, shrink_inputs_
from odrl_torch.nuisance.nets import DECAY, KNEE, RATE
from odrl_torch.nuisance.survival.timeline import MOST_LOG_RISK, PERIODS, Hazard

_PENALTY = 1.0  # on each input's weights, in units of what noise would reach
_HIDDEN = (32, 16)
_STOPS = (0.1, 0.25, 0.5, 1.0)  # shares of the run at which a net may stop
_OWN_PACE = 0.5  # what is special to an arm or a period is learnt more slowly than what they share
_STEPS_PER_TRANSFER = 25
_MOST_STEPS = 1200


@dataclass(frozen=True)
class HazardJob:
    """A hazard to improve, the rows to train on, and those of them that give the new baseline."""

    start: Hazard
    rows: np.ndarray
    sample: np.ndarray

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """For many steps at a time: rows, arms, and by period the hazards that were survived and failed."""
        timeline, baseline = self.start.timeline, self.start.baseline
        exposures, shape = timeline.exposures(baseline), (_STEPS_PER_TRANSFER, size)
        while True:
            picks = math.prod(shape)
            passes = math.ceil(picks / len(self.rows))
            rows = np.concatenate(
                [rng.choice(self.rows, min(picks, len(self.rows)), replace=False) for _ in range(passes)]
            )[:picks]
            spells, risk = timeline.spells(rows), self.start.own_risk(rows)
            before = exposures[spells.arm, spells.survived]
            last = exposures[spells.arm, spells.survived + spells.failed] - before
            parts = (before * risk, last * risk, spells.weight[:, None])
            yield (
                rows.reshape(shape).astype(np.int64),
                spells.arm.reshape(shape).astype(np.int64),
                *(part.reshape(*shape, -1).swapaxes(1, 2).astype(np.float32) for part in parts),
            )


class HazardNets:
    """The trained stack, with its weights at each stop."""

    def __init__(self, x: ScaledRows, jobs: Sequence[HazardJob], seed: int, verbose: bool) -> None:
        self.x, self.jobs, self.n_arms = x, jobs, jobs[0].start.timeline.process.n_arms
        self.mixing = torch.kron(_shared_and_own(self.n_arms), _shared_and_own(PERIODS)).to(x.device)
        self.snapshots = self._train(seed, verbose)

    def hazard(self, job: int, tune: np.ndarray) -> Hazard:
        """A job's net, stopped where it predicts ``tune`` best."""
        start, stops = self.jobs[job].start, [weight[:, job] for weight in self.snapshots]
        spells = start.timeline.spells(tune)
        risk = start.own_risk(tune) * np.exp(self._predict(stops, tune)[:, np.arange(len(tune)), spells.arm])
        fit = start.timeline.log_likelihood(spells, start.baseline, risk) @ spells.weight
        best = [weight[int(fit.argmax())][None] for weight in stops]
        return Hazard.fit(start.timeline, self.jobs[job].sample, partial(self._total, start, best))

    def _total(self, start: Hazard, weights: list[Tensor], rows: np.ndarray) -> np.ndarray:
        return start.log_risk(rows) + self._predict(weights, rows)[0]

    @torch.no_grad()
    def _predict(self, weights: list[Tensor], rows: np.ndarray) -> np.ndarray:
        """Shape (members, rows, arms, periods)."""
        chosen, members = torch.from_numpy(rows).to(self.x.device), len(weights[0])
        parts = [
            self._forward(weights, self.x.take(chosen[part]).T.expand(members, -1, -1))
            for part in row_chunks(len(rows), max(members * _HIDDEN[0], self.x.n_columns))
        ]
        return torch.cat(parts, dim=-1).permute(0, 3, 1, 2).cpu().double().numpy()

    def _forward(self, weights: Sequence[Tensor], x: Tensor) -> Tensor:
        """Map (members, inputs, rows) to (members, arms, periods, rows)."""
        for weight, bias in zip(weights[:-1:2], weights[1::2], strict=True):
            x = torch.baddbmm(bias[..., None], weight, x).relu_()
        output = torch.bmm(self.mixing @ weights[-1], x).clamp(-MOST_LOG_RISK, MOST_LOG_RISK)
        return output.unflatten(1, (self.n_arms, PERIODS))

    def _train(self, seed: int, verbose: bool) -> list[Tensor]:
        x, members = self.x, len(self.jobs)
        steps, size = min(steps_for(x.n_rows), _MOST_STEPS) // 2, max(4, batch_size_for(x.n_rows))
        body = StackedMLP(members, x.n_columns, _HIDDEN, torch.Generator().manual_seed(seed))
        heads = body.weights[-1].new_zeros(members, self.mixing.shape[1], _HIDDEN[-1])
        weights = [w.detach().to(x.device).requires_grad_() for w in (*list(body.parameters())[:-1], heads)]
        optimizer = adamw(weights, RATE, DECAY)
        noise = [noise_level(_HIDDEN[0], size / len(job.rows)) for job in self.jobs]
        threshold = _PENALTY * weights[0].new_tensor(noise).view(-1, 1, 1)
        batches, snapshots = self._batches(size, seed), []
        stops = {round(share * steps) for share in _STOPS}
        for step in tqdm(range(steps), "Cross-fitting hazards", disable=not verbose):
            rows, arm, *hazards = next(batches)
            output = self._forward(weights, x.take(rows.flatten()).view(members, size, -1).mT)
            own = output.gather(1, arm[:, None, None].expand(-1, 1, PERIODS, -1)).squeeze(1)
            own.backward(loss_gradient(own.detach(), *hazards))
            rate = optimizer.param_groups[0]["lr"] = RATE * cosine_rate(step, steps)
            optimizer.step()
            optimizer.zero_grad()
            shrink_inputs_(weights[0].detach(), rate * threshold, KNEE)
            if step + 1 in stops:
                snapshots.append([weight.detach().clone() for weight in weights])
        return [torch.stack(kept) for kept in zip(*snapshots, strict=True)]

    def _batches(self, size: int, seed: int) -> Iterator[tuple[Tensor, ...]]:
        streams = [job.batches(size, np.random.default_rng([seed, 6, k])) for k, job in enumerate(self.jobs)]
        for blocks in zip(*streams, strict=True):
            parts = (np.stack(part, axis=1) for part in zip(*blocks, strict=True))
            yield from zip(*(torch.from_numpy(part).to(self.x.device) for part in parts), strict=True)


def loss_gradient(log_risk: Tensor, survived: Tensor, failed: Tensor, weight: Tensor) -> Tensor:
    """The gradient of the mean negative log likelihood. ``failed`` is 0 but in the period of a failure."""
    risk = log_risk.exp()
    last = (failed * risk).clamp(1e-12, 50)
    return (survived * risk - (failed > 0) * last / last.expm1()) * weight / log_risk.shape[-1]


def _shared_and_own(count: int) -> Tensor:
    return torch.cat([torch.ones(count, 1), _OWN_PACE * torch.eye(count)], dim=1).float()
