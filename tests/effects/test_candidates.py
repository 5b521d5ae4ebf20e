"""The effect model's fast arithmetic, against slow and obvious versions of it."""

import numpy as np
import pytest
import torch

from odrl_torch.effects.factors import list_factors
from odrl_torch.effects.process import likelihood_gradients
from odrl_torch.effects.regression import posterior_draws
from odrl_torch.policy.effects import Products, Units, Waves

rng = np.random.default_rng(0)


def tensor(*shape):
    return torch.tensor(rng.normal(size=shape))


def factor(shape, x):
    column, slope, offset, low, high, _ = shape
    return (x[:, int(column)] * slope + offset).clamp(low, high)


def direct_sums(parts, values):
    return torch.stack([part @ values**power for part, power in zip(parts, (1, 1, 2, 2), strict=True)])


def test_sums_by_bin_are_exact_where_each_bin_holds_one_value():
    x = torch.tensor(rng.integers(-2, [0, 2, 4], (240, 3))).double()
    factors, parts = list_factors(x), tensor(4, 2, 240)
    values = torch.stack([factor(shape, x) for shape in factors.shapes.flatten(0, 1)], dim=1)
    np.testing.assert_allclose(factors.sums(parts), direct_sums(parts, values), atol=1e-9)


def test_a_step_is_tried_between_every_two_distinct_values_and_never_within_a_tie():
    x = torch.tensor(rng.integers(30, size=(60, 2))).double() / 10
    factors, parts = list_factors(x), tensor(4, 1, 60)
    steps = [shape for shape in factors.shapes[1] if shape[1].abs() > 100]
    for shape in (steps[0], steps[len(steps) // 2], steps[-1]):
        sums, allowed = factors.step_sums(parts, shape[None])
        assert allowed.sum() == len(x[:, 1].unique()) - 1
        for cut in allowed[0].nonzero():
            values = factor(factors.moved(shape[None], cut)[0], x)
            np.testing.assert_allclose(sums[:, :, cut[0]], direct_sums(parts, values), atol=1e-9)


def test_sums_for_pairs_are_those_of_each_product():
    x, parts = tensor(30, 5), tensor(4, 1, 30)
    values = torch.stack([x[:, i] * x[:, j] for i in (4, 1) for j in (4, 1)] + [x[:, 0] ** 0], dim=1)
    sums = list_factors(x).pair_sums(parts, torch.tensor([[4, 1]]))
    np.testing.assert_allclose(sums, direct_sums(parts, values))


def test_posterior_draws_have_the_mean_and_the_covariance_of_a_ridge():
    x, y = tensor(20, 3), tensor(20)
    (draws,) = posterior_draws((x.T @ x)[None], (y @ x)[None], tensor(1, 3, 5000))
    covariance = torch.linalg.inv(x.T @ x + torch.eye(3))
    np.testing.assert_allclose(draws.mean(dim=0), covariance @ (y @ x), rtol=1e-4)
    np.testing.assert_allclose(draws.T.cov(), covariance, atol=0.005)


def test_the_processs_gradients_are_those_of_the_marginal_likelihood():
    values, sizes = tensor(1, 15, 4).requires_grad_(), tensor(1, 4).exp().requires_grad_()
    precision, outcome = tensor(1, 15).exp(), tensor(15)
    kernel = values[0] * sizes[0] ** 2 @ values[0].T + torch.diag(1 / precision[0])
    (-torch.distributions.MultivariateNormal(0 * outcome, kernel).log_prob(outcome)).backward()
    for_values, for_sizes, _ = likelihood_gradients(values.detach(), sizes.detach(), precision, outcome)
    np.testing.assert_allclose(for_values, values.grad, atol=1e-3)
    np.testing.assert_allclose(for_sizes, sizes.grad, atol=1e-3)


@pytest.mark.parametrize(
    "basis",
    [
        Products(np.array([[0, 1], [1, 1]]), *rng.normal(size=(2, 2, 2)), -np.ones((2, 2)), np.ones((2, 2))),
        Waves(np.array([1]), rng.normal(size=(2, 3)), rng.normal(size=3)),
        Units(*(rng.normal(size=shape) for shape in [(2, 4, 2), (2, 4), (2, 3, 4), (2, 3)])),
    ],
    ids=type,
)
def test_a_basis_of_screened_inputs_reads_the_same_ones_in_the_whole_table(basis):
    x, kept = rng.normal(size=(9, 5)), np.array([1, 4])
    np.testing.assert_allclose(basis.widened(kept, 5).values(x), basis.values(x[:, kept]), atol=1e-6)
    assert set(basis.widened(kept, 5).inputs()) == {1, 4}
