"""A line as a member of a ``ScoreNet``, and the net whose output is a blend's estimate of the effect."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from odrl_torch.nn.scaling import ScaledRows, Standardize
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.nn.stacked import Ramps
from odrl_torch.rules.net.blending import Blend
from odrl_torch.rules.net.line import Inputs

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


def line_size(line: np.ndarray) -> float:
    """What a line is divided by, to bring its weights within [-1, 1]."""
    return float(np.abs(line).max()) or 1.0


def line_parameters(line: np.ndarray, hidden: Sequence[int]) -> list[Tensor]:
    """One member's weights and biases, layer by layer, whose score is the line over its size."""
    both_signs = torch.tensor(np.outer([1, -1], line / line_size(line)), dtype=torch.float32)
    parameters: list[Tensor] = []
    fan_in = len(line) - 1
    for depth, width in enumerate(hidden):
        weight, bias = both_signs.new_zeros(width, fan_in), both_signs.new_zeros(width)
        if depth == 0:
            weight[:LINE_WIDTH], bias[:LINE_WIDTH] = both_signs[:, 1:], both_signs[:, 0]
        else:
            weight[:LINE_WIDTH, :LINE_WIDTH] = torch.eye(LINE_WIDTH)
        parameters, fan_in = [*parameters, weight, bias], width
    output = both_signs.new_zeros(1, fan_in)
    output[0, 0], output[0, 1] = 1, -1
    return [*parameters, output]


@torch.no_grad()
def drop_faint_inputs_(net: ScoreNet, n_rows: int) -> None:
    """Zero the inputs that together hold no more of the first layer's weight than noise would.

    An average reads every input that any of its members reads, however little that member counts.
    """
    weight = net.mlp.weights[0]
    strength, order = (net.mix @ weight.square().sum(dim=1).sqrt()).square().sort()
    noise = strength.sum() * _FAINT / max(n_rows, _FEW_ROWS)
    faint = order[(strength.cumsum(dim=0) <= noise) & (strength <= _FAINT_ALONE * noise)]
    weight[:, :, faint] = 0
    for parameter in () if net.ramps is None else net.ramps.parameters():
        parameter[:, faint] = 0


@torch.no_grad()
def effect_net(stack: ScoreNet, members: np.ndarray, line: np.ndarray, blend: Blend) -> ScoreNet:
    """A net whose ``member_scores @ mix`` is the blend's effect, in the outcome's units.

    ``members`` has shape (nets, folds), and holds positions in ``stack``. One more layer does the clipping:
    clip(s, -c, c) is relu(s + c) - relu(s - c) - c. The line takes up all the constants.
    """
    kept, folds = np.flatnonzero(blend.weights[1:]), members.shape[1]
    source = torch.from_numpy(np.append(0, members[kept]))  # the first is overwritten with the line
    candidate = np.append(0, np.repeat(1 + kept, folds))
    bounded = np.isfinite(blend.limits)
    limits = np.where(bounded, blend.limits, 0)
    line = blend.weights[0] * line
    line[0] += blend.weights @ (blend.offsets - blend.slopes * limits)

    hidden = [weight.shape[1] for weight in stack.mlp.weights[:-1]]
    parameters = [parameter.cpu()[source] for parameter in stack.mlp.parameters()]
    for parameter, value in zip(parameters, line_parameters(line, hidden), strict=True):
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
    net.mix[0] = line_size(line)
    return net
