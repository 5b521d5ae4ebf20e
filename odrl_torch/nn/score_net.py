"""The sparse ReLU score net, and the description of it that the paper's bound needs."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from odrl_torch.errors import InputError, check_number
from odrl_torch.nn.calling import count_outputs
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.stacked import Ramps, StackedMLP, count_nonzero, entropy_factor, row_chunks

_FEWEST_UNITS_WITH_CONSTANT = 8  # a narrower last layer cannot spare one


@dataclass(frozen=True)
class NetReport:
    """The class F(L, p, s, 1) that holds a net's rule.

    Several members count as one wide net, and ramps as a layer of two ReLUs an input.

    Attributes:
        depth: L, the number of hidden layers.
        widths: p, from the inputs to the output.
        nonzero: s, the number of non-zero parameters.
        largest_weight: The largest absolute parameter. The class asks for at most 1.
        inputs_in_use: The columns that the score depends on.
    """

    depth: int
    widths: tuple[int, ...]
    nonzero: int
    largest_weight: float
    inputs_in_use: tuple[int, ...]

    def q(self, n: int, delta: float = 0.05) -> float:
        """The paper's q_n(delta): the size of the sampling term in the regret bound, for ``n`` rows."""
        check_number("n", n, 1, integer=True)
        check_number("delta", delta, 1e-300, 1)
        return entropy_factor(self.widths, self.nonzero, n, delta)


def check_hidden(hidden: Sequence[int]) -> None:
    """Refuse anything but a list of widths."""
    if not isinstance(hidden, Sequence) or not hidden:
        raise InputError(f"hidden must list one width or more, such as (32, 32), but got {hidden!r}.")
    for width in hidden:
        check_number("Each width in hidden", width, 1, integer=True)


