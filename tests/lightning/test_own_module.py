"""A user's module through both stages."""

import gc
import warnings
import weakref
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from scipy.special import expit
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.callbacks import MagnitudePruning
from odrl_torch.data.tensors import read_inputs
from odrl_torch.errors import DataWarning, InputError, ModelFileError
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.nuisance import NuisanceNet
from odrl_torch.nuisance.modules import calibration, module_forecasts
from odrl_torch.nuisance.plan import Target, make_plan
from odrl_torch.rules import NetRule
from odrl_torch.training.context import TrainingContext

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format2" / "module"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The nuisance models|The fit used nuisance"),
]


def built(make):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return make()


def cnn(activation=nn.Tanh):
    layers = lambda: [nn.Conv2d(2, 4, 2), nn.BatchNorm2d(4), activation(), nn.Flatten(), nn.Dropout(0.1)]  # noqa: E731
    return built(lambda: nn.Sequential(*layers(), nn.Linear(4, 1)))


def scans(n=400, seed=0):
    """The first channel confounds, and the second is the effect."""
    rng = np.random.default_rng(seed)
    confounder, tau = rng.normal(size=(2, n))
    X = np.stack([confounder, tau], 1)[:, :, None, None] + rng.normal(0, 0.05, (n, 2, 2, 2))
    treated = (rng.random(n) < expit(confounder)) * 1
    return X, 2 * confounder + treated * tau + rng.normal(0, 0.3, n), treated, tau


def short(net, steps=12):
    return NuisanceNet(net, trainer={"max_steps": steps})


def estimator(steps=12, **settings):
    return ODRL(
        NetRule(net=cnn(), trainer={"max_steps": 40}),
        short(cnn(), steps),
        random_state=0,
        accelerator="cpu",
        **settings,
    )


@pytest.fixture(scope="module")
def policy():
    X, y, treated, _ = scans()
    with warnings.catch_warnings(action="error", category=UserWarning):  # a plain fit is silent
        return estimator(30).fit(X, y, treatment=treated)


def test_it_learns_the_rule_under_confounding_and_leaves_the_module_alone(policy):
    X, _, _, tau = scans(seed=1)
    assert np.mean(np.abs(tau) * (policy.predict(X) != (tau > 0))) < 0.04  # treating all has 0.4
    losses = policy.nuisances_.losses
    assert losses["outcome_squared_error"] < 0.3 * losses["outcome_squared_error_baseline"]
    assert losses["treatment_log_loss"] < losses["treatment_log_loss_baseline"] - 0.04
    for given in (policy.rule.net, policy.nuisance.net):
        torch.testing.assert_close(given.state_dict(), cnn().state_dict(), rtol=0, atol=0)


def test_a_decision_depends_on_no_other_row_and_on_no_chance(policy):
    X = scans(seed=1)[0]
    policy.rule_.net_.train()
    np.testing.assert_allclose(policy.decision_function(X[:1]), policy.decision_function(X)[:1], atol=1e-6)


def test_it_evaluates_and_the_report_says_what_it_leaves_out(policy):
    X, y, treated, tau = scans(seed=1)
    report = policy.evaluate(X, y, treatment=treated, propensity=expit(X[:, 0].mean(axis=(1, 2))))
    gain = next(iter(report.contrasts.values()))
    assert gain.value == pytest.approx(np.mean(tau * policy.predict(X)), abs=0.2)
    assert "needs a table" in report.omitted["balance"]
    with pytest.raises(InputError, match="table of covariates"):
        policy.effect(X)


def test_it_loads_into_a_fresh_module_and_into_no_other(policy, tmp_path):
    policy.save(tmp_path)
    X, fresh = scans(seed=1)[0], cnn()
    loaded = ODRL.load(tmp_path, net=fresh)
    np.testing.assert_array_equal(loaded.decision_function(X), policy.decision_function(X))
    assert loaded.describe() == policy.describe()
    assert loaded.rule.net is fresh
    torch.testing.assert_close(fresh.state_dict(), cnn().state_dict())
    with pytest.raises(ModelFileError, match="net=module"):
        ODRL.load(tmp_path)
    for other in (nn.Linear(2, 1), cnn(nn.ReLU)):
        with pytest.raises(InputError, match="net must be built"):
            ODRL.load(tmp_path, net=other)


