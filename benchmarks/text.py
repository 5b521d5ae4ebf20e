"""Regret where customers' messages confound a simulated treatment: a frozen encoder, and a fine-tuned one.

It reads banking77.csv, with the columns text and category, in the folder ODRL_DATA_DIR. With --workers 0 the
messages are embedded once for all replications.
"""

import copy
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from scipy.special import expit
from torch import nn

from benchmarks import runner
from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.data.embedding import load_encoder
from odrl_torch.data.text import DEFAULT_TEXT_MODEL

ROWS = 3000
TOKENS, EPOCHS, BATCH = 24, 2, 32
LAYER_RATE, HEAD_RATE = 1e-4, 1e-3
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@cache
def messages() -> pd.DataFrame:
    """Transfers and top-ups are treated more and do better anyway. Treatment helps only messages on cards."""
    table = pd.read_csv(Path(os.environ["ODRL_DATA_DIR"]) / "banking77.csv")
    return table.assign(
        confounder=np.where(table.category.str.contains("transfer|top_up"), 1.0, -1.0),
        effect=np.where(table.category.str.contains("card"), 1.0, -0.6),
    )


@dataclass(frozen=True)
class Draw:
    """The rows to fit, their treatments and outcomes, and all the other rows."""

    study: pd.DataFrame
    treatment: np.ndarray
    y: np.ndarray
    fresh: pd.DataFrame

    def regret(self, treated: np.ndarray) -> float:
        effect = self.fresh.effect.to_numpy()
        return float(np.mean(np.abs(effect) * ((treated == 1) != (effect > 0))))


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    shuffled = messages().iloc[rng.permutation(len(messages()))]
    study = shuffled[:ROWS]
    treatment = rng.binomial(1, expit(study.confounder))
    y = (1.5 * study.confounder + treatment * study.effect).to_numpy() + rng.normal(size=ROWS)
    return Draw(study, treatment, y, shuffled[ROWS:])


@cache
def lower_states() -> dict[str, torch.Tensor]:
    """Each message's input to the encoder's last layer. The layers below it are frozen."""
    encoder = load_encoder(DEFAULT_TEXT_MODEL)
    lower = copy.deepcopy(encoder.model)
    lower.encoder.layer = lower.encoder.layer[:-1]
    ids = encoder.tokenizer(messages().text.tolist(), truncation=True, max_length=TOKENS)["input_ids"]
    lengths = torch.tensor([len(row) for row in ids])
    states = torch.zeros(len(ids), TOKENS, lower.config.hidden_size)
    with torch.no_grad():
        for length in lengths.unique().tolist():
            for rows in (lengths == length).nonzero().flatten().split(128):
                states[rows, :length] = lower(torch.tensor([ids[row] for row in rows])).last_hidden_state
    return {"states": states, "mask": (torch.arange(TOKENS) < lengths[:, None]).float()}


class LastLayer(nn.Module):
    """The encoder's last layer, the mean over tokens, and a linear head."""

    def __init__(self) -> None:
        super().__init__()
        model = load_encoder(DEFAULT_TEXT_MODEL).model
        self.layer = copy.deepcopy(model.encoder.layer[-1]).train()
        self.head = nn.Linear(model.config.hidden_size, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, states: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        states = self.layer(states, attention_mask=-1e4 * (1 - mask[:, None, None]))
        return self.head((states * mask[..., None]).sum(dim=1) / mask.sum(dim=1, keepdim=True))


def fine_tuned_regret(drawn: Draw, frozen: ODRL, seed: int) -> float:
    """The rule trains through Lightning, on the gains of the frozen fit's nuisances."""
    study, fresh = (
        {name: values[rows.index.tolist()] for name, values in lower_states().items()}
        for rows in (drawn.study, drawn.fresh)
    )
    data = CrossFitDataModule(
        study,
        drawn.y,
        treatment=drawn.treatment,
        propensity=frozen.nuisances_.propensity[:, 1],
        outcome_mean=frozen.nuisances_.outcome_mean,
        validation_share=0,
        batch_size=BATCH,
        random_state=seed,
    )
    torch.manual_seed(seed)
    net = LastLayer()
    rates = [{"params": net.layer.parameters(), "lr": LAYER_RATE}, {"params": net.head.parameters()}]
    module = ODRLModule(net=net, optimizer=lambda _: torch.optim.AdamW(rates, HEAD_RATE))
    Trainer(max_epochs=EPOCHS, enable_model_summary=False, **QUIET).fit(module, data)
    return drawn.regret(ODRL.from_module(module, data).predict(fresh))


def replicate(case: str, seed: int) -> dict[str, float]:
    drawn = draw(seed)
    study, fresh = drawn.study[["text"]], drawn.fresh[["text"]]
    frozen = ODRL(text=["text"], random_state=seed).fit(study, drawn.y, treatment=drawn.treatment)
    regrets = {
        "treat no one": drawn.regret(np.zeros(len(fresh))),
        "text=": drawn.regret(frozen.predict(fresh)),
    }
    if case == "fine_tuned":
        return regrets | {"last layer fine-tuned": fine_tuned_regret(drawn, frozen, seed)}
    # As plain numbers, the same components get no kernel among the nuisance models.
    components, new = (frozen.schema_.read(rows).values for rows in (study, fresh))
    plain = ODRL(random_state=seed).fit(components, drawn.y, treatment=drawn.treatment)
    return regrets | {"components as plain columns": drawn.regret(plain.predict(new))}


if __name__ == "__main__":
    runner.main("text", replicate, ["frozen", "fine_tuned"], 10)
