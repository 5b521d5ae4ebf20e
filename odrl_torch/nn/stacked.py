"""Many small nets in one tensor, and the mathematics of their sparsity.

Activations have shape (members, units, rows). With rows last, every elementwise operation runs along a long
contiguous axis however few the units are.
"""

import math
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
    """Independent ReLU nets with no output bias, as in the paper's class."""

    def __init__(
        self,
        members: int,
        n_inputs: int,
        hidden: Sequence[int],
        generator: torch.Generator | None = None,
        outputs: int = 1,
    ) -> None:
        super().__init__()

        def uniform(*shape: int, bound: float) -> Tensor:
            values = torch.empty(members, *shape, dtype=torch.float32, device="cpu")  # as the generator is
            return values.uniform_(-bound, bound, generator=generator).to(torch.get_default_device())

        layers = []
        for depth, (fan_in, fan_out) in enumerate(pairwise([n_inputs, *hidden, outputs])):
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
        """Map (members, inputs, rows) or (inputs, rows) to (members, rows), or (members, outputs, rows)."""
        for depth, layer in enumerate(self.layers):
            x = layer(x.relu_() if depth > 0 else x)
        return x.squeeze(1)

    @torch.no_grad()
    def importance(self) -> list[Tensor]:
        """Each parameter, times the squared strengths of the hidden units that it joins.

        A unit is as strong as the paths through it. Pruning by this keeps a few whole units, where pruning by
        size alone would leave each of many similar units without its weaker inputs.
        """
        squares = [weight.square() for weight in self.weights]
        incoming, outgoing = [torch.ones_like(squares[0][:, :1]).mT], [squares[-1].sum(dim=1, keepdim=True)]
        for square, layer in zip(squares[:-1], self.layers, strict=False):
            incoming.append(square @ incoming[-1] + layer.get_parameter("bias").square().unsqueeze(2))
        for square in reversed(squares[1:-1]):
            outgoing.insert(0, outgoing[0] @ square)
        strengths = [into[:, :, 0] * out[:, 0] for into, out in zip(incoming[1:], outgoing, strict=True)]
        strengths = [strength / (strength.amax(dim=1, keepdim=True) + 1e-30) for strength in strengths]
        ends = strengths[0].new_ones(1, 1)
        scaled = []
        for layer, (below, above) in zip(self.layers, pairwise([ends, *strengths, ends]), strict=True):
            weight, *bias = layer.parameters()
            scaled += [weight * above[:, :, None] * below[:, None], *(part * above for part in bias)]
        return scaled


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


RULE_KNEE = 0.5  # the size of an input's weights beyond which they are shrunk less and less


def shrink_inputs_(weight: Tensor, threshold: Tensor, knee: float) -> None:
    """Shrink each input's weights as a group, by ``threshold / (1 + norm / knee)``.

    This is the proximal step of a logarithmic group penalty: it removes weak inputs and hardly biases strong
    ones. ``weight`` is (members, outputs, inputs) and ``threshold`` is (members, 1, 1).
    """
    norm = weight.square().sum(dim=1, keepdim=True).sqrt_()
    weight.mul_((1 - threshold / (norm * (1 + norm / knee)).add_(1e-12)).relu_())


def noise_level(width: int, batch_share: float) -> float:
    """How fast, per unit of learning rate, Adam moves the weights of an input that is pure noise.

    Such an input's gradient over all rows is sqrt(batch_share) of the spread between batches, which Adam
    divides by. Very large batches are capped: there a real input moves no faster, and would be lost too.
    """
    return math.sqrt(width * min(batch_share, 1 / 8))


def keep_largest(tensors: Sequence[Tensor], count: int) -> list[Tensor]:
    """Masks that keep, for each member, the ``count`` most important entries of all the tensors.

    Importance is LAMP (Lee et al., 2021): an entry's square over the squares at least as large in its own
    tensor. Ranking by plain magnitude would starve whichever layer has the smallest scale.
    """
    scores = []
    for tensor in tensors:
        squares, order = tensor.flatten(1).float().square().sort(dim=1, descending=True, stable=True)
        scores.append(torch.empty_like(squares).scatter_(1, order, squares / (squares.cumsum(1) + 1e-30)))
    order = torch.cat(scores, dim=1).argsort(dim=1, descending=True, stable=True)
    kept = torch.zeros_like(order, dtype=torch.bool).scatter_(1, order[:, :count], True)
    masks = kept.split([score.shape[1] for score in scores], dim=1)
    return [mask.reshape(tensor.shape) for mask, tensor in zip(masks, tensors, strict=True)]


def count_nonzero(tensors: Sequence[Tensor]) -> Tensor:
    """Each member's number of non-zero entries."""
    return torch.stack([(tensor.flatten(1) != 0).sum(dim=1) for tensor in tensors]).sum(dim=0)


def entropy_factor(widths: Sequence[int], nonzero: int, n: int, delta: float) -> float:
    """The paper's q_n(delta) for the class F(L, widths, nonzero, 1), where ``widths`` has L + 2 entries."""
    log_v = sum(math.log(width + 1) for width in widths)
    entropy = (nonzero + 1) * (math.log(2 * n * (len(widths) - 1)) + 2 * log_v)
    return math.sqrt((entropy + math.log(2 / delta)) / n) + 1 / n
