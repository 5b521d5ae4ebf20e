import logging
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from odrl_torch import ODRL
from odrl_torch.callbacks import WeightClipping
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.nn import ScoreNet
from odrl_torch.rules import NetRule
from odrl_torch.rules.net.members import drop_faint_inputs_
from odrl_torch.rules.net.training import default_rate, default_steps
from odrl_torch.stats.comparison import shortfalls
from odrl_torch.training.nets import described

STUDY = simulate(3, 300, random_state=0)


def brief(*callbacks, **settings):
    return NetRule(penalty=1.1, trainer={"max_steps": 30, "callbacks": list(callbacks)}, **settings)


def test_the_default_finds_a_tree_shaped_boundary_with_a_sparse_bounded_net():
    study, new = simulate(2, 1000, random_state=0), simulate(2, 5000, random_state=1)
    residual = study.treatment - (2 * study.pi - 1)
    rule = NetRule(random_state=0).fit(study.X, residual * (study.y - study.m), overlap=residual**2)
    assert new.regret(rule.predict(new.X)) < 0.06  # the paper's net has 0.28
    assert {"x1", "x2", "x3"} <= set(rule.covariates_in_use_)
    assert len(rule.covariates_in_use_) < 7
    assert rule.report().largest_weight <= 1
    assert rule.net_.count_nonzero().sum() < 0.35 * sum(p.numel() for p in rule.net_.parameters())
    assert sum(one["weight"] for one in rule.candidates_ if one["warmup_loss"] == "hinge") > 0.8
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


def test_repeating_each_row_within_a_cluster_does_not_shrink_the_standard_error():
    rewards = np.random.default_rng(0).normal(size=(2, 50))
    clustered = shortfalls(np.repeat(rewards, 4, axis=1), np.repeat(np.arange(50), 4))
    np.testing.assert_allclose(clustered, shortfalls(rewards, None))


def test_a_fit_leaves_no_file_no_output_and_no_changed_state(tmp_path, monkeypatch, capfd, caplog):
    def state():
        level = logging.getLogger("lightning.pytorch").level
        return torch.get_rng_state().tolist(), torch.get_num_threads(), signal.getsignal(signal.SIGINT), level

    monkeypatch.chdir(tmp_path)
    before = state()
    brief().fit(STUDY.X, STUDY.tau)
    assert state() == before
    assert (list(tmp_path.iterdir()), capfd.readouterr(), caplog.records) == ([], ("", ""), [])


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
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()
    assert {"train/loss", "val/criterion", "selected/criterion", "nuisance/share_limited"} <= set(
        tags["scalars"]
    )
    assert {"val/score", "nuisance/propensity"} <= set(tags["histograms"])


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


def test_a_work_folder_does_not_return_the_net_of_other_callbacks(tmp_path):
    def scores(workdir, bound):
        policy = ODRL(brief(WeightClipping(bound)), "linear", random_state=0)
        return policy.fit(STUDY.X, STUDY.y, treatment=STUDY.treatment, workdir=workdir).decision_function(
            STUDY.X
        )

    first, second = scores(tmp_path, 1.0), scores(tmp_path, 0.2)
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(second, scores(None, 0.2))


def test_many_rows_give_a_fine_boundary_in_which_a_wrong_line_has_no_part():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(30_000, 5))
    effect = X[:, 0] * X[:, 1] + np.sin(2 * X[:, 2]) + 0.5 * X[:, 3]
    rule = NetRule(random_state=0).fit(X, effect / 2 + rng.normal(size=len(X)), overlap=np.ones(len(X)))
    assert rule.candidates_[-1]["weight"] < 0.1
    assert np.mean(np.abs(effect) * (rule.predict(X) != np.sign(effect))) < 0.013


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


def test_a_longer_run_takes_smaller_steps_and_so_goes_no_further():
    reach = [default_rate(n) * default_steps(n) for n in (30_000, 300_000, 20_000_000)]
    assert reach == pytest.approx([reach[0]] * 3)
    assert default_rate(200) == default_rate(30_000) == 0.04


def test_faint_inputs_are_dropped_but_not_the_weakest_of_many_real_ones():
    net = ScoreNet(30, hidden=(1,), random_state=0)
    with torch.no_grad():
        net.mlp.weights[0][0, 0] = torch.tensor([0.02, 0.05, 0.3, *[1.0] * 27])
    drop_faint_inputs_(net, net.mlp.weights[0][0, 0].detach().clone(), 1000)
    assert net.report().inputs_in_use == tuple(range(2, 30))


def test_a_resumed_fit_tells_optimisers_apart_by_the_values_that_they_close_over():
    def factory(rate):
        return lambda parameters: torch.optim.SGD(parameters, lr=rate)

    def recursive(parameters, rate=0.1):
        return recursive(parameters, rate)

    assert described(factory(0.1)) == described(factory(0.1)) != described(factory(0.2))
    assert "0.1" in described(recursive)
