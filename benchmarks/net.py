"""How closely the net copies the sign of the effect, in ``ODRL`` and in the README's Lightning example."""

import logging

import numpy as np
from lightning.pytorch import Trainer

from benchmarks import problems, runner
from benchmarks.random_problems import FAMILIES, draw_problem
from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.callbacks import MagnitudePruning, WeightClipping

QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
ROWS = 1000


def replicate(case: str, seed: int) -> dict[str, float]:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    if case in FAMILIES:
        study, fresh = draw_problem(case, seed, ROWS)
    else:
        study, fresh = problems.draw(case, seed, ROWS), problems.fresh_rows(case, seed)
    data = CrossFitDataModule(study.X, study.y, treatment=study.treatment, random_state=seed)
    default = ODRL().fit(data)
    module = ODRLModule(n_features=data.n_features, random_state=seed)
    Trainer(max_epochs=40, callbacks=[MagnitudePruning(max_nonzero=300), WeightClipping()], **QUIET).fit(
        module, data
    )
    return {
        "sign of the effect": fresh.regret(np.where(default.effect(fresh.X) >= 0, 1, -1)),
        "default": fresh.regret(default.predict(fresh.X)),
        "Lightning example": fresh.regret(ODRL.from_module(module).predict(fresh.X)),
        "raw gains": fresh.regret(ODRL(denoise=False).fit(data).predict(fresh.X)),
    }


if __name__ == "__main__":
    results = runner.main("net", replicate, [*FAMILIES, *problems.PAPER], 10)
    for name, cases in (("random problems", FAMILIES), ("the paper's four", problems.PAPER)):
        means = results[results["case"].isin(cases)].drop(columns="seed").groupby("case").mean()
        means = means[(means > 0).all(axis=1)]
        ratios = np.exp(np.log(means.div(means["default"], axis=0)).mean())
        print(f"\nOver the default's regret, as a geometric mean over {name}:\n{ratios.round(2).to_string()}")
