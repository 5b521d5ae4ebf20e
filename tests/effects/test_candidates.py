"""The effect model's fast arithmetic, against slow and obvious versions of it."""

import numpy as np
import pytest
import torch

from odrl_torch.data.schema import as_covariates
from odrl_torch.effects.factors import list_factors
from odrl_torch.effects.process import likelihood_gradients
from odrl_torch.effects.refit import refitted, stepwise
from odrl_torch.effects.regression import Inputs, Regression, posterior_draws
from odrl_torch.effects.sparse import fit_sparse
from odrl_torch.policy.effects import Products, Units, Waves

rng = np.random.default_rng(0)


def tensor(*shape):
    return torch.tensor(rng.normal(size=shape))


def test_sums_by_bin_are_exact_where_each_bin_holds_one_value():
    x = torch.tensor(rng.integers(-2, [0, 2, 4], (240, 3))).double()
    factors, parts = list_factors(x), tensor(2, 4, 240)
    distances = x.T.unsqueeze(1) - factors.knots[:, factors.shapes.knot].unsqueeze(2)
    values = factors.shapes.values(distances).flatten(0, 1).T
    linear, quadratic = factors.sums(parts, parts[:, :2])
    np.testing.assert_allclose(linear.flatten(2), parts @ values, atol=1e-9)
    np.testing.assert_allclose(quadratic.flatten(2), parts[:, :2] @ values**2, atol=1e-9)


def test_sums_for_pairs_are_those_of_each_product():
    x, parts = tensor(30, 5), tensor(1, 3, 30)
    values = torch.stack([x[:, i] * x[:, j] for i in (4, 1) for j in (4, 1)], dim=1)
    linear, quadratic = list_factors(x).pair_sums(parts, parts, torch.tensor([[4, 1]]))
    np.testing.assert_allclose(linear.flatten(2), parts @ values)
    np.testing.assert_allclose(quadratic.flatten(2), parts @ values**2)


def regression(x, effect, noise):
    rng = np.random.default_rng(1)
    treatment = rng.choice([-0.5, 0.5], (len(x), 1))
    outcome = treatment[:, 0] * effect + noise * rng.normal(size=len(x))
    inputs = Inputs.of(as_covariates(x), np.arange(len(x)), torch.device("cpu"))
    return Regression.of(inputs, treatment, outcome, np.ones((1, len(x))), None, np.eye(1))


@pytest.mark.slow
def test_branches_that_share_a_threshold_put_it_between_the_right_two_rows():
    x = np.random.default_rng(2).uniform(size=(600, 4))
    effect = np.sign(np.where(x[:, 0] < 0.437, x[:, 1] - 0.311, x[:, 2] - 0.522))
    rows = regression(x, effect, noise=0.1)
    (fit,) = rows.fit(fit_sparse, np.random.default_rng(0))
    fitted = rows.in_original_units(fit).mean(rows.x.numpy())[:, 0]
    assert (np.sign(fitted) != effect).sum() <= 1


def searched_and_refitted(effect, n, n_searched):
    """Each fit's error over the effect's spread, and the inputs that it reads."""
    x, rng = np.random.default_rng(3).normal(size=(n, 6)), np.random.default_rng(0)
    rows = regression(x, effect(x), noise=1.0)
    fits = fit_sparse(rows.take(slice(n_searched)), rng)
    for fit in (*fits, *refitted(fits, rows, n_searched, rng)):
        fitted = rows.in_original_units(fit).mean(rows.x.numpy())[:, 0]
        yield np.sqrt(np.mean((fitted - effect(x)) ** 2)) / effect(x).std(), set(fit.basis.inputs())


@pytest.mark.slow
def test_a_refit_finds_the_lines_and_steps_that_a_sample_missed_and_no_others():
    (before, _), (after, inputs) = searched_and_refitted(
        lambda x: (x[:, 4] + np.sign(x[:, 1])) / 10, 60_000, 500
    )
    assert before > 0.7
    assert after < 0.25
    assert inputs == {1, 4}


@pytest.mark.slow
def test_a_refit_does_not_give_a_rare_arm_an_effect_that_follows_its_noise():
    rng = np.random.default_rng(0)
    x, chances = rng.normal(size=(20_000, 6)), np.array([0.4997, 0.4997, 0.0006])
    arm = rng.choice(3, len(x), p=chances)
    outcome = (arm == 1) * x.sum(axis=1) * 0.3 - 0.15 * x.sum(axis=1) + rng.normal(size=len(x))
    inputs = Inputs.of(as_covariates(x), np.arange(len(x)), torch.device("cpu"))
    rows = Regression.of(
        inputs, (np.eye(3)[arm] - chances)[:, 1:], outcome, np.ones((1, len(x))), None, np.eye(2)
    )
    (fit,) = refitted(fit_sparse(rows.take(slice(2000)), rng), rows, 2000, rng)
    common, rare = rows.in_original_units(fit).mean(rows.x.numpy()).std(axis=0)
    assert common == pytest.approx(0.3 * 6**0.5, rel=0.1)
    assert rare < common / 2


@pytest.mark.slow
def test_a_refit_to_one_more_row_changes_next_to_nothing():
    (before, _), (after, _) = searched_and_refitted(lambda x: x[:, 0] * x[:, 1], 501, 500)
    assert after == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_no_term_added_to_a_stepwise_choice_or_dropped_from_it_improves_the_penalised_fit(seed):
    rng = np.random.default_rng(seed)
    x = 10 * (rng.normal(size=(200, 8)) + rng.normal(size=(200, 1)))
    y = x @ np.resize([0, 0.02, -0.05], 8) + rng.normal(size=200)
    chosen = stepwise(x.T @ x, y @ x, np.full(8, 6.0))

    def loss(kept):
        return np.linalg.lstsq(x[:, kept], y, rcond=None)[1][0] + 6 * kept.sum()

    assert 1 < chosen.sum() < 8
    assert all(loss(chosen ^ (np.arange(8) == term)) > loss(chosen) for term in range(1, 8))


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


BASES = [
    Products(np.array([[0, 1], [1, 1]]), *rng.normal(size=(2, 2, 2)), -np.ones((2, 2)), np.ones((2, 2))),
    Waves(np.array([1]), rng.normal(size=(2, 3)), rng.normal(size=3)),
    Units(*(rng.normal(size=shape) for shape in [(2, 4, 2), (2, 4), (2, 3, 4), (2, 3)])),
]


@pytest.mark.parametrize("basis", BASES, ids=type)
def test_a_basis_has_the_same_values_in_torch_as_in_numpy(basis):
    x, tensors = tensor(9, 2), basis._make(map(torch.from_numpy, basis))
    np.testing.assert_allclose(tensors.values(x, torch), basis.values(x.numpy()), atol=1e-6)


@pytest.mark.parametrize("basis", BASES, ids=type)
def test_a_basis_of_screened_inputs_reads_the_same_ones_in_the_whole_table(basis):
    x, kept = rng.normal(size=(9, 5)), np.array([1, 4])
    np.testing.assert_allclose(basis.widened(kept, 5).values(x), basis.values(x[:, kept]), atol=1e-6)
    assert set(basis.widened(kept, 5).inputs()) == {1, 4}
