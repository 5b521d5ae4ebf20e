import copy

import pytest
import torch

from odrl_torch.nn.stacked import StackedMLP
from odrl_torch.training.stack import Backpropagation


@pytest.mark.parametrize("hidden", [(5,), (5, 3), (4, 1, 3)])
def test_the_written_gradient_is_that_of_autograd(hidden):
    generator = torch.Generator().manual_seed(0)
    net = StackedMLP(6, 4, hidden, generator)
    x, pull = torch.randn(3, 7, 4, generator=generator), torch.randn(6, 7, generator=generator)
    reference = copy.deepcopy(net)
    expected = reference(x.repeat_interleave(2, dim=0).mT)
    expected.backward(pull)

    descent = Backpropagation(net)
    torch.testing.assert_close(descent.forward(x).squeeze(1), expected)
    descent.backward(pull)
    gradients = torch.cat([parameter.grad.flatten() for parameter in reference.parameters()])
    torch.testing.assert_close(descent.parameters.grad, gradients)


def test_a_step_on_the_shared_tensor_moves_the_net():
    net = StackedMLP(2, 3, (4,), torch.Generator().manual_seed(0))
    Backpropagation(net).parameters.zero_()
    assert not any(parameter.any() for parameter in net.parameters())
