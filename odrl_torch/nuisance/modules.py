"""Cross-fit a user's torch module."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from odrl_torch.errors import InputError
from odrl_torch.nn.scaling import ScaledRows
from odrl_torch.nn.schedule import adamw, batch_size_for, cosine_rate, steps_for
from odrl_torch.nn.stacked import row_chunks
from odrl_torch.nuisance.nets import Job, device_batches, loss_gradient, stop_steps
from odrl_torch.nuisance.plan import Forecast, Plan, Target

_RATE, _DECAY = 0.01, 0.02


def module_forecasts(
    module: nn.Module, x: ScaledRows, target: Target, plan: Plan, seed: int
) -> list[Forecast]:
    """Train a copy of ``module`` for each of the plan's models, from its present weights.

    It maps standardised rows to one number each: a logit for a 0/1 target, or else a standardised value.
    """
    forecasts = {}
    devices = [torch.empty(0, device=x.device).device] if x.device.type == "cuda" else []
    for model, train in enumerate(plan.train):
        job = Job.make(target, train)
        with torch.random.fork_rng(devices):  # for dropout
            generators = [torch.cuda.default_generators[device.index] for device in devices]
            for generator in (torch.default_generator, *generators):
                generator.manual_seed(seed + model)
            snapshots = _train(copy.deepcopy(module).to(x.device, torch.float32), x, job, seed + model)
        for index, use in enumerate(plan.uses):
            if use.model == model:
                tune = np.stack([_predict(snapshot, x, job, use.tune) for snapshot in snapshots])
                stop = int(job.best_stop(tune, use.tune))
                forecasts[index] = Forecast(tune[stop], _predict(snapshots[stop], x, job, use.predict))
    return [forecasts[index] for index in range(len(plan.uses))]


def _train(module: nn.Module, x: ScaledRows, job: Job, seed: int) -> list[nn.Module]:
    steps = 2 * steps_for(x.n_rows)
    batches = device_batches([job], max(4, batch_size_for(x.n_rows)), seed, x.device)
    optimizer = adamw(module.train().parameters(), _RATE, _DECAY)
    binary, offset = (
        torch.tensor(job.binary, device=x.device),
        torch.tensor(job.offset * job.binary, device=x.device),
    )
    stops, snapshots = stop_steps(steps), []
    for step in range(steps):
        rows, labels, weight = (part[0] for part in next(batches))
        output = _output(module, x.take(rows))
        output.backward(loss_gradient(output.detach(), labels, weight, binary, offset))
        optimizer.param_groups[0]["lr"] = _RATE * cosine_rate(step, steps)
        optimizer.step()
        optimizer.zero_grad()
        if step + 1 in stops:
            snapshots.append(copy.deepcopy(module).eval())
    return snapshots


@torch.no_grad()
def _predict(module: nn.Module, x: ScaledRows, job: Job, rows: np.ndarray) -> np.ndarray:
    index = torch.from_numpy(rows).to(x.device)
    return job.link(torch.cat([_output(module, x.take(index[part])) for part in row_chunks(len(rows), 512)]))


def _output(module: nn.Module, x: Tensor) -> Tensor:
    output = module(x)
    if output.shape not in ((len(x),), (len(x), 1)):
        raise InputError(
            f"A nuisance module must return one number a row, but {type(module).__name__} gave shape "
            f"{tuple(output.shape)} for {len(x)} rows. End it with one linear output."
        )
    return output.reshape(-1)
