"""A user's script, which test_ddp.py runs in two processes. Each records what it did."""

import os
import sys
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import Dataset

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.metrics import Misclassification, ODRLCriterion, Regret, ShareTreated
from odrl_torch.nuisance import NuisanceNet
from odrl_torch.rules import NetRule

STUDY, NEW = simulate(3, 803, random_state=0), simulate(3, 4000, random_state=1)


class Seen(Callback):
    def __init__(self):
        self.rows, self.runs = [], 0

    def on_train_start(self, *_):
        self.runs += 1

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.current_epoch == 0:
            self.rows += batch.x[batch.weight > 0, 0].tolist()


class Items(Dataset):
    values = torch.tensor(STUDY.X.to_numpy(), dtype=torch.float32)

    def __len__(self):
        return len(self.values)

    def __getitem__(self, row):
        return self.values[row]


def estimator_scores(seed, nuisance="linear", **placement):
    rule = NetRule(penalty=1.2, trainer={"max_steps": 60, "accelerator": "cpu", **placement})
    policy = ODRL(rule, nuisance, random_state=seed).fit(STUDY.X, STUDY.y, treatment=STUDY.treatment)
    return torch.tensor(policy.decision_function(NEW.X))


def own_module(seed, **placement):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(nn.BatchNorm1d(10), nn.Linear(10, 1))
    seen, rule = Seen(), NetRule(net=net, trainer={"max_steps": 6, "accelerator": "cpu", **placement})
    policy = ODRL(rule, NuisanceNet(net, trainer={"max_steps": 2, "callbacks": [seen]}), random_state=seed)
    policy.fit(Items(), STUDY.y, treatment=STUDY.treatment, propensity=STUDY.pi)
    return {
        "copies": seen.runs,
        "module_m": torch.tensor(policy.nuisances_.outcome_mean),
        "module_scores": torch.tensor(policy.decision_function(Items())),
    }


def lightning_route(folder, seed, **placement):
    data = CrossFitDataModule(
        STUDY.X, STUDY.y, treatment=STUDY.treatment, nuisance="linear", random_state=seed
    )
    module, seen = ODRLModule(data.n_features, random_state=seed), Seen()
    callbacks = [seen, MagnitudePruning(200), WeightClipping(), ModelCheckpoint(folder / "checkpoints")]
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(max_epochs=10, accelerator="cpu", callbacks=callbacks, **quiet, **placement)
    trainer.fit(module, data)
    scores = module(data.transform(STUDY.X)).detach()
    return {
        "z": data.z,
        "seen": seen.rows,
        "state": module.state_dict(),
        "masks": callbacks[1].state_dict()["masks"],
        "logged": float(trainer.callback_metrics["val/criterion"]),
        "direct": float(
            torch.where(scores >= 0, data.z, -data.z)[torch.from_numpy(data.is_validation)].mean()
        ),
        "scores": module(data.transform(NEW.X)).detach(),
    }


def censored(seed, **placement):
    rng = np.random.default_rng(0)
    time, lost = rng.exponential(np.exp(STUDY.treatment * STUDY.tau / 2)), rng.exponential(4, len(STUDY.y))
    rule = NetRule(penalty=1.2, trainer={"max_steps": 30, "accelerator": "cpu", **placement})
    policy = ODRL(rule, horizon=2.0, random_state=seed)
    with patch("odrl_torch.nuisance.nets.steps_for", lambda n: 20):
        policy.fit(
            STUDY.X, np.minimum(time, lost), treatment=STUDY.treatment, event=time < lost, propensity=STUDY.pi
        )
    return {
        "pseudo_outcome": torch.tensor(policy.nuisances_.outcome),
        "censored_scores": torch.tensor(policy.decision_function(NEW.X)),
    }


def metrics(rows, padding):
    """The metrics of some of 50 weighted rows, after which come rows of no weight."""
    score, effect, weight = torch.randn(3, 50, generator=torch.Generator().manual_seed(0))
    *compared, share = ODRLCriterion(), Regret(), Misclassification(), ShareTreated()
    for part, weights in ((rows, weight[rows].abs()), (slice(padding), torch.zeros(padding))):
        share.update(score[part], weights)
        for metric in compared:
            metric.update(score[part], effect[part], weights)
    return [metric.compute().item() for metric in (*compared, share)]


def everything(folder, seed, **placement):
    policies = {"policy_scores": estimator_scores(seed, **placement)} | censored(seed, **placement)
    return policies | own_module(seed, **placement) | lightning_route(folder, seed, **placement)


def regret(scores):
    return NEW.regret(np.where(scores >= 0, 1, -1))


class Refuses:
    """A nuisance model that fails for one target, and so in one process."""

    def get_params(self, deep=True):
        return {}

    def fit(self, X, y):
        raise ValueError("not this one")


def main(folder):
    rank, record, timeouts = int(os.environ.get("LOCAL_RANK", 0)), {}, []
    if rank == 0:
        record["notebook_scores"] = estimator_scores(0, devices=2, strategy="ddp_notebook")
    real = torch.distributed.init_process_group
    torch.distributed.init_process_group = lambda *a, **k: (
        timeouts.append(k["timeout"].seconds) or real(*a, **k)
    )
    try:
        estimator_scores(
            rank,
            {"propensity": "linear", "outcome": Refuses()},
            devices=2,
            strategy=DDPStrategy(timeout=timedelta(hours=5)),
        )
    except InputError as error:
        record["refusal"] = str(error)
    # Each rank is given another seed, as unseeded ranks would draw.
    record |= everything(folder, rank, devices=2, strategy="ddp") | {"timeouts": timeouts}
    record["metrics"] = metrics(slice(7) if rank else slice(7, 50), padding=3)
    torch.save(record, folder / f"{rank}.pt")
    torch.distributed.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
