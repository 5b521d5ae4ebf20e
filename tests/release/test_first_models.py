import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer

from odrl_torch import ODRL, CrossFitDataModule, ODRLModule
from odrl_torch.callbacks import MagnitudePruning, WeightClipping
from odrl_torch.datasets import simulate
from odrl_torch.rules.registry import NAMES

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(path.parent for path in FIXTURES.glob("format1/*/model.json"))
CHECKPOINTS = sorted(FIXTURES.glob("*/*.ckpt"))


def expected(path):
    return json.loads((path.parent / "expected.json").read_text())[path.name]


def test_every_rule_class_has_a_fixture():
    assert set(NAMES) <= {model.name for model in MODELS}
    assert CHECKPOINTS


@pytest.mark.parametrize("model", MODELS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_an_old_model_predicts_as_it_did_and_can_be_saved_again(model, tmp_path):
    rows = pd.read_csv(model.parent / "rows.csv")
    ODRL.load(model).save(tmp_path)
    for policy in (ODRL.load(model), ODRL.load(tmp_path)):
        assert policy.predict(rows).tolist() == expected(model)["decisions"]
        np.testing.assert_allclose(policy.decision_function(rows), expected(model)["scores"], atol=1e-9)
        assert "600 rows" in policy.describe()


@pytest.mark.parametrize("checkpoint", CHECKPOINTS, ids=lambda path: path.parent.name)
def test_an_old_checkpoint_scores_as_it_did_and_finishes_its_pruning(checkpoint):
    module = ODRLModule.load_from_checkpoint(checkpoint, map_location="cpu", weights_only=True)
    scores = module(torch.tensor(simulate(3, 24, random_state=1).X.to_numpy())).detach()
    np.testing.assert_allclose(scores, expected(checkpoint)["scores"], atol=1e-5)

    pruned = module.net.mlp.weights[1] == 0
    study = simulate(3, 400, random_state=0)
    data = CrossFitDataModule(
        study.X, study.y, treatment=study.treatment, propensity=study.pi, outcome_mean=study.m
    )
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(
        accelerator="cpu", max_epochs=10, callbacks=[MagnitudePruning(80), WeightClipping()], **quiet
    )
    trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
    assert module.net.count_nonzero() <= 80
    assert pruned.any()
    assert not module.net.mlp.weights[1][pruned].any()