class ScoreNet(nn.Module):
    """A ReLU net with a hard-tanh output, or a stack of them whose scores are averaged before it.

    It takes covariates in their original units: ``ODRLModule`` sets its scaling when training starts.

    Args:
        n_features: The number of input columns.
        hidden: The width of each hidden layer.
        members: The number of independent nets, which are trained together.
        ramps: Whether each input first passes a learnt ramp, which can steepen into a threshold. A list
            says so for each member.
        random_state: Seeds the weights. None draws from torch's generator, as ``nn.Linear`` does.
        n_arms: With three or more, there is a score for each, and the highest wins. The hard tanh is then
            part of ``pairwise_loss``, which applies it to the difference of each two.

    Example:
        >>> net = ScoreNet(3, hidden=(4,), members=2, random_state=0)
        >>> net(torch.zeros(5, 3)).shape, net.count_nonzero()
        (torch.Size([5]), tensor([20, 20]))
    """

    mix: Tensor

    def __init__(
        self,
        n_features: int,
        *,
        hidden: Sequence[int] = (32, 32),
        members: int = 1,
        ramps: bool | Sequence[bool] = False,
        random_state: int | None = None,
        n_arms: int = 2,
    ) -> None:
        super().__init__()
        check_number("n_features", n_features, 1, integer=True)
        check_number("members", members, 1, integer=True)
        check_number("n_arms", n_arms, 2, integer=True)
        check_hidden(hidden)
        learnt = list(ramps) if isinstance(ramps, Sequence) else [bool(ramps)] * members
        if len(learnt) != members:
            raise InputError(f"ramps must list {members} values, one for each member, but got {len(learnt)}.")
        generator = None if random_state is None else torch.Generator().manual_seed(int(random_state))
        self.n_features, self.n_arms = int(n_features), int(n_arms)
        self.scaler = Standardize()
        self.ramps = Ramps(learnt, n_features) if any(learnt) else None
        self.mlp = StackedMLP(members, n_features, hidden, generator, count_outputs(n_arms))
        if hidden[-1] >= _FEWEST_UNITS_WITH_CONSTANT:
            with torch.no_grad():
                weight, bias = self.mlp.layers[-2].parameters()
                weight[:, 0], bias[:, 0] = 0, 1
        self.register_buffer("mix", torch.full((members,), 1 / members, dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        """The score g(x) within [-1, 1], where 0 or more means treat; or scores of shape (rows, arms)."""
        mix = self.mix if self.n_arms == 2 else self.mix.unsqueeze(1)
        scores = (self.member_scores(x) * mix).sum(dim=1)
        return nn.functional.hardtanh(scores) if self.n_arms == 2 else scores

    def member_scores(self, x: Tensor) -> Tensor:
        """Each member's score before the hard tanh, of shape (rows, members) or (rows, members, arms)."""
        if not torch.jit.is_scripting():
            self._check_shape(x)
        inputs = self.scaler(x).T.contiguous()
        if self.ramps is not None:
            inputs = self.ramps(inputs)
        scores = self.mlp(inputs)
        return scores.movedim(scores.ndim - 1, 0)  # older exporters to ONNX cannot count from the end

    def hold_constant_unit(self) -> None:
        """Clear the gradients that would change the last hidden layer's constant unit, if it has one.

        That unit is the output bias, which the paper's class lacks. Without it, where most rows favour one
        arm, the units that speak for the other die in the first steps, and the score can never change sign.
        """
        weight, bias = self.mlp.layers[-2].parameters()
        if weight.grad is not None and bias.grad is not None:
            varies = weight.detach()[:, 0].any(dim=1)
            weight.grad[:, 0] *= varies.unsqueeze(1)
            bias.grad[:, 0] *= varies

    def chunks(self, n_rows: int) -> list[slice]:
        """Slices of rows that are small enough to score at once."""
        return list(row_chunks(n_rows, len(self.mix) * max(max(w.shape[1:]) for w in self.mlp.weights)))

    def count_nonzero(self) -> Tensor:
        """The number of non-zero parameters of each member."""
        return count_nonzero(list(self.parameters()))

    def report(self) -> NetReport:
        """The net's depth, widths, non-zeros, largest weight and inputs in use."""
        weights = self.mlp.weights
        members = len(self.mix)
        reaches_output = torch.ones(members, 1, dtype=torch.bool, device=self.mix.device)
        for weight in reversed(weights):
            reaches_output = ((weight != 0) & reaches_output.unsqueeze(-1)).any(dim=1)
        hidden = [members * weight.shape[1] for weight in weights[:-1]]
        nonzero = int(self.count_nonzero().sum())
        if self.ramps is not None:
            # Each ramp is a difference of two ReLUs, which doubles the weights that read it; its constant
            # may add a bias to each unit above.
            used = int(weights[0].any(dim=1).sum())
            nonzero += 4 * used + int(weights[0].count_nonzero()) + hidden[0]
            hidden.insert(0, max(1, 2 * used))
        return NetReport(
            depth=len(hidden),
            widths=(self.n_features, *hidden, weights[-1].shape[1]),
            nonzero=nonzero,
            largest_weight=max(float(parameter.detach().abs().max()) for parameter in self.parameters()),
            inputs_in_use=tuple(reaches_output.any(dim=0).nonzero().flatten().tolist()),
        )

    @torch.no_grad()
    def blend(self, mix: Tensor) -> "ScoreNet":
        """A copy that averages the members with the weights ``mix``, and leaves out those of weight 0."""
        kept = mix.nonzero().flatten().to(self.mix.device)
        net = copy.deepcopy(self)
        for parameter in net.parameters():
            parameter.data, parameter.grad = parameter[kept], None
        if net.ramps is not None:
            net.ramps.pace = net.ramps.pace[kept]
            for parameter in net.ramps.parameters():
                parameter.mul_(net.mlp.weights[0].any(dim=1))
        net.mix = (mix / mix.sum()).to(self.mix)[kept]
        return net

    def arrays(self) -> dict[str, Any]:
        """A copy of the ``state_dict`` in numpy. The net trained in float32, so that loses nothing."""
        return {name: value.cpu().float().numpy().copy() for name, value in self.state_dict().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "ScoreNet":
        """The inverse of ``arrays``, on the CPU in float64."""
        depth = sum(name.endswith(".weight") for name in arrays)
        *hidden, outputs = (arrays[f"mlp.layers.{k}.weight"].shape[1] for k in range(depth))
        members, _, n_features = arrays["mlp.layers.0.weight"].shape
        with torch.device("cpu"):
            net = cls(
                n_features,
                hidden=hidden,
                members=members,
                ramps="ramps.pace" in arrays,
                random_state=0,
                n_arms=max(2, outputs),
            )
            net.double().eval().load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return net

    def _check_shape(self, x: Tensor) -> None:
        if x.ndim != 2 or x.shape[1] != self.n_features:
            raise InputError(
                f"x must have shape (rows, {self.n_features}), but got {tuple(x.shape)}. "
                "Encode a table with the DataModule's transform."
            )
