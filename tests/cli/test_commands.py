import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import yaml

from odrl_torch import ODRL
from odrl_torch.cli import main
from odrl_torch.tables import table

pytestmark = pytest.mark.usefixtures("brief_effects", "blank_pictures")

ROOT = Path(__file__).parents[2]
QUICK = "--rule linear --nuisance linear --quiet"
FIT = f"fit trial.csv --treatment arm --outcome pain --lower-is-better --drop id,w,site {QUICK}"


def draw(n, seed):
    """A trial in which "=sms" lowers pain where x > 0 and raises it elsewhere."""
    rng = np.random.default_rng(seed)
    x, treated = rng.uniform(-1, 1, n), rng.random(n) < 0.5
    columns = {"id": [f"{k:04d}" for k in range(n)], "x": x, "stage": rng.choice(["01", "2b", "3c"], n)}
    columns |= {
        "w": rng.uniform(1, 2, n),
        "site": np.arange(n) % 40,
        "arm": np.where(treated, "=sms", "None"),
    }
    return pd.DataFrame(columns | {"pain": 5 - 4 * x * treated + rng.normal(0, 0.3, n)})


def odrl(words):
    return main(shlex.split(words))


def output(path="out.csv"):
    return pd.read_csv(path, dtype={"id": str}, keep_default_na=False)


def snapshot(folder="run"):
    return {
        path: path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file() and "in-progress" not in path.parts
    }


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, brief_effects):
    folder = tmp_path_factory.mktemp("fitted")
    draw(300, 0).to_csv(folder / "trial.csv", index=False)
    draw(200, 1).to_csv(folder / "new.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert odrl(f"{FIT} --missing -999 --out run") == 0
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(fitted, tmp_path, monkeypatch, capsys):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()


def test_predictions_are_the_librarys_in_order_whatever_the_chunks(monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_CELLS", 7 * 30)
    assert odrl("predict run new.csv --keep id --out out.csv") == 0
    new, found = draw(200, 1), output()
    assert list(found) == ["id", "recommendation", "score"]
    assert found.id.tolist() == new.id.tolist()
    np.testing.assert_allclose(found.score, ODRL.load("run").decision_function(new), atol=1e-12)
    assert np.mean(found.recommendation == np.where(new.x > 0, "'=sms", "None")) > 0.9


def test_one_row_with_a_label_that_looks_like_a_number_predicts_as_in_a_large_file(capsys):
    row = draw(200, 1).query("stage == '01'").head(1)
    row.to_csv("one.csv", index=False)
    assert odrl("predict run one.csv") == 0
    printed = capsys.readouterr()
    assert float(printed.out.split(",")[-1]) == pytest.approx(ODRL.load("run").decision_function(row)[0])
    assert printed.err == ""


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_parquet("new"),
        lambda frame: frame.to_feather("new"),
        lambda frame: frame.to_json("new", orient="records", lines=True, double_precision=15),
        lambda frame: pyreadstat.write_sav(frame, "new"),
        lambda frame: pyreadstat.write_xport(frame, "new"),
        lambda frame: frame.replace("=sms", "sms").to_excel("new", engine="openpyxl"),
        lambda frame: frame.to_stata("new", version=118, write_index=False),
        lambda frame: frame.rename(columns=str.upper).to_csv("new", sep=";", decimal=",", encoding="utf-16"),
    ],
)
def test_every_format_gives_the_same_fit_and_predictions(write):
    seed = yaml.safe_load(Path("run/config.yaml").read_text())["seed"]
    write(draw(300, 0))
    assert odrl(f"{FIT.replace('trial.csv', 'new')} --seed {seed} --out other") == 0
    assert odrl("predict other new --keep id --out out.csv.gz") == 0
    found = output("out.csv.gz").rename(columns=str.lower)
    np.testing.assert_allclose(found.score, ODRL.load("run").decision_function(draw(300, 0)), atol=1e-6)


