"""The built-in nets. Those of all the means train as one stack, and so do those of all the hazards."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from odrl_torch.nn.schedule import batch_size_for, steps_for
from odrl_torch.nn.stacked import StackedLinear, StackedMLP, noise_level
from odrl_torch.nuisance.hazards import MOST_LOG_RISK, PERIODS, Hazard
from odrl_torch.nuisance.plan import Candidate, FoldPlan, FoldSplit, LazyForecast, Link, Target
from odrl_torch.nuisance.table import DeviceTable
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.stack import device_batches, row_batches, stack_outputs, train_stack

LONG_TABLE = 50_000  # rows, from which the steps limit a net's accuracy more than the rows do
_HIDDEN = (32, 16)  # a narrower second layer can lose most of its units
_RATE = 0.04  # AdamW's. A high rate lets a few hundred steps suffice
_KNEE = 0.3
_MOST_STEPS = 1200  # the nuisances' errors reach the rule only as a product, so they need less polish
_OWN_PACE = 0.5  # what is special to an arm or a period is learnt more slowly than what they share


@dataclass(frozen=True)
class Recipe:
    """How a stack is trained.

    Attributes:
        penalties: Each job has a net for each. They act on an input's weights, in units of noise.
        stops: The shares of a full run at which a net may stop.
        batch_share: A batch, as a share of the usual size.
        decay: AdamW's weight decay.
        momentum: Adam's first beta.
        warmup: The steps over which the rate and the penalty rise.
    """

    penalties: tuple[float, ...] = (0.6, 1.6)
    stops: tuple[float, ...] = (0.06, 0.12, 0.25, 0.5, 0.75, 1.0)
    batch_share: float = 0.5
    decay: float = 0.02
    momentum: float = 0.9
    warmup: int = 1

    def stop_steps(self, n_rows: int) -> list[int]:
        steps = min(steps_for(n_rows), _MOST_STEPS)
        return sorted({max(1, round(share * steps)) for share in self.stops})


_MEANS = Recipe()
# On a long table, one net with a gentle start does about as well as two.
_LONG_MEANS = Recipe((1.2,), (0.25, 0.5, 0.75, 1.0), decay=0.002, momentum=0.95, warmup=120)
_HAZARDS = Recipe((1.0,), stops=(0.05, 0.125, 0.25, 0.5), batch_share=1.0)


class MeanJob:
    """One target on one model's training rows."""

    def __init__(self, table: DeviceTable, target: Target, train: np.ndarray, n_arm_inputs: int) -> None:
        self.table, self.target, self.rows = table, target, target.counted(train)
        self.link = Link.of(target, self.rows)
        # Zeros are added, so that all the nets of a stack have the same inputs.
        padded = np.pad(target.arm_inputs, ((0, 0), (0, n_arm_inputs - target.arm_inputs.shape[1])))
        self.arm_inputs = table.send(padded).float()

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Tensor, ...]]:
        """For many steps at a time: rows, the inputs for their arms, labels and weights."""
        target, send = self.target, self.table.send
        mean_weight = float(target.weight[self.rows].mean()) or 1.0
        for rows in map(send, row_batches(self.rows, size, rng)):
            values, weight, arms = (
                column.index_select(0, rows.flatten()) for column in self.table.columns(target)
            )
            parts = (
                self.arm_inputs.index_select(0, arms.long()),
                self.link.labels(values),
                weight / mean_weight,
            )
            yield rows, *(part.float().unflatten(0, rows.shape) for part in parts)

    def predict(self, parameters: Sequence[Tensor], x: Tensor, arms: Tensor) -> Tensor:
        """Each member's column of predictions, on the target's own scale."""
        inputs = _joined(x, self.arm_inputs.index_select(0, arms).to(x.device))
        return self.link.predictions(stack_outputs(parameters, inputs)[:, 0].T.to(arms.device))


def mean_gradient(output: Tensor, labels: Tensor, weight: Tensor, binary: Tensor, offset: Tensor) -> Tensor:
    """The gradient of the log loss where ``binary``, and of half the squared error elsewhere."""
    return (torch.where(binary, torch.sigmoid(output + offset), output) - labels) * weight / labels.shape[-1]


@dataclass(frozen=True)
class HazardJob:
    """A hazard to improve, the rows to train on, and those of them that give the new baseline.

    Its net starts from that hazard, and adds a log risk for each arm and period.
    """

    start: Hazard
    rows: np.ndarray
    sample: np.ndarray

    def batches(self, size: int, rng: np.random.Generator) -> Iterator[tuple[Tensor, ...]]:
        """For many steps at a time: rows, no further inputs, and the arguments of the gradient."""
        timeline = self.start.timeline
        exposures = timeline.exposures(self.start.baseline)
        for rows in row_batches(self.rows, size, rng):
            spells, risk = timeline.spells(rows.ravel()), self.start.own_risk(rows.ravel())
            before = exposures[spells.arm, spells.survived]
            last = exposures[spells.arm, spells.survived + spells.failed] - before
            parts = map(torch.from_numpy, (before * risk, last * risk, spells.weight[:, None]))
            yield (
                torch.from_numpy(rows),
                torch.empty(*rows.shape, 0, dtype=torch.float32),
                torch.from_numpy(spells.arm).view(rows.shape).long(),
                *(part.unflatten(0, rows.shape).mT.float() for part in parts),
            )


