"""The built-in nets. Those of all the means train as one stack, and so do those of all the hazards."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from odrl_torch import memory
from odrl_torch.nn.scaling import ScaledRows
from odrl_torch.nn.schedule import batch_size_for, steps_for
from odrl_torch.nn.stacked import StackedLinear, StackedMLP, noise_level, row_chunks
from odrl_torch.nuisance.hazards import MOST_LOG_RISK, PERIODS, Hazard
from odrl_torch.nuisance.plan import Candidates, FoldPlan, FoldSplit, Forecast, Target
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.stack import device_batches, row_batches, stack_outputs, train_stack

PENALTIES = (0.6, 1.6)  # on each input's weights, in units of what noise would reach
_HAZARD_PENALTY = 1.0
_HIDDEN = (32, 16)
_RATE, _DECAY = 0.04, 0.02  # AdamW's. A high rate lets a few hundred steps suffice
_KNEE = 0.3
_STOPS = (0.06, 0.12, 0.25, 0.5, 0.75, 1.0)  # shares of the run at which a net may stop
_HAZARD_STOPS = (0.05, 0.125, 0.25, 0.5)  # half the run, in batches of twice the size
_MOST_STEPS = 1200  # the nuisances' errors reach the rule only as a product, so they need less polish
_OWN_PACE = 0.5  # what is special to an arm or a period is learnt more slowly than what they share

LossLog = Callable[[str, Sequence[int], np.ndarray], None]  # takes a target's held-out loss at each stop


@dataclass(frozen=True)
class MeanJob:
    """One target on one model's training rows. Its nets predict a logit, or a standardised value.

    ``arm_inputs`` are the target's, with zeros added so that all the nets of a stack have the same inputs.
    """

    target: Target
    rows: np.ndarray
    binary: bool
    offset: float
    scale: float
    arm_inputs: np.ndarray

    @classmethod
    def make(cls, target: Target, train: np.ndarray, n_arm_inputs: int = 0) -> "MeanJob":
        spare = n_arm_inputs - target.arm_inputs.shape[1]
        arm_inputs = np.pad(target.arm_inputs, ((0, 0), (0, spare))).astype(np.float32)
        rows = target.counted(train)
        mean, spread = target.moments(rows)
        if target.is_binary(rows):
            return cls(target, rows, True, float(logit(mean)), 1.0, arm_inputs)
        return cls(target, rows, False, mean, spread, arm_inputs)

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """For many steps at a time: rows, the inputs for their arms, labels and weights."""
        mean_weight = self.target.weight[self.rows].mean()
        for rows in row_batches(self.rows, size, rng):
            values = self.target.values[rows]
            labels = values if self.binary else (values - self.offset) / (self.scale or 1.0)
            weight = self.target.weight[rows] / (mean_weight or 1.0)
            yield (
                rows,
                self.arm_inputs[self.target.arms_of(rows)],
                labels.astype(np.float32),
                weight.astype(np.float32),
            )

    def under(self, arm: int, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Nets of the covariates alone, for one arm, whose inputs become part of the first bias."""
        first, bias, *rest = parameters
        n_covariates = first.shape[2] - self.arm_inputs.shape[1]
        shift = first[..., n_covariates:] @ first.new_tensor(self.arm_inputs[arm])
        return [first[..., :n_covariates], bias + shift, *rest]

    def link(self, output: np.ndarray) -> np.ndarray:
        """Predictions on the target's own scale."""
        index = output.astype(np.float64) * self.scale + self.offset
        return expit(index) if self.binary else index


def mean_gradient(output: Tensor, labels: Tensor, weight: Tensor, binary: Tensor, offset: Tensor) -> Tensor:
    """The gradient of the log loss where ``binary``, and of half the squared error elsewhere."""
    return (torch.where(binary, torch.sigmoid(output + offset), output) - labels) * weight / labels.shape[-1]


