"""The sparse Bayesian line, and the blend of it with the nets."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from scipy.stats import multivariate_normal

from odrl_torch.data.schema import as_covariates
from odrl_torch.nn.score_net import ScoreNet
from odrl_torch.rules import NetRule
from odrl_torch.rules.effect import learn_effect
from odrl_torch.rules.net import line as line_module
from odrl_torch.rules.net.blending import Blend, HeldOut, blend_candidates
from odrl_torch.rules.net.choice import Choice
from odrl_torch.rules.net.line import Line
from odrl_torch.rules.net.members import effect_net, line_inputs, line_member
from odrl_torch.rules.net.selection import Candidate, Folded
from odrl_torch.rules.net.term_search import Room
from odrl_torch.rules.sample import Sample
from odrl_torch.stats import sparse_bayes


def trial(X, effect, noise=1.0, seed=1):
    """The gains of a trial that treats 30%."""
    rng = np.random.default_rng(seed)
    residual = 2.0 * (rng.random(len(X)) < 0.3) - 0.6
    z = residual * (residual * effect / 2 + noise * rng.normal(size=len(X)))
    return Sample(as_covariates(X), z, np.ones(len(X)), residual**2)


def normal(n, p):
    return np.random.default_rng(0).normal(size=(n, p))


def lines_of(sample):
    lines = Folded(sample, np.arange(len(sample)) % 3, False, Room(0, 0)).lines
    return np.array([np.append(line.intercept, line.slopes) for line in lines])


def error(sample, effect, rows=None):
    estimate = learn_effect(sample, 0).ranking(sample.covariates if rows is None else rows)
    return np.sqrt(np.mean((estimate - effect) ** 2))


@pytest.mark.parametrize(("correlation", "tolerance"), [(0.0, 0.02), (0.4, 0.15)])
def test_the_posterior_mean_is_that_of_a_sum_over_every_subset(correlation, tolerance):
    gram, estimate = correlation + (1 - correlation) * np.eye(4), np.array([6.0, -2.0, 0.5, 0.0])
    spreads, shares = sparse_bayes._SPREADS, sparse_bayes._SHARES[:2]
    logs, means = [], []
    for spread, share, subset in itertools.product(spreads, shares, itertools.product([0, 1], repeat=4)):
        chance = np.prod(np.where(subset, share, 1 - share)) * share / np.sqrt(spread)
        if chance > 0:
            prior = np.diag(subset) * spread**2
            marginal = prior + np.linalg.inv(gram)
            logs.append(np.log(chance) + multivariate_normal(cov=marginal).logpdf(estimate))
            means.append(prior @ np.linalg.solve(marginal, estimate))
    ridge = sparse_bayes.matching_ridge(gram, gram @ estimate, np.zeros(4), 1e9, np.ones(4))
    found = np.linalg.solve(gram + np.diag(ridge), gram @ estimate)
    np.testing.assert_allclose(found, softmax(logs) @ means, atol=tolerance)


def test_the_line_finds_two_of_many_covariates_even_past_its_limit_on_columns(monkeypatch):
    monkeypatch.setattr(line_module, "_MOST_COLUMNS", 20)
    X = normal(390, 120)
    effect = X[:, 70] - X[:, 3]
    assert error(trial(X, effect), effect) < 0.4  # least squares would have about 1.4


def test_copies_of_a_column_share_its_slope():
    X = normal(300, 3)
    copied = np.column_stack([X, X[:, 0], X[:, 0], X[:, 0] + 1e-4 * X[:, 1]])
    assert error(trial(copied, 2 * X[:, 0]), 2 * X[:, 0]) < 1.5 * error(trial(X, 2 * X[:, 0]), 2 * X[:, 0])


def test_levels_that_do_not_matter_are_pooled_without_shrinking_the_numbers():
    X = pd.DataFrame(normal(390, 2), columns=["a", "b"]).assign(site=[f"s{k % 39}" for k in range(390)])
    assert error(trial(X, X.a.to_numpy()), X.a) < 0.3  # least squares would have about 0.7


def test_a_folds_gains_never_reach_the_line_that_scores_it():
    X = normal(300, 4)
    sample = trial(X, X[:, 0])
    shift = np.where(np.arange(300) % 3 == 1, 5 * X[:, 2] * sample.overlap, 0)
    shift[1] -= shift.sum()  # the mean effect of all rows centres the estimate of the noise
    before, after = (
        lines_of(sample),
        lines_of(Sample(sample.features, sample.z + shift, sample.weight, sample.overlap)),
    )
    np.testing.assert_allclose(before[1], after[1], atol=1e-9)
    assert abs(after[-1, 3] - before[-1, 3]) > 1


def test_repeating_each_row_within_a_cluster_adds_no_confidence():
    X = normal(90, 6)
    sample, rows = trial(X, 0.4 * X[:, 0]), np.repeat(np.arange(90), 4)
    repeated = sample.take(rows)
    clustered = Sample(repeated.features, repeated.z, repeated.weight, repeated.overlap, rows)
    once = lines_of(sample)[-1]
    assert np.abs(lines_of(clustered)[-1] - once).max() < 0.3 * np.abs(lines_of(repeated)[-1] - once).max()


def test_weights_choose_the_population():
    X = normal(390, 2)
    first = np.arange(390) % 2 == 0
    sample = trial(X, np.where(first, 2, -2) * X[:, 0], noise=0.3)
    weighted = Sample(sample.features, sample.z, np.where(first, 1.98, 0.02), sample.overlap)
    assert error(weighted, 2 * X[:, 0]) < 0.2


@pytest.mark.parametrize("n", [100, 500])
def test_the_effect_follows_the_outcomes_units(n):
    X = normal(n, 3)
    sample = trial(X, X[:, 0] + np.abs(X[:, 1]))
    scaled = Sample(sample.features, sample.z * 2.0**-40, sample.weight, sample.overlap)
    plain, small = (learn_effect(one, 0).ranking(sample.covariates) for one in (sample, scaled))
    np.testing.assert_allclose(small * 2.0**40, plain, atol=1e-4)


def test_the_effect_for_other_rule_classes_follows_a_curve():
    X = normal(2000, 4)
    effect = 2 * np.abs(X[:, 0]) - 1
    assert error(trial(X, effect), effect) < 0.35  # the best line has 1.2


@pytest.mark.parametrize("n", [1, 2, 7, 450])
@pytest.mark.parametrize(("z", "overlap", "effect"), [(0.0, 1.0, 0.0), (1.5, 0.5, 6.0), (0.0, 0.0, 0.0)])
def test_gains_that_never_vary_give_a_constant_effect(n, z, overlap, effect):
    X = np.column_stack([normal(n, 1), np.ones(n)])
    sample = Sample(as_covariates(X), np.full(n, z), np.ones(n), np.full(n, overlap))
    np.testing.assert_allclose(learn_effect(sample, 0).ranking(sample.covariates), effect, atol=0.02)


def test_the_blend_keeps_to_the_line_until_the_rows_show_it_wrong():
    def weights(n):
        rng = np.random.default_rng(0)
        effect = rng.normal(size=n)
        scores = np.array([0.5 * effect, effect, rng.normal(size=n)])
        rows = HeldOut(scores, effect + 8 * rng.normal(size=n), np.ones(n), None)
        return blend_candidates(rows, ["robinson", "robinson"], unit=1.0).weights

    assert weights(20)[0] > 0.6
    assert weights(20_000)[1] > 0.8
    assert weights(20_000)[2] == 0


def test_the_effect_net_computes_the_blend():
    x = torch.tensor(3 * normal(50, 3), dtype=torch.float32)
    stack = ScoreNet(3, hidden=(5, 4), members=4, ramps=[True, True, False, False], random_state=0)
    stack.scaler.fit_(x)
    stack.requires_grad_(False).ramps.steepness.fill_(0.2)
    stack.mlp.weights[-1].mul_(8)
    members, line = np.array([[0, 1], [2, 3]]), Line(0.3, np.array([2.0, 0.0, -1.0]))
    weights, slopes, offsets = np.array([[0.2, 0.5, 0.3], [1, 4, 7], [0, -0.6, 0]])
    blend = Blend(weights, slopes, offsets, np.array([np.inf, 0.5, np.inf]))
    scores = stack.member_scores(x).numpy()
    expected = (
        0.2 * (0.3 + line_inputs(x, stack.scaler, ramps=True)(np.arange(50)) @ line.slopes)
        + 0.5 * (4 * scores[:, :2].clip(-0.5, 0.5).mean(axis=1) - 0.6)
        + 0.3 * 7 * scores[:, 2:].mean(axis=1)
    )
    assert np.abs(scores[:, :2]).max() > 0.5
    net = effect_net(stack, members, line, blend)
    np.testing.assert_allclose((net.member_scores(x) @ net.mix).detach(), expected, atol=1e-4)


def test_the_line_is_a_member_that_the_last_phase_moves_only_a_little():
    X = normal(300, 5)
    sample = trial(X, 2 * X[:, 0] - X[:, 1], noise=0.5)
    rule = NetRule(trainer={"max_steps": 20}, random_state=0).fit_sample(sample)
    assert (rule.candidates_[-1]["warmup_loss"], rule.candidates_[-1]["weight"]) == ("line", 1)
    assert rule.covariates_in_use_ == sample.covariates.schema.names[:2]
    assert rule.report().largest_weight <= 1
    scores, effects = (one.ranking(sample.covariates) for one in (rule.scorer_, rule.scorer_.effect))
    assert 1e-9 < 1 - np.corrcoef(scores, effects)[0, 1] < 1e-3

    (priced,) = rule.fit_prices(sample, [1.5])
    assert np.mean((priced.ranking(sample.covariates) >= 0) == (effects >= 1.5)) > 0.97
    assert priced.effect_estimate(1) is None


def test_a_folds_held_out_scores_are_weighed_by_the_other_folds():
    X, folds = normal(2000, 2), np.arange(2000) % 2
    stack = ScoreNet(2, hidden=(2,), members=4, random_state=0).requires_grad_(False)
    for member, column in enumerate([0, 0, 1, 1]):
        values, _ = line_member(Line(0.0, np.eye(2)[column]), [2])
        for parameter, value in zip(stack.mlp.parameters(), values, strict=True):
            parameter[member] = value
    # Each candidate is right in one fold alone, so an honest choice is wrong in both.
    folded = Folded(trial(X, 3 * np.where(folds == 0, X[:, 0], X[:, 1])), folds, False, Room(0, 0))
    candidates, members = [Candidate("robinson", 0, False)] * 2, np.arange(4).reshape(2, 2)
    scores = Choice(folded, stack, candidates, members, None, folded.judged()).scores()
    assert np.corrcoef(scores, np.where(folds == 0, X[:, 1], X[:, 0]))[0, 1] > 0.95


def test_a_margin_gets_its_size_from_the_rows_where_the_line_sees_nothing():
    rng = np.random.default_rng(0)
    sign = rng.choice([-1.0, 1.0], 2000)
    scores = np.array([0.01 * rng.normal(size=2000), 5 * sign])
    rows = HeldOut(scores, 3 * sign + rng.normal(size=2000), np.ones(2000), None)
    blend = blend_candidates(rows, ["hinge"], unit=1.0)
    assert blend.weights[1] * blend.slopes[1] == pytest.approx(3, abs=0.4)


def test_a_sample_of_a_long_table_is_not_fooled_by_rows_that_alternate(monkeypatch):
    monkeypatch.setattr(line_module, "_MOST_CELLS", 300)
    X = (np.arange(390.0) % 2)[:, None]
    assert error(trial(X, 4 * X[:, 0], noise=0.5), 4 * X[:, 0]) < 0.4