def hazard_gradient(log_risk: Tensor, survived: Tensor, failed: Tensor, weight: Tensor) -> Tensor:
    """The gradient of the mean negative log likelihood. ``failed`` is 0 but in the period of a failure."""
    risk = log_risk.exp()
    last = (failed * risk).clamp(1e-12, 50)
    return (survived * risk - (failed > 0) * last / last.expm1()) * weight / log_risk.shape[-1]


Job = TypeVar("Job", MeanJob, HazardJob)
Versions = list[Tensor]  # each parameter of some nets at each stop, of shape (stops, members, ...)
Losses = dict[str, dict[int, list[float]]]


@dataclass(frozen=True)
class Nets:
    """Trains nets on one table, and stops each where it predicts a split's tuning rows best.

    Attributes:
        losses: For each target and step, every split's held-out loss.
    """

    table: DeviceTable
    plan: FoldPlan
    seed: int
    context: TrainingContext
    losses: Losses

    def means(self, targets: Sequence[Target]) -> list[Candidate]:
        """For each target and split, a column for each penalty."""
        recipe = _LONG_MEANS if self.table.n_rows >= LONG_TABLE else _MEANS
        n_arm_inputs = max(target.arm_inputs.shape[1] for target in targets)
        jobs = [MeanJob(self.table, one, train, n_arm_inputs) for one in targets for train in self.plan.train]
        trained = self._shared(partial(self._train_means, recipe), jobs)
        return [[self._stop_mean(recipe, *model, split) for split, model in own] for own in trained]

    def hazards(self, jobs: Sequence[HazardJob]) -> list[list[Hazard]]:
        """For each process and split, a hazard. There is a job for each process and model, in that order."""
        n_arms = jobs[0].start.timeline.process.n_arms
        mixing = torch.kron(_shared_and_own(n_arms), _shared_and_own(PERIODS)).to(self.table.device)
        trained = self._shared(partial(self._train_hazards, mixing), jobs)
        return [[self._stop_hazard(*model, split) for split, model in own] for own in trained]

    def _shared(
        self, train: Callable[[Sequence[Job]], Versions], jobs: Sequence[Job]
    ) -> list[list[tuple[FoldSplit, tuple[Job, Versions]]]]:
        """Divide the training among the processes. For each target and split, give the job and its nets."""
        rank, size, models = self.context.rank, self.context.size, []
        own = jobs[rank::size]
        shares = self.context.gather(
            lambda: [versions.unflatten(1, (len(own), -1)).cpu() for versions in (train(own) if own else ())]
        )
        for k, job in enumerate(jobs):
            models.append(
                (job, [versions[:, k // size].to(self.table.device) for versions in shares[k % size]])
            )
        firsts = range(0, len(jobs), len(self.plan.train))
        return [[(split, models[first + split.model]) for split in self.plan.splits] for first in firsts]

    def _train_means(self, recipe: Recipe, jobs: Sequence[MeanJob]) -> Versions:
        net = self._stack(recipe, len(jobs), jobs[0].arm_inputs.shape[1])
        links = torch.tensor([job.link for job in jobs], dtype=torch.float32, device=self.table.device)
        binary, offset = links[:, :1, None] > 0, links[:, 1:2, None]

        def gradient(output: Tensor, labels: Tensor, weight: Tensor) -> Tensor:
            by_job = output.view(len(jobs), len(recipe.penalties), -1)
            return mean_gradient(by_job, labels[:, None], weight[:, None], binary, offset)

        return self._train(recipe, net, jobs, gradient, "Cross-fitting")

    def _stop_mean(self, recipe: Recipe, job: MeanJob, kept: Versions, split: FoldSplit) -> LazyForecast:
        """Each penalty's net stops by itself. The full run wins a near tie."""
        table, target, rows = self.table, job.target, split.tune
        every_stop = partial(job.predict, [versions.flatten(0, 1) for versions in kept])
        missed = table.under_own_arms(table.scaled, every_stop, target, rows) - target.values[rows, None]
        errors = (target.weights(rows) @ missed**2 / len(rows)).reshape(-1, len(recipe.penalties))
        self._record(recipe, target.name, errors.mean(axis=1))
        errors[-1] -= 4 * errors.min(axis=0) / len(rows)
        best = errors.argmin(axis=0).tolist(), list(range(len(recipe.penalties)))
        return table.forecast(
            table.scaled, partial(job.predict, [versions[best] for versions in kept]), target, split
        )

    def _train_hazards(self, mixing: Tensor, jobs: Sequence[HazardJob]) -> Versions:
        net = self._stack(_HAZARDS, len(jobs), 0)
        net.layers[-1] = StackedLinear(mixing.new_zeros(len(jobs), mixing.shape[1], _HIDDEN[-1]), None)

        def gradient(output: Tensor, arm: Tensor, *hazards: Tensor) -> Tensor:
            """A row teaches only the outputs of its own arm."""
            by_arm = (mixing @ output).unflatten(1, (-1, PERIODS))
            received = arm[:, None, None].expand(-1, 1, PERIODS, -1)
            own = by_arm.gather(1, received).squeeze(1)
            pull = hazard_gradient(own.clamp(-MOST_LOG_RISK, MOST_LOG_RISK), *hazards) * (
                own.abs() <= MOST_LOG_RISK
            )
            return mixing.T @ torch.zeros_like(by_arm).scatter_(1, received, pull[:, None]).flatten(1, 2)

        *hidden, last = self._train(_HAZARDS, net, jobs, gradient, "Cross-fitting hazards")
        return [*hidden, mixing @ last]

    def _stop_hazard(self, job: HazardJob, kept: Versions, split: FoldSplit) -> Hazard:
        start, timeline, rows = job.start, job.start.timeline, split.tune
        spells, kept = timeline.spells(rows), [versions[:, 0] for versions in kept]
        risk = start.own_risk(rows) * np.exp(self._log_risks(kept, rows)[:, np.arange(len(rows)), spells.arm])
        losses = -timeline.log_likelihood(spells, start.baseline, risk) @ spells.weight / len(rows)
        self._record(_HAZARDS, timeline.process.name, losses)
        best = [versions[int(losses.argmin())][None] for versions in kept]
        return Hazard.fit(
            timeline, job.sample, lambda rows: start.log_risk(rows) + self._log_risks(best, rows)[0]
        )

    def _log_risks(self, parameters: Sequence[Tensor], rows: np.ndarray) -> np.ndarray:
        """Shape (members, rows, arms, periods)."""

        def by_row(rows: Tensor) -> Tensor:
            outputs = stack_outputs(parameters, self.table.scaled(rows)).clamp(-MOST_LOG_RISK, MOST_LOG_RISK)
            return outputs.permute(2, 0, 1).unflatten(2, (-1, PERIODS))

        return self.table.by_block(by_row, rows).swapaxes(0, 1).astype(np.float64)

    def _stack(self, recipe: Recipe, n_jobs: int, n_arm_inputs: int) -> StackedMLP:
        members, n_inputs = n_jobs * len(recipe.penalties), self.table.n_columns + n_arm_inputs
        return StackedMLP(members, n_inputs, _HIDDEN, torch.Generator().manual_seed(self.seed))

    def _train(
        self,
        recipe: Recipe,
        net: StackedMLP,
        jobs: Sequence[Job],
        gradient: Callable[..., Tensor],
        title: str,
    ) -> Versions:
        table, size = self.table, max(4, int(recipe.batch_share * batch_size_for(self.table.n_rows)))
        streams = [job.batches(size, np.random.default_rng([self.seed, 3, k])) for k, job in enumerate(jobs)]
        batches = (
            (_joined(table.scaled(rows.flatten()).view(len(jobs), size, -1), further), *labels)
            for rows, further, *labels in device_batches(streams, table.device)
        )
        noise = [noise_level(_HIDDEN[0], size / len(job.rows)) for job in jobs]
        return train_stack(
            net.to(table.device),
            batches,
            gradient,
            stops=recipe.stop_steps(table.n_rows),
            shrinkage=torch.tensor(
                np.outer(noise, recipe.penalties), dtype=torch.float32, device=table.device
            ),
            rate=_RATE,
            decay=recipe.decay,
            knee=_KNEE,
            momentum=recipe.momentum,
            warmup=recipe.warmup,
            progress=title if self.context.verbose else None,
        )

    def _record(self, recipe: Recipe, name: str, losses: np.ndarray) -> None:
        for step, loss in zip(recipe.stop_steps(self.table.n_rows), losses.tolist(), strict=True):
            self.losses.setdefault(name, {}).setdefault(step, []).append(loss)


def _joined(x: Tensor, further: Tensor) -> Tensor:
    return torch.cat([x, further], dim=-1) if further.numel() else x


def _shared_and_own(count: int) -> Tensor:
    return torch.cat([torch.ones(count, 1), _OWN_PACE * torch.eye(count)], dim=1).float()
