"""A user's script, which test_ddp.py runs in one process and in two. Each process records what it did."""

import os
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule, datamodule
from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.datasets import simulate
from odrl_torch.pipeline import fitting
from odrl_torch.rules import NetRule


class Rows(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.current_epoch == 0:
            self.seen += batch.x[batch.weight > 0, 0].tolist()


def main(folder, devices):
    rank, cross_fits, real = int(os.environ.get("LOCAL_RANK", 0)), [], datamodule.cross_fit
    datamodule.cross_fit = fitting.cross_fit = lambda *a, **k: cross_fits.append(1) or real(*a, **k)
    study, new = simulate(3, 803, random_state=0), simulate(3, 4000, random_state=1)
    placement = {"accelerator": "cpu", "devices": devices, "strategy": "ddp" if devices > 1 else "auto"}

    # Each rank is given another seed, as unseeded ranks would draw.
    rule = NetRule(penalty=1.2, trainer={"max_steps": 60, **placement})
    policy = ODRL(rule, "linear", random_state=rank).fit(study.X, study.y, treatment=study.treatment)

    data = CrossFitDataModule(
        study.X, study.y, treatment=study.treatment, nuisance="linear", random_state=rank
    )
    module, rows = ODRLModule(data.n_features, random_state=rank), Rows()
    callbacks = [rows, MagnitudePruning(200), WeightClipping(), ModelCheckpoint(folder / "checkpoints")]
    trainer = Trainer(
        max_epochs=10, logger=False, enable_progress_bar=False, callbacks=callbacks, **placement
    )
    trainer.fit(module, data)

    held_out = torch.from_numpy(data.is_validation)
    scores = module(data.transform(study.X)).detach()
    record = {
        "cross_fits": len(cross_fits),
        "z": data.z,
        "seen": rows.seen,
        "state": module.state_dict(),
        "masks": callbacks[1].state_dict()["masks"],
        "logged": float(trainer.callback_metrics["val/criterion"]),
        "direct": float(torch.where(scores >= 0, data.z, -data.z)[held_out].mean()),
        "regret": new.regret(torch.where(module(data.transform(new.X)) >= 0, 1, -1)),
        "policy_scores": torch.tensor(policy.decision_function(new.X)),
        "policy_regret": new.regret(policy.predict(new.X)),
    }
    torch.save(record, folder / f"{rank}.pt")
    trainer.strategy.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
