import logging
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from odrl_torch import ODRL
from odrl_torch.callbacks import WeightClipping
from odrl_torch.data.schema import as_covariates
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.rules import NetRule
from odrl_torch.rules.sample import DenoisedSample, Sample
from odrl_torch.training.nets import described

pytestmark = pytest.mark.usefixtures("brief_effects")

STUDY = simulate(3, 300, random_state=0)


def brief(*callbacks, **settings):
    return NetRule(penalty=1.1, trainer={"max_steps": 30, "callbacks": list(callbacks)}, **settings)


@pytest.mark.slow
def test_raw_gains_give_a_tree_shaped_boundary_with_a_sparse_bounded_net():
    study, new = simulate(2, 1000, random_state=0), simulate(2, 5000, random_state=1)
    residual = study.treatment - (2 * study.pi - 1)
    rule = NetRule(random_state=0).fit(study.X, residual * (study.y - study.m), overlap=residual**2)
    assert new.regret(rule.predict(new.X)) < 0.1  # the paper's net has 0.28
    assert {"x1", "x2", "x3"} <= set(rule.covariates_in_use_)
    assert len(rule.covariates_in_use_) < 7
    assert rule.report().largest_weight <= 1
    assert rule.net_.count_nonzero().sum() < 0.35 * sum(p.numel() for p in rule.net_.parameters())
    assert np.abs(rule.decision_function(new.X)).max() == 1


def test_it_learns_from_a_level_and_from_a_gap():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"region": rng.choice(["north", "south", "west"], 600), "lab": rng.normal(size=600)})
    X.loc[rng.random(600) < 0.3, "lab"] = np.nan
    best = np.where((X["region"] == "south") | X["lab"].isna(), 1, -1)
    rule = NetRule(penalty=1.0, trainer={"max_steps": 100}, random_state=0).fit(
        X, best + rng.normal(size=600)
    )
    assert np.mean(rule.predict(X) == best) > 0.98
    assert rule.decision_function(X.iloc[[5]]) == pytest.approx(rule.decision_function(X)[5], abs=1e-12)


@pytest.mark.parametrize(("gain", "decision"), [(1e-9, 1), (-1e9, -1)])
def test_one_arm_best_for_all_gives_a_constant_rule_at_any_scale(gain, decision):
    assert (brief(random_state=0).fit(STUDY.X, np.full(300, gain)).predict(STUDY.X) == decision).all()


def test_a_fit_leaves_no_file_no_output_and_no_changed_state(tmp_path, monkeypatch, capfd, caplog):
    def state():
        level = logging.getLogger("lightning.pytorch").level
        return torch.get_rng_state().tolist(), torch.get_num_threads(), signal.getsignal(signal.SIGINT), level

    monkeypatch.chdir(tmp_path)
    before = state()
    brief().fit(STUDY.X, STUDY.tau)
    assert state() == before
    assert (list(tmp_path.iterdir()), capfd.readouterr(), caplog.records) == ([], ("", ""), [])


