import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from lightning.pytorch.utilities.seed import isolate_rng

from odrl_torch import ODRLModule
from odrl_torch.cli.lightning import main

CONFIG = Path(__file__).parents[2] / "configs" / "lightning.yaml"

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")


def test_the_shipped_config_fits_resumes_and_tests_on_a_file_with_text_and_missing_values(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it
    rng, dropped = np.random.default_rng(0), yaml.safe_load(CONFIG.read_text())["data"]["drop"]
    table = pd.DataFrame({name: rng.random(120) for name in ("age", *dropped)})
    table.loc[:5, "age"] = np.nan
    labels = {"sex": ["f", "m"], "swang1": ["No RHC", "RHC"], "dth30": ["No", "Yes"]}
    table.assign(**{name: rng.choice(pair, 120) for name, pair in labels.items()}).to_csv(
        "a.csv", index=False
    )
    flags = [
        "--config",
        str(CONFIG),
        "--data.path=a.csv",
        "--data.nuisance=linear",
        "--trainer.accelerator=cpu",
    ]
    with isolate_rng():
        fitted = main(["fit", *flags, "--trainer.max_epochs=2"])
        checkpoint = fitted.trainer.checkpoint_callback.best_model_path
        resumed = main(["fit", *flags, "--trainer.max_epochs=3", "--ckpt_path", checkpoint])
        tested = main(["test", *flags, "--ckpt_path", checkpoint])
    assert fitted.datamodule.feature_names == ["age", "age is missing", "sex = f", "sex = m"]
    assert resumed.trainer.global_step == 1.5 * fitted.trainer.global_step
    data, module = tested.datamodule, ODRLModule.load_from_checkpoint(checkpoint, weights_only=True)
    treated = (module(data.transform(pd.read_csv("a.csv"))) >= 0).numpy()
    expected = np.where(treated, data.z, -data.z)[data.is_test].mean()
    assert tested.trainer.callback_metrics["test/criterion"] == pytest.approx(expected, abs=1e-5)
