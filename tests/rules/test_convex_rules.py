"""What linear and kernel rules have in common: the solver, the tuning, and awkward input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.functional import loss_by_name
from odrl_torch.persistence.storage import read_model, write_model
from odrl_torch.policy.scorer import dump_scorer, restore_scorer
from odrl_torch.rules import KernelRule, LinearRule, convex
from odrl_torch.rules.convex import LOSSES, Loss, merit
from odrl_torch.rules.registry import fitted_rule
from odrl_torch.rules.sample import Sample

RULES = {
    "robinson": LinearRule(),
    "hinge": LinearRule("hinge"),
    "polynomial": LinearRule(basis="polynomial"),
    "spline": LinearRule(basis="spline"),
    "fourier": LinearRule(basis="fourier"),
    "haar": LinearRule(basis="haar"),
    "zero_one": LinearRule("zero_one"),
    "gaussian": KernelRule(n_landmarks=25),
    "linear_kernel": KernelRule("linear", loss="logistic"),
}


@pytest.fixture(scope="module", params=RULES)
def fitted(request):
    return clone(RULES[request.param]).set_params(random_state=0).fit(*draw())


@pytest.fixture
def rule(fitted):
    return clone(fitted)


def draw(n=150):
    """The noise keeps the sign of the gain, so that the 0-1 search ends at once."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 3))
    return x, (x[:, 0] - x[:, 1] + 0.3) * rng.uniform(0.2, 2, n)


@pytest.mark.parametrize("name", LOSSES)
def test_the_solver_has_the_values_and_derivatives_of_the_torch_losses(name):
    score, z, a = np.random.default_rng(0).standard_normal((3, 50))
    loss = Loss(name, z, a**2, rounding=1e-9)
    f = torch.tensor(2 * score, requires_grad=True)
    values = loss_by_name(name, f, torch.tensor(z), torch.tensor(a**2))
    (slope,) = torch.autograd.grad(values.sum(), f, create_graph=True)
    (curvature,) = torch.autograd.grad((slope + 0 * f).sum(), f)
    np.testing.assert_allclose(loss.values(2 * score), values.detach(), atol=1e-8)
    np.testing.assert_allclose(loss.derivatives(2 * score), [slope.detach(), curvature], atol=1e-8)


def test_merit_is_the_criterion_for_decisions_and_ignores_the_scale_of_a_score():
    score, z = np.random.default_rng(0).standard_normal((2, 50))
    loss = Loss("hinge", z, np.ones(50))
    assert merit(np.sign(score), loss).mean() == pytest.approx(np.mean(z * np.sign(score)))
    np.testing.assert_allclose(merit(7 * score, loss), merit(score, loss))


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(convex, "_MAX_STEPS", 1)
    with pytest.warns(ODRLWarning, match="had not converged"):
        LinearRule("logistic", penalty=0).fit(*draw())


def test_a_fit_by_blocks_equals_a_fit_in_memory(rule, fitted, monkeypatch):
    x, z = draw()
    whole = fitted.decision_function(x)
    monkeypatch.setattr("odrl_torch.memory._BLOCK_CELLS", 500)
    monkeypatch.setattr(convex, "_KEPT_CELLS", 0)
    np.testing.assert_allclose(rule.fit(x, z).decision_function(x), whole, atol=1e-3)


def test_units_and_a_constant_column_do_not_change_the_decisions(rule):
    x, z = draw()
    x = np.c_[x, np.zeros(len(x))]
    moved = x * [1e-6, 1e5, 1, 1] + [0, 1e9, -40, 0.1]
    expected = clone(rule).fit(x, z).predict(x)
    assert np.mean(expected == np.sign(z)) > 0.95
    np.testing.assert_array_equal(rule.fit(moved, 1e6 * z).predict(moved), expected)


def test_a_row_scores_the_same_alone_and_in_any_batch(fitted):
    x, _ = draw()
    scores = fitted.decision_function(x)
    np.testing.assert_array_equal([fitted.decision_function(row[None])[0] for row in x[:20]], scores[:20])
    np.testing.assert_array_equal(fitted.decision_function(np.asfortranarray(x[:6:-1])), scores[:6:-1])


def test_a_saved_rule_scores_identically_and_holds_no_rows(rule, tmp_path):
    x, z = draw(151)
    table = pd.DataFrame(x, columns=list("abc")).assign(site=np.resize(["p", "q", "r"], 151))
    rule.fit(table, z)
    write_model(tmp_path / "model", dump_scorer(rule.scorer_))
    loaded = fitted_rule(restore_scorer(read_model(tmp_path / "model").state, rule.schema_))
    np.testing.assert_array_equal(loaded.decision_function(table), rule.decision_function(table))
    assert loaded.describe() == rule.describe()
    stored = pickle.dumps(rule)
    assert sum(value.tobytes() in stored for value in x.ravel()) <= 3  # each column's median


def test_one_seed_gives_one_fit_and_leaves_inputs_and_global_state_alone(rule, fitted, capfd):
    x, z = draw()
    x.flags.writeable = z.flags.writeable = False
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    np.testing.assert_array_equal(rule.fit(x, z).decision_function(x), fitted.decision_function(x))
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    assert capfd.readouterr() == ("", "")


