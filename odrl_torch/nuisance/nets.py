"""Neural nuisances: every target, fold and penalty trained as one stack."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor
from torch.func import functional_call
from tqdm import tqdm

from odrl_torch import memory
from odrl_torch.nn.backpropagation import Backpropagation
from odrl_torch.nn.scaling import ScaledRows
from odrl_torch.nn.schedule import adamw, batch_size_for, cosine_rate, steps_for
from odrl_torch.nn.stacked import StackedMLP, noise_level, row_chunks, shrink_inputs_
from odrl_torch.nuisance.plan import Forecast, Plan, Target, Use

PENALTIES = (0.6, 1.6)  # on each input's weights, in units of what noise would reach
HIDDEN = (32, 16)
RATE, DECAY = 0.04, 0.02  # AdamW's. A high rate lets a few hundred steps suffice
KNEE = 0.3  # the size of an input's weights beyond which its penalty fades
STOPS = (0.06, 0.12, 0.25, 0.5, 0.75, 1.0)  # shares of the run at which a net may stop
_STEPS_PER_TRANSFER = 50
_MOST_STEPS = 1200  # the nuisances' errors reach the rule only as a product, so they need less polish


@dataclass(frozen=True)
class Job:
    """One target on one model's training rows. Its nets predict a logit, or a standardised value."""

    target: Target
    rows: np.ndarray
    binary: bool
    offset: float
    scale: float

    @classmethod
    def make(cls, target: Target, train: np.ndarray) -> "Job":
        rows = target.counted(train)
        mean, spread = target.moments(rows)
        if target.is_binary(rows):
            return cls(target, rows, True, float(logit(mean)), 1.0)
        return cls(target, rows, False, mean, spread)

    def batches(self, size: int, steps: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """Rows, labels and weights of shape (steps, size), for ever, passing over the rows in turn."""
        mean_weight = self.target.weight[self.rows].mean()
        queue = self.rows[:0]
        while True:
            passes = math.ceil((size * steps - len(queue)) / len(self.rows))
            if passes > 0:
                fresh = (rng.permutation(self.rows).astype(np.int32) for _ in range(passes))
                queue = memory.spill(np.concatenate([queue.astype(np.int32), *fresh]))
            rows, queue = queue[: size * steps].reshape(steps, size), queue[size * steps :]
            values = self.target.values[rows]
            labels = values if self.binary else (values - self.offset) / (self.scale or 1.0)
            weight = self.target.weight[rows] / (mean_weight or 1.0)
            yield rows, labels.astype(np.float32), weight.astype(np.float32)

    def link(self, output: Tensor) -> np.ndarray:
        """Predictions on the target's own scale."""
        index = output.cpu().double().numpy() * self.scale + self.offset
        return expit(index) if self.binary else index

    def best_stop(self, predictions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Early stopping, from predictions of shape (stops, ..., rows). The full run wins a near tie."""
        errors = (predictions - self.target.values[rows]) ** 2 @ self.target.weights(rows)
        errors[-1] -= 4 * errors.min(axis=0) / len(rows)
        return errors.argmin(axis=0)


@dataclass(frozen=True, eq=False)
class _Stopped:
    """A job's nets as one use stops them, and their predictions for its tuning rows."""

    job: Job
    use: Use
    state: dict[str, Tensor]
    tune: np.ndarray


def loss_gradient(output: Tensor, labels: Tensor, weight: Tensor, binary: Tensor, offset: Tensor) -> Tensor:
    """The gradient of the log loss where ``binary``, and of half the squared error elsewhere."""
    return (torch.where(binary, torch.sigmoid(output + offset), output) - labels) * weight / labels.shape[-1]


def stop_steps(steps: int) -> set[int]:
    """The steps after which the weights are kept for early stopping."""
    return {max(1, round(share * steps)) for share in STOPS}


def net_forecasts(
    x: ScaledRows, targets: Sequence[Target], plan: Plan, seed: int, verbose: bool = False
) -> list[list[Forecast]]:
    """For each target and use, a column for each penalty. ``x`` is standardised, on the device to use."""
    jobs = [Job.make(target, train) for target in targets for train in plan.train]
    net, snapshots = train_stack(x, jobs, seed, verbose)
    stopped = [
        _stop(x, net, snapshots, jobs[first + use.model], first + use.model, use)
        for first in range(0, len(jobs), len(plan.train))
        for use in plan.uses
    ]
    forecasts = {}
    # Reading and scaling a long table costs more than the nets do, so a fold's rows are read once for all.
    for fold in {use.fold for use in plan.uses}:
        own = [one for one in stopped if one.use.fold == fold]
        state = {name: torch.cat([one.state[name] for one in own]) for name in snapshots}
        outputs = _outputs(x, net, state, own[0].use.predict).split(len(PENALTIES))
        for one, output in zip(own, outputs, strict=True):
            forecasts[one] = Forecast(one.tune, memory.spill(one.job.link(output).T))
    ordered = [forecasts[one] for one in stopped]
    return [ordered[first : first + len(plan.uses)] for first in range(0, len(ordered), len(plan.uses))]


def train_stack(
    x: ScaledRows, jobs: Sequence[Job], seed: int, verbose: bool = False
) -> tuple[StackedMLP, dict[str, Tensor]]:
    """Train each job under each penalty. The snapshots have shape (stops, jobs, penalties, ...)."""
    shape = (len(jobs), len(PENALTIES))
    steps, size = min(steps_for(x.n_rows), _MOST_STEPS), max(4, batch_size_for(x.n_rows) // 2)
    generator = torch.Generator().manual_seed(seed)
    net = StackedMLP(math.prod(shape), x.n_columns, HIDDEN, generator).to(x.device)
    descent = Backpropagation(net)
    optimizer = adamw([descent.parameters], RATE, DECAY)
    tensor = descent.parameters.new_tensor
    noise = np.array([noise_level(HIDDEN[0], size / len(job.rows)) for job in jobs])
    threshold = tensor(np.outer(noise, PENALTIES)).view(-1, 1, 1)
    binary = torch.tensor([job.binary for job in jobs], device=x.device).view(-1, 1, 1)
    offset = tensor([job.offset * job.binary for job in jobs]).view(-1, 1, 1)
    batches = device_batches(jobs, size, seed, x.device)
    stops, snapshots, first_layer = stop_steps(steps), [], net.weights[0].detach()
    for step in tqdm(range(steps), "Cross-fitting", disable=not verbose):
        rows, labels, weight = next(batches)
        output = descent.forward(x.take(rows.flatten()).view(len(jobs), size, -1)).view(*shape, size)
        descent.backward(loss_gradient(output, labels[:, None], weight[:, None], binary, offset))
        rate = optimizer.param_groups[0]["lr"] = RATE * cosine_rate(step, steps)
        optimizer.step()
        shrink_inputs_(first_layer, rate * threshold, KNEE)
        if step + 1 in stops:
            snapshots.append({name: value.clone() for name, value in net.state_dict().items()})
    return net, {name: torch.stack([s[name] for s in snapshots]).unflatten(1, shape) for name in snapshots[0]}


def device_batches(
    jobs: Sequence[Job], size: int, seed: int, device: torch.device
) -> Iterator[tuple[Tensor, ...]]:
    """Rows, labels and weights of shape (jobs, size), for ever. Many steps' worth are moved at once."""
    streams = [
        job.batches(size, _STEPS_PER_TRANSFER, np.random.default_rng([seed, 3, index]))
        for index, job in enumerate(jobs)
    ]
    for blocks in zip(*streams, strict=True):
        parts = [torch.from_numpy(np.stack(part, axis=1)).to(device) for part in zip(*blocks, strict=True)]
        yield from zip(*parts, strict=True)


def _stop(
    x: ScaledRows, net: StackedMLP, snapshots: dict[str, Tensor], job: Job, index: int, use: Use
) -> _Stopped:
    every_stop = {name: value[:, index].flatten(0, 1) for name, value in snapshots.items()}
    tune = job.link(_outputs(x, net, every_stop, use.tune)).reshape(-1, len(PENALTIES), len(use.tune))
    stop, penalties = job.best_stop(tune, use.tune), np.arange(len(PENALTIES))
    best = {name: value[stop.tolist(), index, penalties.tolist()] for name, value in snapshots.items()}
    return _Stopped(job, use, best, tune[stop, penalties].T)


@torch.no_grad()
def _outputs(x: ScaledRows, net: StackedMLP, state: dict[str, Tensor], rows: np.ndarray) -> Tensor:
    """What each net of ``state`` gives each row, on the host."""
    members, chosen = len(next(iter(state.values()))), torch.from_numpy(rows).to(x.device)
    outputs = torch.from_numpy(memory.empty((members, len(rows)), np.float32))
    for part in row_chunks(len(rows), max(members * HIDDEN[0], x.n_columns)):
        outputs[:, part] = functional_call(net, state, x.take(chosen[part]).T)
    return outputs
