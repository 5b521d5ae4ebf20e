"""A line as a member of a ``ScoreNet``, and the net whose output is a blend's estimate of the effect."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.nn.stacked import Ramps
from odrl_torch.rules.net.blending import Blend
from odrl_torch.rules.net.line import Inputs, Line
from odrl_torch.rules.net.term_search import Room

LINE_WIDTH = 2  # a line f is relu(f) - relu(-f)
_FAINT, _FEW_ROWS = 8.0, 1000  # noise holds a share of the squared weights that falls as 1 / rows
_FAINT_ALONE = 0.25  # of that share. Where every covariate matters, the weakest holds more


def line_inputs(x: Tensor, scaler: Standardize, ramps: bool) -> Inputs:
    """The rows as a member that learns no ramps sees them."""
    scaled, ramp = ScaledRows(x, scaler, torch.device("cpu")), Ramps([False], x.shape[1])

    @torch.no_grad()
    def inputs(rows: np.ndarray) -> np.ndarray:
        taken = scaled.take(torch.from_numpy(rows))
        return (ramp(taken.T)[0].T if ramps else taken).numpy()

    return inputs


def room_for_terms(hidden: Sequence[int], keep: float = 1.0) -> Room:
    """What a member has left beside the line, if pruning leaves the share ``keep`` of its inner weights."""
    inner = sum(fan_in * width for fan_in, width in pairwise(hidden))
    most = int(keep * inner / len(hidden))  # a unit of the first layer needs one weight or so in each layer
    units, terms = min(hidden[0], most), min(*hidden, most)
    return Room(max(0, terms - LINE_WIDTH), max(0, units - LINE_WIDTH))


def line_member(line: Line, hidden: Sequence[int]) -> tuple[list[Tensor], float]:
    """A member's weights and biases within [-1, 1], by layer, and what multiplies its score to give the line.

    After the first hidden layer, the line has two units and each term has one.
    """
    straight = np.outer([1, -1], np.append(line.slopes, line.intercept))
    bent, signs = line.terms.first_layer(len(line.slopes))
    first = np.vstack([straight, bent])
    widths = np.append([1] * LINE_WIDTH, line.terms.n_units)
    owner = np.repeat(np.arange(len(widths)), widths)
    offsets = np.append([0] * LINE_WIDTH, line.terms.offsets)
    # A ReLU passes a factor through, so each part can be divided by its own, which the output restores.
    factors = np.maximum(offsets, np.maximum.reduceat(np.abs(first).max(axis=1), np.cumsum(widths) - widths))
    factors[factors == 0] = 1
    first /= factors[owner, None]
    joined = np.equal.outer(np.arange(len(widths)), owner) * np.append([1] * LINE_WIDTH, signs)
    output = np.append([1, -1], line.heights) * factors
    size = float(np.abs(output).max())

    layers = [(first[:, :-1], first[:, -1]), (joined, offsets / factors)]
    layers += [(np.eye(len(widths)), np.zeros(len(widths)))] * (len(hidden) - 2)
    parameters = []
    for (weight, bias), (fan_in, width) in zip(layers, pairwise([len(line.slopes), *hidden]), strict=False):
        parameters += [_padded(weight, width, fan_in), _padded(bias, width)]
    return [*parameters, _padded(output[None] / size, 1, hidden[-1])], size


def _padded(values: np.ndarray, *shape: int) -> Tensor:
    padding = [(0, whole - own) for whole, own in zip(shape, values.shape, strict=True)]
    return torch.tensor(np.pad(values, padding), dtype=torch.float32)


def line_strength(line: Line) -> np.ndarray:
    """What each input's first-layer weights would measure, if the terms were slopes of the same size."""
    squares = line.slopes**2
    for columns, size in zip(line.terms.columns, line.sizes, strict=True):
        squares[columns] += size**2
    return np.sqrt(LINE_WIDTH * squares)


@torch.no_grad()
def drop_faint_inputs_(net: ScoreNet, strength: Tensor, n_rows: int) -> None:
    """Zero the inputs that together hold no more of the first layer's ``strength`` than noise would.

    An average reads every input that any of its members reads, however little that member counts.
    """
    weight = net.mlp.weights[0]
    strength, order = strength.square().sort()
    noise = strength.sum() * _FAINT / max(n_rows, _FEW_ROWS)
    faint = order[(strength.cumsum(dim=0) <= noise) & (strength <= _FAINT_ALONE * noise)]
    weight[:, :, faint] = 0
    for parameter in () if net.ramps is None else net.ramps.parameters():
        parameter[:, faint] = 0


@torch.no_grad()
def effect_net(stack: ScoreNet, members: np.ndarray, line: Line, blend: Blend) -> ScoreNet:
    """A net whose ``member_scores @ mix`` is the blend's effect, in the outcome's units.

    ``members`` has shape (nets, folds), and holds positions in ``stack``. One more layer does the clipping:
    clip(s, -c, c) is relu(s + c) - relu(s - c) - c. The line takes up all the constants.
    """
    kept, folds = np.flatnonzero(blend.weights[1:]), members.shape[1]
    source = torch.from_numpy(np.append(0, members[kept]))  # the first is overwritten with the line
    candidate = np.append(0, np.repeat(1 + kept, folds))
    bounded = np.isfinite(blend.limits)
    limits = np.where(bounded, blend.limits, 0)
    line = line.scaled(blend.weights[0], blend.weights @ (blend.offsets - blend.slopes * limits))

    hidden = [weight.shape[1] for weight in stack.mlp.weights[:-1]]
    parameters = [parameter.cpu()[source] for parameter in stack.mlp.parameters()]
    values, size = line_member(line, hidden)
    for parameter, value in zip(parameters, values, strict=True):
        parameter[0] = value
    tensor, output = parameters[0].new_tensor, parameters.pop()
    mirror = tensor(np.where(bounded, 1, -1)[candidate]).view(-1, 1, 1)
    parameters += [
        torch.cat([output, mirror * output], dim=1),
        tensor(np.outer(limits[candidate], [1, -1])),
        tensor([1, -1]).expand(len(source), 1, 2),
    ]

    ramps = stack.ramps is not None
    net = ScoreNet(stack.n_features, hidden=[*hidden, 2], members=len(source), ramps=ramps, random_state=0)
    net.scaler.load_state_dict(stack.scaler.state_dict())
    for parameter, value in zip(net.mlp.parameters(), parameters, strict=True):
        parameter.copy_(value)
    if net.ramps is not None and stack.ramps is not None:
        net.ramps.load_state_dict(
            {name: value.cpu()[source] for name, value in stack.ramps.state_dict().items()}
        )
        net.ramps.pace[0] = 0
    net.mix = tensor((blend.weights * blend.slopes / folds)[candidate])
    net.mix[0] = size
    return net