def test_a_saved_module_of_format_2_decides_as_it_did():
    scores = ODRL.load(FIXTURE, net=cnn()).decision_function(scans(20, seed=1)[0])
    np.testing.assert_allclose(scores, np.loadtxt(FIXTURE / "scores.txt"), atol=1e-5)


def test_it_takes_arms_costs_and_a_budget(tmp_path):
    X, _, _, tau = scans(600)
    arm = np.arange(600) % 3
    y = (arm == 1) * (tau + 1) + (arm == 2) * 1.0
    rule = NetRule(
        net=built(lambda: nn.Sequential(nn.Flatten(), nn.Linear(8, 1))),
        learning_rate=0.2,
        trainer={"max_steps": 25},
    )
    policy = ODRL(rule, short(cnn(), 2), budget=0.2, random_state=0)
    policy.fit(X, y, treatment=arm, propensity=dict.fromkeys(range(3), 1 / 3), cost={0: 0, 1: 0, 2: 5})
    chosen = policy.predict(X)
    assert set(chosen) == {0, 1}
    assert 0.15 < chosen.mean() <= 0.2
    assert tau[chosen == 1].mean() > 1
    policy.save(tmp_path)
    np.testing.assert_array_equal(ODRL.load(tmp_path, net=rule.net).predict(X), chosen)


def test_it_takes_censored_times():
    X, _, _, tau = scans()
    rng, treated = np.random.default_rng(0), np.arange(400) % 2
    time, censoring = rng.exponential(np.exp(2 * treated * tau)), rng.exponential(5, 400)
    policy = estimator(2, horizon=2.0)
    policy.fit(X, np.minimum(time, censoring), treatment=treated, event=time < censoring, propensity=0.5)
    assert np.mean(policy.predict(X) == (tau > 0)) > 0.8


def test_it_cross_evaluates():
    X, y, treated, _ = scans(200)
    policy = estimator(10).set_params(rule__trainer={"max_steps": 20}, n_folds=5)
    report = cross_evaluate(policy, X, y, treatment=treated, propensity=expit(X[:, 0, 0, 0]), n_folds=2)
    assert next(iter(report.contrasts.values())).value > 0.15  # the best rule gains 0.4


@pytest.mark.parametrize(
    "settings", [{"rule": "tree"}, {"rule": "net"}, {"nuisance": "linear"}, {"tailor": [0]}], ids=str
)
def test_what_needs_columns_is_refused_with_the_reason(settings):
    X, y, treated, _ = scans(60)
    with pytest.raises(InputError, match="needs a table"):
        estimator().set_params(**settings).fit(X, y, treatment=treated)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.EmbeddingBag(8, 1, mode="sum", padding_idx=0)
        nn.init.zeros_(self.embedding.weight)

    def forward(self, ids):
        return self.embedding(ids.long().clamp(0, 7))


def padded(texts):
    return nn.utils.rnn.pad_sequence(texts, batch_first=True)


def test_token_ids_pass_as_they_are_from_a_matrix_or_a_dataset():
    rng = np.random.default_rng(0)
    ids, treated = rng.integers(3, 8, (300, 3)), np.arange(300) % 2
    ids[:, 0] = rng.integers(1, 3, 300)
    y, known = treated * (3 - 2 * ids[:, 0]), {"treatment": treated, "propensity": 0.5}
    policy = ODRL(
        NetRule(net=Bag(), learning_rate=0.2, trainer={"max_steps": 30}), short(Bag(), 2), random_state=0
    )
    with pytest.raises(InputError, match="standardize=False"):
        policy.fit(ids, y, **known)
    policy.set_params(standardize=False).fit(ids, y, **known)
    assert np.mean(policy.predict(ids) == (ids[:, 0] == 1)) > 0.95
    texts = [torch.tensor(row[: 1 + k % 3]) for k, row in enumerate(ids)]
    policy.set_params(collate_fn=padded).fit(texts, y, **known)
    assert np.mean(policy.predict(texts) == (ids[:, 0] == 1)) > 0.95
    np.testing.assert_array_equal(
        policy.predict(DataLoader(texts, 7, collate_fn=padded)), policy.predict(texts)
    )


