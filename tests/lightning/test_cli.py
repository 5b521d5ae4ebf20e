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

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")]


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


def test_a_users_net_trains_on_three_arms_and_predict_writes_a_file_for_new_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(300), "x": rng.normal(size=300), "arm": ["none", "sms", "call"] * 100})
    table["y"] = table.x * table.arm.map({"none": 0, "sms": 1, "call": -1}) + rng.normal(0, 0.2, 300)
    table.to_csv("study.csv", index=False)
    Path("new.csv").write_text("id,x\n007,1.5\n008,-1.5\n")
    config = {
        "seed_everything": 0,
        "data": {
            "path": "study.csv",
            "treatment": "arm",
            "outcome": "y",
            "drop": ["id"],
            "nuisance": "linear",
        },
        "model": {
            "net": {"class_path": "torch.nn.Linear", "init_args": {"in_features": 1, "out_features": 3}}
        },
        "trainer": {"max_epochs": 6, "accelerator": "cpu", "enable_progress_bar": False},
    }
    Path("run.yaml").write_text(yaml.safe_dump(config))
    with isolate_rng():
        checkpoint = main(["fit", "--config=run.yaml"]).trainer.checkpoint_callback.best_model_path
        flags = ["predict", "--config=run.yaml", f"--ckpt_path={checkpoint}"]
        main([*flags, "--data.path=new.csv", "--out=decisions.csv", "--keep=[id]"])
        folder = main(flags).trainer.log_dir
    written = pd.read_csv("decisions.csv", dtype=str)
    assert written[["id", "recommendation"]].to_numpy().tolist() == [["007", "sms"], ["008", "call"]]
    assert len(pd.read_csv(Path(folder, "predictions.csv"))) == 300
