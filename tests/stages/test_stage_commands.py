"""Stages from the command line."""

import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from odrl_torch import DynamicODRL, Stage
from odrl_torch.cli import main
from odrl_torch.datasets.sequences import simulate_stages
from odrl_torch.rules import TreeRule

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_pictures", "brief_effects")]

CONFIG = """
outcome: y
nuisance: linear
n_folds: 2
seed: 0
rule: {name: tree, depth: 1, prune: false}
stages:
  - treatment: a1
    covariates: [x1, x2]
    propensity: 1/2
    control: therapy
    cost: 0.1
  - treatment: a2
    covariates: s1, s2
    rule: {name: tree, depth: 2, prune: false}
    eligible: {responded: 0}
    open_to: {add: {a1: drug}}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, brief_effects):
    folder = tmp_path_factory.mktemp("stages")
    (folder / "regime.yaml").write_text(CONFIG)
    for seed, name in enumerate(("trial", "new")):
        simulate_stages("smart", 500, random_state=seed).rename_axis("id").to_csv(folder / f"{name}.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["fit", "trial.csv", "--config", "regime.yaml", "--out", "run", "--evaluate"]) == 0
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
    monkeypatch.chdir(folder)


def test_the_commands_give_what_python_gives_and_the_recorded_config_repeats_the_fit(folder):
    stages = [
        Stage("a1", ["x1", "x2"], propensity=0.5, control="therapy", cost=0.1),
        Stage(
            "a2",
            ["s1", "s2"],
            rule=TreeRule(depth=2),
            eligible={"responded": 0},
            open_to={"add": {"a1": "drug"}},
        ),
    ]
    regime = DynamicODRL(stages, rule=TreeRule(depth=1), nuisance="linear", n_folds=2, random_state=0)
    regime.fit(pd.read_csv("trial.csv"), "y")
    new = pd.read_csv("new.csv")
    assert main(["predict", "run", "new.csv", "--stage", "a2", "--keep", "id", "--out", "second.csv"]) == 0
    written = pd.read_csv("second.csv")["recommendation"].fillna("").tolist()
    assert written == [label or "" for label in regime.predict(new, "a2")]
    assert main(["evaluate", "run", "new.csv"]) == 0
    figures = json.loads((folder / "run/reports/new.json").read_text())
    assert figures["value"] == pytest.approx(regime.evaluate(new, "y").value)
    assert any("fit's own trial" in note for note in figures["notes"])
    assert main(["evaluate", "run", "new.csv", "--propensity", "", "--out", "records.json"]) == 0
    estimated = regime.evaluate(new, "y", propensity={"a1": None}).value
    assert json.loads((folder / "records.json").read_text())["value"] == pytest.approx(estimated)
    assert json.loads((folder / "run/reports/cross-fitted.json").read_text())["refits"] == 5
    assert main(["fit", "--config", "run/config.yaml", "--out", "again", "--evaluate", "false"]) == 0
    assert (folder / "again/summary.txt").read_text() == regime.describe() + "\n"


def test_a_blank_treatment_is_refused_until_the_config_says_that_those_people_were_lost(folder, capsys):
    table = pd.read_csv("trial.csv")
    table.loc[table.index[table["responded"] == 0][:20], ["a2", "y"]] = None
    table.to_csv("ragged.csv", index=False)
    (folder / "lost.yaml").write_text(f"{CONFIG}    blank: lost\n    tailor: [s1]\n")
    fit = ["fit", "ragged.csv", "--out", "ragged", "--config"]
    assert main([*fit, "regime.yaml"]) == 2
    assert re.search("finished.*lost", capsys.readouterr().err)
    assert main([*fit, "lost.yaml"]) == 0
    regime = DynamicODRL.load("ragged")
    assert regime.regime_.summary["stages"][1]["lost"] == 20
    assert list(regime.stages[1].tailor) == ["s1"]


def test_predicting_a_stage_needs_neither_later_columns_nor_torch():
    pd.read_csv("new.csv")[["x1", "x2"]].to_csv("baseline.csv", index=False)
    code = (
        "import sys; from odrl_torch.cli import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", code, "predict", "run", "baseline.csv", "--stage", "a1"]
    assert len(subprocess.run(command, check=True, capture_output=True).stdout.splitlines()) == 501


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict run new.csv", "--stage must name one of 'a1', 'a2'"),
        ("predict run new.csv --stage a2 --effect", "applies to a single decision"),
        ("fit trial.csv --config regime.yaml --out no --budget 0.2", "--budget does not combine with stages"),
        ("fit trial.csv --config regime.yaml --out no --cost 1", "under each stage"),
        ("fit trial.csv --config typo.yaml --out no", "Did you mean 'eligible'"),
    ],
)
def test_mistakes_get_one_line(folder, capsys, command, message):
    (folder / "typo.yaml").write_text(CONFIG.replace("eligible", "eligable"))
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