def forecasts(net, values, place=None, n_folds=5):
    X, folds = read_inputs(scans(100)[0]), np.arange(100) % n_folds
    plan = make_plan(folds, None, 0)
    plan = replace(plan, train=plan.train[:2], splits=[use for use in plan.splits if use.model < 2])
    return plan, module_forecasts(
        net, X, Target("outcome", values, np.ones(100)), plan, 0, place or TrainingContext()
    )


def test_the_rows_that_a_copy_predicts_play_no_part_in_stopping_it():
    y = scans(100)[1]
    plan, before = forecasts(short(cnn(), 40), y)
    use = plan.splits[0]
    _, after = forecasts(short(cnn(), 40), np.where(plan.folds == use.fold, -y, y))
    np.testing.assert_array_equal(before[0].predict, after[0].predict)
    assert not np.allclose(before[1].predict, after[1].predict)


def test_calibration_undoes_overconfidence():
    rng = np.random.default_rng(0)
    index = rng.normal(size=20_000)
    line = calibration(4 * index + 2, (rng.random(20_000) < expit(index + 1)) * 1.0, np.ones(20_000), 1.0)
    np.testing.assert_allclose(line, [-0.5, 0.25], atol=0.04)


class Watch(Callback):
    """Counts the copies that are alive, and can stop the program as a kill would."""

    def __init__(self):
        self.weights, self.alive, self.steps, self.dies_at = [], [], 0, None

    def on_train_start(self, trainer, module):
        self.weights.append(weakref.ref(next(module.parameters()).untyped_storage()))
        self.alive.append(sum(weight() is not None for weight in self.weights))
        self.precision = trainer.precision

    def on_train_batch_start(self, *_):
        self.steps += 1
        if self.steps == self.dies_at:
            raise ZeroDivisionError


def test_one_copy_is_in_memory_at_a_time():
    watch = Watch()
    gc.disable()
    try:
        forecasts(NuisanceNet(cnn(), trainer={"max_steps": 2, "callbacks": [watch]}), scans(100)[1])
    finally:
        gc.enable()
    assert watch.alive == [1, 1]


def test_an_interrupted_first_stage_continues_within_a_model(tmp_path):
    watch, y = Watch(), scans(100)[1]
    linear = built(lambda: nn.Sequential(nn.Flatten(), nn.Linear(8, 1)))
    net = NuisanceNet(linear, learning_rate=0.01, trainer={"max_steps": 10, "callbacks": [watch]})
    _, unbroken = forecasts(net, y)
    watch.steps, watch.dies_at = 0, 17
    with pytest.raises(ZeroDivisionError):
        forecasts(net, y, TrainingContext(workdir=tmp_path))
    _, resumed = forecasts(net, y, TrainingContext(workdir=tmp_path))
    assert watch.steps == 17 + 4
    np.testing.assert_equal(resumed, unbroken)
    forecasts(net, y + np.arange(100), TrainingContext(workdir=tmp_path))
    assert watch.steps == 17 + 4 + 20


def test_frozen_layers_stay_frozen_and_pruning_survives_early_stopping():
    X, _, _, tau = scans()
    net = built(
        lambda: nn.Sequential(nn.BatchNorm2d(2), nn.Conv2d(2, 8, 2), nn.Flatten(), nn.Linear(8, 1))
    ).eval()
    net[0].requires_grad_(False)
    trainer = {"max_steps": 40, "callbacks": [MagnitudePruning(20)]}
    rule = NetRule(net=net, optimizer=partial(torch.optim.SGD, lr=0.2), trainer=trainer, random_state=0).fit(
        X, tau
    )
    torch.testing.assert_close(rule.net_[0].state_dict(), net[0].state_dict(), rtol=0, atol=0)
    assert sum(int(parameter.count_nonzero()) for parameter in rule.net_.parameters()) <= 20
    assert np.mean((rule.predict(X) > 0) == (tau > 0)) > 0.9


