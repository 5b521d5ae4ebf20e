"""The line's steps, bends, products and corners: how they are found, and held in a net."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from scipy.stats import multivariate_normal

from odrl_torch import ODRL
from odrl_torch.nn.stacked import StackedMLP
from odrl_torch.rules import NetRule
from odrl_torch.rules.net.line import Line
from odrl_torch.rules.net.members import line_member, room_for_terms
from odrl_torch.rules.net.selection import Folded
from odrl_torch.rules.net.term_list import list_terms
from odrl_torch.rules.net.term_search import Room
from odrl_torch.rules.sample import Sample
from odrl_torch.stats import single_effects
from tests.rules.test_net_line import normal, trial

EFFECTS = {
    "step": lambda x: np.where(x[:, 1] > 0.5, 2.0, -1.0),
    "bowl": lambda x: x[:, 4] ** 2 - 1,
    "product": lambda x: 1.5 * x[:, 0] * x[:, 3],
    "corner": lambda x: np.where((x[:, 2] > -0.5) & (x[:, 5] < 0.3), 2.0, -1.5),
}
ROOM = room_for_terms((32, 32))


def folded(sample, room=ROOM):
    return Folded(sample, np.arange(len(sample)) % 3, False, room)


def error(sample, effect, room=ROOM):
    own = folded(sample, room)
    return np.sqrt(np.mean((own.line().effects(own.inputs(np.arange(len(sample)))) - effect) ** 2))


def test_one_slot_has_the_posterior_mean_of_a_sum_over_every_candidate(monkeypatch):
    monkeypatch.setattr(single_effects, "_ODDS", (0.5,))
    rng = np.random.default_rng(0)
    others, columns = rng.normal(size=(20, 2)), rng.normal(size=(4, 20)) + rng.normal(size=20)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    y, prior = 6 * columns[1] + others[:, 0] + rng.normal(size=20), np.array([0.1, 0.2, 0.3, 0.4])
    without = np.eye(20) + others @ others.T  # their coefficients are standard normal
    logs, means = [multivariate_normal(cov=without).logpdf(y)], [np.zeros(4)]
    for index, column in enumerate(columns):
        for spread in single_effects._SPREADS.ravel():
            marginal = without + spread**2 * np.outer(column, column)
            logs.append(np.log(0.5 * prior[index] / 4) + multivariate_normal(cov=marginal).logpdf(y))
            means.append(np.eye(4)[index] * spread**2 * (column @ np.linalg.solve(marginal, y)))
    whitened = others @ np.linalg.inv(np.linalg.cholesky(others.T @ others + np.eye(2))).T
    score = columns @ (y - whitened @ (y @ whitened))
    found = single_effects.posterior_mean(columns, score, columns @ whitened, prior, np.ones(4))
    np.testing.assert_allclose(found, softmax(logs) @ means, atol=1e-6)
    assert found[1] > 0.5


def test_a_short_sum_takes_the_largest_columns_that_its_budget_allows():
    coefficients, costs = np.array([0.1, 5, -9, 3]), np.array([[1], [2], [2], [1]])
    for budget, expected in [(1, []), (4, [2, 1]), (9, [2, 1, 3])]:
        chosen, fitted = single_effects.short_sum(np.eye(4), coefficients, costs, np.array([budget]))
        assert chosen.tolist() == expected
        np.testing.assert_allclose(fitted, coefficients[expected])


@pytest.mark.parametrize("hidden", [(32, 32), (16, 7, 9)])
def test_a_member_computes_the_line_with_every_shape_from_weights_within_one(hidden):
    x = normal(200, 4)
    terms, _ = list_terms(x, np.ones(4))
    terms = terms.take(np.unique(terms.shapes, return_index=True)[1] + 1)
    line = Line(0.5, np.array([2.0, 0, -1, 0]), terms, np.array([3.0, -2, 0.5, 1, -4]))
    values, size = line_member(line, hidden)
    net = StackedMLP(1, 4, hidden).requires_grad_(False)
    for parameter, value in zip(net.parameters(), values, strict=True):
        parameter[0] = value
    np.testing.assert_allclose(size * net(torch.tensor(x.T).float())[0], line.effects(x), atol=1e-4)
    assert max(value.abs().max() for value in values) <= 1


@pytest.mark.parametrize("shape", EFFECTS)
def test_terms_find_what_no_line_can(shape):
    X = normal(600, 8)
    effect = EFFECTS[shape](X)
    sample = trial(X, effect)
    assert error(sample, effect) < 0.65 * error(sample, effect, Room(0, 0))


def test_a_slope_in_one_level_of_a_category_is_found():
    X = pd.DataFrame(normal(600, 4)).add_prefix("x").assign(sex=["f", "m"] * 300)
    effect = np.where(X.sex == "f", 2 * X.x2, 0)
    assert error(trial(X, effect), effect) < 0.45  # the best line has 1


def test_a_straight_effect_loses_little_to_the_search():
    X = normal(500, 8)
    effect = 0.6 * X[:, 0] - 0.4 * X[:, 1]
    samples = [trial(X, effect, seed=seed) for seed in range(10)]
    errors = [np.mean([error(one, effect, room) for one in samples]) for room in (ROOM, Room(0, 0))]
    assert errors[0] < 1.1 * errors[1]


def test_noise_that_is_large_in_one_tail_is_seldom_taken_for_a_term():
    X = normal(500, 3)
    noise = np.where(X[:, 0] > 1.5, 10, 1)
    lines = [folded(trial(X, 0, noise, seed)).line() for seed in range(20)]
    assert sum(len(line.heights) > 0 for line in lines) <= 4


def test_a_term_that_only_the_folds_list_is_not_lost_to_the_line_from_all_rows(monkeypatch):
    def short_list(x, strength):
        terms, prior = list_terms(x, strength)
        listed = (terms.columns != 4).all(axis=1) | (len(x) < 600)
        return terms.take(listed), prior[listed]

    monkeypatch.setattr("odrl_torch.rules.net.term_search.list_terms", short_list)
    X = normal(600, 8)
    effect = EFFECTS["bowl"](X)
    assert error(trial(X, effect), effect) < 0.6  # without the bowl it is 1.4


def test_a_folds_gains_never_choose_the_terms_that_score_it():
    X = normal(450, 4)
    sample, own = trial(X, X[:, 0] ** 2), np.arange(450) % 3 == 1
    shift = np.where(own, 9 * X[:, 2] * X[:, 3], 0)
    shift[own] -= shift[own].mean()  # the mean effect of all rows centres the estimate of the noise
    changed = Sample(sample.features, sample.z + shift, sample.weight, sample.overlap)
    before, after = ([line.effects(X) for line in folded(one).lines] for one in (sample, changed))
    np.testing.assert_allclose(before[1], after[1], atol=1e-4)
    assert np.std(before[-1] - after[-1]) > 1


@pytest.mark.parametrize("settings", [{}, {"hidden": (6, 6, 6)}, {"keep": 0.02}, {"ramps": False}], ids=str)
def test_the_rule_keeps_its_terms_through_pruning_and_the_last_phase(settings):
    X = normal(500, 6)
    effect = EFFECTS["corner"](X)
    rule = NetRule(trainer={"max_steps": 20}, random_state=0, **settings).fit_sample(trial(X, effect, 0.5))
    assert rule.candidates_[-1]["weight"] > 0.9
    assert np.mean(rule.predict(X) == np.sign(effect)) > 0.94  # the best line has 0.84
    assert rule.report().largest_weight <= 1


def test_a_small_step_is_named_after_a_large_slope_though_its_weights_are_larger(tmp_path):
    X, treated = pd.DataFrame(normal(600, 2), columns=["step", "slope"]), np.arange(600) % 2
    y = treated * (2 * X.slope + 2 * (X.step > 0) - 1) + np.random.default_rng(1).normal(0, 0.3, 600)
    policy = ODRL(NetRule(trainer={"max_steps": 20}), "linear", random_state=0).fit(X, y, treatment=treated)
    policy.save(tmp_path / "model")
    assert "by weight: slope, step." in ODRL.load(tmp_path / "model").describe()


@pytest.mark.parametrize("hidden", [(32,), (2, 2), (32, 2)])
def test_a_net_with_no_room_gets_a_plain_line(hidden):
    X = normal(300, 6)
    assert room_for_terms(hidden).terms == 0
    assert not len(folded(trial(X, EFFECTS["step"](X)), room_for_terms(hidden)).line().heights)


@pytest.mark.parametrize("X", [np.ones((60, 2)), np.arange(60)[:, None] % 2], ids=["constant", "two values"])
def test_columns_that_allow_no_term_give_the_plain_line(X):
    sample = trial(X, 3.0 * X[:, 0])
    assert error(sample, 3.0 * X[:, 0]) == pytest.approx(error(sample, 3.0 * X[:, 0], Room(0, 0)))