def test_rows_of_no_weight_change_nothing(rule):
    x, z = draw()
    expected = clone(rule).fit(x[:100], z[:100]).decision_function(x[:100])
    x[100:], z[100:] = 1e6, -1e6
    rule.fit(x, z, sample_weight=5.0 * (np.arange(150) < 100))
    np.testing.assert_allclose(rule.decision_function(x[:100]), expected, atol=1e-3)


def test_a_heavy_loss_outweighs_two_light_gains(rule):
    x, z = np.zeros((3, 1)), [1, 1, -1]
    assert rule.fit(x, z).predict(x).tolist() == [1, 1, 1]
    assert rule.fit(x, z, sample_weight=[1, 1, 5]).predict(x).tolist() == [-1, -1, -1]


@pytest.mark.parametrize(("gain", "decision"), [(-2.0, -1), (0.0, 1), (2.0, 1)])
def test_one_gain_for_all_gives_one_decision_for_all(rule, gain, decision):
    x, _ = draw()
    assert set(rule.fit(x[:40], np.full(40, gain)).predict(x)) == {decision}


def test_gaps_can_carry_the_gain(rule):
    x, z = np.tile([1, 2, np.nan, np.nan], 10)[:, None], np.tile([-1, -1, 2, 2], 10)
    assert rule.fit(x, z).predict(x[:4]).tolist() == [-1, -1, 1, 1]


def test_known_levels_keep_their_decisions_beside_a_new_one(rule):
    table = pd.DataFrame({"region": ["north", "south", "west"] * 20})
    rule.fit(table, np.where(table.region == "south", 1, -1))
    with pytest.warns(ODRLWarning, match="east"):
        scores = rule.decision_function(pd.DataFrame({"region": ["west", "south", "north", "east"]}))
    assert (scores[:3] >= 0).tolist() == [False, True, False]
    assert np.isfinite(scores[3])


@pytest.mark.parametrize("shape", [(2, 1), (5, 20)])
def test_tiny_and_wide_samples_give_finite_scores(rule, shape):
    x = np.random.default_rng(0).standard_normal(shape)
    assert np.isfinite(rule.fit(x, x[:, 0] - x[:, 0].mean()).decision_function(x)).all()


@pytest.mark.parametrize("name", ["robinson", "hinge", "gaussian"])
def test_tuning_keeps_clusters_whole(name, monkeypatch):
    seen, folds = [], Sample.folds
    monkeypatch.setattr(Sample, "folds", lambda *args: seen.append(folds(*args)) or seen[-1])
    clone(RULES[name]).fit(*draw(), groups=np.arange(150) // 10)
    assert len(seen) == 1
    assert (np.ptp(seen[0].reshape(15, 10), axis=1) == 0).all()


@pytest.mark.parametrize("name", ["robinson", "gaussian"])
def test_a_refused_refit_leaves_the_last_fit_intact(name):
    x, z = draw()
    rule = clone(RULES[name]).fit(x, z)
    scores = rule.decision_function(x)
    with pytest.raises(InputError, match="at least 2 groups"):
        rule.fit(3 * x, z, groups=np.zeros(150))
    with pytest.raises(InputError, match="all of it is 0"):
        rule.fit(3 * x, z, overlap=np.zeros(150))
    np.testing.assert_array_equal(rule.decision_function(x), scores)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (LinearRule("logit"), "Did you mean 'logistic'"),
        (LinearRule(penalty=-1), "penalty must be a number"),
        (LinearRule(basis="splines"), "Did you mean 'spline'"),
        (LinearRule(basis_size=3), "basis_size needs a basis"),
        (LinearRule(basis="haar", basis_size=40), "at most 2000 terms"),
        (LinearRule(basis="polynomial", basis_size=40), "at most 2000 terms"),
        (LinearRule(time_limit=5), "time_limit is for loss='zero_one'"),
        (KernelRule("rbf"), "kernel must be one of"),
        (KernelRule(loss="zero_one"), "loss must be one of"),
        (KernelRule(penalty=0), "penalty must be a number"),
        (KernelRule(n_landmarks=2.5), "n_landmarks must be an integer"),
        (KernelRule("linear", bandwidth=1), "bandwidth is for kernel='gaussian'"),
    ],
)
def test_bad_or_idle_settings_are_refused(bad, message):
    with pytest.raises(InputError, match=message):
        bad.fit(*draw())


@pytest.mark.parametrize(
    "rule", [LinearRule("logistic"), KernelRule(n_landmarks=10)], ids=["linear", "kernel"]
)
def test_a_fit_uses_one_blas_thread_and_gives_the_rest_back(rule, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def watched(*args):
        during.update(threads())
        monkeypatch.undo()
        return convex.local_model(*args)

    during, x = set(), np.random.default_rng(0).normal(size=(60, 2))
    monkeypatch.setattr(convex, "local_model", watched)
    with threadpool_limits(2, "blas"):
        if (before := threads()) == {1}:
            pytest.skip("this BLAS has no threads")
        rule.fit(x, x[:, 0])
        assert (during, threads()) == ({1}, before)
