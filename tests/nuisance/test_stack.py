import copy
from itertools import repeat

import pytest
import torch

from odrl_torch.nn.schedule import cosine_rate
from odrl_torch.nn.stacked import StackedMLP
from odrl_torch.training.stack import train_stack


@pytest.mark.parametrize(("momentum", "warmup"), [(0.9, 1), (0.95, 8)])
def test_without_a_penalty_a_stack_trains_as_under_torchs_adamw(momentum, warmup):
    generator = torch.Generator().manual_seed(0)
    net = StackedMLP(2, 3, (5, 4), generator)
    x, y = torch.randn(1, 30, 3, generator=generator), torch.randn(30, generator=generator)
    reference = copy.deepcopy(net)
    optimizer = torch.optim.AdamW(reference.parameters(), betas=(momentum, 0.99), weight_decay=0.1)
    for step in range(15):
        optimizer.param_groups[0]["lr"] = 0.02 * min(1, (step + 1) / warmup) * cosine_rate(step, 15)
        optimizer.zero_grad()
        ((reference(x[0].T) - y).square().sum() / 2).backward()
        optimizer.step()

    settings = {"rate": 0.02, "decay": 0.1, "knee": 1, "momentum": momentum, "warmup": warmup}
    kept = train_stack(net, repeat([x, y]), torch.sub, stops=[15], shrinkage=torch.zeros(2), **settings)
    torch.testing.assert_close([versions[0] for versions in kept], list(reference.parameters()))
