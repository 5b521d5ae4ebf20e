"""Limits in a config, and on the file that is decided for."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from odrl_torch import ODRL
from odrl_torch.cli import main
from odrl_torch.limits import Harm, Parity, Spend
from odrl_torch.tables import table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_pictures")]

CONFIG = """
data: trial.csv
treatment: arm
outcome: y
features: [x, sex, fee]
rule: linear
nuisance: linear
seed: 0
limits:
  - {spend: 0.4, price: {sms: 0.5, call: fee}}
  - {harm: 0.05, column: bleed}
  - {parity: 0.1, column: sex}
"""
PRICE = {"sms": 0.5, "call": "fee"}


def draw(n, seed):
    rng = np.random.default_rng(seed)
    x, arm = rng.uniform(-1, 1, n), rng.choice(["none", "sms", "call"], n)
    rows = pd.DataFrame({"x": x, "sex": rng.choice(["f", "m"], n), "fee": rng.uniform(1, 2, n), "arm": arm})
    y = (arm == "sms") * (0.5 + x) + (arm == "call") * (1 + 3 * x) + rng.normal(0, 0.3, n)
    return rows.assign(y=y, bleed=1 * (rng.random(n) < 0.1 + 0.1 * (arm == "call")))


def decided(flags, file="new.csv"):
    assert main(shlex.split(f"predict run {file} {flags} --out out.csv --overwrite")) == 0
    return pd.read_csv("out.csv", keep_default_na=False).recommendation


@pytest.fixture(scope="module", autouse=True)
def _fitted(tmp_path_factory, brief_effects):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("limits"))
        patch.setattr(table, "_CHUNK_ROWS", 70)
        draw(900, 0).to_csv("trial.csv", index=False)
        draw(400, 1).to_csv("new.csv", index=False)
        Path("run.yaml").write_text(CONFIG)
        assert main(["fit", "--config", "run.yaml", "--out", "run"]) == 0
        yield


def test_the_limits_reach_the_estimator_and_the_recorded_config():
    assert list(ODRL.load("run").limits) == [Spend(0.4, price=PRICE), Harm("bleed", 0.05), Parity("sex", 0.1)]
    assert "parity" in Path("run/config.yaml").read_text()


def test_a_file_is_allocated_as_one_batch_whatever_the_chunks():
    assert decided("--allocate").tolist() == ODRL.load("run").allocate(pd.read_csv("new.csv")).tolist()


@pytest.mark.parametrize("flags", ["--spend 60", "--spend 60 --budget 0.1"])
def test_a_total_sum_is_not_overspent(flags):
    arms, fee = decided(flags), pd.read_csv("new.csv").fee
    assert 45 < 0.5 * (arms == "sms").sum() + fee[arms == "call"].sum() <= 60
    assert (arms != "none").sum() <= 40 or "budget" not in flags


def test_a_file_on_which_the_rule_overspends_draws_a_warning(capsys):
    decided("")
    assert "warning" not in capsys.readouterr().err
    draw(400, 1).assign(x=1).to_csv("eager.csv", index=False)
    decided("", "eager.csv")
    assert "--allocate" in capsys.readouterr().err


def test_the_report_has_each_limit():
    assert main(["evaluate", "run", "new.csv"]) == 0
    assert len(json.loads(Path("run/reports/new.json").read_text())["limits"]) == 3