@pytest.mark.slow
def test_ctrl_c_raises_and_the_same_call_continues_to_the_same_rule(tmp_path):
    def fit(workdir, stop_at=None):
        steps = []

        def watch(trainer, *_):
            steps.append(trainer.global_step)
            if trainer.global_step == stop_at:
                raise KeyboardInterrupt

        policy = ODRL(brief(LambdaCallback(on_train_batch_start=watch)), "linear", random_state=0)
        policy.fit(STUDY.X, STUDY.y, treatment=STUDY.treatment, workdir=workdir)
        return steps, policy.decision_function(STUDY.X)

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, stop_at=20)
    assert signal.getsignal(signal.SIGINT) == handler
    steps, scores = fit(tmp_path)
    assert steps == list(range(18, 30))
    np.testing.assert_array_equal(scores, fit(None)[1])
    tags = EventAccumulator(str(tmp_path / "tensorboard" / "rule")).Reload().Tags()
    assert {"train/loss", "effect_model/held_out_gain", "hp_metric", "nuisance/share_limited"} <= set(
        tags["scalars"]
    )
    assert "nuisance/propensity" in tags["histograms"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainer": {"max_step": 3}}, "Did you mean 'max_steps'"),
        ({"trainer": {"precision": "half"}}, "Lightning refused"),
        ({"penalty": -1}, "penalty"),
        ({"hidden": 32}, "hidden"),
        ({"keep": 2}, "keep"),
        ({"loss": "hing"}, "Did you mean 'hinge'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        NetRule(**settings).fit(STUDY.X, STUDY.tau)


@pytest.mark.slow
def test_a_work_folder_does_not_return_the_net_of_other_callbacks(tmp_path):
    def scores(workdir, bound):
        policy = ODRL(brief(WeightClipping(bound)), "linear", random_state=0)
        return policy.fit(STUDY.X, STUDY.y, treatment=STUDY.treatment, workdir=workdir).decision_function(
            STUDY.X
        )

    first, second = scores(tmp_path, 1.0), scores(tmp_path, 0.2)
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(second, scores(None, 0.2))


@pytest.mark.slow
def test_many_raw_rows_give_a_fine_boundary():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(30_000, 5))
    effect = X[:, 0] * X[:, 1] + np.sin(2 * X[:, 2]) + 0.5 * X[:, 3]
    rule = NetRule(random_state=0).fit(X, effect / 2 + rng.normal(size=len(X)), overlap=np.ones(len(X)))
    assert np.mean(np.abs(effect) * (rule.predict(X) != np.sign(effect))) < 0.03  # treating all has 0.5


def test_a_fit_that_no_one_watches_computes_no_log_and_learns_the_same(monkeypatch):
    def scores(**trainer):
        rule = NetRule(penalty=1.1, trainer={"max_steps": 20, **trainer}, random_state=0)
        return rule.fit(STUDY.X, STUDY.tau).decision_function(STUDY.X)

    logged = []
    monkeypatch.setattr("odrl_torch.module.sparsity_figures", lambda module: logged.append(module) or {})
    unwatched = scores()
    assert not logged
    np.testing.assert_array_equal(scores(callbacks=[LambdaCallback()]), unwatched)
    assert logged


@pytest.mark.slow
@pytest.mark.parametrize("dgp", [2, 3])
def test_the_default_is_one_sparse_bounded_net_that_copies_the_sign_of_the_effect(dgp):
    study, new = simulate(dgp, 600, random_state=0), simulate(dgp, 4000, random_state=1)
    policy = ODRL(nuisance="linear", random_state=0).fit(study.X, study.y, treatment=study.treatment)
    effect = policy.effect(new.X)
    assert np.abs(effect) @ (policy.predict(new.X) != np.sign(effect)) < 0.003 * np.abs(effect).sum()
    net = policy.rule_.net_
    assert len(net.count_nonzero()) == 1
    assert net.count_nonzero() < 0.5 * sum(p.numel() for p in net.parameters())
    assert policy.rule_.report().largest_weight <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_minority_that_no_single_covariate_shows_is_not_given_up(seed):
    def benefits(rows, fold):
        return np.column_stack([np.zeros(len(rows)), rows.values[:, 0] * rows.values[:, 1] + 0.5])

    X, ones = np.random.default_rng(seed).normal(size=(500, 20)), np.ones(500)
    sample = DenoisedSample.of(Sample(as_covariates(X), ones, ones), ones, benefits, None, np.arange(500) % 5)
    rule = NetRule(random_state=seed).fit_sample(sample)
    assert np.mean(rule.predict(X) == np.sign(sample.z)) > 0.97  # treating everyone is right for 0.8


def test_a_long_table_has_few_of_its_rows_labelled_and_keeps_more_weights():
    labelled = []

    def benefits(rows, fold):
        labelled.append(len(rows))
        return np.column_stack([np.zeros(len(rows)), rows.values[:, 0] - 1])

    X, ones = np.random.default_rng(0).normal(size=(300_000, 2)), np.ones(300_000)
    sample = DenoisedSample.of(Sample(as_covariates(X), ones, ones), ones, benefits, None, ones)
    rule = NetRule(trainer={"max_steps": 60}, random_state=0).fit_sample(sample)
    between_hidden_layers = rule.net_.mlp.weights[1]
    assert 0.5 < between_hidden_layers.count_nonzero() / between_hidden_layers.numel() < 0.75
    assert sum(labelled) < len(X) / 5
    assert np.mean((rule.predict(X[:2000]) > 0) == (X[:2000, 0] > 1)) > 0.99


@pytest.mark.slow
def test_an_arm_that_is_better_for_everyone_goes_to_everyone():
    rng = np.random.default_rng(0)
    X, treated = rng.normal(size=(400, 8)), np.arange(400) % 2
    policy = ODRL(nuisance="linear", random_state=0).fit(X, treated + rng.normal(size=400), treatment=treated)
    assert policy.predict(3 * rng.normal(size=(2000, 8))).all()


@pytest.mark.slow
def test_three_arms_are_one_net_whose_pairs_are_rules(tmp_path):
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(900, 3)), np.arange(900) % 3
    means = np.column_stack([np.zeros(900), X[:, 0], X[:, 1]])
    policy = ODRL(NetRule(trainer={"max_steps": 150}), "linear", random_state=0)
    policy.fit(X, means[np.arange(900), arm] + rng.normal(0, 0.3, 900), treatment=arm)
    assert np.mean(policy.predict(X) == means.argmax(axis=1)) > 0.9
    policy.save(tmp_path)
    scores, pairs = policy.decision_function(X), ODRL.load(tmp_path).rule_.rules_
    assert list(pairs) == [(0, 1), (0, 2), (1, 2)]
    np.testing.assert_allclose(
        pairs[1, 2].decision_function(X), (scores[:, 2] - scores[:, 1]).clip(-1, 1), atol=1e-9
    )
    np.testing.assert_allclose(policy.rule_.net_(torch.tensor(X)).detach(), scores, atol=1e-9)
    assert "highest score" in policy.describe()