def test_users_text_cannot_run_as_a_formula():
    ids = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", "-5", "a\r=b"]
    draw(7, 1).assign(**{"=id": ids}).to_parquet("new")
    assert odrl("predict run new --keep =id --out out.csv") == 0
    assert output()["'=id"].tolist() == [*("'" + text for text in ids[:5]), "-5", "a\r=b"]


def test_the_fits_spelling_of_missing_holds_at_predict(capsys):
    Path("gaps.csv").write_text("x,stage\n-999,2b\n,2b\n")
    assert odrl("predict run gaps.csv --out out.csv") == 0
    assert output().score.nunique() == 1
    assert capsys.readouterr().err.count("in 'x', where the fit saw none") == 1


def test_a_fault_late_in_a_file_leaves_the_old_output(monkeypatch, capsys):
    monkeypatch.setattr(table, "_CHUNK_CELLS", 20)
    Path("late.csv").write_text("x,stage\n" + "1,2b\n" * 50 + "high,2b\n")
    Path("out.csv").write_text("old")
    before = snapshot(".")
    assert odrl("predict run new.csv --out out.csv") == 2
    assert odrl("predict run late.csv --out out.csv --overwrite") == 2
    assert "'high' in 1 row (row 52)" in capsys.readouterr().err
    assert snapshot(".") == before


def test_the_recorded_config_repeats_a_run_that_was_given_no_seed():
    assert odrl("fit --config run/config.yaml --out again --quiet") == 0
    new = draw(50, 2)
    np.testing.assert_array_equal(*(ODRL.load(run).decision_function(new) for run in ("run", "again")))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "already holds a model"),
        ("--resume", "nothing to resume"),
        ("--overwrite --drop stag", "Did you mean 'stage'"),
        ("--overwrite --control nobody", "labels found"),
        ("--overwrite --rule tree --rule.dept 1", "Did you mean 'depth'"),
        ("--overwrite --trainer.devices 1", "does not use"),
        ("--overwrite --features x", "only one of them"),
        ("--overwrite --objective retarget", "Did you mean 'retargeting'"),
        ("--overwrite --budget 20", "budget"),
        ("--overwrite --propensity 50", "from 0 to 1"),
    ],
)
def test_a_refused_fit_leaves_the_earlier_run_as_it_was(flags, message, capsys):
    before = snapshot()
    assert odrl(f"{FIT} --out run {flags}") == 2
    assert message in capsys.readouterr().err
    assert snapshot() == before
    assert not Path("run/in-progress").exists()


def test_other_peoples_files_are_never_replaced():
    Path("reports").mkdir()
    Path("reports/mine.txt").touch()
    assert odrl(f"{FIT} --out . --overwrite") == 2
    assert Path("reports/mine.txt").exists()


@pytest.mark.slow
def test_an_interrupted_fit_keeps_the_old_run_and_resumes_without_cross_fitting(monkeypatch, capsys):
    from sklearn.linear_model import LogisticRegression

    from odrl_torch.rules import LinearRule

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = snapshot()
    with monkeypatch.context() as patch:
        patch.setattr(LinearRule, "_fit", interrupt)
        assert odrl(f"{FIT} --out run --overwrite") == 130
    assert "--resume" in capsys.readouterr().err
    assert snapshot() == before
    assert odrl(f"{FIT} --out run --resume --n-folds 3") == 2
    with monkeypatch.context() as patch:
        patch.setattr(LogisticRegression, "fit", interrupt)
        assert odrl(f"{FIT} --out run --resume") == 0
    assert not Path("run/in-progress").exists()
    assert odrl("fit --config run/config.yaml --out unbroken") == 0
    np.testing.assert_array_equal(
        *(ODRL.load(run).decision_function(draw(50, 2)) for run in ("run", "unbroken"))
    )


