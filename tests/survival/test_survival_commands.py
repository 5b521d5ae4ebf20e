"""Censored times and missing outcomes from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from odrl_torch import ODRL
from odrl_torch.cli import main

pytestmark = pytest.mark.usefixtures("blank_pictures", "brief_effects")

FIT = "fit 0.csv --treatment arm --outcome months --rule linear --nuisance linear --seed 0 --out run"


def odrl(words):
    return main(words.split())


@pytest.fixture(autouse=True)
def files(trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (0, 1):
        X, time, columns, _ = trial(300, seed)
        table = X.assign(months=time, arm=columns["treatment"], status=1 * columns["event"])
        table.to_csv(f"{seed}.csv", index=False)


@pytest.mark.filterwarnings("ignore::odrl_torch.errors.OverlapWarning")
@pytest.mark.slow
def test_the_commands_give_what_python_gives_and_the_page_has_the_curves(trial):
    assert odrl(f"{FIT} --event status --horizon 12 --target survival") == 0
    assert odrl("predict run 1.csv --effect --out out.csv") == odrl("evaluate run 1.csv") == 0
    (X, time, columns, _), (new, new_time, new_columns, _) = trial(300), trial(300, 1)
    policy = ODRL("linear", "linear", horizon=12, target="survival", random_state=0).fit(X, time, **columns)
    np.testing.assert_allclose(pd.read_csv("out.csv")["effect"], policy.effect(new), atol=1e-5)
    figures = json.loads(Path("run/reports/1.json").read_text())
    assert figures["ci"] == pytest.approx(policy.evaluate(new, new_time, **new_columns).ci)
    assert "Survival over time" in Path("run/reports/1.html").read_text()


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--event status", 2, "up to about --horizon "),
        ("--horizon 12", 2, "--event"),
        ("", 0, "looks like a time to an event"),
        ("--drop status", 0, "looks like a time to an event"),
    ],
)
def test_a_time_without_its_event_or_its_horizon_is_pointed_out(flags, status, message, capsys):
    assert odrl(f"{FIT} {flags}") == status
    assert message in capsys.readouterr().err


def test_missing_outcomes_are_refused_until_a_flag_says_what_to_do(capsys):
    table = pd.read_csv("0.csv").drop(columns="status")
    table.loc[:29, "months"] = np.nan
    table.to_csv("0.csv", index=False)
    assert odrl(FIT) == 2
    assert capsys.readouterr().err.count("--missing-outcome") == 2
    for how, counts in {"model": "missing_by_arm", "drop": "dropped_by_arm"}.items():
        assert odrl(f"{FIT} --missing-outcome {how} --overwrite") == 0
        assert ODRL.load("run").summary_[counts] == np.bincount(table["arm"][:30]).tolist()
    assert "Left out 30 of 300" in capsys.readouterr().err


def test_an_event_is_read_alike_however_it_is_coded_or_labelled():
    table = pd.read_csv("0.csv")
    assert odrl(f"{FIT} --event status --horizon 12") == 0
    flipped = table.drop(columns="status").assign(CNSR=1 - table.status)
    pyreadstat.write_dta(flipped, "0.csv", variable_value_labels={"CNSR": {0: "progressed", 1: "left"}})
    assert odrl(f"{FIT} --event CNSR --horizon 12 --out other") == 2
    assert odrl(f"{FIT} --event CNSR --cause 0 --horizon 12 --out other") == 0
    np.testing.assert_allclose(*(ODRL.load(run).decision_function(table) for run in ("run", "other")))
    assert odrl("evaluate other 1.csv --event status") == 2  # the fit's code would reverse this column
