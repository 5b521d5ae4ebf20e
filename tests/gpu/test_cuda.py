"""The main jobs on a CUDA device, real or simulated."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from torch import nn

from odrl_torch import ODRL, CrossFitDataModule, DynamicODRL, ODRLModule, Stage
from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.datasets import simulate, simulate_stages
from odrl_torch.evaluation import cross_evaluate
from odrl_torch.nuisance import NuisanceNet
from odrl_torch.rules import NetRule

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA; test_simulated.py gives a device"),
    pytest.mark.usefixtures("brief_effects"),
    pytest.mark.filterwarnings("ignore:The nuisance models"),
]
STUDY, NEW = simulate(3, 300, random_state=0), simulate(3, 1000, random_state=1)
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def brief(steps=60, net=None, **trainer):
    return NetRule(net=net, trainer={"max_steps": steps, **trainer})


def fit(rule, nuisance="linear", **settings):
    return ODRL(rule, nuisance, random_state=0, **settings).fit(STUDY.X, STUDY.y, treatment=STUDY.treatment)


def data_module(y=STUDY.y, treatment=STUDY.treatment, **settings):
    return CrossFitDataModule(STUDY.X, y, treatment=treatment, nuisance="linear", random_state=0, **settings)


class Where(Callback):
    """Records, across the copies that ``clone`` makes of it, where the weights and the batches are."""

    def __init__(self):
        self.devices = set()

    def __deepcopy__(self, memo):
        return self

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.devices |= {str(module.device), str(batch.x.device)}


class Forked(Exception):
    pass


def test_a_notebook_has_not_started_cuda_when_it_forks(monkeypatch):
    def fork(*_, **__):
        raise Forked

    if torch.cuda.is_initialized() or torch.cuda.device_count() < 2:
        pytest.skip("this must be a process's first use of CUDA, and needs two devices")
    monkeypatch.setattr(torch.multiprocessing, "start_processes", fork)
    policy = ODRL(NetRule(trainer={"accelerator": "gpu", "devices": 2, "strategy": "ddp_notebook"}))
    with pytest.raises(Forked):
        cross_evaluate(policy, STUDY.X, STUDY.y, treatment=STUDY.treatment, n_folds=3)
    assert not torch.cuda.is_initialized()


def test_the_default_fits_on_the_device_and_evaluates_and_saves(tmp_path):
    where = Where()
    policy = fit(brief(callbacks=[where]), "net")
    assert where.devices == {"cuda:0"}
    assert NEW.regret(policy.predict(NEW.X)) < 0.05
    report = policy.evaluate(NEW.X, NEW.y, treatment=NEW.treatment, nuisance="linear")
    assert min(gain.value for gain in report.contrasts.values()) > 0.5
    policy.save(tmp_path)
    np.testing.assert_array_equal(ODRL.load(tmp_path).predict(NEW.X), policy.predict(NEW.X))


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
def test_mixed_precision_learns_from_large_outcomes_and_prices(precision):
    data, module = (
        data_module(STUDY.y * 1e5, denoise=False),
        ODRLModule(10, members=2, prices=[0, 1e4], random_state=0),
    )
    Trainer(max_steps=80, devices=1, precision=precision, **QUIET).fit(module, data)
    assert NEW.regret(np.where(module(data.transform(NEW.X)).detach() >= 0, 1, -1)) < 0.1


class NoWaiting(Callback):
    def on_train_batch_start(self, trainer, *_):
        torch.cuda.set_sync_debug_mode("error" if 1 <= trainer.global_step < 19 else "default")


@pytest.mark.parametrize(
    ("settings", "arms"),
    [
        ({"ramps": True}, 2),
        ({"members": 2, "prices": [0, 0.1], "n_arms": 3}, 3),
        ({"net": nn.Linear(10, 1)}, 2),
    ],
    ids=["built in", "three arms", "own net"],
)
def test_a_training_step_never_waits_for_the_device(settings, arms):
    data = data_module(treatment=np.arange(300) % arms, batch_size=8)
    callbacks = [NoWaiting(), MagnitudePruning(keep=0.5), WeightClipping()]
    try:
        Trainer(max_steps=20, devices=1, callbacks=callbacks, **QUIET).fit(ODRLModule(10, **settings), data)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert next(iter(data.train_dataloader())).x.is_cuda


def test_a_wait_would_be_noticed():
    def read():
        torch.cuda.set_sync_debug_mode("error")
        try:
            values.sum().item()
        finally:
            torch.cuda.set_sync_debug_mode("default")

    values = torch.ones(2, device="cuda")
    with pytest.raises(RuntimeError, match="synchronizing"):
        read()


def test_a_checkpoint_from_the_device_is_a_policy(tmp_path):
    data, trainer = data_module(), Trainer(max_epochs=4, devices=1, **QUIET)
    trainer.fit(ODRLModule(10, random_state=0), data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    module = ODRLModule.load_from_checkpoint(tmp_path / "a.ckpt", "cpu", weights_only=True)
    assert NEW.regret(ODRL.from_module(module).predict(NEW.X)) < 0.05


def test_censored_times_under_a_budget():
    rng = np.random.default_rng(0)
    time, censoring = rng.exponential(np.exp(STUDY.tau * (STUDY.treatment > 0))), rng.exponential(5, 300)
    policy = ODRL(brief(), horizon=2.0, budget=0.3, random_state=0)
    policy.fit(STUDY.X, np.minimum(time, censoring), treatment=STUDY.treatment, event=time < censoring)
    assert NEW.tau[policy.predict(NEW.X) > 0].mean() > 1


def test_stages():
    study, where = simulate_stages("delayed", 200, random_state=0), Where()
    stages = [Stage("a1", ["x1", "x2"]), Stage("a2", ["s1", "s2"])]
    DynamicODRL(stages, rule=brief(5, callbacks=[where]), nuisance="linear").fit(pd.DataFrame(study), "y")
    assert where.devices == {"cuda:0"}


def test_a_device_can_be_named():
    name, where = f"cuda:{torch.cuda.device_count() - 1}", Where()
    try:
        fit(brief(3, callbacks=[where]), accelerator=name)
    finally:
        torch.cuda.set_device(0)
    assert where.devices == {name}


@pytest.mark.parametrize("own", [False, True])
def test_cuda_can_be_the_default_device(own):
    with torch.device("cuda"):
        policy = fit(brief(150, nn.Linear(10, 1) if own else None), "linear" if own else "net")
        assert NEW.regret(policy.predict(NEW.X)) < 0.05


class OnlyOnCuda(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.mean = nn.Linear(10, 1), torch.zeros(10, device="cuda")

    def forward(self, x):
        return self.head(x - self.mean)


def test_a_module_that_runs_only_on_the_device_trains_and_pickles_without_its_weights_there():
    policy = fit(brief(net=OnlyOnCuda()), NuisanceNet(OnlyOnCuda(), trainer={"max_steps": 2}))
    assert NEW.regret(policy.predict(NEW.X)) < 0.1
    assert not any(weight.is_cuda for weight in policy.policy_.scorer.__getstate__()["model"].parameters())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(policy)).predict(NEW.X), policy.predict(NEW.X))


def test_a_convolution_decides_without_tf32_and_so_exports(tmp_path):
    pytest.importorskip("onnxruntime")
    X, allowed = torch.randn(200, 2, 3, 3), []
    net = nn.Sequential(nn.Conv2d(2, 4, 3), nn.Flatten(), nn.Linear(4, 1))
    policy = ODRL(brief(5, net), NuisanceNet(net, trainer={"max_steps": 2}), 3, random_state=0)
    policy.fit(X, X[:, 0, 0, 0], treatment=np.arange(200) % 2, propensity=0.5).export(
        tmp_path / "rule.onnx", X
    )
    policy.rule_.net_.register_forward_hook(lambda *_: allowed.append(torch.backends.cudnn.allow_tf32))
    policy.predict(X[:2])
    assert (allowed, torch.backends.cudnn.allow_tf32) == ([False], True)


def test_the_rows_leave_the_device_without_the_cycle_collector():
    X = np.random.default_rng(0).normal(size=(20_000, 10))
    gc.collect()
    gc.disable()
    try:
        before = torch.cuda.memory_allocated()
        brief(3).fit(X, X[:, 0])
        assert torch.cuda.memory_allocated() - before < 4 * X.size / 2
    finally:
        gc.enable()