def test_the_lightning_route_shares_its_settings_and_ends_in_a_policy(make_trainer, tmp_path):
    (X, y, treated, tau), net, watch = scans(), cnn(), Watch()
    nuisance = NuisanceNet(net, trainer={"max_steps": 10, "callbacks": [watch]})
    data = CrossFitDataModule(X, y, treatment=treated, nuisance=nuisance, random_state=0)
    watch = data.settings["nuisance"].trainer["callbacks"][0]
    module, logger = ODRLModule(net=net), CSVLogger(tmp_path)
    make_trainer(max_epochs=5, precision="bf16-mixed", logger=logger).fit(module, data)
    assert watch.precision == "bf16-mixed"
    assert "nuisance/outcome_model_1/fold_0" in Path(logger.log_dir, "metrics.csv").read_text()
    torch.testing.assert_close(data.settings["nuisance"].net.state_dict(), cnn().state_dict())

    policy = ODRL.from_module(module, data)
    np.testing.assert_allclose(policy.decision_function(X), module(data.transform(X)).detach(), atol=1e-5)
    assert np.mean(policy.predict(X) == (tau > 0)) > 0.75
    policy.save(tmp_path / "model")
    np.testing.assert_array_equal(ODRL.load(tmp_path / "model", net=cnn()).predict(X), policy.predict(X))
    with pytest.raises(InputError, match="already been trained"):
        cross_evaluate(policy, X, y, treatment=treated)


def test_trained_weights_that_come_back_through_load_start_no_fit(policy, tmp_path):
    X, y, treated, _ = scans(60)
    policy.save(tmp_path)
    loaded = ODRL.load(tmp_path, net=policy.rule_.net_)
    assert loaded.nuisance == "net"
    with pytest.raises(InputError, match="already been trained"):
        loaded.fit(X, y, treatment=treated)


def test_load_refuses_a_layer_with_other_settings(policy, tmp_path):
    policy.save(tmp_path)
    strided = cnn()
    strided[0].stride = (2, 2)
    with pytest.raises(InputError, match=r"stride=\(2, 2\)"):
        ODRL.load(tmp_path, net=strided)


def test_a_module_that_cannot_read_its_input_says_what_it_was_given(policy):
    X, y, treated, _ = scans(60)
    with pytest.raises(InputError, match="inputs alone"):
        estimator().fit(TensorDataset(torch.tensor(X), torch.tensor(y)), y, treatment=treated)
    with pytest.raises(InputError, match=r"was given .*, 1, 2, 2\)"):
        policy.predict(X[:, :1])


def test_a_frame_passed_as_it_is_keeps_its_names_and_its_named_nuisance(tmp_path):
    X, y, treated, _ = scans(100)
    frame, net = pd.DataFrame(X[:, :, 0, 0], columns=["u", "v"]), built(lambda: nn.Linear(2, 1))
    policy = ODRL(NetRule(net=net, trainer={"max_steps": 2}), "linear", standardize=False, random_state=0)
    policy.fit(frame, y, treatment=treated).save(tmp_path)
    loaded = ODRL.load(tmp_path, net=net)
    assert (loaded.nuisance, loaded.n_features_in_) == ("linear", 2)
    with pytest.warns(DataWarning, match="no column names"):
        loaded.predict(frame.to_numpy())


def test_from_module_refuses_other_arms_and_does_not_count_test_rows_as_seen(
    make_data, make_trainer, tmp_path
):
    data, net, trainer = make_data(test_share=0.3), nn.Linear(10, 1), make_trainer(max_steps=2)
    trainer.fit(ODRLModule(net=net), data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    module = ODRLModule.load_from_checkpoint(tmp_path / "a.ckpt", net=net, weights_only=True)
    with pytest.raises(InputError, match="higher_is_better"):
        ODRL.from_module(module, make_data(higher_is_better=False))
    policy, rows = ODRL.from_module(module, data), data.problem.study.covariates
    assert not policy.policy_.seen_share(rows.take(data.is_test))
    assert policy.policy_.seen_share(rows.take(~data.is_test)) == 1
    policy.save(tmp_path / "model")
    assert type(ODRL.load(tmp_path / "model", net=nn.Linear(10, 1)).rule.net).__name__ == "AlreadyTrained"