@pytest.mark.slow
def test_options_reach_the_estimator_and_carry_over_to_evaluate():
    trial, new = draw(300, 0), draw(200, 1)
    pd.concat([trial, trial.head(9).assign(arm="post")]).to_csv("trial.csv", index=False)
    flags = (
        "--arms none,=SMS --propensity 1/2 --sample-weight w --groups site --cost 0.5 --budget 0.3 --seed 0"
    )
    assert odrl(f"{FIT} {flags} --out run --overwrite") == 0
    assert odrl("evaluate run new.csv --propensity 0.5") == 0

    def columns(rows):
        given = {"treatment": rows.arm, "sample_weight": rows.w, "groups": rows.site}
        return {"X": rows[["x", "stage"]], "y": rows.pain, "propensity": 0.5, "cost": 0.5, **given}

    policy = ODRL(rule="linear", nuisance="linear", higher_is_better=False, budget=0.3, random_state=0)
    expected = policy.fit(**columns(trial)).evaluate(**columns(new))
    found = json.loads(Path("run/reports/new.json").read_text())
    assert (found["value"], found["std_error"]) == pytest.approx((expected.value, expected.std_error))
    assert "<html" in Path("run/reports/new.html").read_text()
    assert odrl("evaluate run new.csv") == 2


@pytest.mark.slow
def test_a_cap_holds_over_the_whole_file_and_not_chunk_by_chunk(monkeypatch):
    assert odrl(f"{FIT} --budget 0.3 --out capped") == 0
    new = draw(200, 1).sort_values("x")
    new.to_csv("sorted.csv", index=False)
    monkeypatch.setattr(table, "_CHUNK_ROWS", 30)
    assert odrl("predict capped sorted.csv --budget 0.1 --out out.csv") == 0
    treated = output().recommendation != "None"
    assert treated.tolist() == (ODRL.load("capped").predict(new, budget=0.1) != "None").tolist()
    assert 15 <= treated.sum() <= 20


def test_three_arms_give_one_score_a_row():
    trial = draw(300, 0)
    pd.concat([trial, trial.assign(arm="post", pain=5 + 4 * trial.x)]).to_csv("trial.csv", index=False)
    assert odrl(f"{FIT} --propensity none=1/4,=sms=1/4,post=1/2 --out three") == 0
    assert odrl("predict three new.csv --out out.csv") == 0
    found, new = output(), draw(200, 1)
    np.testing.assert_allclose(found.score, ODRL.load("three").decision_function(new).max(axis=1))
    assert np.mean(found.recommendation == np.where(new.x > 0, "'=sms", "post")) > 0.85


@pytest.mark.slow
def test_fit_can_evaluate_and_a_new_fit_removes_the_old_reports():
    assert odrl(f"{FIT} --out run --overwrite --evaluate") == 0
    assert json.loads(Path("run/reports/cross-fitted.json").read_text())["value"] == pytest.approx(4, abs=0.3)
    assert odrl(f"{FIT} --out run --overwrite") == 0
    assert not Path("run/reports").exists()


@pytest.mark.slow
def test_the_quick_start_shows_no_bar_in_a_pipe_and_a_new_process_applies_its_net_without_torch(capsys):
    assert odrl(f"fit --config {ROOT / 'configs/quickstart.yaml'}") == 0
    printed = capsys.readouterr()
    assert ("\r" in printed.out, "Saved in" in printed.out, printed.err) == (False, True, "")
    assert list(Path("runs/quickstart/tensorboard").rglob("events.*"))
    program = """if True:
        import sys
        from odrl_torch.cli import main
        assert main(sys.argv[1:]) == 0
        assert not {"torch", "sklearn", "lightning", "numba", "matplotlib"} & set(sys.modules)"""
    words = "predict runs/quickstart runs/quickstart/holdout.csv --keep x1,x2 --out out.csv"
    subprocess.run([sys.executable, "-c", program, *words.split()], check=True)
    found = output()
    assert np.mean(found.recommendation == np.sign(found.x1 + found.x2 - 1)) > 0.9