def mean_forecasts(
    x: ScaledRows, targets: Sequence[Target], seed: int, verbose: bool, log: LossLog, plan: FoldPlan
) -> Candidates:
    """For each target and split, a column for each penalty. ``x`` is standardised, on the device to use."""
    n_arm_inputs = max(target.arm_inputs.shape[1] for target in targets)
    jobs = [MeanJob.make(target, train, n_arm_inputs) for target in targets for train in plan.train]
    kept = train_means(x, jobs, seed, verbose)
    stopped = []
    for first in range(0, len(jobs), len(plan.train)):
        for split in plan.splits:
            job = first + split.model
            stopped.append(_stop(x, [versions[:, job] for versions in kept], jobs[job], split, log))
    forecasts = {}
    # Reading and scaling a long table costs more than the nets do, so a fold's rows are read once for all.
    for fold in {split.fold for split in plan.splits}:
        own = {index: one for index, one in enumerate(stopped) if one.split.fold == fold}
        nets = [net for one in own.values() for net in one.by_arm]
        rows = next(iter(own.values())).split.predict
        outputs = _outputs(x, [torch.cat(parts) for parts in zip(*nets, strict=True)], rows)
        by_net = iter(outputs.reshape(len(nets), len(PENALTIES), len(rows)))
        for index, one in own.items():
            predict = np.concatenate([one.job.link(next(by_net)).T for _ in one.by_arm])
            forecasts[index] = Forecast(one.tune, memory.spill(predict))
    ordered = [forecasts[index] for index in range(len(stopped))]
    return [ordered[first : first + len(plan.splits)] for first in range(0, len(ordered), len(plan.splits))]


