import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from odrl_torch.errors import InputError
from odrl_torch.nn import NetReport, ScoreNet
from odrl_torch.nn.scaling import Standardize
from odrl_torch.nn.stacked import keep_largest, shrink_inputs_


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def plain_member(net, member):
    layers = []
    for stacked in net.mlp.layers:
        layer = nn.Linear(*stacked.weight.shape[:0:-1], bias=stacked.bias is not None)
        layer.load_state_dict({name: value[member] for name, value in stacked.state_dict().items()})
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def test_each_member_has_the_scores_and_gradients_of_an_ordinary_net():
    net, x = ScoreNet(4, hidden=(6, 5), members=3, random_state=0), normal(20, 4)
    scores = net.member_scores(x)
    scores.square().sum().backward()
    for member in range(3):
        plain = plain_member(net, member)
        plain(x).square().sum().backward()
        torch.testing.assert_close(scores[:, member], plain(x)[:, 0])
        torch.testing.assert_close(net.mlp.weights[0].grad[member], plain[0].weight.grad)
    torch.testing.assert_close(net(x), scores.mean(dim=1).clamp(-1, 1))


def test_a_blend_is_the_weighted_average_of_its_members():
    net, x = ScoreNet(4, members=3, ramps=True, random_state=0), normal(20, 4)
    blended = net.blend(torch.tensor([1.0, 0.0, 3.0]))
    assert len(blended.count_nonzero()) == 2
    torch.testing.assert_close(
        blended(x), (net.member_scores(x) @ torch.tensor([0.25, 0, 0.75])).clamp(-1, 1)
    )


def test_the_report_counts_what_is_there_and_follows_paths_to_the_output():
    net = ScoreNet(3, hidden=(2,), random_state=0)
    first, last = net.mlp.layers
    with torch.no_grad():
        first.weight.copy_(torch.tensor([[[0.5, 0, 0], [0, 0, -0.75]]]))
        first.bias.zero_()
        last.weight.copy_(torch.tensor([[[0.25, 0]]]))  # cuts off the unit that reads input 2
    assert net.report() == NetReport(1, (3, 2, 1), 3, 0.75, (0,))
    by_hand = math.sqrt((4 * math.log(2 * 100 * 2 * (4 * 3 * 2) ** 2) + math.log(2 / 0.1)) / 100) + 1 / 100
    assert net.report().q(100, 0.1) == pytest.approx(by_hand)


def test_ramps_are_reported_as_a_further_relu_layer():
    plain, ramped = (
        ScoreNet(3, hidden=(4,), ramps=ramps, random_state=0).report() for ramps in (False, True)
    )
    assert (ramped.depth, ramped.widths) == (2, (3, 6, 4, 1))
    assert ramped.nonzero >= plain.nonzero + 12 + 12


def test_the_wrong_number_of_columns_is_refused():
    with pytest.raises(InputError, match=r"\(rows, 4\), but got \(5, 3\)"):
        ScoreNet(4)(torch.zeros(5, 3))


def test_scaling_standardises_ordinary_columns_even_far_from_zero():
    x = normal(500, 2).double()
    expected = ((x - x.mean(0)) / x.std(0, correction=0)).clamp(-4, 4).float()
    moved = x * torch.tensor([1.0, 1e-8]) + torch.tensor([1e9, 0.0], dtype=torch.float64)
    torch.testing.assert_close(Standardize().fit_(moved)(moved), expected, atol=1e-4, rtol=0)


def test_scaling_keeps_order_and_tames_heavy_tails():
    x = (2 * normal(1000, 1)).exp().sort(dim=0).values
    for column in (x, -x.flip(0), normal(1000, 1).pow(5).sort(dim=0).values):
        scaled = Standardize().fit_(column)(column)[:, 0]
        assert (scaled.diff() >= 0).all()
        assert scaled[750] - scaled[250] > 0.25  # plain standardising leaves less than 0.1


def test_scaling_travels_in_the_state_dict():
    net, x = ScoreNet(2, random_state=0), 100 + normal(50, 2)
    net.scaler.fit_(x)
    fresh = ScoreNet(2, random_state=1)
    fresh.load_state_dict(copy.deepcopy(net.state_dict()))
    torch.testing.assert_close(fresh(x), net(x))


def test_shrinking_removes_weak_inputs_and_spares_strong_ones():
    weight = torch.tensor([[[3.0, 0.03, 0], [4.0, 0.04, 0]]])
    shrink_inputs_(weight, torch.tensor([[[0.11]]]), knee=0.5)
    torch.testing.assert_close(weight.norm(dim=1), torch.tensor([[5 - 0.11 / 11, 0, 0]]))


def test_pruning_matches_lamp_computed_entry_by_entry():
    tensors = [normal(2, 3, 4), 100 * normal(2, 5) + 1]
    masks = keep_largest(tensors, 6)
    for member in range(2):
        squares = [tensor[member].flatten().numpy() ** 2 for tensor in tensors]
        scores = np.array([value / layer[layer >= value].sum() for layer in squares for value in layer])
        kept = torch.cat([mask[member].flatten() for mask in masks]).numpy()
        np.testing.assert_array_equal(kept, scores >= np.sort(scores)[-6])


def test_a_level_too_rare_for_the_sample_is_still_scaled(monkeypatch):
    x = normal(5000, 2)
    x[:, 1] = torch.arange(5000) == 1
    monkeypatch.setattr("odrl_torch.nn.scaling._SAMPLE_CELLS", 1)  # so that the sample misses row 1
    torch.testing.assert_close(Standardize().fit_(x)(x)[[1, 4000], 1], torch.tensor([2.5, 0]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("ramps", [False, True])
def test_a_scripted_net_scores_as_the_net_does(ramps):
    x = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
    net = ScoreNet(3, members=2, ramps=ramps, random_state=0)
    net.scaler.fit_(3 * x + 1)
    torch.testing.assert_close(torch.jit.script(net)(x), net(x))
