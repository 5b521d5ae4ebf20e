"""A dose from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from odrl_torch.cli import main
from odrl_torch.dose import DoseODRL

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_pictures")]

FIT = "fit trial.csv --dose mg --outcome y --rule linear --nuisance linear --seed 0"


def draw(seed, n=400):
    rng = np.random.default_rng(seed)
    x, mg = rng.uniform(-1, 1, n), rng.uniform(0, 20, n)
    return pd.DataFrame({"x": x, "mg": mg, "y": rng.normal(0, 0.3, n) - ((mg - 10 - 5 * x) / 5) ** 2})


@pytest.fixture(scope="module", autouse=True)
def _fitted(tmp_path_factory, brief_effects):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("doses"))
        draw(0).to_csv("trial.csv", index=False, sep=";", decimal=",")
        draw(1).to_csv("new.csv", index=False)
        assert main(f"{FIT} --cost 0.01 --bounds 2,18 --doses 5,10,15 --out run".split()) == 0
        yield


def test_the_commands_give_what_python_gives():
    trial, new = draw(0), draw(1)
    policy = DoseODRL("linear", "linear", random_state=0)
    policy.fit(trial[["x"]], trial.y, treatment=trial.mg, cost=0.01, bounds=(2, 18), doses=[5, 10, 15])
    assert (
        main(["predict", "run", "new.csv", "--out", "out.csv"]) == main(["evaluate", "run", "new.csv"]) == 0
    )
    written = pd.read_csv("out.csv")
    assert list(written) == ["recommendation", "limited"]
    assert written.recommendation.tolist() == policy.predict(new).tolist()
    assert set(written.recommendation) == {5, 10, 15}
    expected = policy.evaluate(new[["x"]], new.y, treatment=new.mg, cost=0.01)
    assert json.loads(Path("run/reports/new.json").read_text())["value"] == pytest.approx(expected.value)


def test_a_file_on_which_the_doses_cost_too_much_draws_a_warning(capsys):
    Path("limited.yaml").write_text("limits: [{spend: 8, price: 1}]")
    assert main(f"{FIT} --config limited.yaml --out limited".split()) == 0
    for name, rows, warned in (("usual", draw(1), False), ("needy", draw(1).assign(x=0.9), True)):
        rows.to_csv(f"{name}.csv", index=False)
        capsys.readouterr()
        assert main(["predict", "limited", f"{name}.csv"]) == 0
        assert ("over the limit" in capsys.readouterr().err) == warned


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --budget 0.2", "--budget"),
        (f"{FIT} --bounds 1,many", "Each of --bounds must be a number"),
        (FIT.replace("--dose", "--treatment"), "use --dose"),
        (FIT.replace("--dose", "--treatment") + " --doses 1,2", "without --dose"),
        ("predict run new.csv --effect", "advises a dose"),
        ("evaluate run new.csv --by x --overwrite", "does not apply to a dose"),
    ],
)
def test_what_does_not_go_with_a_dose_is_refused_with_the_reason(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
