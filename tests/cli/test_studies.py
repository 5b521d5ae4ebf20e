"""Choosing rows, codes and labels, and what carries over from a fit to an evaluation."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from odrl_torch import ODRL
from odrl_torch.cli import main
from odrl_torch.cli.config import parse
from odrl_torch.cli.inputs import read_inputs
from odrl_torch.cli.lightning import FileDataModule
from odrl_torch.errors import InputError, ValidityWarning

pytestmark = pytest.mark.usefixtures("blank_pictures", "brief_effects")

QUICK = "--treatment arm --outcome y --rule linear --nuisance linear --n-folds 2 --seed 0 --out run"


@pytest.fixture(autouse=True)
def _inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trial(n=200, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.uniform(40, 80, n), "year": rng.normal(size=n), "arm": np.arange(n) % 2})
    return table.assign(y=table.arm * (table.age - 55) / 5 + rng.normal(size=n))


def odrl(words):
    return main(shlex.split(words))


def read(table, flags=""):
    if table is not None:
        table.to_csv("table", index=False)
    return read_inputs(parse(shlex.split(f"fit table {QUICK} {flags}"))[1])


LONG = pd.DataFrame(
    {
        "param": ["OS", "OS", "OS", "OS", "BOR", None],
        "town": ["Bern", "Paris, FR", "Genf", "Bern", "Bern", "Bern"],
        "age": [50, 60, 70, 80, "old", 40],
        "arm": [0, 1, 1, None, 2, 0],
        "y": [1.5, 2, 3, 4, "CR", 6],
    }
)


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        ("--where PARAM=os", [2, 3, 4, 5]),
        ("--where param=OS --where town=Bern", [2, 5]),
        ("--where town=Genf --where 'town=Paris, FR'", [3, 4]),
        ("--where param=OS --where town=Genf,Bern", [2, 4, 5]),
        ("--where param=", [7]),
        ("--where arm=1.0", [3, 4]),
        ("--arms 0,1", [2, 3, 4, 7]),
    ],
)
def test_rows_are_chosen_before_the_columns_types_are(flags, rows):
    inputs = read(LONG, flags)
    assert (inputs.y.index.tolist(), inputs.y.dtype, inputs.X.age.dtype) == (rows, float, float)


def test_the_rows_that_are_left_out_are_counted_and_a_fixed_column_is_no_covariate():
    inputs = read(LONG, "--where param=OS --arms 1")
    assert inputs.remarks == [
        "Kept 4 of 6 rows, where 'param' is 'OS'.",
        "Kept 2 of 4 rows, in the arms '1'. Left out 1 with no arm and 1 in other arms.",
    ]
    assert list(inputs.X) == ["town", "age"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--where param=OSS", "Did you mean 'OS'"),
        ("--where age>=50", "COLUMN=VALUE"),
        ("--where par=1", "no column"),
    ],
)
def test_a_condition_that_cannot_be_met_is_refused(flags, message):
    with pytest.raises(InputError, match=message):
        read(LONG, flags)


def test_conditions_in_a_config_are_a_mapping_or_a_list():
    for text in ("where: {param: OS, town: [Bern, Genf]}", "where: [param=OS, town=Bern, town=Genf]"):
        Path("run.yaml").write_text(text)
        assert parse(["fit", "--config", "run.yaml"])[1]["where"] == ["param=OS", "town=Bern", "town=Genf"]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_flag_may_give_a_code_in_place_of_its_label(write):
    table = trial(12).assign(arm=[1, 2, 3] * 4, y=[0, 1] * 6, sex=[1] * 9 + [2] * 3)
    labels = {"arm": {1: "A", 2: "B", 3: "C"}, "y": {0: "well", 1: "ill"}, "sex": {1: "f", 2: "m"}}
    write(table, "table", variable_value_labels=labels)
    inputs = read(None, "--arms 1,b --control 2 --good-outcome 0 --where sex=1 --cost 1=0.5")
    assert inputs.keywords["treatment"].tolist() == ["A", "B"] * 3
    assert inputs.keywords["cost"] == {"A": 0.5}
    assert (inputs.settings["control"], inputs.settings["good_outcome"]) == ("B", "well")


@pytest.mark.parametrize(("name", "switching"), [("USUBJID", True), ("patient_id", True), ("hh_id", False)])
def test_a_repeated_id_outside_the_covariates_draws_a_warning(name, switching):
    table = trial().assign(**{name: np.arange(200) // 4 if switching else np.arange(200) % 50})
    with pytest.warns(ValidityWarning, match=f"200 rows have only 50 different values of '{name}'"):
        read(table, "--features age")


@pytest.mark.filterwarnings("error")
def test_unique_ids_sites_that_hold_both_arms_and_named_clusters_draw_none():
    read(trial().assign(id=range(200), site_id=np.arange(200) // 4), "--features age")
    read(trial().assign(id=np.arange(200) // 4), "--features age --groups id")


def figures():
    return json.loads(Path("run/reports/new.json").read_text())


@pytest.mark.slow
def test_a_trials_propensity_does_not_carry_over_but_a_column_of_the_new_file_does(capsys):
    trial().assign(p=0.5).to_csv("trial.csv", index=False)
    trial(seed=1).assign(p=0.5).to_csv("new.csv", index=False)
    for propensity, known in (("0.5", False), ("p", True)):
        assert odrl(f"fit trial.csv {QUICK} --drop p --propensity {propensity} --overwrite") == 0
        assert odrl("evaluate run new.csv") == 0
        assert ("propensity is estimated" in capsys.readouterr().err) != known
        assert ("assigned at random" in Path("run/reports/new.html").read_text()) == known


@pytest.mark.slow
def test_a_condition_carries_over_unless_another_is_given_for_its_column():
    table = pd.concat([trial(seed=k).assign(param=p, part=q) for k, (p, q) in enumerate(["a1", "a2", "b2"])])
    table.iloc[:-50].to_csv("new.csv", index=False)
    assert odrl(f"fit new.csv {QUICK} --where param=a --where part=1") == 0
    assert odrl("evaluate run new.csv --where part=2") == 0
    new = trial(seed=1)
    expected = ODRL.load("run").evaluate(new[["age", "year"]], new.y, treatment=new.arm)
    assert figures()["value"] == pytest.approx(expected.value)
    assert "Kept 200 of 400 rows" in Path("run/summary.txt").read_text()


@pytest.mark.slow
def test_another_outcome_has_its_own_name_and_direction_and_not_the_fits_cost(capsys):
    for seed, name in enumerate(("trial.csv", "new.csv")):
        trial(seed=seed).assign(bleed=lambda rows: rows.arm + rows.year / 9).to_csv(name, index=False)
    assert odrl(f"fit trial.csv {QUICK} --drop bleed,year --cost 0.5") == 0
    assert odrl("evaluate run new.csv --outcome bleed --drop y --lower-is-better") == 0
    new = pd.read_csv("new.csv")
    assert figures()["value"] == pytest.approx(ODRL.load("run").predict(new).mean(), abs=0.03)
    assert figures()["recommendation"] == 0
    assert "is taken to be better" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_randomised_trial_needs_only_the_columns_that_the_rule_reads():
    trial().to_csv("cohort.csv", index=False)
    trial(seed=1).drop(columns="year").to_csv("new.csv", index=False)
    assert odrl(f"fit cohort.csv {QUICK} --tailor age") == 0
    assert odrl("evaluate run new.csv") == 2
    assert odrl("evaluate run new.csv --propensity 0.5") == 0


@pytest.mark.slow
def test_subgroups_need_not_be_covariates_and_the_recommended_policy_is_saved():
    trial().assign(y=lambda rows: 3 * rows.arm + rows.year, sex=["f", "f", "m", "m"] * 50).to_csv(
        "t.csv", index=False
    )
    assert odrl(f"fit t.csv {QUICK} --features age --evaluate --by sex --save-recommended advice") == 0
    subgroups = json.loads(Path("run/reports/cross-fitted.json").read_text())["subgroups"]
    assert [row["level"] for row in subgroups] == ["f", "m"]
    assert ODRL.load("advice").predict(trial()).all()


def test_a_doubt_about_the_file_stays_with_the_model():
    trial().assign(patient=np.arange(200) // 2).to_csv("trial.csv", index=False)
    assert odrl(f"fit trial.csv {QUICK} --drop patient") == 0
    assert "different values of 'patient'" in ODRL.load("run").summary_["doubts"][0]


def test_predict_warns_of_rows_that_the_fit_would_have_left_out(capsys):
    trial().assign(sex=["f", "f", "f", "m"] * 50).to_csv("trial.csv", index=False)
    assert odrl(f"fit trial.csv {QUICK} --where sex=f") == 0
    assert odrl("predict run trial.csv --where sex=f") == 0
    assert "learnt only from" not in capsys.readouterr().err
    assert odrl("predict run trial.csv") == 0
    assert "only from rows where 'sex' is 'f', and 50 of these 200" in capsys.readouterr().err


def test_lightnings_command_line_reads_the_codes_of_an_event():
    trial().assign(y=np.arange(1, 201), CNSR=[0, 0, 0, 1, 1] * 40).to_csv("trial.csv", index=False)
    data = FileDataModule("trial.csv", "arm", "y", event="CNSR", cause=[0.0], horizon=100)
    assert data.problem.question["cause"] == ["0"]
    assert sum(data.problem.facts()["events_by_arm"]) == 60
