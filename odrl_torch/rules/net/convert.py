"""Between the ``ScoreNet`` that trains and the ``NetScorer`` that decides."""

from typing import Any

import torch

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Schema
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.policy.net import NetScorer


def net_scorer(net: ScoreNet, schema: Schema, design: Design, candidates: list[dict[str, Any]]) -> NetScorer:
    """A copy of a trained net. It trained in float32, so keeping it so loses nothing."""
    tensors = {name: value.cpu().float().numpy().copy() for name, value in net.state_dict().items()}
    return NetScorer(schema, design, tensors, candidates)


def torch_net(scorer: NetScorer) -> ScoreNet:
    """The scorer's net, on the CPU in float64."""
    net = ScoreNet(
        len(scorer.design.names),
        hidden=[weight.shape[1] for weight, _ in scorer.layers[:-1]],
        members=len(scorer.tensors["mix"]),
        ramps=scorer.ramps is not None,
        random_state=0,
        n_arms=scorer.n_arms,
    )
    net.double().eval().load_state_dict({name: torch.tensor(value) for name, value in scorer.tensors.items()})
    return net
