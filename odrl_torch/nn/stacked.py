"""Many small nets in one tensor.

Activations have shape (members, units, rows). With rows last, every elementwise operation runs along a long
contiguous axis however few the units are.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

_CHUNK_CELLS = 2**19


class StackedLinear(nn.Module):
    """Independent linear layers: ``weight`` is (members, outputs, inputs), ``bias`` (members, outputs)."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.bias = None if bias is None else nn.Parameter(bias)

    def forward(self, x: Tensor) -> Tensor:
        """Map (members, inputs, rows), or (inputs, rows) shared by all, to (members, outputs, rows)."""
        x = x.expand(self.weight.shape[0], -1, -1)
        if self.bias is None:
            return torch.bmm(self.weight, x)
        return torch.baddbmm(self.bias.unsqueeze(-1), self.weight, x)


class StackedMLP(nn.Module):
    """Independent ReLU nets with one output each, and no output bias, as in the paper's class."""

    def __init__(
        self, members: int, n_inputs: int, hidden: Sequence[int], generator: torch.Generator | None = None
    ) -> None:
        super().__init__()

        def uniform(*shape: int, bound: float) -> Tensor:
            return torch.empty(members, *shape, dtype=torch.float32).uniform_(
                -bound, bound, generator=generator
            )

        layers = []
        for depth, (fan_in, fan_out) in enumerate(pairwise([n_inputs, *hidden, 1])):
            weight = uniform(fan_out, fan_in, bound=min(1.0, (1.5 if depth else 1.0) / fan_in**0.5))
            bias = uniform(fan_out, bound=fan_in**-0.5 if depth else 0.25) if depth < len(hidden) else None
            layers.append(StackedLinear(weight, bias))
        self.layers = nn.ModuleList(layers)

    __jit_unused_properties__ = ("weights",)

    @property
    def weights(self) -> list[Tensor]:
        """Each layer's weights, from the inputs up."""
        return [layer.get_parameter("weight") for layer in self.layers]

    def forward(self, x: Tensor) -> Tensor:
        """Map (members, inputs, rows) or (inputs, rows) to (members, rows)."""
        for depth, layer in enumerate(self.layers):
            x = layer(x.relu_() if depth > 0 else x)
        return x.squeeze(1)


class Ramps(nn.Module):
    """A learnt rescaling of each input, ``hardtanh(slope * (x - location))``, for each member.

    A ramp starts linear over 2.5 standard deviations each way and can steepen into a step. A plain net needs
    many rows to find a threshold on one covariate; a ramp needs two parameters. The members that are not
    ``learnt`` keep their first ramps.
    """

    pace: Tensor

    def __init__(self, learnt: Sequence[bool], n_inputs: int) -> None:
        super().__init__()
        self.steepness = nn.Parameter(torch.zeros(len(learnt), n_inputs, dtype=torch.float32))
        self.location = nn.Parameter(torch.zeros(len(learnt), n_inputs, dtype=torch.float32))
        self.register_buffer("pace", torch.tensor(learnt, dtype=torch.float32).unsqueeze(1))

    def forward(self, x: Tensor) -> Tensor:
        """Map (inputs, rows) to (members, inputs, rows)."""
        # The factors let parameters within [-1, 1] reach any useful ramp, at the pace of the other weights.
        # They are part of the saved format, and policy/net.py names them.
        slope = 0.4 * torch.exp(5 * self.pace * self.steepness).unsqueeze(-1)
        offset = slope * (-1.5 * self.pace * self.location).unsqueeze(-1)
        # The variance stays near 1, or an input could escape its penalty by growing steeper.
        height = (1 + slope.pow(-2)).sqrt()
        return nn.functional.hardtanh(torch.addcmul(offset, slope, x)) * height


def row_chunks(n_rows: int, cells_per_row: int) -> Iterator[slice]:
    """Slices that keep the activations of a pass over all rows to a few megabytes."""
    step = max(64, _CHUNK_CELLS // cells_per_row)
    return (slice(start, start + step) for start in range(0, max(n_rows, 1), step))