def train_means(x: ScaledRows, jobs: Sequence[MeanJob], seed: int, verbose: bool = False) -> list[Tensor]:
    """Train each job under each penalty. Each parameter has shape (stops, jobs, penalties, ...)."""
    shape, size = (len(jobs), len(PENALTIES)), max(4, batch_size_for(x.n_rows) // 2)
    n_inputs = x.n_columns + jobs[0].arm_inputs.shape[1]
    net = StackedMLP(len(jobs) * len(PENALTIES), n_inputs, _HIDDEN, torch.Generator().manual_seed(seed))
    binary = torch.tensor([job.binary for job in jobs], device=x.device).view(-1, 1, 1)
    offset = torch.tensor(
        [job.offset * job.binary for job in jobs], dtype=torch.float32, device=x.device
    ).view(-1, 1, 1)

    def gradient(output: Tensor, labels: Tensor, weight: Tensor) -> Tensor:
        return mean_gradient(output.view(*shape, size), labels[:, None], weight[:, None], binary, offset)

    kept = _train(x, net, jobs, gradient, size, PENALTIES, _STOPS, seed, "Cross-fitting" if verbose else None)
    return [versions.unflatten(1, shape) for versions in kept]


class _Stopped(NamedTuple):
    """A job's nets as one split stops them, and their predictions for its tuning rows."""

    job: MeanJob
    split: FoldSplit
    by_arm: list[list[Tensor]]
    tune: np.ndarray


def _stop(x: ScaledRows, kept: list[Tensor], job: MeanJob, split: FoldSplit, log: LossLog) -> _Stopped:
    """Early stopping of each penalty's net. The full run wins a near tie."""
    rows, penalties = split.tune, list(range(len(PENALTIES)))
    every_stop, arms = [versions.flatten(0, 1) for versions in kept], job.target.arms_of(rows)
    outputs = np.empty((len(every_stop[0]), 1, len(rows)), np.float32)
    for arm in np.unique(arms):
        outputs[..., arms == arm] = _outputs(x, job.under(arm, every_stop), rows[arms == arm])
    tune = job.link(outputs).reshape(-1, len(PENALTIES), len(rows))
    errors = (tune - job.target.values[rows]) ** 2 @ job.target.weights(rows) / len(rows)
    log(job.target.name, _stop_steps(x, _STOPS), errors.mean(axis=1))
    errors[-1] -= 4 * errors.min(axis=0) / len(rows)
    best = errors.argmin(axis=0).tolist()
    stopped = [versions[best, penalties] for versions in kept]
    by_arm = [job.under(arm, stopped) for arm in range(len(job.arm_inputs))]
    return _Stopped(job, split, by_arm, tune[best, penalties].T)


@dataclass(frozen=True)
class HazardJob:
    """A hazard to improve, the rows to train on, and those of them that give the new baseline.

    Its net starts from that hazard, and adds a log risk for each arm and period.
    """

    start: Hazard
    rows: np.ndarray
    sample: np.ndarray

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """For many steps at a time: rows, no further inputs, and the arguments of the gradient."""
        timeline = self.start.timeline
        exposures = timeline.exposures(self.start.baseline)
        for rows in row_batches(self.rows, size, rng):
            spells, risk = timeline.spells(rows.ravel()), self.start.own_risk(rows.ravel())
            before = exposures[spells.arm, spells.survived]
            last = exposures[spells.arm, spells.survived + spells.failed] - before
            parts = (before * risk, last * risk, spells.weight[:, None])
            by_period = (part.reshape(*rows.shape, -1).swapaxes(1, 2).astype(np.float32) for part in parts)
            yield (
                rows,
                np.empty((*rows.shape, 0), np.float32),
                spells.arm.reshape(rows.shape).astype(np.int64),
                *by_period,
            )


def hazard_gradient(log_risk: Tensor, survived: Tensor, failed: Tensor, weight: Tensor) -> Tensor:
    """The gradient of the mean negative log likelihood. ``failed`` is 0 but in the period of a failure."""
    risk = log_risk.exp()
    last = (failed * risk).clamp(1e-12, 50)
    return (survived * risk - (failed > 0) * last / last.expm1()) * weight / log_risk.shape[-1]


class HazardNets:
    """The trained nets of some jobs, at each stop. The processes of a fit divide the training."""

    def __init__(self, x: ScaledRows, jobs: Sequence[HazardJob], seed: int, context: TrainingContext) -> None:
        self.x, self.jobs, self.n_arms = x, jobs, jobs[0].start.timeline.process.n_arms
        self.mixing = torch.kron(_shared_and_own(self.n_arms), _shared_and_own(PERIODS)).to(x.device)
        own = jobs[context.rank :: context.size]
        shares = context.gather(lambda: self._train(own, seed, context.verbose) if own else [])
        self.kept = [
            [versions[:, job // context.size] for versions in shares[job % context.size]]
            for job in range(len(jobs))
        ]

    def hazard(self, job: int, tune: np.ndarray, log: LossLog) -> Hazard:
        """A job's net, stopped where it predicts ``tune`` best."""
        start, kept = self.jobs[job].start, [versions.to(self.x.device) for versions in self.kept[job]]
        kept[-1] = self.mixing @ kept[-1]
        spells = start.timeline.spells(tune)
        risk = start.own_risk(tune) * np.exp(self._log_risks(kept, tune)[:, np.arange(len(tune)), spells.arm])
        losses = -start.timeline.log_likelihood(spells, start.baseline, risk) @ spells.weight / len(tune)
        log(start.timeline.process.name, _stop_steps(self.x, _HAZARD_STOPS), losses)
        best = [versions[int(losses.argmin())][None] for versions in kept]
        return Hazard.fit(start.timeline, self.jobs[job].sample, partial(self._total, start, best))

    def _total(self, start: Hazard, parameters: list[Tensor], rows: np.ndarray) -> np.ndarray:
        return start.log_risk(rows) + self._log_risks(parameters, rows)[0]

    def _log_risks(self, parameters: list[Tensor], rows: np.ndarray) -> np.ndarray:
        """Shape (members, rows, arms, periods)."""
        outputs = _outputs(self.x, parameters, rows).astype(np.float64).clip(-MOST_LOG_RISK, MOST_LOG_RISK)
        return outputs.swapaxes(1, 2).reshape(-1, len(rows), self.n_arms, PERIODS)

    def _train(self, jobs: Sequence[HazardJob], seed: int, verbose: bool) -> list[Tensor]:
        x, size = self.x, max(4, batch_size_for(self.x.n_rows))
        net = StackedMLP(len(jobs), x.n_columns, _HIDDEN, torch.Generator().manual_seed(seed))
        net.layers[-1] = StackedLinear(
            self.mixing.new_zeros(len(jobs), self.mixing.shape[1], _HIDDEN[-1]), None
        )
        title = "Cross-fitting hazards" if verbose else None
        kept = _train(x, net, jobs, self._gradient, size, [_HAZARD_PENALTY], _HAZARD_STOPS, seed, title)
        return [versions.cpu() for versions in kept]

    def _gradient(self, output: Tensor, arm: Tensor, *hazards: Tensor) -> Tensor:
        """A row teaches only the outputs of its own arm."""
        by_arm = (self.mixing @ output).unflatten(1, (self.n_arms, PERIODS))
        received = arm[:, None, None].expand(-1, 1, PERIODS, -1)
        own = by_arm.gather(1, received).squeeze(1)
        gradient = hazard_gradient(own.clamp(-MOST_LOG_RISK, MOST_LOG_RISK), *hazards)
        gradient = gradient * (own.abs() <= MOST_LOG_RISK)
        return self.mixing.T @ torch.zeros_like(by_arm).scatter_(1, received, gradient[:, None]).flatten(1, 2)


def _shared_and_own(count: int) -> Tensor:
    return torch.cat([torch.ones(count, 1), _OWN_PACE * torch.eye(count)], dim=1).float()


def _stop_steps(x: ScaledRows, shares: Sequence[float]) -> list[int]:
    steps = min(steps_for(x.n_rows), _MOST_STEPS)
    return sorted({max(1, round(share * steps)) for share in shares})


def _train(
    x: ScaledRows,
    net: StackedMLP,
    jobs: Sequence[MeanJob | HazardJob],
    gradient: Callable[..., Tensor],
    size: int,
    penalties: Sequence[float],
    stops: Sequence[float],
    seed: int,
    progress: str | None,
) -> list[Tensor]:
    """Train a net that has a member for each job and penalty, on batches of ``size`` rows."""
    streams = [job.batches(size, np.random.default_rng([seed, 3, k])) for k, job in enumerate(jobs)]
    batches = (
        (torch.cat([x.take(rows.flatten()).view(len(jobs), size, -1), further], dim=2), *labels)
        for rows, further, *labels in device_batches(streams, x.device)
    )
    noise = [noise_level(_HIDDEN[0], size / len(job.rows)) for job in jobs]
    return train_stack(
        net.to(x.device),
        batches,
        gradient,
        stops=_stop_steps(x, stops),
        shrinkage=torch.tensor(np.outer(noise, penalties), dtype=torch.float32, device=x.device),
        rate=_RATE,
        decay=_DECAY,
        knee=_KNEE,
        progress=progress,
    )


def _outputs(x: ScaledRows, parameters: Sequence[Tensor], rows: np.ndarray) -> np.ndarray:
    """What each member gives each row, on the host, with shape (members, outputs, rows)."""
    (members, n_outputs, _), chosen = parameters[-1].shape, torch.from_numpy(rows).to(x.device)
    outputs = torch.from_numpy(memory.empty((members, n_outputs, len(rows)), np.float32))
    for part in row_chunks(len(rows), max(members * _HIDDEN[0], x.n_columns)):
        outputs[..., part] = stack_outputs(parameters, x.take(chosen[part]))
    return outputs.numpy()
