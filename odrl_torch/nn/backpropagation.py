"""The gradient of a stack of small nets, written out.

At these sizes a step's time goes to the number of operations, not to their arithmetic. So there is no graph,
and all the parameters share one tensor, which the optimiser updates at once.
"""

import torch
from torch import Tensor

from odrl_torch.nn.stacked import StackedMLP


class Backpropagation:
    """Runs ``net`` forward and back. From here on its parameters are views of ``parameters``."""

    def __init__(self, net: StackedMLP) -> None:
        own = list(net.parameters())
        sizes = [parameter.numel() for parameter in own]
        self.parameters = torch.cat([parameter.detach().flatten() for parameter in own])
        self.parameters.grad = gradient = torch.zeros_like(self.parameters)
        values = [part.view_as(p) for part, p in zip(self.parameters.split(sizes), own, strict=True)]
        gradients = [part.view_as(p) for part, p in zip(gradient.split(sizes), own, strict=True)]
        for parameter, value in zip(own, values, strict=True):
            parameter.data = value
        self._weights, self._biases = values[::2], [bias.unsqueeze(-1) for bias in values[1::2]]
        self._weight_gradients, self._bias_gradients = gradients[::2], gradients[1::2]
        self._inputs: list[Tensor] = []

    def forward(self, x: Tensor) -> Tensor:
        """Map (groups, rows, inputs) to (members, 1, rows). Neighbouring members share a group's rows."""
        first = self._weights[0]
        hidden = torch.bmm(first.view(len(x), -1, x.shape[2]), x.mT).view(*first.shape[:2], -1)
        self._inputs = [x]
        for weight, bias in zip(self._weights[1:], self._biases, strict=True):
            self._inputs.append(hidden.add_(bias).relu_())
            hidden = torch.bmm(weight, hidden)
        return hidden

    def backward(self, gradient: Tensor) -> None:
        """Set ``parameters.grad``, given the loss's gradient for the last output."""
        x = self._inputs[0]
        gradient = gradient.view(-1, 1, x.shape[1])
        for depth in range(len(self._weights) - 1, 0, -1):
            weight, hidden = self._weights[depth].mT, self._inputs[depth]
            torch.bmm(gradient, hidden.mT, out=self._weight_gradients[depth])
            gradient = weight * gradient if weight.shape[2] == 1 else torch.bmm(weight, gradient)
            gradient.mul_(hidden.sign_())
            torch.sum(gradient, dim=2, out=self._bias_gradients[depth - 1])
        first = self._weight_gradients[0].view(len(x), -1, x.shape[2])
        torch.bmm(gradient.view(len(x), -1, x.shape[1]), x, out=first)