@pytest.mark.slow
def test_a_cost_that_follows_a_covariate_is_not_lost_among_made_up_rows():
    rng = np.random.default_rng(0)
    X, treated = rng.random((800, 3)), np.arange(800) % 2
    policy = ODRL(NetRule(trainer={"max_steps": 200}), "linear", random_state=0)
    policy.fit(X, 0.2 * treated + rng.normal(0, 0.02, 800), treatment=treated, propensity=0.5, cost=X[:, 0])
    assert np.mean(policy.predict(X) == (X[:, 0] < 0.2)) > 0.97


@pytest.mark.slow
def test_penalties_are_chosen_between_on_held_out_rows():
    rule = NetRule(penalty=[50, 1], n_folds=2, trainer={"max_steps": 40}, random_state=0).fit(
        STUDY.X, STUDY.tau
    )
    everything_dropped, usual = rule.candidates_
    assert (everything_dropped["weight"], usual["weight"]) == (0, 1)
    assert usual["criterion"] == pytest.approx(np.abs(STUDY.tau).mean(), rel=0.05)


def test_a_callback_that_monitors_validation_gets_held_out_rows():
    criteria = []
    watch = LambdaCallback(
        on_validation_end=lambda run, _: criteria.append(run.callback_metrics["val/criterion"])
    )
    rule = brief(EarlyStopping("val/criterion", mode="max"), watch)
    ODRL(rule, "linear", random_state=0).fit(STUDY.X, STUDY.y, treatment=STUDY.treatment)
    assert criteria[-1] > 0.5


def test_a_resumed_fit_tells_optimisers_apart_by_the_values_that_they_close_over():
    def factory(rate):
        return lambda parameters: torch.optim.SGD(parameters, lr=rate)

    def recursive(parameters, rate=0.1):
        return recursive(parameters, rate)

    assert described(factory(0.1)) == described(factory(0.1)) != described(factory(0.2))
    assert "0.1" in described(recursive)
