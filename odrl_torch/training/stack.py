"""The one loop that trains a stack of small nets outside Lightning.

At these sizes a step's time goes to the number of operations, not to their arithmetic. So the gradient is
written out, which takes 0.5 to 0.6 of autograd's processor time, and all the parameters share one tensor.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from odrl_torch import memory
from odrl_torch.nn.schedule import cosine_rate
from odrl_torch.nn.stacked import StackedMLP, shrink_inputs_

_STEPS_PER_TRANSFER = 50
_SQUARES_MOMENTUM = 0.99  # Adam's second beta


def train_stack(
    net: StackedMLP,
    batches: Iterator[Sequence[Tensor]],
    loss_gradient: Callable[..., Tensor],
    *,
    stops: Sequence[int],
    shrinkage: Tensor,
    rate: float,
    decay: float,
    knee: float,
    momentum: float = 0.9,
    warmup: int = 1,
    progress: str | None = None,
) -> list[Tensor]:
    """Train the members together, by AdamW with a group penalty on each input. No step waits for the device.

    Args:
        net: The stack, on its device. It is left with its last weights.
        batches: For each step, inputs of shape (groups, rows, inputs), and then the loss's other arguments.
            The members are divided among the groups in order.
        loss_gradient: Takes outputs of shape (members, outputs, rows) and those arguments, and gives the
            gradient of each member's loss for its outputs.
        stops: The steps after which the weights are kept, in order. The last ends the run.
        shrinkage: Each member's penalty on its inputs.
        rate: The highest learning rate.
        decay: The weight decay.
        knee: The size of an input's weights beyond which its penalty fades.
        momentum: Adam's first beta.
        warmup: The steps over which the rate and the penalty rise, so that no input is lost early.
        progress: The title of a progress bar, or None for no bar.

    Returns:
        Each of the net's parameters at the stops, with shape (stops, members, ...).
    """
    descent, steps, kept = Backpropagation(net), stops[-1], []
    optimizer = _AdamW(descent.parameters, decay, momentum)
    first_layer, threshold = net.weights[0].detach(), shrinkage.view(-1, 1, 1)
    for step in tqdm(range(steps), progress, disable=progress is None):
        x, *arguments = next(batches)
        rise = min(1.0, (step + 1) / warmup)
        step_rate = rise * rate * cosine_rate(step, steps)
        optimizer.step(descent.backward(loss_gradient(descent.forward(x), *arguments)), step_rate)
        shrink_inputs_(first_layer, rise * step_rate * threshold, knee)
        if step + 1 in stops:
            kept.append([parameter.detach().clone() for parameter in net.parameters()])
    return [torch.stack(versions) for versions in zip(*kept, strict=True)]


def stack_outputs(parameters: Sequence[Tensor], x: Tensor) -> Tensor:
    """Map (rows, inputs) to (members, outputs, rows), by the members' parameters in the net's order."""
    hidden = x.T.expand(len(parameters[0]), -1, -1)
    for weight, bias in zip(parameters[:-1:2], parameters[1::2], strict=True):
        hidden = torch.baddbmm(bias.unsqueeze(-1), weight, hidden).relu_()
    return torch.bmm(parameters[-1], hidden)


def row_batches(rows: np.ndarray, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Many steps' batches at a time, of shape (steps, size), passing over the rows in turn for ever."""
    count, queue = size * _STEPS_PER_TRANSFER, np.empty(0, np.int32)
    while True:
        if (passes := math.ceil((count - len(queue)) / len(rows))) > 0:
            fresh = (rng.permutation(rows).astype(np.int32) for _ in range(passes))
            queue = memory.spill(np.concatenate([queue, *fresh]))
        yield queue[:count].reshape(-1, size)
        queue = queue[count:]


def device_batches(
    streams: Sequence[Iterator[Sequence[Tensor]]], device: torch.device
) -> Iterator[tuple[Tensor, ...]]:
    """Each step's tensors, with an entry for each stream. A stream gives tensors for many steps at a time."""
    for blocks in zip(*streams, strict=True):
        yield from zip(
            *(torch.stack(part, dim=1).to(device) for part in zip(*blocks, strict=True)), strict=True
        )


class _AdamW:
    """AdamW for one tensor. ``torch.optim`` would import torch's compiler, which takes longer than a fit."""

    def __init__(self, parameters: Tensor, decay: float, momentum: float) -> None:
        self.parameters, self.decay, self.momentum, self.steps = parameters, decay, momentum, 0
        self.mean, self.square = torch.zeros_like(parameters), torch.zeros_like(parameters)

    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        self.mean.lerp_(gradient, 1 - self.momentum)
        self.square.lerp_(gradient * gradient, 1 - _SQUARES_MOMENTUM)
        unbiased = math.sqrt(1 - _SQUARES_MOMENTUM**self.steps) / (1 - self.momentum**self.steps)
        self.parameters.mul_(1 - rate * self.decay)
        self.parameters.addcmul_(self.mean, (self.square + 1e-16).rsqrt_(), value=-rate * unbiased)


class Backpropagation:
    """Runs ``net`` forward and back. From here on its parameters are views of ``parameters``."""

    def __init__(self, net: StackedMLP) -> None:
        own = list(net.parameters())
        sizes = [parameter.numel() for parameter in own]
        self.parameters = torch.cat([parameter.detach().flatten() for parameter in own])
        self.parameters.grad = self._gradient = torch.zeros_like(self.parameters)
        values = [part.view_as(p) for part, p in zip(self.parameters.split(sizes), own, strict=True)]
        gradients = [part.view_as(p) for part, p in zip(self._gradient.split(sizes), own, strict=True)]
        for parameter, value in zip(own, values, strict=True):
            parameter.data = value
        self._weights, self._biases = values[::2], [bias.unsqueeze(-1) for bias in values[1::2]]
        self._weight_gradients, self._bias_gradients = gradients[::2], gradients[1::2]
        self._inputs: list[Tensor] = []

    def forward(self, x: Tensor) -> Tensor:
        """Map (groups, rows, inputs) to (members, outputs, rows). Neighbours share a group's rows."""
        first = self._weights[0]
        hidden = torch.bmm(first.view(len(x), -1, x.shape[2]), x.mT).view(*first.shape[:2], -1)
        self._inputs = [x]
        for weight, bias in zip(self._weights[1:], self._biases, strict=True):
            self._inputs.append(hidden.add_(bias).relu_())
            hidden = torch.bmm(weight, hidden)
        return hidden

    def backward(self, gradient: Tensor) -> Tensor:
        """The loss's gradient for ``parameters``, given that for the last output."""
        x = self._inputs[0]
        gradient = gradient.view(len(self._weights[0]), -1, x.shape[1])
        for depth in range(len(self._weights) - 1, 0, -1):
            weight, hidden = self._weights[depth].mT, self._inputs[depth]
            torch.bmm(gradient, hidden.mT, out=self._weight_gradients[depth])
            gradient = weight * gradient if weight.shape[2] == 1 else torch.bmm(weight, gradient)
            gradient.mul_(hidden.sign_())
            torch.sum(gradient, dim=2, out=self._bias_gradients[depth - 1])
        first = self._weight_gradients[0].view(len(x), -1, x.shape[2])
        # The product is up to three times as fast with the units last, since their number is a round one.
        first.copy_(torch.bmm(x.mT, gradient.view(len(x), -1, x.shape[1]).mT).mT)
        return self._gradient