@pytest.mark.parametrize(
    ("file", "flags", "labels"),
    [
        ("rhc.csv", f"--config {ROOT / 'configs/rhc.yaml'}", ("No RHC", "RHC")),
        ("ACTG175.txt", "--treatment arms --outcome cd420 --arms 0,1 --features age,wtkg,cd40", (0, 1)),
        (
            "hillstrom.csv",
            "--treatment segment --outcome visit --features mens,channel",
            ("No E-Mail", "Mens E-Mail", "Womens E-Mail"),
        ),
        (
            "cattaneo2.dta",
            "--treatment mbsmoke --outcome bweight --features mage,mmarried",
            ("nonsmoker", "smoker"),
        ),
        ("nsw_mixtape.dta", "--treatment treat --outcome re78 --drop data_id", (0, 1)),
    ],
)
@pytest.mark.slow
def test_public_data_goes_through_fit_and_predict(data_dir, file, flags, labels):
    assert odrl(f"fit {data_dir / file} {flags} {QUICK} --out public") == 0
    assert odrl(f"predict public {data_dir / file} --out out.csv") == 0
    assert ODRL.load("public").coding_.labels == labels
    assert output().recommendation.isin(labels).all()


@pytest.mark.slow
def test_two_processes_print_once_and_write_one_model():
    words = f"{FIT} --rule net --rule.penalty 1 --out two --trainer.max_steps 60 --trainer.accelerator cpu"
    words += " --trainer.devices 2 --trainer.strategy ddp"
    command = [sys.executable, "-m", "odrl_torch.cli", *words.split()]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (printed.returncode, printed.stdout.count("Saved in")) == (0, 1), printed.stderr
    assert len(list(Path("two").rglob("*.safetensors"))) == 1
    new = draw(200, 1)
    assert np.mean((ODRL.load("two").decision_function(new) >= 0) == (new.x > 0)) > 0.9


@pytest.mark.slow
def test_a_new_fit_leaves_the_users_own_files_among_the_reports():
    assert odrl("evaluate run new.csv") == 0
    Path("run/reports/notes.html").write_text("mine")
    assert odrl(f"{FIT} --out run --overwrite") == 0
    assert [path.name for path in Path("run/reports").iterdir()] == ["notes.html"]


def test_a_spelling_of_missing_at_predict_adds_to_the_fits(capsys):
    Path("gaps.csv").write_text("x,stage\n-999,01\nrefused,01\n,01\n")
    assert odrl("predict run gaps.csv --missing refused --out out.csv") == 0
    assert output().score.nunique() == 1


def test_an_unfinished_run_is_named_as_one(capsys):
    Path("half/in-progress").mkdir(parents=True)
    shutil.copy("run/config.yaml", "half/in-progress")
    assert odrl("predict half new.csv") == 2
    assert "--resume" in capsys.readouterr().err


def test_effects_and_their_intervals_are_the_librarys():
    assert odrl("predict run new.csv --effect --interval --out out.csv") == 0
    policy, new, found = ODRL.load("run"), draw(200, 1), output()
    assert list(found)[2:] == ["effect", "effect_low", "effect_high"]
    np.testing.assert_allclose(
        found.iloc[:, 2:].T, [policy.effect(new), *policy.effect_interval(new)], atol=1e-6
    )


def test_the_whole_file_is_compared_with_the_training_rows_and_not_each_chunk(monkeypatch, capsys):
    monkeypatch.setattr(table, "_CHUNK_ROWS", 50)
    new = draw(200, 1).sort_values("x")
    for factor, warned in ((1, 0), (100, 1)):
        new.assign(x=factor * new.x).to_csv("sorted.csv", index=False)
        assert odrl("predict run sorted.csv") == 0
        assert capsys.readouterr().err.count("warning: Column 'x' is unlike") == warned


@pytest.mark.slow
def test_caution_and_raw_gains_reach_the_estimator():
    assert odrl(f"{FIT} --baseline --confidence 0.8 --out best") == odrl(f"{FIT} --no-denoise --out raw") == 0
    best, raw = ODRL.load("best"), ODRL.load("raw")
    assert (best.baseline, best.confidence, best.denoise, raw.denoise) == (True, 0.8, True, False)
    assert odrl(f"{FIT} --baseline =SMS --out named") == 0
    assert ODRL.load("named").summary_["baseline"]["arm"] == 1
